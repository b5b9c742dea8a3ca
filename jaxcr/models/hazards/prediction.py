"""Predictions of Cox and Fine–Gray fits, from the steps of their baseline hazards."""

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.core.at_risk.timeline import Grid, rank_through
from jaxcr.engine.programs.shapes import pad, power_of_two
from jaxcr.engine.rowwise import RowFunction, padded_rows
from jaxcr.engine.stages import Linear, selection
from jaxcr.memory import check_fits
from jaxcr.models.hazards.coordinates import SHARED_BY_HAND, padded_columns, widen
from jaxcr.models.hazards.later_subdistribution import LaterSubdistribution
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.hazards.row_curves import Curve, Steps, pooled
from jaxcr.models.study.start import is_after
from jaxcr.models.study.strata import strata_of
from jaxcr.models.study.times import is_past


def step_predictor(
    model: HazardModel,
    frame: pd.DataFrame,
    times: np.ndarray,
    kind: str,
    start: float | None = None,
) -> RowFunction:
    """`start` is a time later than the fit's own origin. Steps up to it are left out."""
    divides = start is not None and model.is_fine_gray and len(model.study.outcome.causes) > 1
    later = LaterSubdistribution(kind) if divides else None
    if later is not None:
        times = np.append(times, start)
    used, stratum = np.unique(
        strata_of(model.study, model.strata_names, frame), return_inverse=True
    )
    covariates, columns = _covariates(model, frame, used[stratum])
    # The incidence of one hazard alone is 1 − exp(−Λ), as Fine and Gray's is.
    if kind == "cif" and (model.is_fine_gray or len(model.causes) == 1):
        kind = "conditional"
    line_times = model.study.line.times
    asked = rank_through(line_times, times)
    passed = -1 if start is None or divides else int(rank_through(line_times, np.array(start)))
    cells = _cells(model, used, passed, asked, kind == "cif")
    first_cell = np.searchsorted(cells.stratum[cells.used], used) + 1
    n_cells = padded_rows(np.diff(first_cell, append=cells.n_used + 1).max())
    shape = (power_of_two(len(used), 1), n_cells)
    check_fits(
        200 * len(model.causes) * shape[0] * shape[1],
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
        constants[-1][len(fit.transform)] += bool(fit.encoder.offsets)
    parents = (stage for fit in model.causes for stage in (fit.optimum, fit.increments))
    summary = Linear(sparse.block_diag(blocks), *parents, offset=np.concatenate(constants))

    multipliers = None
    if not all(fit.schedule.constant for fit in model.causes):
        cell_times = np.full(shape[0] * n_cells, np.inf)
        cell_times[position(np.arange(1, cells.n_used + 1))] = line_times[cells.rank[cells.used]]
        multipliers = np.ones((shape[0], len(columns), n_cells, width))
        for k, fit in enumerate(model.causes):
            own = fit.schedule.multipliers(cell_times)
            multipliers[:, k, :, : own.shape[1]] = own.reshape(*shape, own.shape[1])
    last = position(cells.through(used[:, None], asked))
    ends, anyone_left = model.study.follow_up_ends(model.strata)
    is_unknown = is_past(times, ends[used]) & anyone_left[used, None]
    if start is not None:  # then nobody was left, to show what follows
        is_unknown |= ~is_after(ends[used, None], start)
    blank = np.where(is_unknown, np.nan, 0)
    reads = np.where(last < 0, 0, last % n_cells + 1)
    return RowFunction(
        function=later or Curve(kind),
        shared=Steps(
            columns=columns,
            multipliers=multipliers,
            reads=pad(reads, shape[0]),
            blank=pad(blank, shape[0]),
        ),
        rows=(covariates, stratum),
        parent=summary,
        width=len(model.causes) * (n_cells + len(times)),
        shortcut=pooled if kind == "cif" and multipliers is None else None,
    )


def _covariates(
    model: HazardModel, frame: pd.DataFrame, strata: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centred columns of every right side, and the one for each coefficient of each cause.

    An offset follows its side's columns, as one more with a coefficient of 1.
    """
    parts, starts, columns = [np.zeros((len(frame), 0))], {}, []
    for fit in model.causes:
        encoder = fit.encoder
        if encoder not in starts:
            starts[encoder] = sum(x.shape[1] for x in parts)
            parts.append(encoder.encode(frame) - fit.centre[strata])
            if encoder.offsets:
                parts.append((encoder.offset(frame) - fit.offset_centre[strata])[:, None])
        offset = [len(encoder.columns)] * bool(encoder.offsets)
        columns.append(starts[encoder] + np.array([*fit.schedule.columns, *offset], np.int32))
    matrix, size = np.hstack(parts), model.study.sample.capacity
    width = padded_columns(max(map(len, columns)), size, SHARED_BY_HAND)
    padded = widen(matrix, padded_columns(matrix.shape[1], size, SHARED_BY_HAND))
    return padded, np.stack([widen(x, width) for x in columns])


def _cells(
    model: HazardModel, strata: np.ndarray, passed: int, asked: np.ndarray, every_event: bool
) -> Grid:
    """The right-hand ends of the cells. Steps can be pooled unless their order or time matters."""
    if every_event or any(fit.schedule.smooth for fit in model.causes):
        owner = np.concatenate([fit.grid.stratum[fit.grid.used] for fit in model.causes])
        rank = np.concatenate([fit.grid.rank[fit.grid.used] for fit in model.causes])
    else:
        cuts = np.concatenate([fit.schedule.cuts for fit in model.causes])
        ends = np.union1d(asked, rank_through(model.study.line.times, cuts))
        owner, rank = np.repeat(strata, len(ends)), np.tile(ends, len(strata))
    needed = np.isin(owner, strata) & (rank > passed) & (rank <= asked.max())
    return Grid(owner[needed], rank[needed], len(model.study.line.times), int)
