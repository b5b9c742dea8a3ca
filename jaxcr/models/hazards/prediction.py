"""From the steps of baseline hazards to the arrays that one row's curves are computed from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.core.at_risk.timeline import Grid, rank_through
from jaxcr.data.conditioning import widen
from jaxcr.engine.programs.shapes import pad, power_of_two
from jaxcr.engine.rowwise import RowFunction, padded_rows
from jaxcr.engine.stages import Linear, Stage, pick, selection
from jaxcr.memory import check_fits
from jaxcr.models.hazards.row_curves import LaterSubdistribution, RowCurve, StepRow, Steps, pooled
from jaxcr.models.hazards.schedule import Schedule
from jaxcr.models.prediction.coding import Patients, RightSide
from jaxcr.models.study.sides import SHARED_BY_HAND, padded_columns
from jaxcr.models.study.start import is_after
from jaxcr.models.study.times import is_past


class StepHazard(NamedTuple):
    """One cause's coefficients and steps, as stages of a fit or as a file's constants."""

    schedule: Schedule
    side: RightSide  # with a column for each coefficient
    transform: np.ndarray  # from the parameters to the coefficients
    parameters: Stage
    increments: Stage  # for each slot of the grid
    grid: Grid


class Baselines(NamedTuple):
    """All that predictions need of a model, which is none of its rows."""

    causes: list[StepHazard]
    centre: np.ndarray | None  # (strata, columns) at which the steps hold, unless that is 0
    times: np.ndarray  # which the grids rank
    ends: np.ndarray  # of each stratum's follow-up
    anyone_left: np.ndarray  # whether somebody was still event-free then
    is_fine_gray: bool
    has_every_cause: bool
    n_rows: int = 0  # the fit's padded size, on which the padding of columns depends

    @property
    def divides_by_survival(self) -> bool:
        """Whether a risk from a later time needs the chance of being event-free then."""
        return self.is_fine_gray and (len(self.causes) > 1 or not self.has_every_cause)


def crossed(model: Baselines, by_cause: Sequence[Patients]) -> tuple[Baselines, Patients]:
    """One model and one set of rows, in which each cause sees its own version of the rows.

    The matrix has the versions side by side. Where they are in different strata, new strata
    combine the baseline that each cause has in its own.
    """
    versions = list({id(x): x for x in by_cause}.values())
    first, strata = np.unique(by_cause[0].strata, return_index=True, return_inverse=True)[1:]
    causes, width = [], versions[0].matrix.shape[1]
    for fit, patients in zip(model.causes, by_cause, strict=True):
        owner = pd.Index(patients.strata[first]).get_indexer(pd.Index(fit.grid.stratum))
        slots = np.argsort(owner, kind="stable")[(owner < 0).sum() :]
        shift, (columns, offset) = width * [x is patients for x in versions].index(True), fit.side
        moved = fit._replace(
            side=RightSide(columns + shift, None if offset is None else offset + shift),
            increments=pick(fit.increments, np.r_[-1, slots, -1], 0),
            grid=Grid(owner[slots], fit.grid.rank[slots], len(model.times), int),
        )
        causes.append(moved)
    sources, centre = np.array([x.strata[first] for x in versions]), model.centre
    model = model._replace(
        causes=causes,
        centre=None if centre is None else np.hstack([centre[x] for x in sources]),
        ends=model.ends[sources].min(0),
        anyone_left=model.anyone_left[sources[0]] | (np.ptp(sources, axis=0) > 0),
    )
    matrix = np.hstack([x.matrix for x in versions])
    return model, versions[0]._replace(matrix=matrix, strata=strata)


def step_request(model: Baselines, patients: Patients, times: np.ndarray, kind: str) -> RowFunction:
    """The rows' curves, which leave out the steps up to their starts."""
    (covariates, columns), starts = _covariates(model, patients), patients.starts
    divides = starts is not None and model.divides_by_survival
    later = LaterSubdistribution(kind) if divides else None
    used, stratum = np.unique(patients.strata, return_inverse=True)
    # The incidence of one hazard alone is 1 − exp(−Λ), as Fine and Gray's is.
    if kind == "cif" and (model.is_fine_gray or len(model.causes) == 1):
        kind = "conditional"
    line_times = model.times
    asked = rank_through(line_times, times)
    # Steps that no row needs are left out for all. Each row then skips the rest of its own.
    by_row = np.array([-1]) if starts is None else rank_through(line_times, starts)
    passed = -1 if divides else int(by_row.min())
    cells = _cells(model, used, passed, np.union1d(asked, by_row), kind == "cif")
    first_cell = np.searchsorted(cells.stratum[cells.used], used) + 1
    n_cells = padded_rows(np.diff(first_cell, append=cells.n_used + 1).max())
    shape = (power_of_two(len(used), 1), n_cells)
    is_constant = all(fit.schedule.constant for fit in model.causes)
    check_fits(
        (200 + (0 if is_constant else 24 * columns.shape[1]))
        * len(model.causes)
        * shape[0]
        * shape[1],
        f"Baselines of {len(used):,} strata at {n_cells:,} times",
        "Predict for fewer strata at a time.",
    )

    def position(slot: np.ndarray) -> np.ndarray:
        """Of a slot of `cells` in the array of (stratum, cell), or -1."""
        owner = cells.stratum[slot]
        row = np.searchsorted(used, owner)
        return np.where(owner >= 0, row * n_cells + slot - first_cell[row], -1)

    blocks, constants, width = [], [], columns.shape[1]
    for fit in model.causes:
        cell = np.full(fit.grid.size, -1)
        slots = fit.grid.used
        cell[slots] = position(cells.after(fit.grid.stratum[slots], fit.grid.rank[slots] - 1))
        cell[fit.grid.rank <= passed] = -1
        blocks += [widen(fit.transform, width, 0), selection(cell, shape[0] * n_cells).T]
        constants.append(np.zeros(width + shape[0] * n_cells))
        constants[-1][len(fit.transform)] += fit.side.offset is not None
    parents = (stage for fit in model.causes for stage in (fit.parameters, fit.increments))
    summary = Linear(sparse.block_diag(blocks), *parents, offset=np.concatenate(constants))

    multipliers = None
    if not is_constant:
        cell_times = np.full(shape[0] * n_cells, np.inf)
        cell_times[position(np.arange(1, cells.n_used + 1))] = line_times[cells.rank[cells.used]]
        multipliers = np.ones((shape[0], len(columns), n_cells, width))
        for k, fit in enumerate(model.causes):
            own = fit.schedule.multipliers(cell_times)
            multipliers[:, k, :, : own.shape[1]] = own.reshape(*shape, own.shape[1])

    def n_through(strata: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        last = position(cells.through(strata, ranks))
        return np.where(last < 0, 0, last % n_cells + 1)

    is_unknown, skipped = is_past(times, model.ends[used]) & model.anyone_left[used, None], None
    # From the end of follow-up on, nobody was left to show what follows.
    if starts is not None and (divides or np.ptp(starts)):
        is_followed = is_after(model.ends[patients.strata], starts)
        skipped = np.where(is_followed, n_through(patients.strata, by_row), -1)
    elif starts is not None:
        is_unknown |= ~is_after(model.ends[used, None], starts[0])
    return RowFunction(
        function=later or RowCurve(kind),
        shared=Steps(
            columns=columns,
            multipliers=multipliers,
            reads=pad(n_through(used[:, None], asked), shape[0]),
            blank=pad(np.where(is_unknown, np.nan, 0), shape[0]),
        ),
        rows=StepRow(covariates, stratum, skipped),
        parent=summary,
        width=len(model.causes) * (n_cells + len(times)),
        shortcut=pooled if kind == "cif" and multipliers is None and skipped is None else None,
    )


def _covariates(model: Baselines, patients: Patients) -> tuple[np.ndarray, np.ndarray]:
    """The centred and padded matrix, and its column for each coefficient of each cause.

    An offset follows its cause's columns, as one more with a coefficient of 1.
    """
    matrix, centre = patients.matrix, model.centre
    if centre is not None:
        matrix = matrix - (centre if len(centre) == 1 else centre[patients.strata])
    sides = (x.side for x in model.causes)
    columns = [np.array([*x, *[offset] * (offset is not None)], np.int32) for x, offset in sides]
    width = padded_columns(max(map(len, columns)), model.n_rows, SHARED_BY_HAND)
    padded = widen(matrix, padded_columns(matrix.shape[1], model.n_rows, SHARED_BY_HAND))
    return padded, np.stack([widen(x, width) for x in columns])


def _cells(
    model: Baselines, strata: np.ndarray, passed: int, asked: np.ndarray, every_event: bool
) -> Grid:
    """The right-hand ends of the cells. Steps can be pooled unless their order or time matters."""
    if every_event or any(fit.schedule.smooth for fit in model.causes):
        owner = np.concatenate([fit.grid.stratum[fit.grid.used] for fit in model.causes])
        rank = np.concatenate([fit.grid.rank[fit.grid.used] for fit in model.causes])
    else:
        cuts = np.concatenate([fit.schedule.cuts for fit in model.causes])
        ends = np.union1d(asked, rank_through(model.times, cuts))
        owner, rank = np.repeat(strata, len(ends)), np.tile(ends, len(strata))
    needed = np.isin(owner, strata) & (rank > passed) & (rank <= asked.max())
    return Grid(owner[needed], rank[needed], len(model.times), int)
