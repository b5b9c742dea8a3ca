"""Predictions of Cox and Fine–Gray fits, from the steps of their baseline hazards."""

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
from jaxcr.messages import warn
from jaxcr.models.hazards.coordinates import SHARED_BY_HAND, padded_columns
from jaxcr.models.hazards.later_subdistribution import LaterSubdistribution
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.hazards.row_curves import RowCurve, Steps, pooled
from jaxcr.models.hazards.schedule import Schedule
from jaxcr.models.study.start import is_after
from jaxcr.models.study.strata import strata_of
from jaxcr.models.study.times import is_past


class Hazard(NamedTuple):
    """One cause's coefficients and steps, as stages of a fit or as a file's constants."""

    schedule: Schedule
    has_offset: bool
    transform: np.ndarray  # from the parameters to the coefficients
    parameters: Stage
    increments: Stage  # for each slot of the grid
    grid: Grid


class Baselines(NamedTuple):
    """All that predictions need of a model, which is none of its rows."""

    causes: list[Hazard]
    times: np.ndarray  # which the grids rank
    ends: np.ndarray  # of each stratum's follow-up
    anyone_left: np.ndarray  # whether somebody was still event-free then
    is_fine_gray: bool
    has_every_cause: bool


def step_predictor(
    model: HazardModel,
    frame: pd.DataFrame | Sequence[pd.DataFrame],
    times: np.ndarray,
    kind: str,
    start: float | None = None,
) -> RowFunction:
    """For separable effects `frame` is a list: the same rows, as each cause is to see them."""
    study = model.study
    causes = [
        Hazard(x.schedule, bool(x.encoder.offsets), x.transform, x.optimum, x.increments, x.grid)
        for x in model.causes
    ]
    baselines = Baselines(
        causes,
        study.line.times,
        *study.follow_up_ends(model.strata),
        is_fine_gray=model.is_fine_gray,
        has_every_cause=len(causes) == len(study.outcome.causes),
    )
    frames = [frame] * len(causes) if isinstance(frame, pd.DataFrame) else frame
    found = {id(x): x for x in frames}
    found_strata = {key: strata_of(study, model.strata_names, x) for key, x in found.items()}
    by_cause = [found_strata[id(x)] for x in frames]
    strata = by_cause[0]
    if not all(np.array_equal(x, strata) for x in found_strata.values()):
        firsts, strata = np.unique(strata, return_index=True, return_inverse=True)[1:]
        baselines = _crossed(baselines, np.array([x[firsts] for x in by_cause]))
    covariates, columns = _covariates(model, frames, by_cause)
    return step_request(baselines, covariates, columns, strata, times, kind, start)


def _crossed(model: Baselines, sources: np.ndarray) -> Baselines:
    """New strata, in the kth of which cause j has its baseline of stratum `sources[j, k]`."""
    causes = []
    for fit, source in zip(model.causes, sources, strict=True):
        owner = pd.Index(source).get_indexer(pd.Index(fit.grid.stratum))
        slots = np.argsort(owner, kind="stable")[(owner < 0).sum() :]
        grid = Grid(owner[slots], fit.grid.rank[slots], len(model.times), int)
        increments = pick(fit.increments, np.r_[-1, slots, -1], 0)
        causes.append(fit._replace(increments=increments, grid=grid))
    ends = model.ends[sources].min(0)
    return model._replace(causes=causes, ends=ends, anyone_left=np.ones(len(ends), bool))


def step_request(
    model: Baselines,
    covariates: np.ndarray,
    columns: np.ndarray,
    strata: np.ndarray,
    times: np.ndarray,
    kind: str,
    start: float | None,
) -> RowFunction:
    """`start` is a time later than the fit's own origin. Steps up to it are left out."""
    has_rivals = len(model.causes) > 1 or not model.has_every_cause
    divides = start is not None and model.is_fine_gray and has_rivals
    later = LaterSubdistribution(kind) if divides else None
    if start is not None and divides:
        times = np.append(times, start)
    used, stratum = np.unique(strata, return_inverse=True)
    # The incidence of one hazard alone is 1 − exp(−Λ), as Fine and Gray's is.
    if kind == "cif" and (model.is_fine_gray or len(model.causes) == 1):
        kind = "conditional"
    line_times = model.times
    asked = rank_through(line_times, times)
    passed = -1 if start is None or divides else int(rank_through(line_times, np.array(start)))
    cells = _cells(model, used, passed, asked, kind == "cif")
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
        constants[-1][len(fit.transform)] += fit.has_offset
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
    last = position(cells.through(used[:, None], asked))
    ends, anyone_left = model.ends, model.anyone_left
    is_unknown = is_past(times, ends[used]) & anyone_left[used, None]
    if start is not None:  # then nobody was left, to show what follows
        is_unknown |= ~is_after(ends[used, None], start)
    blank = np.where(is_unknown, np.nan, 0)
    reads = np.where(last < 0, 0, last % n_cells + 1)
    return RowFunction(
        function=later or RowCurve(kind),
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
    model: HazardModel, frames: Sequence[pd.DataFrame], by_cause: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The centred columns of every right side, and the one for each coefficient of each cause.

    Each cause has its frame and its rows' strata. An offset follows its side's columns, as one
    more with a coefficient of 1.
    """
    parts, starts, columns = [np.zeros((len(frames[0]), 0))], {}, []
    for fit, frame, strata in zip(model.causes, frames, by_cause, strict=True):
        encoder = fit.encoder
        if (key := (encoder, id(frame))) not in starts:
            starts[key] = sum(x.shape[1] for x in parts)
            parts.append(encoder.encode(frame) - fit.centre[strata])
            if encoder.offsets:
                parts.append((encoder.offset(frame) - fit.offset_centre[strata])[:, None])
        offset = [len(encoder.columns)] * bool(encoder.offsets)
        columns.append(starts[key] + np.array([*fit.schedule.columns, *offset], np.int32))
    return padded_covariates(np.hstack(parts), columns, model.study.sample.capacity)


def padded_covariates(
    matrix: np.ndarray, columns: list[np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """`size` is that of the fit's padded rows."""
    width = padded_columns(max(map(len, columns)), size, SHARED_BY_HAND)
    padded = widen(matrix, padded_columns(matrix.shape[1], size, SHARED_BY_HAND))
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


def warn_of_sum(incidence: np.ndarray) -> None:
    """Of (rows, causes, times)."""
    total = np.nan_to_num(incidence).sum(1).max()
    if total > 1 + 1e-9:
        warn(
            f"The predicted incidences sum to as much as {total:.3f}: Fine–Gray fits each cause "
            "alone, so nothing holds their sum below 1. Use cox or mixture for coherent risks."
        )
