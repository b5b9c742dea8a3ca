"""Risk sums when coefficients change with time, in O(n) memory."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcr.core.at_risk.risk_sets import ByRow, BySlot, RiskSets, at_exit
from jaxcr.core.hazards.partial_likelihood import RiskSums, Tally, risk_sums, risk_totals
from jaxcr.core.hazards.time_interpolation import Skeleton
from jaxcr.core.numerics import AnyArray, Tree, map_blocks, only, take

Design: TypeAlias = Float[AnyArray, "rows columns"]
Coefficients: TypeAlias = Float[Array, "times columns"]


def piecewise_sums(
    design: Design,
    offset: ByRow | float,
    coefficients: Coefficients,
    piece: Int[AnyArray, "slots"],
    sets: RiskSets,
    tally: Tally,
) -> RiskSums:
    """`coefficients` has a row for each period, and `piece` gives each slot's. O(n) a period."""

    def in_period(beta: Array) -> RiskSums:
        sums = risk_sums(jnp.dot(design, beta) + offset, sets, tally)
        return sums._replace(shift=jnp.broadcast_to(sums.shift, sums.total.shape))

    def select(by_period: Array, index: AnyArray) -> Array:
        return jnp.take_along_axis(by_period, index[None], axis=0)[0]

    each = map_blocks(in_period, coefficients, 1)
    return RiskSums(
        predictor=select(each.predictor, take(piece, sets.last)),
        total=select(each.total, piece),
        tied=select(each.tied, piece),
        shift=select(each.shift, piece),
    )


def smooth_sums(
    design: Design, offset: ByRow | float, coefficients: Coefficients, sets: RiskSets, tally: Tally
) -> RiskSums:
    """`coefficients` has a row for each slot. O(n) an event time."""

    def at_slot(slot: Array) -> tuple[Array, Array]:
        weight = _weight_at(slot, sets, tally)
        eta = jnp.where(weight > 0, design @ coefficients[slot] + offset, -jnp.inf)
        largest = jnp.nan_to_num(lax.stop_gradient(eta.max()), neginf=0)
        return (weight * jnp.exp(eta - largest)).sum(), largest

    total, largest = map_slots(at_slot, sets)
    return _with_events(design, offset, coefficients, total, largest, sets, tally)


def interpolated_sums(
    design: Design,
    offset: ByRow | float,
    coefficients: Coefficients,
    skeleton: Skeleton,
    sets: RiskSets,
    tally: Tally,
) -> RiskSums:
    """The same in O(n) a node. The caller checks the skeleton's limits. Overflow gives NaN."""

    def at_node(beta: Array) -> BySlot:
        return risk_totals(jnp.exp(only(tally.weight > 0, design @ beta + offset)), sets, tally)

    def add_block(total: BySlot, block: Tree) -> tuple[BySlot, None]:
        betas, panel, place = block

        def mixed() -> BySlot:
            mix = (take(skeleton.shares, place) * jax.vmap(at_node)(betas)).sum(0)
            return only(skeleton.panel == panel, mix)

        return total + lax.cond(panel >= 0, mixed, lambda: jnp.zeros_like(total)), None

    blocks = (take(coefficients, skeleton.nodes), skeleton.block_panel, skeleton.block_place)
    nothing = jnp.zeros(len(sets.times), coefficients.dtype)
    total, _ = lax.scan(jax.checkpoint(add_block), nothing, blocks)
    return _with_events(design, offset, coefficients, total, nothing, sets, tally)


def _with_events(
    design: Design,
    offset: ByRow | float,
    coefficients: Coefficients,
    total: BySlot,
    shift: BySlot,
    sets: RiskSets,
    tally: Tally,
) -> RiskSums:
    own = (design * take(coefficients, sets.last)).sum(1) + offset - take(shift, sets.last)
    own = only(tally.event_weight > 0, own)
    tied = at_exit(tally.event_weight * jnp.exp(own), sets)
    return RiskSums(predictor=own, total=total, tied=tied, shift=shift)


def map_slots(function: Callable[[Array], tuple[Array, ...]], sets: RiskSets) -> tuple[Array, ...]:
    """Apply a function that reads every row to every slot, a block of slots at a time."""
    slots, rows = jnp.arange(len(sets.times), dtype=jnp.int32), len(sets.event)

    def with_cells(cells: int) -> Callable[[], tuple[Array, ...]]:
        return lambda: map_blocks(function, slots, max(1, cells // rows))

    # A CPU wants a block that stays in its cache, and a GPU wants few, wide steps.
    return lax.platform_dependent(cpu=with_cells(2**15), default=with_cells(2**20))


def is_at_risk(slot: Array, sets: RiskSets) -> Bool[Array, "rows"]:
    inside = _in_stratum(slot, sets) & (slot <= sets.last)
    return inside if sets.first is None else inside & (sets.first < slot)


def _in_stratum(slot: Array, sets: RiskSets) -> Array | bool:
    return True if sets.strata is None else sets.row_strata == take(sets.strata, slot)


def _weight_at(slot: Array, sets: RiskSets, tally: Tally) -> ByRow:
    weight = jnp.where(is_at_risk(slot, sets), tally.weight, 0)
    if sets.censoring is None or tally.tail_factor is None or tally.tail_weight is None:
        return weight
    layer, start = jnp.divmod(sets.censoring.tail, len(sets.times))
    tail = take(tally.tail_factor[:, slot], layer) * tally.tail_weight
    return weight + jnp.where(_in_stratum(slot, sets) & (start <= slot), tail, 0)
