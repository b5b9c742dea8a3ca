"""What the Aalen–Johansen curves of causes and of states share: steps on a grid of times."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.core.at_risk.risk_sets import RiskSets, index_rows
from jaxcr.core.at_risk.timeline import Grid, Timeline, rank_through
from jaxcr.display.notes import Notes
from jaxcr.engine.forward import ForwardErrors
from jaxcr.engine.programs.shapes import once_capacity
from jaxcr.engine.stages import Computed, Linear, Stage, pick
from jaxcr.models.curves.risks import CurveDefinition, Risks, Values, curve_definition
from jaxcr.models.study.times import check_result_size, is_past
from jaxcr.results.labels import label_array


class StepRisks(Risks):
    """Curves that change only at the slots of `grid`, whose strata are the groups.

    `stage` holds one curve after another, each over every slot, and a cell is a position in it.
    A slot of rank -1 opens its group's curve, at the study's origin. A subclass sets the
    attributes below, and gives `_could_change` and `_variances`.
    """

    stepwise = True
    has_quick_variance = True
    grid: Grid
    stage: Computed
    ends: np.ndarray  # of each group's follow-up

    def whole(self, notes: Notes, is_step: np.ndarray | bool = True) -> CurveDefinition:
        """The curves at each slot that `is_step`, and at each group's end of follow-up."""
        grid, groups, size = self.grid, np.arange(len(self.groups)), len(self.causes)
        check_result_size(**{f"{self.axis.label}s": size}, times=grid.size)
        slot = np.flatnonzero(is_step & (grid.stratum >= 0))
        where = np.searchsorted(grid.stratum[slot], groups, "right")
        time = np.insert(self._slot_times(self.study.origin)[slot], where, self.ends)
        slot = np.insert(slot, where, grid.through(groups, rank_through(self._times, self.ends)))
        group = grid.stratum[slot]
        (kept,) = np.append((np.diff(time) != 0) | (np.diff(group) != 0), True).nonzero()
        outcome, step = np.divmod(np.argsort(np.tile(group[kept], size), kind="stable"), len(kept))
        step = kept[step]
        labels = {
            "group": label_array(self.groups).take(group[step]),
            self.axis.label: label_array(self.causes).take(outcome),
            "time": time[step],
        }
        values = self._values(outcome * grid.size + slot[step])
        quantity = replace(self.quantity, is_whole=True)
        return curve_definition(self, pd.DataFrame(labels), values, notes, quantity)

    def incidence(self, times: np.ndarray) -> Values:
        return self._values(self._cells(times, np.arange(len(self.causes))))

    def time_lost(self, horizon: float) -> Stage:
        """The area under each curve: every step's height times its width before the horizon."""
        grid, slot = self.grid, np.arange(1, self.grid.n_used + 1)
        group, time = grid.stratum[slot], np.minimum(self._slot_times(self.start or 0), horizon)
        widths = np.where(grid.stratum[slot + 1] == group, time[slot + 1], horizon) - time[slot]
        slot, group, widths = (x[widths > 0] for x in (slot, group, widths))
        outcome = np.arange(len(self.causes))[:, None]
        rows, cells = (group * len(outcome) + outcome).ravel(), (outcome * grid.size + slot).ravel()
        sums = sparse.coo_array(
            (np.tile(widths, len(outcome)), (rows, np.arange(len(cells)))),
            (len(self.groups) * len(outcome), len(cells)),
        )
        is_unknown = self._cells(np.array([horizon]), outcome.ravel()).ravel() < 0
        heights = self._pick(cells)
        offset = np.where(is_unknown, np.nan, 0)
        return Linear(sums @ heights.matrix, *heights.parents, offset=offset)

    @cached_property
    def errors(self) -> ForwardErrors:
        estimated = self.study.estimated
        return ForwardErrors(self.study.sample, estimated.stage if estimated else None)

    @property
    def _times(self) -> np.ndarray:
        return self.study.line.times

    def _indexed(self, event: np.ndarray, line: Timeline) -> tuple[Grid, RiskSets]:
        """A slot for each group's event times, and the rows' risk sets with these padded codes."""
        study, n_groups = self.study, len(self.groups)
        strata = study.pad(self.codes) if n_groups > 1 else None
        capacity = partial(once_capacity, padded_rows=study.sample.capacity)
        # Give each group a slot at the first time, so that a replicate without the group is NaN at
        # all times.
        is_event = study.outcome.event > 0
        owners = np.append(self.codes[is_event], np.arange(n_groups))
        ranks = np.append(study.line.exit[study.places[is_event]], np.zeros(n_groups, int))
        grid = Grid(owners, ranks, len(study.line.times), capacity)
        check_result_size(causes=len(self.causes), times=grid.size)
        return grid, index_rows(line, event, strata, grid)

    def _slot_times(self, opening: float) -> np.ndarray:
        return np.where(self.grid.rank < 0, opening, self._times[self.grid.rank])

    def _values(self, cells: np.ndarray) -> Values:
        variances = partial(self._variances, cells.ravel()) if self.has_quick_variance else None
        return Values(self._pick(cells.ravel()), variances)

    def _cells(self, times: np.ndarray, curves: np.ndarray) -> np.ndarray:
        """The cells by group, curve and time, with -1 where a curve is no longer known."""
        groups = np.arange(len(self.groups))[:, None]
        slot = self.grid.through(groups, rank_through(self._times, times))
        cells = curves[:, None] * self.grid.size + slot[:, None]
        return np.where(is_past(times, self.ends)[:, None] & self._could_change(cells), -1, cells)

    def _pick(self, cells: np.ndarray) -> Linear:
        return pick(self.stage, cells)

    def _could_change(self, cells: np.ndarray) -> np.ndarray:
        """Whether longer follow-up could move the curves at these (groups, curves, times) cells."""
        raise NotImplementedError

    def _variances(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The variances of `cells[rows]`, in closed form."""
        raise NotImplementedError
