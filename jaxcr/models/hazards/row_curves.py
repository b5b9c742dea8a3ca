"""One row's predicted curves, from a summary of the fit: its coefficients and baseline steps."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.hazards import incidence_series
from jaxcr.core.hazards.baselines import incidence_steps
from jaxcr.core.numerics import AnyArray, running_sum, shift
from jaxcr.engine.rowwise import RowFunction, padded_rows

LARGEST_PREDICTOR = 200.0  # beyond it every risk has long been 1, and exp would overflow
_FEW_TIMES = 8
_LEAST_GAIN = 1.5
_LITTLE_WORK = 2**22  # rows × event times, below which the direct sum is quick enough


class StepRow(NamedTuple):
    """One row to predict for, or with a first axis all of them."""

    covariates: AnyArray
    stratum: AnyArray
    skipped: AnyArray | None = None  # how many cells precede its start, or -1 if none follows


class Steps(NamedTuple):
    """For each stratum in use, the cells of time into which the baseline's steps are gathered."""

    columns: AnyArray  # (causes, effects) the covariate that each coefficient multiplies
    multipliers: AnyArray | None  # (strata, causes, cells, effects)
    reads: AnyArray  # (strata, times) how many cells each requested time covers
    blank: AnyArray  # (strata, times) NaN past the end of follow-up, and otherwise 0

    def split(self, summary: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Coefficients as (causes, effects), and increments as (causes, strata, cells)."""
        n_causes, n_effects = self.columns.shape
        table = summary.reshape(n_causes, -1)
        return table[:, :n_effects], table[:, n_effects:].reshape(n_causes, len(self.reads), -1)

    def stratum(self, row: StepRow) -> AnyArray | int:
        return row.stratum if len(self.reads) > 1 else 0

    def blank_of(self, row: StepRow) -> AnyArray:
        """A row's NaN or 0 at each time, to add to its curves."""
        blank = self.blank[self.stratum(row)][None]
        return blank if row.skipped is None else jnp.where(row.skipped < 0, jnp.nan, blank)

    def predictor_and_baseline(self, row: StepRow, summary: Array) -> tuple[Array, AnyArray]:
        """Both are (causes, cells), but the predictor has one column if no effect varies."""
        coefficients, increments = self.split(summary)
        effects, stratum = row.covariates[self.columns] * coefficients, self.stratum(row)
        baseline = increments[:, stratum]
        if row.skipped is not None:
            cells = jnp.arange(baseline.shape[1], dtype=row.skipped.dtype)
            baseline = jnp.where(cells[None] < row.skipped, 0, baseline)
        if self.multipliers is None:
            return effects.sum(1, keepdims=True), baseline
        return jnp.einsum("je,jce->jc", effects, self.multipliers[stratum]), baseline


@dataclass(frozen=True)
class RowCurve:
    """Gives one row's curves of that kind, as (causes, times)."""

    kind: str

    def __call__(self, steps: Steps, row: StepRow, summary: Array) -> Array:
        (eta, baseline), stratum = steps.predictor_and_baseline(row, summary), steps.stratum(row)
        if self.kind == "cif":
            eta -= jnp.maximum(eta.max(0) - LARGEST_PREDICTOR, 0)[None]
        risk = jnp.exp(jnp.minimum(eta, LARGEST_PREDICTOR))
        hazard = risk * baseline

        if self.kind == "cif":
            if steps.multipliers is None:
                # All rows of a stratum share this running sum.
                spent = (jax.vmap(lambda x: shift(running_sum(x)))(baseline) * risk).sum(0)
            else:
                spent = shift(running_sum(hazard.sum(0)))
            return _read_incidence(incidence_steps(hazard, spent), steps, row)
        summed = _sums_through(hazard, steps.reads[stratum])
        if self.kind == "survival":
            summed = jnp.exp(-summed.sum(0, keepdims=True))
        elif self.kind == "conditional":
            summed = -jnp.expm1(-summed)
        return summed + steps.blank_of(row)


@dataclass(frozen=True)
class LaterSubdistribution:
    """Gives Fine–Gray's (F(t) − F(s))/S(s) from a row's start s, or its cumulative hazard.

    The hazard keeps those with a competing event at risk, so its steps cannot restart as Cox's do.
    Both are NaN unless S(s), which is 1 less every cause's F(s), is above 0. The kind "free"
    gives S(s) itself.
    """

    kind: str

    def __call__(self, steps: Steps, row: StepRow, summary: Array) -> Array:
        assert row.skipped is not None
        eta, baseline = steps.predictor_and_baseline(row._replace(skipped=None), summary)
        hazard = jnp.exp(jnp.minimum(eta, LARGEST_PREDICTOR)) * baseline
        unspent = jnp.exp(-_sums_through(hazard, row.skipped[None]))
        free = 1 - (1 - unspent).sum()
        if self.kind == "free":
            return free[None]
        risk = unspent * RowCurve("conditional")(steps, row, summary) / jnp.where(free > 0, free, 1)
        risk = risk if self.kind == "cif" else -jnp.log1p(-jnp.where(risk < 1, risk, jnp.nan))
        return jnp.where(free > 0, risk, jnp.nan)


class _Pools(NamedTuple):
    steps: Steps  # whose reads count pools
    pool: AnyArray  # (strata, cells)
    is_mixed: AnyArray  # (strata, pools)


@dataclass(frozen=True)
class _PooledCurve:
    """`RowCurve`'s incidence from pooled times, or an infinity if its error bound is too large."""

    def prepare(self, pools: _Pools, summary: Array) -> tuple[AnyArray, Array, Array]:
        coefficients, increments = pools.steps.split(summary)
        n_pools = pools.is_mixed.shape[1]
        each = jax.vmap(lambda *x: incidence_series.pool_steps(*x, n_pools), (1, 0))  # type: ignore[call-arg]
        return coefficients, *each(increments, pools.pool)

    def __call__(self, pools: _Pools, row: StepRow, shared: tuple[Array, ...]) -> Array:
        coefficients, totals, series = shared
        steps, stratum = pools.steps, pools.steps.stratum(row)
        risk = jnp.exp((row.covariates[steps.columns] * coefficients).sum(1))
        added, bound = incidence_series.pooled_incidence(
            risk, totals[stratum], series[stratum], jnp.asarray(pools.is_mixed)[stratum]
        )
        holds = (bound < incidence_series.LARGEST_ERROR) & jnp.isfinite(added.sum())
        holds |= jnp.isnan(totals[stratum].sum())  # an empty stratum is NaN in the direct sum too
        return jnp.where(holds, _read_incidence(jnp.maximum(added, 0), steps, row), jnp.inf)


def pooled(request: RowFunction) -> RowFunction | None:
    """The same request for the incidence of constant effects, if pools of times are cheaper."""
    steps, (covariates, strata, _) = request.shared, request.rows
    coefficients, increments = map(np.asarray, steps.split(request.parent.value))
    (n_causes, n_strata, n_cells), n_rows = increments.shape, len(covariates)
    if n_rows * n_cells < _LITTLE_WORK:
        return None
    pairs = zip(steps.columns, coefficients, strict=True)
    eta = np.column_stack([covariates[:, columns] @ beta for columns, beta in pairs])
    pool, n_terms = np.zeros((n_strata, n_cells), np.int32), incidence_series.n_terms(n_causes)
    if not np.isfinite(increments).all() or eta.max() * incidence_series.order_for(n_causes) > 600:
        return None
    for k in np.unique(strata):
        largest = np.exp(np.maximum(eta[strata == k].max(0), -LARGEST_PREDICTOR))
        pool[k] = incidence_series.cut_pools(increments[:, k], largest, steps.reads[k])
    n_pools = padded_rows(pool.max() + 1)
    # Costs are in steps of the direct sum. Rows of one stratum share a matrix product.
    each_pool = 2 + n_causes * n_terms / (200 if n_strata == 1 else 25)
    cost = n_rows * n_pools * each_pool + n_strata * n_cells * n_terms
    if _LEAST_GAIN * cost > n_rows * n_cells:
        return None
    is_mixed = np.stack([np.bincount(x, minlength=n_pools) > 1 for x in pool])
    reads = np.take_along_axis(np.pad(pool + 1, ((0, 0), (1, 0))), steps.reads, 1)
    width = n_causes * (n_pools * (1 if n_strata == 1 else n_terms) + reads.shape[1]) + n_terms
    shared = _Pools(steps=steps._replace(reads=reads), pool=pool, is_mixed=is_mixed)
    return request._replace(function=_PooledCurve(), shared=shared, width=width, shortcut=None)


def _read_incidence(added: Array, steps: Steps, row: StepRow) -> Array:
    summed = _sums_through(added, steps.reads[steps.stratum(row)])
    return summed / jnp.maximum(summed.sum(0), 1)[None] + steps.blank_of(row)  # rounding


def _sums_through(steps: Array, reads: AnyArray) -> Array:
    """For each cause, the sums of that many steps."""
    if len(reads) <= _FEW_TIMES:
        cells = jnp.arange(steps.shape[1], dtype=reads.dtype)
        return steps @ (cells[:, None] < reads[None]).astype(steps.dtype)
    return jnp.pad(jax.vmap(running_sum)(steps), ((0, 0), (1, 0)))[:, reads]
