"""`mean_count`: the mean number of events that recur, until a terminal one ends them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core import curves as core
from jaxcr.core.at_risk import risk_sets as risk
from jaxcr.core.at_risk.timeline import rank_through
from jaxcr.core.numerics import bin_sum, ordered_running_sum, previous, ratio, running_sum
from jaxcr.data.formulas.outcome import choose
from jaxcr.data.selection import column_names
from jaxcr.data.types import Censored, Label, Table
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.stages import Computed
from jaxcr.engine.variance import estimated_weight_terms
from jaxcr.messages import listing
from jaxcr.models.curves.count_errors import CountErrors
from jaxcr.models.curves.outcomes import COUNTS
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.risks import Values
from jaxcr.models.curves.step_risks import StepRisks
from jaxcr.models.study.histories import refuse_subjects
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.origin import origin_notes
from jaxcr.models.study.spells import groups_of
from jaxcr.models.study.study import Study, prepare

_ENOUGH_ENDINGS = 5  # fewer could all end follow-up by chance
_MOST_EVENTS = 64  # a mean up to this is summed exactly, so that rounding cannot make it fall


@analysis
def mean_count(
    formula: str, data: Table, *, terminal: Censored = None, **shared: Unpack[Shared]
) -> Curves:
    """The mean number of events of each kind that recurs, in each group on the right side.

    With Y at risk, dN events and the Kaplan–Meier curve S of the terminal events, the mean by t is
    Σ_{u≤t} S(u−)·dN(u)/Y(u) (Ghosh and Lin 2000). Without terminal events it is Nelson–Aalen's
    estimate. Errors are influence values, summed by subject, and limits are on the log scale.

    Args:
        formula: `"Surv(start, stop, event) ~ groups"`, with `1` for a single group. A subject has
            a row that ends in each event, and one for any follow-up after the last. `id` is
            required.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        terminal: The label or labels of the events after which no other can happen, such as death.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        Curves by group, cause and time, for each cause that is not terminal.

    Examples:
        >>> import jaxcr
        >>> rows = {"who": [1, 1, 1, 2], "a": [0, 1, 3, 0], "b": [1, 3, 4, 2], "e": [1, 1, 0, 2]}
        >>> counts = jaxcr.mean_count("Surv(a, b, e) ~ 1", rows, id="who", terminal=2)
        >>> counts.at([1, 3]).estimate.tolist()
        [0.5, 1.0]
    """
    options = Options(**shared)
    if not column_names(options.id, "id"):
        raise ValueError(
            "A mean count follows each subject from event to event. Pass id=, the column that "
            "names the subject, even if each has one row."
        )
    # Events that recur make a regression's errors robust, but the units here are still subjects.
    study = replace(prepare(formula, data, options), clustered=options.cluster is not None)
    labels = _read_terminal(study, terminal)
    doubts = _check_histories(study, labels)
    counts = _MeanCounts(study, labels)
    notes = (*study.notes(), sentences.TERMINAL(causes=labels), *doubts)
    notes += (*origin_notes(study, counts.codes), sentences.INFLUENCE(is_chosen=False))
    has_events = np.bincount(counts.sets.last, study.event > 0, counts.grid.size) > 0
    return Curves(counts.whole(notes, has_events))


def _read_terminal(study: Study, terminal: Censored) -> list[Label]:
    causes = [*study.outcome.causes, *study.outcome.lapsed]
    given: list[Label] = [] if terminal is None else [cast(Label, terminal)]
    if isinstance(terminal, Collection) and not isinstance(terminal, str):
        given = list(terminal)
    labels = list(dict.fromkeys(causes[choose(causes, x, "terminal event")[0]] for x in given))
    if set(study.outcome.causes) <= set(labels):
        raise ValueError(
            f"Every event is terminal ({listing(labels)}), so none is left to count. Leave the "
            "events that recur out of terminal=, or use cuminc for their risks."
        )
    return labels


def _check_histories(study: Study, terminal: list[Label]) -> Notes:
    """Refuse rows that contradict the estimator, and warn of those that may mislead it."""
    rows, outcome, histories = study.follow_up if study.cut is None else study.cut.whole
    if histories is None:
        return ()
    for name, changes in study.changing.items():
        remedy = "A mean count is for those who start alike. Use its value at entry, or rates."
        subjects = study.rows.table[study.subjects[0]]
        refuse_subjects(changes, subjects, f"{name!r} changes in the follow-up", remedy)
    is_terminal = np.array([False, *(x in terminal for x in outcome.causes)])
    is_later, before = histories.previous >= 0, outcome.event[histories.previous]
    refuse_subjects(
        is_later & is_terminal[before],
        rows.table[study.subjects[0]],
        "Rows come after a terminal event in the follow-up",
        "Correct their times, or leave that event out of terminal=.",
    )
    notes = []
    followed, events = (
        np.bincount(x, minlength=len(is_terminal))[1:] for x in (before[is_later], outcome.event)
    )
    is_final = (followed == 0) & (events >= _ENOUGH_ENDINGS) & ~is_terminal[1:]
    if is_final.any() and followed.any():
        final = listing(x for x, own in zip(outcome.causes, is_final, strict=True) if own)
        message = (
            f"No row follows an event of {final}, yet those who had one count as censored, as if "
            "their events could go on. If none can, as after death, name it in terminal=."
        )
        notes.append(sentences.warned(message))
    if gaps := int((is_later & ~histories.joins).sum()):
        notes.append(sentences.GAPS_IN_COUNTS(gaps=gaps))
    return tuple(notes)


class _MeanCounts(StepRisks):
    """Its stage holds each cause's mean count and then survival, at every group's event times."""

    axis = COUNTS
    survival_name = "survival"

    def __init__(self, study: Study, terminal: list[Label]) -> None:
        causes = [x for x in study.outcome.causes if x not in terminal]
        super().__init__(study, study.right.replace("`", ""), *groups_of(study), causes)
        # The causes that recur are coded from 1, and all terminal ones share the next code.
        codes = [causes.index(x) if x in causes else len(causes) for x in study.outcome.causes]
        event = np.append(0, np.add(codes, 1))[study.event]
        self._is_terminal = event[study.places] > len(causes)
        study.warn_of_gaps(self.codes, ~self._is_terminal)
        self.grid, self.sets = self._indexed(event, study.line._replace(entry=None))
        if (entry := study.line.entry) is not None:
            self.sets = self.sets._replace(first=self.grid.through(study.pad(self.codes), entry))
        self.ends = study.follow_up_ends(self.codes)[0]
        self.stage = Computed(_CountsOfWeights(len(causes)), self.sets, study.weight)
        self.independent_groups = study.estimated is None and not study.sample.is_split_by(
            self.codes
        )
        self._known: dict[int, np.ndarray] = {}  # the variances of each curve so far

    def survival(self, times: np.ndarray) -> Values:
        return self._values(self._cells(times, np.array([len(self.causes)])))

    @property
    def is_censored(self) -> np.ndarray:
        histories = self.study.histories
        return ~self._is_terminal & (histories is None or ~histories.is_continued)

    def _could_change(self, cells: np.ndarray) -> np.ndarray:
        last = self.grid.through(np.arange(len(self.groups)), rank_through(self._times, self.ends))
        return self.stage.value[len(self.causes) * self.grid.size + last, None, None] > 0

    def _variances(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        found, (curve, slot) = np.empty(len(rows)), np.divmod(cells[rows], self.grid.size)
        for k in np.unique(curve):
            if k not in self._known:
                self._known[k] = self._errors.variances(k)
            found[curve == k] = self._known[k][slot[curve == k]]
        return np.maximum(found + self._weight_terms[cells[rows]], 0)

    @cached_property
    def _errors(self) -> CountErrors:
        curves = self.stage.value.reshape(-1, self.grid.size)
        return CountErrors(self.study, self.codes, self.grid, self.sets, curves)

    @cached_property
    def _weight_terms(self) -> np.ndarray:
        if self.study.estimated is None:
            return np.zeros(len(self.stage.value))
        return estimated_weight_terms(self.stage, self.study.estimated.stage, self.study.sample)


@dataclass(frozen=True)
class _CountsOfWeights:
    n_causes: int

    def __call__(self, sets: risk.RiskSets, weight: Array) -> Array:
        # Nearly every row enters late. Weights differ too little for subtraction to lose digits,
        # and it is several times quicker than the sums over intervals that regressions need.
        leaving, events = (
            risk.at_exit(weight, sets),
            core.count_events(sets, self.n_causes + 1, weight),
        )
        if sets.first is not None:
            leaving -= bin_sum(weight, sets.first, len(leaving))
        at_risk = running_sum(leaving, sets.strata, reverse=True)
        survival = core.product_limit(core.Counts(at_risk, events[-1:]), sets.strata)[0]
        steps = previous(survival, sets.strata, 1)[None] * ratio(events[:-1], at_risk[None])
        means = jax.vmap(lambda row: ordered_running_sum(row, sets.strata, _MOST_EVENTS))(steps)
        return risk.blank_empty_strata(jnp.vstack([means, survival]), weight, sets).ravel()
