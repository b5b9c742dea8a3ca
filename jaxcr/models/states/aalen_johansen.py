"""`multistate`: the probability of each state over time, by group."""

from functools import cached_property, partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.core.at_risk.timeline import rank_through
from jaxcr.data.formulas.parsing import columns_read, factors
from jaxcr.data.types import Table
from jaxcr.display import sentences
from jaxcr.engine.programs.kernels import evaluate
from jaxcr.engine.stages import Computed, Linear, Stage, pick
from jaxcr.engine.variance import estimated_weight_terms
from jaxcr.models.curves.risks import Risks, Values, curve_definition
from jaxcr.models.states.every_variance import RowsAtRisk, every_variance
from jaxcr.models.states.result import StateCurves, state_curves
from jaxcr.models.states.standardized import counted_from_zero
from jaxcr.models.states.steps import Probabilities, index_moves, parts, row_cells
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.origin import origin_notes
from jaxcr.models.study.spells import groups_of
from jaxcr.models.study.study import Study, prepare
from jaxcr.models.study.times import check_result_size, is_past


@analysis
def multistate(
    formula: str, data: Table, *, state: str | None = None, **shared: Unpack[Shared]
) -> StateCurves:
    """The probability of being in each state, in each group on the formula's right side.

    p(t) = p(t−)·(I + ΔA(t)), where ΔA(t) has the shares of those in each state who move to each
    other (Aalen and Johansen 1978). The first p has the states' shares among those at risk at the
    group's first event, as in R's survfit. Errors are influence values, summed by subject. States
    may be revisited. Gaps, overlaps, and a state that contradicts the last event are refused.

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
    labels, cells = risks.every_step()
    notes = (*study.notes(), *origin_notes(study, risks.codes))
    notes += (sentences.INFLUENCE(is_chosen=False),)
    return state_curves(curve_definition(risks, labels, risks.values(cells), notes))


class _Occupancy(Risks):
    """Its stage holds each state's curve, over every group's cells. The states are its causes."""

    stepwise = True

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
        self.times = np.where(self.grid.rank < 0, study.origin, study.line.times[self.grid.rank])
        self.independent_groups = study.estimated is None and not study.sample.is_split_by(
            self.codes
        )

    def every_step(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Labels and positions for each group's origin, event times and end of follow-up."""
        grid, groups = self.grid, np.arange(len(self.groups))
        check_result_size(states=len(self.causes), times=grid.size)
        last = grid.through(groups, rank_through(self.study.line.times, self.ends))
        cell = np.insert(np.arange(1, grid.n_used + 1), last, last)
        group, time = grid.stratum[cell], np.insert(self.times[grid.used], last, self.ends)
        is_kept = np.append((np.diff(time) != 0) | (np.diff(group) != 0), True)
        cell, group, time = cell[is_kept], group[is_kept], time[is_kept]
        labels, state, step = self.label_steps(group, time)
        return labels, state * grid.size + cell[step]

    def values(self, positions: np.ndarray) -> Values:
        return Values(pick(self.stage, positions), partial(self._variances, positions.ravel()))

    def incidence(self, times: np.ndarray) -> Values:
        return self.values(self._positions(times))

    def time_lost(self, horizon: float) -> Stage:
        grid, cell = self.grid, np.arange(1, self.grid.n_used + 1)
        group, time = grid.stratum[cell], np.minimum(self.times, horizon)
        time[grid.rank < 0] = self.start or 0
        widths = np.where(grid.stratum[cell + 1] == group, time[cell + 1], horizon) - time[cell]
        state = np.arange(len(self.causes))[:, None]
        places = (group * len(state) + state).ravel(), (state * grid.size + cell).ravel()
        shape = len(self.groups) * len(state), len(self.stage.value)
        matrix = sparse.coo_array((np.tile(widths, len(state)), places), shape)
        matrix.eliminate_zeros()
        past = self._positions(np.array([horizon])).ravel() < 0
        area = Linear(matrix, self.stage, offset=np.where(past, np.nan, 0))
        return counted_from_zero(area, self)

    def _positions(self, times: np.ndarray) -> np.ndarray:
        """(groups, states, times), and -1 past follow-up unless all are in absorbing states."""
        groups = np.arange(len(self.groups))[:, None]
        cell = self.grid.through(groups, rank_through(self.study.line.times, times))
        positions = np.arange(len(self.causes))[:, None] * self.grid.size + cell[:, None]
        could_change = self.stage.value[positions[:, : self.n_transient]].any(1)
        return np.where((is_past(times, self.ends) & could_change)[:, None], -1, positions)

    def _variances(self, positions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._every_variance[positions[rows]]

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
