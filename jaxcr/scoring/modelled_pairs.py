"""The concordance under a Cox model of censoring, where each pair has its own IPCW weight.

A case at T paired with a later row of relative hazard r has the weight exp(Λ(T−)·r), which does not
factor into one term for each row. But the cases that share a range of `Ranking.over_time` span an
interval of Λ, on which the weight is interpolated from a few Chebyshev nodes. So the cost is one
running sum for each node. Several reasons multiply their nodes, and each censoring group takes a
pass of its own over its rows as partners.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import factorial

from jaxcr.core.numerics import AnyArray, Tree, only, ratio, running_sum, take, unfused
from jaxcr.engine.programs.shapes import once_capacity, pad
from jaxcr.engine.stages import Computed, ComputedPerOutput, Stage
from jaxcr.models.censoring.reasons import Reason, hazard_of
from jaxcr.scoring.pairs import Pairs, bits_of

_NODES = np.array([4, 8, 12, 16, 24, 32])
_PAIR_TOLERANCE = 1e-6  # the largest relative error in one pair's weight; the sum's is far smaller
_ABOVE_ALL = 29  # a bit above every turn, so that its interval holds all cases
# Each lower bit halves both the intervals and the share of the pairs, so it needs few nodes.
_HIGH_BITS, _FEW_NODES = 3, 3


class _Nodes(NamedTuple):
    """Of one reason that has covariates."""

    points: AnyArray  # within −1 to 1
    basis: AnyArray  # (degrees, nodes) from Chebyshev's polynomials to Lagrange's


class _Blocks(NamedTuple):
    pairs: Pairs
    bits: AnyArray  # (blocks,)
    nodes: tuple[_Nodes, ...]
    picks: AnyArray  # (combinations, reasons) a node of each


class _Data(NamedTuple):
    reasons: tuple[Tree, ...]  # the `Leaving` of each, kept on the device
    order: AnyArray
    turns: AnyArray  # (places,) in that order
    group: AnyArray
    # (groups, case times) each reason's last slot before each; padding repeats the last
    slots: tuple[AnyArray, ...]
    stacks: tuple[_Blocks, ...]


def concordance_under(
    reasons: Sequence[Reason],
    order: np.ndarray,
    turns: np.ndarray,
    stacks: tuple[Pairs, ...],
    *weights: Stage,
) -> Computed:
    """`weights` are the rows' weights and their IPCW weights at the horizon."""
    group, ranks = reasons[0].group, np.unique(reasons[0].study.line.exit[order][turns % 2 == 1])
    ranks = pad(ranks, once_capacity(len(ranks), len(order)), ranks.max(initial=0))
    slots = tuple(x.slots(ranks - 1, np.arange(group.max() + 1)[:, None]) for x in reasons)
    many = [
        _nodes_needed(x, own[group, -1]) for x, own in zip(reasons, slots, strict=True) if x.side
    ]
    last_turn, by_bit = stacks
    bits = np.maximum(bits_of(turns) - 1 - np.arange(len(by_bit.cases)), 0)
    high, low = slice(_HIGH_BITS), slice(_HIGH_BITS, None)
    blocks = (
        _blocks(last_turn, np.array([_ABOVE_ALL]), many),
        _blocks(Pairs(*(x[high] for x in by_bit)), bits[high], many),
        _blocks(Pairs(*(x[low] for x in by_bit)), bits[low], [_FEW_NODES] * len(many)),
    )
    leaving = tuple(x.data for x in reasons)
    data = _Data(leaving, order, turns.astype(np.int32), group[order], slots, blocks)
    return ComputedPerOutput(_Concordance(), data, *weights, *(x.stage for x in reasons))


def _nodes_needed(reason: Reason, last_case: np.ndarray) -> int:
    (cumulative, relative), last = reason.hazard, np.asarray(reason.leaving.stayers.last)
    reach = (cumulative[np.minimum(last, last_case)] * np.abs(relative - 1)).max()
    errors = 2 * (reach / 4) ** _NODES / factorial(_NODES)
    return int(_NODES[errors < _PAIR_TOLERANCE].min(initial=_NODES[-1]))


