"""NumPy's multinomial draws, bit for bit, on a device: only a generator's state goes up.

After i steps PCG64's state is Aⁱ·s + Cᵢ·increment (mod 2¹²⁸), so two tables give every output at
once. An output is two 32-bit words, low first, and Lemire's method maps each to a row or drops it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from jaxcr.engine.programs.shapes import row_capacity

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_LOW_HALF, _HALF = np.uint64(2**32 - 1), np.uint64(32)

Wide = UInt64[Array | np.ndarray, "2 *shape"]
"""128-bit numbers, as their high and their low word."""


class DrawTables(NamedTuple):
    """These tables turn a generator's state into draws, and stay on the device."""

    powers: Wide
    sums: Wide
    total: UInt64[np.ndarray, ""]  # how many draws make a replicate
    copies: Int[np.ndarray, "total"] | None  # the unit of each, where units are repeated
    units: Int[np.ndarray, "rows"] | None
    factors: Float[np.ndarray, "rows"]  # 0 for padding


def jump_tables(total: int, block: int) -> tuple[Wide, Wide]:
    """Return Aⁱ and Cᵢ, for enough steps to draw `block` replicates despite Lemire's rejections."""
    dropped = block * total * total / 2**32
    size = row_capacity(math.ceil((block * total + dropped + 10 * dropped**0.5) / 2) + 16)
    powers, sums = split(_MULTIPLIER)[:, None], split(1)[:, None]
    while powers.shape[1] < size:
        power, total_so_far = powers[:, -1:], sums[:, -1:]
        sums = np.hstack([sums, np.stack(_add(_multiply(powers, total_so_far), sums))])
        powers = np.hstack([powers, np.stack(_multiply(powers, power))])
    return powers[:, :size].copy(), sums[:, :size].copy()


def split(number: int) -> np.ndarray:
    """Write a 128-bit number as its high and its low word."""
    return np.array(divmod(number, 2**64), np.uint64)


@dataclass(frozen=True)
class StreamDraws:
    """This function gives the mass of one stream's replicates, and whether its words ran out."""

    block: int

    def __call__(
        self, tables: DrawTables, state: Wide, increment: Wide
    ) -> tuple[Float[Array, "block rows"], Bool[Array, "block"]]:
        high, low = _add(_multiply(tables.powers, state), _multiply(tables.sums, increment))
        mixed, turn = jnp.asarray(high ^ low), high >> np.uint64(58)
        output = (mixed >> turn) | (mixed << (-turn & np.uint64(63)))
        scaled = jnp.stack([output & _LOW_HALF, output >> _HALF], 1).ravel() * tables.total
        is_kept = (scaled & _LOW_HALF) >= (np.uint64(2**32) - tables.total) % tables.total
        rank = jnp.cumsum(is_kept, dtype=jnp.int32) - 1
        replicate = jnp.where(is_kept, rank // tables.total.astype(np.int32), self.block)
        drawn = (scaled >> _HALF).astype(jnp.int32)
        if tables.copies is not None:
            drawn = jnp.asarray(tables.copies)[drawn]
        counts = jnp.zeros((self.block, len(tables.factors)), jnp.int32)
        counts = counts.at[replicate, drawn].add(1, mode="drop")
        is_short = counts.sum(1, dtype=jnp.int32) < tables.total.astype(np.int32)
        if tables.units is not None:
            counts = counts[:, tables.units]
        return counts.astype(float) * tables.factors[None], is_short


def _multiply(first: Wide, second: Wide) -> list[Wide]:
    a, b, c, d = first[1] >> _HALF, first[1] & _LOW_HALF, second[1] >> _HALF, second[1] & _LOW_HALF
    middle = a * d + (b * d >> _HALF)
    carried = a * c + (middle >> _HALF) + ((b * c + (middle & _LOW_HALF)) >> _HALF)
    return [first[0] * second[1] + first[1] * second[0] + carried, first[1] * second[1]]


def _add(first: Wide | list[Wide], second: Wide | list[Wide]) -> list[Wide]:
    low = first[1] + second[1]
    return [first[0] + second[0] + (low < first[1]).astype(np.uint64), low]
