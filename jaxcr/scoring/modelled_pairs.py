"""The concordance under a Cox model of censoring, where each pair has its own IPCW weight.

A case at T paired with a later row of relative hazard r has the weight exp(Λ(T−)·r), which does not
factor into one term for each row. But the cases that share a range of `Ranking.over_time` span an
interval of Λ, on which the weight is interpolated from a few Chebyshev nodes. So the cost is one
running sum for each node.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import factorial

from jaxcr.core.numerics import AnyArray, Tree, only, ratio, running_sum, take, unfused
from jaxcr.engine.stages import Computed, ComputedPerOutput, Stage
from jaxcr.models.censoring.reasons import Reason, hazard_of
from jaxcr.scoring.pairs import Pairs, bits_of

_NODES = np.array([4, 8, 12, 16, 24, 32])
_PAIR_TOLERANCE = 1e-6  # the largest relative error in one pair's weight; the sum's is far smaller
_ABOVE_ALL = 29  # a bit above every turn, so that its interval holds all cases
# Each lower bit halves both the intervals and the share of the pairs, so it needs few nodes.
_HIGH_BITS, _FEW_NODES = 3, 3


class _Blocks(NamedTuple):
    pairs: Pairs
    bits: AnyArray  # (blocks,)
    nodes: AnyArray  # within −1 to 1
    basis: AnyArray  # (degrees, nodes) from Chebyshev's polynomials to Lagrange's


class _Data(NamedTuple):
    leaving: Tree  # the reason's `Leaving`, kept on the device
    order: AnyArray
    turns: AnyArray  # (places,) in that order
    slots: AnyArray  # (case times,) the last censoring slot before each; padding repeats the last
    stacks: tuple[_Blocks, ...]


def concordance_under(
    reasons: Sequence[Reason],
    order: np.ndarray,
    turns: np.ndarray,
    stacks: tuple[Pairs, ...],
    *weights: Stage,
) -> Computed:
    """`weights` are the rows' weights and their IPCW weights at the horizon."""
    (reason,) = reasons  # a second would need nodes of its own
    last, is_case = np.asarray(reason.leaving.stayers.last), turns % 2 == 1
    slots = np.full(len(order), last[order][is_case].max(initial=0), np.int32)
    slots[turns[is_case] // 2] = last[order][is_case]
    cumulative, relative = reason.hazard
    reach = (cumulative[np.minimum(last, slots[-1])] * np.abs(relative - 1)).max()
    errors = 2 * (reach / 4) ** _NODES / factorial(_NODES)
    n_nodes, (last_turn, by_bit) = _NODES[errors < _PAIR_TOLERANCE].min(initial=_NODES[-1]), stacks
    bits = np.maximum(bits_of(turns) - 1 - np.arange(len(by_bit.cases)), 0)
    high, low = slice(_HIGH_BITS), slice(_HIGH_BITS, None)
    blocks = (
        _blocks(last_turn, np.array([_ABOVE_ALL]), n_nodes),
        _blocks(Pairs(*(x[high] for x in by_bit)), bits[high], n_nodes),
        _blocks(Pairs(*(x[low] for x in by_bit)), bits[low], _FEW_NODES),
    )
    data = _Data(reason.data, order, turns.astype(np.int32), slots, blocks)
    return ComputedPerOutput(_Concordance(), data, *weights, reason.stage)


@dataclass(frozen=True)
class _Concordance:
    one_at_a_time = True  # so that a block stays in the cache

    def __call__(self, data: _Data, *parents: Array) -> Array:
        return _share_in_order(data, *parents)


def _blocks(pairs: Pairs, bits: np.ndarray, n_nodes: int) -> _Blocks:
    nodes = chebyshev.chebpts2(n_nodes)
    basis = np.linalg.inv(chebyshev.chebvander(nodes, n_nodes - 1))
    return _Blocks(pairs=pairs, bits=bits.astype(np.int32), nodes=nodes, basis=basis)


def _share_in_order(data: _Data, weight: Array, inverse: Array, model: Array) -> Array:
    cumulative, relative = hazard_of(data.leaving, weight, model)
    # What is interpolated is exp(Λ·(r − 1)), which is constant where the model has no effect.
    weight, own, excess = (take(x, data.order) for x in (weight, weight * inverse, relative - 1))
    by_time, size = take(cumulative, data.slots), len(weight)

    def at_turn(turn: Array) -> Array:
        return take(by_time, jnp.minimum(turn >> 1, size - 1))

    # As in `share_in_order`, the second half holds the weights for pairs with a later partner.
    turns, hazard = jnp.tile(data.turns, 2), at_turn(jnp.asarray(data.turns))
    as_partner, as_case = (jnp.concatenate([own, x]) for x in (weight, own * jnp.exp(hazard)))
    excess = jnp.pad(excess, (size, 0))

    def interval(turn: Array, bit: Array) -> tuple[Array, Array]:
        """Λ's midpoint and half-width over cases with the turn's higher bits and a 0 at `bit`."""
        first = turn >> (bit + 1) << (bit + 1)
        low, high = at_turn(first), at_turn(first + (1 << bit) - 1)
        return (high + low) / 2, (high - low) / 2

    def count(stack: _Blocks, both: tuple[Pairs, Array]) -> Array:
        (partners, cases, bounds), bit = both
        middle, half = (x * take(excess, partners) for x in interval(take(turns, partners), bit))
        middle, half, partner = map(unfused, (middle, half, take(as_partner, partners)))
        turn = take(turns, cases)
        centre, reach = interval(turn, bit)
        shares = _lagrange(stack.basis, only(cases >= size, ratio(at_turn(turn) - centre, reach)))

        def at_node(each: tuple[Array, Array]) -> Array:
            node, share = each
            start, low, high, end = take(
                running_sum(partner * jnp.exp(middle + node * half)), bounds
            )
            return jnp.stack([(low + high) / 2 - start, end - start]) @ share

        return jax.lax.map(at_node, (stack.nodes, shares * take(as_case, cases)[None])).sum(0)

    totals = [
        jax.lax.map(jax.checkpoint(partial(count, x)), (x.pairs, x.bits)) for x in data.stacks
    ]
    in_order, total = jnp.concatenate(totals).sum(0)
    return jnp.where(total > 0, ratio(in_order, total), jnp.nan)[None]


def _lagrange(basis: AnyArray, points: Array) -> Array:
    """The Lagrange polynomials of the nodes at the points, as (nodes, points)."""
    degrees = [jnp.ones_like(points), points]
    while len(degrees) < len(basis):
        degrees.append(2 * points * degrees[-1] - degrees[-2])
    return jnp.matmul(basis.T, jnp.stack(degrees))