@dataclass(frozen=True)
class _Concordance:
    one_at_a_time = True  # so that a block stays in the cache

    def __call__(self, data: _Data, weight: Array, inverse: Array, *models: Array) -> Array:
        fits = [hazard_of(x, weight, model) for x, model in zip(data.reasons, models, strict=True)]
        of_group = partial(_pairs_with_group, data, weight, inverse, fits)
        if (n_groups := len(data.slots[0])) == 1:
            in_order, total = of_group(0)
        else:
            groups = jnp.arange(n_groups, dtype=jnp.int32)
            in_order, total = jax.lax.map(jax.checkpoint(of_group), groups).sum(0)
        return jnp.where(total > 0, ratio(in_order, total), jnp.nan)[None]


def _blocks(pairs: Pairs, bits: np.ndarray, sizes: Sequence[int]) -> _Blocks:
    points = map(chebyshev.chebpts2, sizes)
    nodes = tuple(_Nodes(x, np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))) for x in points)
    picks = np.array(list(np.ndindex(*sizes)), np.int32)
    return _Blocks(pairs=pairs, bits=bits.astype(np.int32), nodes=nodes, picks=picks)


def _pairs_with_group(
    data: _Data,
    weight: Array,
    inverse: Array,
    fits: Sequence[tuple[Array, Array]],
    group: Array | int,
) -> Array:
    """The weight of the concordant pairs whose partner is in that group, and of all such pairs."""
    weight, own = (take(x, data.order) for x in (weight, weight * inverse))
    size, turns = len(weight), jnp.tile(data.turns, 2)
    by_time = [take(x, take(slots, group)) for (x, _), slots in zip(fits, data.slots, strict=True)]
    # What is interpolated is exp(Λ·(r − 1)), which is constant where the model has no effect.
    moving = [
        (hazard, jnp.pad(take(relative - 1, data.order), (size, 0)))
        for hazard, (_, relative), leaving in zip(by_time, fits, data.reasons, strict=True)
        if leaving.design is not None
    ]

    def at_turn(hazard: Array, turn: AnyArray) -> Array:
        return take(hazard, jnp.minimum(turn >> 1, len(hazard) - 1))

    # As in `share_in_order`, the second half holds the weights for pairs with a later partner.
    as_partner = jnp.concatenate([only(data.group == group, x) for x in (own, weight)])
    as_case = jnp.concatenate([own, own * jnp.exp(at_turn(reduce(jnp.add, by_time), data.turns))])

    def interval(hazard: Array, turn: Array, bit: Array) -> tuple[Array, Array]:
        """Λ's midpoint and half-width over cases with the turn's higher bits and a 0 at `bit`."""
        first = turn >> (bit + 1) << (bit + 1)
        low, high = at_turn(hazard, first), at_turn(hazard, first + (1 << bit) - 1)
        return (high + low) / 2, (high - low) / 2

    def count(stack: _Blocks, both: tuple[Pairs, Array]) -> Array:
        (partners, cases, bounds), bit = both
        turn, middle, halves, shares = take(turns, cases), jnp.zeros(len(partners)), [], []
        for (hazard, excess), nodes in zip(moving, stack.nodes, strict=True):
            centre, reach = interval(hazard, take(turns, partners), bit)
            middle += centre * take(excess, partners)
            halves.append(unfused(reach * take(excess, partners)))
            centre, reach = interval(hazard, turn, bit)
            place = only(cases >= size, ratio(at_turn(hazard, turn) - centre, reach))
            shares.append(_lagrange(nodes.basis, place))
        middle, partner, case = map(
            unfused, (middle, take(as_partner, partners), take(as_case, cases))
        )

        def at_nodes(picks: Array) -> Array:
            exponent, share = middle, case
            for k, nodes in enumerate(stack.nodes):
                exponent += take(nodes.points, picks[k]) * halves[k]
                share *= take(shares[k], picks[k])
            start, low, high, end = take(running_sum(partner * jnp.exp(exponent)), bounds)
            return jnp.stack([(low + high) / 2 - start, end - start]) @ share

        return jax.lax.map(at_nodes, stack.picks).sum(0)

    totals = [
        jax.lax.map(jax.checkpoint(partial(count, x)), (x.pairs, x.bits)) for x in data.stacks
    ]
    return jnp.concatenate(totals).sum(0)


def _lagrange(basis: AnyArray, points: Array) -> Array:
    """The Lagrange polynomials of the nodes at the points, as (nodes, points)."""
    degrees = [jnp.ones_like(points), points]
    while len(degrees) < len(basis):
        degrees.append(2 * points * degrees[-1] - degrees[-2])
    return jnp.matmul(basis.T, jnp.stack(degrees))
