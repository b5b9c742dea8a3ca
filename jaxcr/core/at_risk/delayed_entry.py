"""Sums over the rows whose interval covers each slot, without subtraction.

"Left later" minus "entered later" loses every digit when late entrants have far higher risks.
Here each interval is instead cut at the slot boundary that is a multiple of the highest power of
two, its level. Its left part then ends, and its right part starts, on the edge of a block of that
level, so a running sum within the block covers it. A slot adds one running sum a level.
Where many rows have few distinct intervals, as between visits, equal ones are summed first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcr.core.at_risk.timeline import distinct_keys
from jaxcr.core.numerics import AnyArray, bin_sum, running_sum, take

_ROWS_A_KIND = 16  # the least mean number of rows to each distinct interval, for that to pay


class Intervals(NamedTuple):
    rows: Int[AnyArray, "parts"]  # the row of each part, in the order of summation
    blocks: Int[AnyArray, "parts"]
    taps: Int[AnyArray, "levels slots"]  # where to read the running sum, from 1; 0 reads nothing
    kinds: Int[AnyArray, "rows"] | None = None  # if given, `rows` indexes distinct intervals


def index_intervals(start: np.ndarray, stop: np.ndarray, n_slots: int) -> Intervals:
    """Index the closed intervals [start, stop] of slots. One with start > stop is empty."""
    start, stop = start.astype(np.int64), stop.astype(np.int64)
    if n_slots * _ROWS_A_KIND <= len(start):
        own = start * n_slots + stop
        keys = distinct_keys(own)
        if len(keys) <= n_slots:
            kinds = np.searchsorted(keys, own)
            keys = np.pad(keys, (0, n_slots - len(keys)), constant_values=n_slots)  # empty ones
            distinct = index_intervals(*np.divmod(keys, n_slots), n_slots)
            return distinct._replace(kinds=kinds.astype(np.int32))
    n_levels = int(n_slots - 1).bit_length() + 1

    def place(level: np.ndarray | int, slot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A sort key that runs towards the cut from both sides, and the key of its block."""
        half = 1 << np.maximum(level - 1, 0)
        key = (level << n_levels) + np.where(slot & half, slot ^ (half - 1), slot)
        return key, key & ~(half - 1)

    level = np.frexp(start ^ stop)[1].astype(np.int64)
    levels = np.concatenate(
        [np.where(start <= stop, level, n_levels), np.where(start < stop, level, n_levels)]
    )
    keys, blocks = place(levels, np.concatenate([start, stop]))
    order = np.argsort(keys)
    keys, blocks = keys[order], blocks[order]
    taps = np.zeros((n_levels, n_slots), np.int32)
    for each in range(n_levels):
        key, block = place(each, np.arange(n_slots))
        count = np.searchsorted(keys, key, "right")
        taps[each] = np.where((count > 0) & (blocks[count - 1] == block), count, 0)
    return Intervals(
        rows=(order % len(start)).astype(np.int32),
        blocks=np.cumsum(np.diff(blocks, prepend=-1) > 0, dtype=np.int32),
        taps=taps,
    )


def covering_sum(values: Float[Array, "rows"], intervals: Intervals) -> Float[Array, "slots"]:
    """For each slot, the sum of `values` over the rows whose interval covers it."""
    if intervals.kinds is not None:
        values = bin_sum(values, intervals.kinds, len(intervals.rows) // 2)
    sums = running_sum(take(values, intervals.rows), intervals.blocks)
    return take(jnp.pad(sums, (1, 0)), intervals.taps).sum(0)
