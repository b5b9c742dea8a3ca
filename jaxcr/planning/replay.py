"""The usual analyses over a stack of data sets, under the names and keywords that users call.

A keyword that is not here sends the study to the loop. So does a data set that the ordinary
function might refuse or warn of, or whose result lies on a boundary.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, gammaincc

from jaxcr.causal.propensity import NEARLY_ZERO
from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.data.formulas.outcome import choose
from jaxcr.data.formulas.parsing import sides
from jaxcr.data.stand_in import Place, Recording
from jaxcr.data.types import Censored, Combine, Label
from jaxcr.engine.programs.kernels import Resident
from jaxcr.models.curves.group_tests import FEW_EVENTS
from jaxcr.models.hazards.likelihood import HazardData
from jaxcr.models.study.times import read_times
from jaxcr.planning import programs
from jaxcr.planning.answers import AnswerForm, MethodAnswer
from jaxcr.planning.programs import Pair, inverted, minimum, over_stack
from jaxcr.planning.stack import NotStackableError, StackedOutcome, TableStack, require
from jaxcr.results import confidence
from jaxcr.results.confidence import IDENTITY, LOG, LOG_LOG, Scale

_MOST_RISKS = 64  # groups × causes × times, each of which has an influence value a row
_BOUNDARY = 1e-9
_BY_TIME = ("group", "cause", "time")


class StackedWeights(NamedTuple):
    """Weights and, if they are estimated, two (data sets, rows, parameters) arrays for errors."""

    value: np.ndarray
    log_slopes: np.ndarray | None = None  # of each weight in the parameters
    effects: np.ndarray | None = None  # of each row on the parameters

    def influence(self, by_weight: np.ndarray) -> np.ndarray:
        """From derivatives in the weights. Both are (data sets, estimates, rows)."""
        own = by_weight * self.value[:, None]
        if self.log_slopes is None or self.effects is None:
            return own
        return own + own @ self.log_slopes @ self.effects.swapaxes(1, 2)


class StackedEstimates(NamedTuple):
    names: tuple[str, ...]
    labels: Sequence[tuple[Label, ...]]
    estimate: np.ndarray  # (data sets, estimates)
    variance: np.ndarray
    scale: Scale = IDENTITY
    null: float | None = 0.0

    def answer(self, level: float) -> MethodAnswer:
        error, z = np.sqrt(self.variance), confidence.critical_value(level)
        low, high = confidence.wald(self.estimate, error, z, self.scale)
        columns = {"estimate": self.estimate, "std_error": error, "conf_low": low}
        columns["conf_high"] = high
        if self.null is not None:
            test = confidence.wald_test(self.estimate, error, self.null, self.scale)
            columns["statistic"], columns["p_value"] = test
        form = AnswerForm(self.names, tuple(self.labels), tuple(columns))
        return MethodAnswer(form, np.stack(list(columns.values()), -1))


@dataclass(frozen=True)
class StackedStudy:
    stack: TableStack
    right: str
    outcome: StackedOutcome
    weights: StackedWeights
    is_weighted: bool

    def causes(self, cause: Label) -> dict[int, Label]:
        return {x: self.outcome.coded.causes[x - 1] for x in self.outcome.coded.codes(cause)}

    def grouped(self) -> tuple[np.ndarray, list[Label], Resident]:
        """Each row's group, the groups' labels, and the data of a program that compares them."""
        group, labels = self.stack.groups(self.right)
        sets = self.outcome.sets._replace(censoring=None)
        return group, labels, Resident((sets, group, self.weights.value))

    def for_each(self, value: ArrayLike) -> np.ndarray:
        return np.repeat(np.asarray(value)[None], len(self.stack.mass), 0)


def _study(
    formula: str,
    data: TableStack,
    *,
    censored: Censored = None,
    combine: Combine = None,
    weights: StackedWeights | str | None = None,
) -> StackedStudy:
    left, right = sides(formula, "")
    own = StackedWeights(data.mass) if weights is None else weights
    if isinstance(own, str):
        require(data.table[own].dtype.kind in "iuf", "the weights are not numbers")
        data.doubt_unless((given := data.by_data_set(data.table[own].to_numpy(float))) > 0)
        own = StackedWeights(given * data.mass)
    require(isinstance(own, StackedWeights), "the weights are neither a column nor from iptw")
    outcome = data.outcome(left, censored, combine)
    return StackedStudy(data, right, outcome, own, weights is not None)


def _iptw(
    formula: str, data: TableStack, *, estimand: str = "ate", stabilize: bool = True
) -> StackedWeights:
    left, right = sides(formula, "")
    (treated, arms), mass = data.groups(left), data.mass
    require(len(arms) == 2, "there are not two treatments")
    design = np.concatenate([np.ones((*mass.shape, 1)), data.design(right)[1]], -1)
    shared = (mass / mass.sum(1, keepdims=True))[..., None]

    def propensity(params: np.ndarray) -> np.ndarray:
        return expit(design @ params[..., None])

    def derivatives(params: np.ndarray) -> Pair:
        p, columns = propensity(params), (design * shared).swapaxes(1, 2)
        return (columns @ (p - had))[..., 0], columns @ (p * (1 - p) * design)

    had = treated[..., None]
    params, inverse = minimum(data, design, derivatives)
    p, share = propensity(params), (shared * had).sum(1, keepdims=True)
    # The target population's density, and the slope of its logarithm in the logit.
    target, slope = {"ate": (1, 0), "att": (p, 1 - p), "overlap": (p * (1 - p), 1 - 2 * p)}[
        estimand
    ]
    if estimand != "overlap":
        data.doubt_unless(1 - p > NEARLY_ZERO * (1 - share) + _BOUNDARY)
    if estimand == "ate":
        data.doubt_unless(p > NEARLY_ZERO * share + _BOUNDARY)
    log_slopes, effects = [(slope - had + p) * design], [shared * (had - p) * design @ inverse]
    if estimand == "ate" and stabilize:
        target = np.where(had, share, 1 - share)
        log_slopes.append((2 * had - 1) / target)
        effects.append(shared * (had - share))
    value = mass * (target / np.where(had, p, 1 - p))[..., 0]
    return StackedWeights(value, np.concatenate(log_slopes, -1), np.concatenate(effects, -1))


def _cox(study: StackedStudy, *, cause: Label = None, ties: str = "efron") -> StackedEstimates:
    require(ties in ("efron", "breslow"), "ties is not known")
    return _hazards(study, cause, ties)


def _fine_gray(study: StackedStudy, *, cause: Label = None) -> StackedEstimates:
    return _hazards(study, cause, "fine_gray")


def _hazards(study: StackedStudy, cause: Label, method: str) -> StackedEstimates:
    stack, sets, weights = study.stack, study.outcome.sets, study.weights
    terms, design, spread = stack.design(study.right)
    sets = sets if method == "fine_gray" else sets._replace(censoring=None)
    causes, estimates, variances = study.causes(cause), [], []
    for code in causes:
        event = np.where(sets.event == code, 1, 2 * (sets.event > 0)).astype(np.int32)
        data = Resident((HazardData(design, sets._replace(event=event)), weights.value, stack.mass))
        score = partial(over_stack, programs.HazardScore(method), data)
        params, inverse = minimum(stack, design, score)
        if study.is_weighted or method == "fine_gray":
            by_weight = over_stack(programs.HazardScore(method, by_weight=True), data, params)[1]
            variance = (weights.influence(inverse @ by_weight) ** 2).sum(-1)
        else:
            variance = inverse.diagonal(0, 1, 2) / (stack.mass * (event == 1)).sum(1)[:, None]
        stack.doubt_unless(variance > _BOUNDARY)
        estimates.append(params / spread)
        variances.append(variance / spread**2)
    labels = list(product(causes.values(), terms))
    return StackedEstimates(("cause", "term"), labels, np.hstack(estimates), np.hstack(variances))


def _gray_test(study: StackedStudy, *, cause: Label = None, rho: float = 0) -> MethodAnswer:
    return _test(study, cause, study.for_each(float(rho)))


def _logrank_test(study: StackedStudy, *, cause: Label = None) -> MethodAnswer:
    return _test(study, cause, None)


def _test(study: StackedStudy, cause: Label, rho: np.ndarray | None) -> MethodAnswer:
    stack, causes, (group, groups, data) = study.stack, study.causes(cause), study.grouped()
    program, df, rows = programs.RankScore(len(groups), study.is_weighted), len(groups) - 1, []
    for code in causes:
        score, variance = over_stack(program, data, study.for_each(code), rho)
        events = stack.mass * (study.outcome.sets.event == code)
        if study.is_weighted:
            influence = study.weights.influence(variance)
            variance = influence @ influence.swapaxes(1, 2)
            for k in range(len(groups)):
                stack.doubt_unless((events * (group == k)).sum(1) >= FEW_EVENTS)
        # The scores sum to 0, so the first is left out.
        scale = (events * study.weights.value**2).sum(1)[:, None, None]
        inverse, score = inverted(stack, variance[:, 1:, 1:] / scale) / scale, score[:, 1:, None]
        statistic = (inverse @ score * score).sum((1, 2))
        rows.append([statistic, np.full_like(statistic, df), gammaincc(df / 2, statistic / 2)])
    form = AnswerForm(("cause",), tuple(zip(causes.values())), ("statistic", "df", "p_value"))
    return MethodAnswer(form, np.moveaxis(np.array(rows), -1, 0))


class StackedCurves(NamedTuple):
    study: StackedStudy

    def at(self, times: ArrayLike) -> StackedEstimates:
        groups, others, risk, influence = self._risks(times, None)
        return self._estimates(groups, others, risk, influence, LOG_LOG, None)

    def contrast(
        self,
        times: ArrayLike,
        measure: str = "difference",
        cause: Label = None,
        reference: Label = None,
    ) -> StackedEstimates:
        require(measure in ("difference", "ratio"), f"it asks for the measure {measure!r}")
        groups, others, risk, influence = self._risks(times, cause)
        base = choose(groups, reference, "group")[0]

        def against_base(values: np.ndarray) -> np.ndarray:
            return np.delete(values, base, 1) - values[:, [base]]

        groups = [x for k, x in enumerate(groups) if k != base]
        if measure == "difference":
            return self._estimates(groups, others, against_base(risk), against_base(influence))
        ratio = np.exp(against_base(np.log(risk)))
        influence = ratio[..., None] * against_base(influence / risk[..., None])
        return self._estimates(groups, others, ratio, influence, LOG, 1.0)

    def _risks(
        self, given: ArrayLike, cause: Label
    ) -> tuple[list[Label], list[tuple[Label, float]], np.ndarray, np.ndarray]:
        """Groups, (cause, time) labels, risks by those two, and their influence values."""
        study, times, causes = self.study, read_times(given), self.study.causes(cause)
        stack, (coded, time, sets), (group, groups, data) = (
            study.stack,
            study.outcome,
            study.grouped(),
        )
        others = list(product(causes.values(), times.tolist()))
        require(len(groups) * len(others) <= _MOST_RISKS, f"it has over {_MOST_RISKS} risks")
        members = group[:, None] == np.arange(len(groups))[:, None]
        # Past a group's follow-up its risks may be unknown.
        stack.doubt_unless((members & (time >= times.max())[:, None]).any(-1))
        slots = (sets.times[..., None] <= times + TIME_TOLERANCE * times).sum(1) - 1
        program = programs.GroupRisks(len(groups), len(coded.causes))
        risk, slopes = over_stack(program, data, study.for_each(list(causes)) - 1, slots)
        stack.doubt_unless((risk > _BOUNDARY) & (risk < 1 - _BOUNDARY))
        by_weight = members[:, :, None] * slopes.reshape(len(risk), 1, len(others), -1)
        influence = study.weights.influence(by_weight.reshape(len(risk), -1, group.shape[1]))
        return groups, others, risk.reshape(by_weight.shape[:3]), influence.reshape(by_weight.shape)

    def _estimates(
        self,
        groups: list[Label],
        others: list[tuple[Label, float]],
        estimate: np.ndarray,
        influence: np.ndarray,
        scale: Scale = IDENTITY,
        null: float | None = 0.0,
    ) -> StackedEstimates:
        labels = [(group, *rest) for group, rest in product(groups, others)]
        variance = (influence**2).sum(-1).reshape(len(estimate), -1)
        self.study.stack.doubt_unless(variance > _BOUNDARY**1.5)
        estimate = estimate.reshape(variance.shape)
        return StackedEstimates(_BY_TIME, labels, estimate, variance, scale, null)


_OF_A_STUDY: dict[str, Callable[..., object]] = {
    "cox": _cox,
    "fine_gray": _fine_gray,
    "gray_test": _gray_test,
    "logrank_test": _logrank_test,
    "cuminc": StackedCurves,
}
_OTHERS: dict[str, Callable[..., object]] = {
    "iptw": _iptw,
    "at": StackedCurves.at,
    "contrast": StackedCurves.contrast,
}
_SHARED = inspect.signature(_study).parameters


def check_known(recording: Recording) -> None:
    """Refuse the functions and keywords that have no stacked form, before any data are drawn."""
    for name, _, keywords in recording.calls:
        require(name in _OF_A_STUDY | _OTHERS, f"it calls {name}")
        known = [*inspect.signature((_OF_A_STUDY | _OTHERS)[name]).parameters]
        known += _SHARED if name in _OF_A_STUDY else []
        for keyword in _given(keywords):
            require(keyword in known, f"it gives {name} {keyword}=")


def _given(keywords: dict[str, object]) -> dict[str, object]:
    return {name: x for name, x in keywords.items() if x is not None}


def replay(recording: Recording, stack: TableStack, level: float) -> dict[Label, MethodAnswer]:
    """Each method's answers. They hold for the data sets of which the stack is still sure."""
    check_known(recording)
    results: dict[int, object] = {-1: stack}

    def filled(value: object) -> object:
        return results[value.call] if isinstance(value, Place) else value

    for number, (name, given, named) in enumerate(recording.calls):
        arguments = [*map(filled, given)]
        keywords = {key: filled(x) for key, x in _given(named).items()}
        if name in ("at", "contrast"):
            require(isinstance(arguments[0], StackedCurves), f"it calls a fit's {name}")
        else:
            table = arguments[1] if len(arguments) > 1 else keywords.get("data")
            require(table is stack, "it analyses another table")
        if name in _OF_A_STUDY:
            shared = {key: keywords.pop(key) for key in _SHARED if key in keywords}
            arguments = [_study(*arguments, **shared)]  # type: ignore[arg-type]
        results[number] = (_OF_A_STUDY | _OTHERS)[name](*arguments, **keywords)

    returned, answers = recording.returned, {}
    for method, place in (returned if isinstance(returned, dict) else {None: returned}).items():
        result = filled(place)
        answer = result.answer(level) if isinstance(result, StackedEstimates) else result
        if not isinstance(answer, MethodAnswer):
            raise NotStackableError("it returns neither estimates nor a test")
        stack.doubt_unless(np.isfinite(answer.values))
        answers[method] = answer
    return answers
