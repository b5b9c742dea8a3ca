"""Risk sums when coefficients change with time, in O(n) memory."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcr.core.numerics import AnyArray, map_blocks, take
from jaxcr.core.partial import RiskSums, Tally, risk_sums
from jaxcr.core.sets import RiskSets, at_exit


def piecewise_sums(
    design: Array, coefficients: Array, piece: Array, sets: RiskSets, tally: Tally
) -> RiskSums:
    """`coefficients` has a row for each period, and `piece` gives each slot's. O(n) a period."""

    def in_period(beta: Array) -> RiskSums:
        sums = risk_sums(design @ beta, sets, tally)
        return sums._replace(shift=jnp.broadcast_to(sums.shift, sums.total.shape))

    def select(by_period: Array, index: AnyArray) -> Array:
        return jnp.take_along_axis(by_period, index[None], axis=0)[0]

    each = map_blocks(in_period, coefficients, 1)
    own = select(each.predictor, take(piece, sets.last))
    return RiskSums(own, *(select(part, piece) for part in each[1:]))


def smooth_sums(design: Array, coefficients: Array, sets: RiskSets, tally: Tally) -> RiskSums:
    """`coefficients` has a row for each slot. O(n) an event time."""

    def at_slot(slot: Array) -> tuple[Array, Array]:
        weight = _weight_at(slot, sets, tally)
        eta = jnp.where(weight > 0, design @ coefficients[slot], -jnp.inf)
        largest = jnp.nan_to_num(lax.stop_gradient(eta.max()), neginf=0)
        return (weight * jnp.exp(eta - largest)).sum(), largest

    total, largest = map_slots(at_slot, sets)
    own = (design * take(coefficients, sets.last)).sum(1) - take(largest, sets.last)
    own = jnp.where(tally.event_weight > 0, own, 0)
    return RiskSums(own, total, at_exit(tally.event_weight * jnp.exp(own), sets), largest)


def map_slots(function: Callable[[Array], tuple[Array, ...]], sets: RiskSets) -> tuple[Array, ...]:
    """Apply a function that reads every row to every slot, a block of slots at a time."""
    slots, rows = jnp.arange(len(sets.times), dtype=jnp.int32), len(sets.event)

    def with_cells(cells: int) -> Callable[[], tuple[Array, ...]]:
        return lambda: map_blocks(function, slots, max(1, cells // rows))

    # A CPU wants a block that stays in its cache, and a GPU wants few, wide steps.
    return lax.platform_dependent(cpu=with_cells(2**15), default=with_cells(2**20))


def is_at_risk(slot: Array, sets: RiskSets) -> Array:
    inside = _in_stratum(slot, sets) & (slot <= sets.last)
    return inside if sets.first is None else inside & (sets.first < slot)


def _in_stratum(slot: Array, sets: RiskSets) -> Array | bool:
    return True if sets.strata is None else sets.row_strata == take(sets.strata, slot)


def _weight_at(slot: Array, sets: RiskSets, tally: Tally) -> Array:
    weight = jnp.where(is_at_risk(slot, sets), tally.weight, 0)
    if sets.censoring is None or tally.tail_factor is None or tally.tail_weight is None:
        return weight
    layer, start = jnp.divmod(sets.censoring.tail, len(sets.times))
    tail = take(tally.tail_factor[:, slot], layer) * tally.tail_weight
    return weight + jnp.where(_in_stratum(slot, sets) & (start <= slot), tail, 0)
