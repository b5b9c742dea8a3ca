"""Predictions of Cox and Fine–Gray fits, from the steps of their baseline hazards."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from jaxcr.core.baselines import incidence_steps
from jaxcr.core.numerics import running_sum, shift
from jaxcr.core.timeline import Grid, rank_through
from jaxcr.engine.rowwise import RowFunction, padded_rows
from jaxcr.engine.shapes import pad, power_of_two
from jaxcr.engine.stages import Linear, selection
from jaxcr.memory import check_fits
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.study.requests import is_past
from jaxcr.models.study.strata import strata_of

_LARGEST_PREDICTOR = 200.0  # beyond it every risk has long been 1, and exp would overflow
_FEW_TIMES = 8


class Steps(NamedTuple):
    """For each stratum in use, the cells of time into which the baseline's steps are gathered."""

    columns: Array  # (effects,)
    multipliers: Array | None  # (strata, cells, effects)
    reads: Array  # (strata, times) how many cells each requested time covers
    blank: Array  # (strata, times) NaN past the end of follow-up, and otherwise 0


def step_predictor(
    model: HazardModel, frame: pd.DataFrame, times: np.ndarray, kind: str
) -> RowFunction:
    covariates = model.encoder.encode(frame)
    used, stratum = np.unique(
        strata_of(model.study, model.strata_names, frame), return_inverse=True
    )
    covariates = covariates - model.centre[used[stratum]]
    line_times = model.study.line.times
    asked = rank_through(line_times, times)
    cells = _cells(model, used, asked, kind == "cif" and not model.is_fine_gray)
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

    blocks = []
    for fit in model.causes:
        cell = np.full(fit.grid.size, -1)
        slots = fit.grid.used
        cell[slots] = position(cells.after(fit.grid.stratum[slots], fit.grid.rank[slots] - 1))
        blocks += [fit.transform, selection(cell, shape[0] * n_cells).T]
    parents = (stage for fit in model.causes for stage in (fit.optimum, fit.increments))
    summary = Linear(sparse.block_diag(blocks), *parents)

    multipliers = None
    if not model.schedule.constant:
        cell_times = np.full(shape[0] * n_cells, np.inf)
        cell_times[position(np.arange(1, cells.n_used + 1))] = line_times[cells.rank[cells.used]]
        multipliers = model.schedule.multipliers(cell_times).reshape(*shape, -1)
    last = position(cells.through(used[:, None], asked))
    ends, anyone_left = model.study.follow_up_ends(model.strata)
    blank = np.where(is_past(times, ends[used]) & anyone_left[used, None], np.nan, 0)
    reads = np.where(last < 0, 0, last % n_cells + 1)
    steps: Any = (model.schedule.columns, multipliers, pad(reads, shape[0]), pad(blank, shape[0]))
    if model.is_fine_gray and kind == "cif":
        kind = "conditional"  # the same formula, in the subdistribution hazard
    function = _Curve(kind, len(model.causes), n_cells)
    width = len(model.causes) * (n_cells + len(times))
    return RowFunction(function, Steps(*steps), (covariates, stratum), summary, width)


def event_times(model: HazardModel) -> np.ndarray:
    ranks = np.unique(np.concatenate([fit.grid.rank[fit.grid.used] for fit in model.causes]))
    return model.study.line.times[ranks]


def _cells(model: HazardModel, strata: np.ndarray, asked: np.ndarray, every_event: bool) -> Grid:
    """The right-hand ends of the cells. Steps can be pooled unless their order or time matters."""
    if every_event or model.schedule.smooth:
        owner = np.concatenate([fit.grid.stratum[fit.grid.used] for fit in model.causes])
        rank = np.concatenate([fit.grid.rank[fit.grid.used] for fit in model.causes])
    else:
        ends = np.union1d(asked, rank_through(model.study.line.times, model.schedule.cuts))
        owner, rank = np.repeat(strata, len(ends)), np.tile(ends, len(strata))
    needed = np.isin(owner, strata) & (rank >= 0) & (rank <= asked.max())
    return Grid(owner[needed], rank[needed], len(model.study.line.times), int)


@dataclass(frozen=True)
class _Curve:
    """One row's (causes, times)."""

    kind: str
    n_causes: int
    n_cells: int

    def __call__(self, steps: Steps, row: tuple[Array, Array], summary: Array) -> Array:
        covariates, stratum = row[0], row[1] if len(steps.reads) > 1 else 0
        coefficients, increments = jnp.split(
            summary.reshape(self.n_causes, -1), [len(steps.columns)], 1
        )
        effects = coefficients * covariates[None, steps.columns]
        if steps.multipliers is None:
            eta = effects.sum(1, keepdims=True)
        else:
            eta = effects @ steps.multipliers[stratum].T
        if self.kind == "cif":
            eta -= jnp.maximum(eta.max(0)[None] - _LARGEST_PREDICTOR, 0)
        risk = jnp.exp(jnp.minimum(eta, _LARGEST_PREDICTOR))
        baseline = increments.reshape(self.n_causes, -1, self.n_cells)[:, stratum]
        hazard = baseline * risk

        if self.kind == "cif":
            if steps.multipliers is None:
                # All rows of a stratum share this running sum.
                spent = (jax.vmap(lambda x: shift(running_sum(x)))(baseline) * risk).sum(0)
            else:
                spent = shift(running_sum(hazard.sum(0)))
            hazard = incidence_steps(hazard, spent)
        summed = _sums_through(hazard, steps.reads[stratum])
        if self.kind == "survival":
            summed = jnp.exp(-summed.sum(0, keepdims=True))
        elif self.kind == "conditional":
            summed = -jnp.expm1(-summed)
        elif self.kind == "cif":
            summed /= jnp.maximum(summed.sum(0), 1)[None]  # rounding
        return summed + steps.blank[stratum][None]


def _sums_through(steps: Array, reads: Array) -> Array:
    """For each cause, the sums of that many steps."""
    if len(reads) <= _FEW_TIMES:
        return steps @ (jnp.arange(steps.shape[1])[:, None] < reads[None]).astype(steps.dtype)
    return jnp.pad(jax.vmap(running_sum)(steps), ((0, 0), (1, 0)))[:, reads]
