"""The probabilities of several states, from a matrix of transition probabilities at each time.

Times are the last axis of every array, so that products of small matrices are elementwise work.
"""

import math
from functools import reduce
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from jaxcr.core.numerics import AnyArray

Steps: TypeAlias = Float[Array, "states states times"]
"""From each state to each, across each time."""

_SQUARINGS = 20
_SMALL_HAZARD = 1e-5  # below it, a series keeps the digits of (1 − exp(−λ))/λ and its slope


def in_blocks(values: Shaped[AnyArray, "... times"]) -> Shaped[Array, "length ... blocks"]:
    """The times as about √times blocks of that length. The last ends in copies of the last time."""
    *shape, n_times = values.shape
    length = math.isqrt(n_times - 1) + 1
    padded = jnp.pad(values, [(0, 0)] * len(shape) + [(0, -n_times % length)], "edge")
    return jnp.moveaxis(padded.reshape(*shape, -1, length), -1, 0)


def occupancy(
    first: Float[Array, "states"], steps: Float[Array, "length states states blocks"]
) -> Float[Array, "states padded"]:
    """p(t) = p(t−)·step(t), from p = `first`, for steps `in_blocks`.

    Products associate, so the blocks are multiplied out side by side. Each block's first p then
    comes from those before it, and no loop is long.
    """

    def advance(p: Array, step: Array) -> tuple[Array, Array]:
        return (_product(p[None], step)[0],) * 2

    identities = jnp.broadcast_to(_identity(steps[0]), steps.shape[1:])
    totals, _ = lax.scan(lambda x, y: (_product(x, y), None), identities, steps)
    _, starts = lax.scan(lambda p, x: (advance(p, x)[0], p), first, jnp.moveaxis(totals, 2, 0))
    _, found = lax.scan(advance, starts.T, steps)
    found = jnp.moveaxis(found, 0, 2).reshape(len(first), -1)
    return found / reduce(jnp.add, found)[None]  # so that a certain state has exactly 1


def exponential_steps(
    hazards: Float[Array, "transitions times"],
    pairs: tuple[tuple[int, int], ...],
    n_states: int,
    chained: Int[AnyArray, "some"] | None,
) -> Steps:
    """The matrix exponential of each time's hazards, whose transitions are (from, to) `pairs`.

    It has a closed form unless one transition leads to a state that another leaves at the same
    time. `chained` lists those times, and may end in distinct indices past the last time.
    """
    zero, states = jnp.zeros_like(hazards[0]), range(n_states)
    moves = {pair: x for pair, x in zip(pairs, hazards, strict=True) if pair[0] != pair[1]}
    total = jnp.stack([sum((moves.get((a, b), zero) for b in states), zero) for a in states])
    rates = jnp.stack([jnp.stack([moves.get((a, b), zero) for b in states]) for a in states])
    is_small = total < _SMALL_HAZARD
    safe = jnp.where(is_small, 1, total)
    share = jnp.where(is_small, 1 - total / 2 * (1 - total / 3), -jnp.expm1(-safe) / safe)
    identity = _identity(rates)
    steps = rates * share[:, None] + identity * jnp.exp(-total)[:, None]
    if chained is None:
        return steps
    generators = (rates - identity * total[:, None]).at[:, :, chained].get(mode="clip")
    return steps.at[:, :, chained].set(_exponential(generators), mode="drop", unique_indices=True)


def _exponential(generators: Steps) -> Steps:
    """By scaling and squaring. It squares the excess over I, in which small rates keep digits."""
    identity = _identity(generators)
    # A state with a higher rate than this is left at once either way.
    rate = -(generators * identity).sum(1, keepdims=True)
    scaled = generators / jnp.maximum(2 * rate, 2.0**_SQUARINGS)
    excess = scaled + _product(scaled, scaled) / 2
    excess, _ = lax.scan(lambda x, _: (2 * x + _product(x, x), None), excess, length=_SQUARINGS)
    steps = identity + excess
    return jnp.where(steps < 0, 0, steps)


def _product(left: Array, right: Array) -> Array:
    """Of matrices on the first two axes. It is unrolled, so that it fuses into one pass."""
    first, *rest = (left[:, k, None] * right[None, k] for k in range(len(right)))
    return sum(rest, first)


def _identity(like: Steps) -> Steps:
    return jnp.eye(len(like), dtype=like.dtype)[..., None]
