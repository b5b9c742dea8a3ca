"""Baseline hazards and predicted risks from any predictors, for Cox and Fine–Gray models."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxcr.core.at_risk.risk_sets import BySlot, RiskSets, blank_empty_strata, spoil_unless_cause
from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.core.hazards.partial_likelihood import hazard_increments, sums_of
from jaxcr.core.numerics import as_floats, map_blocks, only, previous, ratio, running_sum, take

_CELLS_AT_ONCE = 2**17


class Baseline(NamedTuple):
    """A baseline hazard on the slots of the risk sets, where each stratum has its own."""

    times: BySlot
    strata: Int[Array, "slots"] | None
    scaled: BySlot  # the steps at a predictor of `shift`, which keeps them within a float's range
    shift: BySlot

    @property
    def steps(self) -> BySlot:
        """The jumps at a predictor of 0."""
        return self.scaled * jnp.exp(-self.shift)

    @property
    def cumulative(self) -> BySlot:
        """The cumulative hazard at a predictor of 0."""
        return running_sum(self.steps, self.strata)


def cumulative_hazard(
    eta: ArrayLike,
    sets: RiskSets,
    cause: ArrayLike = 1,
    weights: ArrayLike | None = None,
    method: str = "efron",
    *,
    counts: ArrayLike | None = None,
) -> Baseline:
    """The baseline cumulative hazard that goes with any predictor `eta`, in O(n).

    Breslow's step is the events' weight over Σ w·exp(η) in the risk set. Efron's averages that
    over the tied events, as `survival::survfit` does, and Fine and Gray's uses their risk sets.

    Args:
        eta: The predictor of each row of `sets`.
        sets: From `risk_sets`.
        cause: The event whose hazard is wanted, from 1.
        weights: One for each row, as in the likelihood.
        method: `"efron"` or `"breslow"` for a Cox model, or `"fine_gray"`.
        counts: Whole numbers that repeat rows.

    Returns:
        A pytree for `incidence`, whose `times`, `steps` and `cumulative` may be read.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> sets = core.risk_sets([1.0, 2.0, 3.0, 4.0], [1, 2, 1, 0])
        >>> jax.jit(core.cumulative_hazard)(jnp.zeros(4), sets).cumulative[1:4].round(4).tolist()
        [0.25, 0.25, 0.75]
    """
    if method not in ("efron", "breslow", "fine_gray"):
        raise ValueError(f'method must be "efron", "breslow" or "fine_gray", not {method!r}.')
    sums, tally = sums_of(eta, sets, cause, weights, counts, method)
    scaled = blank_empty_strata(hazard_increments(sums, tally), tally.weight, sets)
    return Baseline(
        times=jnp.asarray(sets.times),
        strata=None if sets.strata is None else jnp.asarray(sets.strata),
        scaled=spoil_unless_cause(cause, scaled),
        shift=jnp.broadcast_to(sums.shift, scaled.shape),
    )


def incidence(
    eta: ArrayLike | Sequence[ArrayLike],
    baseline: Baseline | Sequence[Baseline],
    times: ArrayLike,
    strata: ArrayLike | None = None,
) -> Float[Array, "rows *causes times"]:
    """Predicted risks from any predictors and their baselines.

    One baseline gives 1 − exp(−Λ(t)·exp(η)), the incidence of a Fine–Gray model. A Cox model's
    incidence depends on every cause, so it needs a list of all their baselines. With ΔΛ = Σ ΔΛⱼ,

        Fⱼ(t) = Σ_{u≤t} S(u−)·(1 − exp(−ΔΛ(u)))·ΔΛⱼ(u)/ΔΛ(u)

    which takes time in rows × event times. Curves stay level after the last event.

    Args:
        eta: The predictor of each new row. With a list of baselines, one such vector for each.
        baseline: From `cumulative_hazard`, or a list of those on the same risk sets.
        times: The times at which to give the risks.
        strata: Each new row's stratum, as its place from 0 among the sorted labels that
            `risk_sets` was given. A stratum without events gives NaN.

    Returns:
        An array of (rows, times), or of (rows, causes, times) for a list of baselines.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> sets, eta = core.risk_sets([1.0, 2.0, 3.0, 4.0], [1, 2, 1, 0]), jnp.zeros(4)
        >>> baselines = [jax.jit(core.cumulative_hazard)(eta, sets, cause) for cause in (1, 2)]
        >>> risks = jax.jit(core.incidence)([eta[:1], eta[:1]], baselines, [2.0])
        >>> [round(float(x), 3) for x in risks.ravel()]
        [0.221, 0.221]
    """
    is_single = isinstance(baseline, Baseline)
    each = [baseline] if isinstance(baseline, Baseline) else list(baseline)
    predictors, *scaled = as_floats(jnp.asarray(eta), *(x.scaled for x in each))
    predictors = predictors[None] if is_single else predictors
    if predictors.ndim != 2 or len(predictors) != len(each):
        wanted = "(rows,)" if is_single else f"({len(each)}, rows), a vector for each baseline"
        raise ValueError(f"eta must have the shape {wanted}.")
    grid, n_rows = each[0], predictors.shape[1]
    if (strata is None) != (grid.strata is None) or jnp.size(0 if strata is None else strata) != (
        1 if strata is None else n_rows
    ):
        raise ValueError("Give strata, one for each row, exactly when the risk sets have strata.")
    stratum = None if strata is None else jnp.asarray(strata).astype(jnp.int32).ravel()
    start, slots, is_known = _look_up(grid, stratum, jnp.ravel(jnp.asarray(times)), n_rows)
    shifts = jnp.stack([take(x.shift, start).astype(predictors.dtype) for x in each])
    predictors -= shifts
    # Far beyond this every risk is 1, and only the causes' shares matter.
    largest = 0.9 * math.log(jnp.finfo(predictors.dtype).max)
    risks = jnp.exp(predictors - jnp.maximum(predictors.max(0) - largest, 0)[None])
    spent = jnp.stack([running_sum(x, grid.strata) for x in scaled])

    def competing(row: tuple[Array, Array, Array]) -> Array:
        risk, own_start, own_slots = row
        is_own = True if grid.strata is None else grid.strata == take(grid.strata, own_start)
        hazards = jnp.stack([only(is_own, x) for x in scaled]) * risk[:, None]
        steps = incidence_steps(hazards, previous(running_sum(hazards.sum(0)), None))
        return jax.vmap(lambda x: take(running_sum(x), own_slots))(steps)

    if is_single:
        found = -jnp.expm1(-take(spent[0], slots) * risks[0][:, None])
        return jnp.where(is_known[:, None], found, jnp.nan)
    found = map_blocks(competing, (risks.T, start, slots), max(1, _CELLS_AT_ONCE // spent.size))
    return jnp.where(is_known[:, None, None], found, jnp.nan)


def incidence_steps(
    hazards: Float[Array, "causes steps"], spent: Float[Array, "steps"]
) -> Float[Array, "causes steps"]:
    """Each step's increase in incidence, by cause. `spent` is the cumulative hazard before it."""
    total = hazards.sum(0)
    is_tiny = total < float(jnp.finfo(total.dtype).tiny) ** 0.3
    share = jnp.where(is_tiny, 1, ratio(-jnp.expm1(-total), only(~is_tiny, total)))
    return hazards * (jnp.exp(-spent) * share)[None]


def _look_up(
    grid: Baseline, stratum: Int[Array, "rows"] | None, times: Array, n_rows: int
) -> tuple[Int[Array, "rows"], Int[Array, "rows times"], Array]:
    """Each row's first slot, its last slot by each time (or 0), and whether its stratum has any."""
    times = times.astype(grid.times.dtype) * (1 + TIME_TOLERANCE)
    if grid.strata is None or stratum is None:
        slots = jnp.searchsorted(grid.times, times, "right") - 1
        start = jnp.ones(n_rows, jnp.int32)
        return start, jnp.broadcast_to(slots[None], (n_rows, len(times))), start > 0
    owners = jnp.where(grid.times == jnp.inf, jnp.iinfo(jnp.int32).max, grid.strata)
    start, stop = (jnp.searchsorted(owners, stratum, side) for side in ("left", "right"))
    slots = jnp.broadcast_to(start[:, None] - 1, (n_rows, len(times)))
    for power in reversed(range(len(owners).bit_length())):
        trial = jnp.minimum(slots + 2**power, stop[:, None] - 1)
        slots = jnp.where(take(grid.times, jnp.maximum(trial, 0)) <= times[None], trial, slots)
    return start, only(slots >= start[:, None], slots), (start < stop) & (stratum >= 0)
