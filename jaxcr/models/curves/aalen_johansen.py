"""`cuminc`: Aalen–Johansen curves by group."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core import curves as core
from jaxcr.core.at_risk import risk_sets as risk
from jaxcr.data.formulas.parsing import columns_read, factors
from jaxcr.data.selection import column_names
from jaxcr.data.types import Columns, Label, Table
from jaxcr.display import sentences
from jaxcr.engine.forward import FEW_OUTPUTS
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.stages import Computed, Linear, Stage, pick, selection
from jaxcr.engine.variance import estimated_weight_terms
from jaxcr.messages import check_choice
from jaxcr.models.censoring import weighted_counts
from jaxcr.models.censoring.diagnostics import ended_notes, weight_notes
from jaxcr.models.censoring.model import CensoringModel, CensoringTerms, right_sides
from jaxcr.models.censoring.reasons import Reason
from jaxcr.models.curves.cluster_errors import incidence_variances
from jaxcr.models.curves.group_tests import rank_tests_of
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.risks import Values
from jaxcr.models.curves.step_risks import StepRisks
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.origin import origin_notes
from jaxcr.models.study.spells import groups_of
from jaxcr.models.study.study import Study, prepare

_VARIANCES = {"influence": sentences.INFLUENCE(is_chosen=True), "aalen": sentences.AALEN()}


@analysis
def cuminc(
    formula: str,
    data: Table,
    *,
    conditional: bool = False,
    variance: str = "influence",
    censoring: CensoringTerms = None,
    censoring_groups: Columns = None,
    **shared: Unpack[Shared],
) -> Curves:
    """Aalen–Johansen cumulative incidence of each cause, in each group on the formula's right side.

    With Y at risk, dⱼ events of cause j and event-free survival S, Fⱼ(t) = Σ_{u≤t} S(u−)·dⱼ(u)/Y(u)
    (Aalen and Johansen 1978).

    Args:
        formula: `"Surv(time, event) ~ groups"` or `"Surv(entry, time, event) ~ groups"`, with `1`
            for a single group.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        conditional: Whether to give 1 − Kaplan–Meier, with competing events censored.
        variance: `"influence"`, as in R's survfit, or `"aalen"`, as in cmprsk.
        censoring: A right side such as `"age + cd4"`. Each row is then weighted by the inverse of
            its chance of being uncensored, from a Cox model. With `id`, these columns may change.
            With `conditional`, each competing cause is weighted for too, by a model of these terms.
            A dict such as `{"lost": "age", "stopped": "cd4"}` gives each reason for leaving its
            own model. Its keys are labels of `censored` or, with `conditional`, causes. At one
            time they act in that order, after any unnamed reason, which gets no covariates.
        censoring_groups: Columns whose groups each have their own Kaplan–Meier curve of censoring
            or, with `censoring`, their own baseline.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        Curves by group, cause and time.

    Examples:
        >>> import jaxcr
        >>> curves = jaxcr.cuminc("Surv(t, e) ~ 1", {"t": [1, 1, 2, 3], "e": [1, 2, 1, 0]})
        >>> curves.at(2).estimate.round(4).tolist()
        [0.5, 0.25]
    """
    check_choice("variance", variance, _VARIANCES)
    if not isinstance(conditional, bool | np.bool_):
        raise ValueError(f"conditional must be True or False, not {conditional!r}.")
    sides, names = right_sides(censoring), column_names(censoring_groups, "censoring_groups")
    study = prepare(formula, data, Options(**shared), columns=names, right_sides=sides)
    if variance == "aalen" and (study.robust or sides or names):
        raise ValueError(
            'variance="aalen" assumes independent, unweighted rows. With weights, cluster or '
            'censoring, use variance="influence".'
        )
    if shared.get("id") is not None:
        columns = columns_read(factors(study.right), study.covariates)
        study.check_one_history("cuminc", columns, weights_may_change=True)
    study.refuse_rows_past_events("cuminc")
    model = None
    if sides or names:
        # Sampling weights may depend on the outcome, so the models need them. Those of `iptw`
        # depend only on the past, and would add nothing but noise.
        weight = study.weight if study.estimated is None else study.estimated.sampled(study.mass)
        model = CensoringModel(study, censoring, weight, names, takes_causes=bool(conditional))
    risks = _AalenJohansen(study, bool(conditional), variance, model)
    notes = (*study.notes(), *risks.notes, _VARIANCES[variance])
    has_events = np.bincount(risks.sets.last, study.event > 0, risks.grid.size) > 0
    return Curves(risks.whole(notes, has_events))


class _AalenJohansen(StepRisks):
    """Its stage holds each cause's curve and then survival, at every group's event times.

    With `censoring=` there is one such stage for each set of censoring models that some cell needs.
    """

    def __init__(
        self, study: Study, conditional: bool, variance: str, censoring: CensoringModel | None
    ) -> None:
        super().__init__(
            study, study.right.replace("`", ""), *groups_of(study), study.outcome.causes
        )
        study.warn_of_gaps(self.codes)
        self.conditional, self.variance = conditional, variance
        self.grid, self.sets = self._indexed(study.event, study.line)
        self.ends, self.anyone_left = study.follow_up_ends(self.codes)

        self.stage = Computed(
            _CurvesOfWeights(len(self.causes), conditional), (self.sets, None), study.weight
        )
        self.notes = list(origin_notes(study, self.codes))
        self._reasons: list[list[Reason]] = []  # for each curve, if any is weighted
        self._weighted: dict[tuple[Reason, ...], Stage] = {}
        if censoring is not None:
            self._add_censoring_weights(censoring)
        # Aalen's variance reads only the numbers at risk, which splitting rows leaves alone.
        rows_are_units = not study.clustered and (variance == "aalen" or study.histories is None)
        if study.estimated is not None:  # its model may use a subject's rows that are cut here
            rows_are_units &= study.sample.n_units == len(study.sample.positions)
        self._rows_are_units, self.has_quick_variance = rows_are_units, not self._reasons
        self._carried: dict[int, np.ndarray] = {}  # the variances of each curve so far
        self.independent_groups = (
            not self._reasons
            and study.estimated is None
            and (rows_are_units or not study.sample.is_split_by(self.codes))
        )

    def survival(self, times: np.ndarray) -> Values:
        return self._values(self._cells(times, np.array([len(self.causes)])))

    def test(self, cause: Label) -> tuple[str, float]:
        if self._reasons:
            return super().test(cause)
        study, is_gray = self.study, cause is not None and not self.conditional
        if cause is None:
            event = np.minimum(study.outcome.event, 1)
            study = replace(study, outcome=replace(study.outcome, event=event, causes=["any"]))
        table = rank_tests_of(study, cause, [], 0.0 if is_gray else None)
        return "Gray's test" if is_gray else "Log-rank test", table["p_value"].item()

    def _add_censoring_weights(self, model: CensoringModel) -> None:
        weights = self._weights = weighted_counts.CurveWeights(
            model, self.codes, self.sets, self.grid
        )
        codes = [k + 1 if self.conditional else None for k in range(len(self.causes))]
        reasons = [weights.reasons(code) for code in codes]
        self.notes.append(model.note)
        if self.conditional and len(codes) > 1 and not isinstance(model.right, dict):
            self.notes.append(sentences.COMPETING_WEIGHTED())
        if any(reasons):
            self._reasons = [*reasons, weights.reasons()]
            self.notes += weight_notes(weights, reasons, self.groups)
        # A reason that takes whole groups gives no weight at all, and needs the warning most.
        self.notes += ended_notes(weights, [x for code in codes for x in model.every(code)])

    def _pick(self, cells: np.ndarray) -> Linear:
        """Read each cell from the stage with only the censoring models that act before its time."""
        if not self._reasons:
            return pick(self.stage, cells)
        curve, slot = np.divmod(cells, self.grid.size)
        source, stages = np.zeros(len(cells), int), {self._stage_for(()): 0}
        for k, reasons in enumerate(self._reasons):
            own = np.flatnonzero(curve == k)
            begun = np.searchsorted([x.first_rank for x in reasons], self.grid.rank[slot[own]])
            for n in np.unique(begun):
                stage = self._stage_for(tuple(reasons[:n]))
                source[own[begun == n]] = stages.setdefault(stage, len(stages))
        used, source = np.unique(source, return_inverse=True)
        parents = [x for x, k in stages.items() if k in used] or [self.stage]
        size = (len(self.causes) + 1) * self.grid.size
        matrix = selection(np.where(cells < 0, -1, source * size + cells), len(parents) * size)
        return Linear(matrix, *parents, offset=np.where(cells < 0, np.nan, 0))

    def _stage_for(self, reasons: tuple[Reason, ...]) -> Stage:
        if reasons and reasons not in self._weighted:
            function = _CurvesOfWeights(len(self.causes), self.conditional, one_at_a_time=True)
            self._weighted[reasons] = self._weights.stage(function, reasons)
        return self._weighted[reasons] if reasons else self.stage

    def _could_change(self, cells: np.ndarray) -> np.ndarray:
        if self.conditional and cells.max() < len(self.causes) * self.grid.size:
            return self._pick(cells.ravel()).value.reshape(cells.shape) < 1
        return self.anyone_left[:, None, None]

    def _variances(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        cells = cells[rows]
        if not self._rows_are_units:
            return self._variances_by_unit(cells)
        offset = len(self.causes) * self.grid.size
        is_survival = cells[0] >= offset
        variances = (
            self._survival_variances[cells - offset] if is_survival else self._risk_variances[cells]
        )
        return (
            variances
            if self.study.estimated is None
            else np.maximum(variances + self._weight_terms[cells], 0)
        )

    def _variances_by_unit(self, cells: np.ndarray) -> np.ndarray:
        """Carry forwards each curve of which many cells are asked, and pull back the rest."""
        found, (curve, slot) = np.full(len(cells), np.nan), np.divmod(cells, self.grid.size)
        for k in np.unique(curve):
            is_own = curve == k
            if k not in self._carried and is_own.sum() > FEW_OUTPUTS:
                self._carried[k] = self._carry(k)
            if k in self._carried:
                found[is_own] = self._carried[k][slot[is_own]]
        return self.errors.completed(found, self.stage, cells)

    def _carry(self, curve: int) -> np.ndarray:
        """Survival has the variances of the incidence of any cause."""
        event = self.study.event
        is_own = event > 0 if curve == len(self.causes) else event == curve + 1
        competes = (event > 0) & (not self.conditional)
        sets = self.sets._replace(event=np.where(is_own, 1, 2 * competes).astype(np.int32))
        group, weight = self.study.pad(self.codes), self.study.weight.value
        return incidence_variances(self.errors, sets, self.grid, group, weight)

    @cached_property
    def _risk_variances(self) -> np.ndarray:
        if not self.conditional:
            return self._variance_of(self.study.event, len(self.causes))
        return np.concatenate(
            [self._variance_of(self.study.event == j + 1, 1) for j in range(len(self.causes))]
        )

    @cached_property
    def _survival_variances(self) -> np.ndarray:
        return self._variance_of(self.study.event > 0, 1)

    @cached_property
    def _weight_terms(self) -> np.ndarray:
        assert self.study.estimated is not None
        return estimated_weight_terms(self.stage, self.study.estimated.stage, self.study.sample)

    def _variance_of(self, event: np.ndarray, n_causes: int) -> np.ndarray:
        sets = Resident(self.sets._replace(event=event.astype(np.int32)))
        function = _Variance(self.variance, n_causes)
        return evaluate(function, sets, self.study.weight.value, self.study.repeats.value).ravel()


@dataclass(frozen=True)
class _CurvesOfWeights:
    n_causes: int
    conditional: bool
    one_at_a_time: bool = False  # run replicates singly, to keep the series in the cache

    def __call__(
        self,
        data: tuple[risk.RiskSets, weighted_counts.Weighting | None],
        weight: Array,
        *censoring_model: Array,
    ) -> Array:
        sets, censoring = data
        is_accurate: Array | bool = True
        if censoring is None:
            counts = core.count(sets, self.n_causes, weight)
        else:
            counts, is_accurate = weighted_counts.count(
                sets, self.n_causes, censoring, weight, *censoring_model
            )
        survival, incidence = core.product_limit(counts, sets.strata)
        if self.conditional:

            def alone(events: Array) -> Array:
                return 1 - core.product_limit(counts._replace(events=events[None]), sets.strata)[0]

            incidence = jax.vmap(alone)(counts.events)
        curves = risk.blank_empty_strata(jnp.vstack([incidence, survival]), weight, sets)
        return jnp.where(is_accurate, curves.ravel(), jnp.inf)


@dataclass(frozen=True)
class _Variance:
    kind: str
    n_causes: int

    def __call__(self, sets: risk.RiskSets, weight: Array, repeats: Array) -> Array:
        if self.kind == "aalen":
            return core.aalen_variance(sets, self.n_causes, weight)
        return core.influence_variance(
            sets, self.n_causes, weight, weight**2 / jnp.maximum(repeats, 1)
        )
