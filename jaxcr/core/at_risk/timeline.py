"""Times as integer ranks, and grids of (stratum, time) slots. All of it runs on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcr.decimals import TOLERANCE

TIME_TOLERANCE = TOLERANCE
"""Times closer than this, relative to their size, differ only by rounding and are one time."""


class Timeline(NamedTuple):
    times: Float[np.ndarray, "times"]  # distinct, ascending
    exit: Int[np.ndarray, "rows"]  # each row's position in `times`
    entry: Int[np.ndarray, "rows"] | None


def timeline(time: np.ndarray, entry: np.ndarray | None = None) -> Timeline:
    """Sort once, and merge the times that differ only by rounding."""
    values = time if entry is None else np.concatenate([time, entry])
    order = np.argsort(values)
    ordered = values[order]
    is_new = starts_a_time(ordered)
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.cumsum(is_new) - 1
    if entry is None:
        return Timeline(times=ordered[is_new], exit=ranks, entry=None)
    exits, entries = np.split(ranks, 2)
    if (entries >= exits).any():
        rows = np.flatnonzero(entries >= exits)[:5].tolist()
        raise ValueError(f"entry must come before time, but does not at positions {rows}.")
    return Timeline(times=ordered[is_new], exit=exits, entry=entries)


def starts_a_time(ordered: np.ndarray) -> np.ndarray:
    """Which of these ascending values, on the last axis, differ from the one before."""
    return np.diff(ordered, prepend=-np.inf) > TIME_TOLERANCE * np.abs(ordered)


def at_risk_by_time(line: Timeline, weight: np.ndarray) -> Float[np.ndarray, "times"]:
    """The total weight in the risk set at each distinct time, without strata."""
    leaving = np.bincount(line.exit, weight, len(line.times))
    if line.entry is not None:
        leaving -= np.bincount(line.entry, weight, len(line.times))
    return np.cumsum(leaving[::-1])[::-1]


def rank_through(times: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The rank of the last time at or before each query, or -1."""
    return np.searchsorted(times, queries + TIME_TOLERANCE * np.abs(queries), "right") - 1


def rank_before(times: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The rank of the last time strictly before each query, or -1."""
    return np.searchsorted(times, queries - TIME_TOLERANCE * np.abs(queries), "left") - 1


def distinct_keys(keys: np.ndarray) -> np.ndarray:
    """Of integers from 0, in order. A plain sort is quicker than np.unique's hash or argsort."""
    ordered = np.sort(keys)
    return ordered[np.diff(ordered, prepend=-1) > 0]


class Grid:
    """Slots for distinct (stratum, rank) pairs, in that order.

    Slot 0 stands for "before all" and the last slot for "after all", so every look-up has an
    answer and no kernel needs a mask. `capacity` pads the number of slots.
    """

    def __init__(
        self, stratum: np.ndarray, rank: np.ndarray, n_ranks: int, capacity: Callable[[int], int]
    ) -> None:
        self._stride = n_ranks + 2
        self._keys = distinct_keys(self._key(stratum, rank))
        self.n_used = len(self._keys)
        self.size = capacity(self.n_used + 2)
        self.stratum = np.full(self.size, -2, np.int32)
        self.rank = np.zeros(self.size, np.int32)
        self.used = slice(1, self.n_used + 1)
        self.stratum[0] = -1
        self.stratum[self.used] = self._keys // self._stride
        self.rank[self.used] = self._keys % self._stride - 1

    def through(self, stratum: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The stratum's last slot at or before each rank, or slot 0."""
        slot = self._count_through(stratum, rank)
        if self._has_one_stratum(stratum):
            return slot.astype(np.int32, copy=False)
        return np.where(self.stratum[slot] == stratum, slot, 0).astype(np.int32)

    def after(self, stratum: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The stratum's first slot after each rank, or the last slot."""
        slot = self._count_through(stratum, rank) + 1
        return np.where(self.stratum[slot] == stratum, slot, self.size - 1).astype(np.int32)

    def _has_one_stratum(self, asked: np.ndarray) -> bool:
        return self.stratum[self.n_used] == 0 and not np.any(asked)

    def _key(self, stratum: np.ndarray, rank: np.ndarray) -> np.ndarray:
        return np.asarray(stratum, np.int64) * self._stride + rank + 1

    def _count_through(self, stratum: np.ndarray, rank: np.ndarray) -> np.ndarray:
        queries = np.maximum(self._key(stratum, rank), 0)
        span = int(queries.max(initial=0)) + 1
        if span > 8 * queries.size:
            return np.searchsorted(self._keys, queries, "right")
        # A table is several times quicker than a search in random order.
        table = np.zeros(span, np.int32)
        table[self._keys[self._keys < span]] = 1
        return np.cumsum(table, dtype=np.int32)[queries]
