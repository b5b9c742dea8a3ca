"""`multistate`: the probability of each state over time, by group."""

from functools import cached_property
from typing import Unpack

import numpy as np

from jaxcr.data.formulas.parsing import columns_read, factors
from jaxcr.data.types import Table
from jaxcr.display import sentences
from jaxcr.engine.programs.kernels import evaluate
from jaxcr.engine.stages import Computed, Stage
from jaxcr.engine.variance import estimated_weight_terms
from jaxcr.models.curves.outcomes import STATES
from jaxcr.models.curves.risks import counted_from_zero
from jaxcr.models.curves.step_risks import StepRisks
from jaxcr.models.states.every_variance import RowsAtRisk, every_variance
from jaxcr.models.states.result import StateCurves
from jaxcr.models.states.steps import Probabilities, index_moves, parts, row_cells
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.origin import origin_notes
from jaxcr.models.study.spells import groups_of
from jaxcr.models.study.study import Study, prepare


@analysis
def multistate(
    formula: str, data: Table, *, state: str | None = None, **shared: Unpack[Shared]
) -> StateCurves:
    """The probability of being in each state, in each group on the formula's right side.

    p(t) = p(t−)·(I + ΔA(t)), where ΔA(t) has the shares of those in each state who move to each
    other (Aalen and Johansen 1978). The first p has the states' shares among those followed at
    `start`, or else at the group's first event, as in R's survfit. Errors are influence values,
    summed by subject. States may be revisited.
    Gaps, overlaps, and a state that contradicts the last event are refused.

    Args:
        formula: `"Surv(start, stop, event) ~ groups"`, with `1` for a single group. The event is
            the state entered at `stop`, or censored if there is none. `id` is required.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        state: The column of the state during each row. By default that is the subject's last
            event, and `"initial"` before any.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        Curves by group, state and time.

    Examples:
        >>> import jaxcr
        >>> rows = {"who": [1, 1, 2], "a": [0, 1, 0], "b": [1, 3, 4], "to": ["ill", "dead", "ill"]}
        >>> states = jaxcr.multistate("Surv(a, b, to) ~ 1", rows, id="who", censored=[])
        >>> states.at(3).estimate.droplevel(["group", "time"]).to_dict()
        {'initial': 0.5, 'ill': 0.0, 'dead': 0.5}
    """
    study = prepare(formula, data, Options(**shared), has_states=True, state=state)
    columns = columns_read(factors(study.right), study.covariates)
    study.check_one_history("multistate", columns, weights_may_change=True)
    risks = _Occupancy(study)
    notes = (*study.notes(), *origin_notes(study, risks.codes))
    notes += (sentences.INFLUENCE(is_chosen=False),)
    return StateCurves(risks.whole(notes))


class _Occupancy(StepRisks):
    """Its stage holds each state's curve, over every group's cells."""

    axis = STATES

    def __init__(self, study: Study) -> None:
        assert study.states is not None
        self.n_transient = study.states.n_transient
        super().__init__(
            study, study.right.replace("`", ""), *groups_of(study), study.states.labels
        )
        study.warn_of_gaps(self.codes)
        self.moves, self.grid = index_moves(study, self.codes)
        self.stage = Computed(Probabilities(), self.moves, study.weight)
        self.ends = study.follow_up_ends(self.codes)[0]
        self.independent_groups = study.estimated is None and not study.sample.is_split_by(
            self.codes
        )

    def time_lost(self, horizon: float) -> Stage:
        return counted_from_zero(super().time_lost(horizon), self)

    def _could_change(self, cells: np.ndarray) -> np.ndarray:
        """They could, unless everyone is in an absorbing state."""
        return self.stage.value[cells[:, : self.n_transient]].any(1, keepdims=True)

    def _variances(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._every_variance[cells[rows]]

    @cached_property
    def _every_variance(self) -> np.ndarray:
        study, sample = self.study, self.study.sample
        found = evaluate(parts, self.stage.data, study.weight.value)
        size, unit = len(sample.positions), sample.unit_of_row
        root = 1.0 if sample.unit_counts is None else np.sqrt(sample.unit_counts[unit])
        group = np.asarray(self.moves.group)
        entry, exits = row_cells(study, group, self.grid)
        rows = RowsAtRisk(
            unit=unit * len(self.groups) + group[:size],
            weight=study.weight.value[:size] / root,
            entry=entry[:size],
            exit=exits[:size],
            opening=self.grid.through(group[:size], np.full(size, -1)),
            share_of_start=found.share_of_start[:size] / root,
        )
        variances = every_variance(self.moves, found, rows, self.n_transient).ravel()
        if study.estimated is None:
            return variances
        more = estimated_weight_terms(self.stage, study.estimated.stage, sample)
        return np.maximum(variances + more, 0)
