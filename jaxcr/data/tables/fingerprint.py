"""Checksums that tell whether two analyses used the same rows, without holding any row."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.messages import warn

# Two analyses may use no column in common, so the table's first columns are hashed too, as
# witnesses. A long table has fewer of them.
_MOST_WITNESSES, _FEWEST_WITNESSES, _WITNESS_CELLS = 24, 4, 4_000_000
_MOST_TEXT_ROWS = 50_000  # text is slow to hash, so in longer tables it is no witness
_ROWS_IN_CACHE = 2**15
# From cells such as lists, or from Arrow's types and dates that Python cannot hold.
_UNREADABLE = (TypeError, ValueError, NotImplementedError, OverflowError, LookupError)


class _Fingerprint(NamedTuple):
    name: bytes  # a hash of the column's name
    values: int  # the sum of its rows' hashes
    order: int  # the same sum weighted by position, so that it changes when rows move


@dataclass(frozen=True)
class Source:
    """Enough of the user's table to tell whether another holds the same rows, in the same order."""

    size: int
    index: int
    columns: tuple[_Fingerprint, ...]  # of those that vary: a constant says nothing about rows

    @classmethod
    def of(cls, frame: pd.DataFrame, used: Iterable[Label] = ()) -> "Source":
        # Odd weights lose nothing in a product modulo 2**64.
        places = pd.util.hash_array(np.arange(1, len(frame) + 1)) | np.uint64(1)
        wanted = set(used)
        n_left = min(max(_WITNESS_CELLS // len(frame), _FEWEST_WITNESSES), _MOST_WITNESSES)
        columns = []
        for position, name in enumerate(frame.columns):
            if n_left <= 0 and name not in wanted:
                continue
            try:
                values = frame[name] if frame.columns.is_unique else frame.iloc[:, position]
                if name not in wanted and len(frame) > _MOST_TEXT_ROWS and _is_text(values):
                    continue
                hashes = _hashes(values)
            except _UNREADABLE:
                continue
            if (hashes != hashes[0]).any():
                digest = hashlib.blake2b(ascii(name).encode(), digest_size=8).digest()
                columns.append(_Fingerprint(digest, int(hashes.sum()), int(hashes @ places)))
                n_left -= 1
        try:
            index = int(_hashes(frame.index) @ places)
        except _UNREADABLE:
            index = 0
        return cls(len(frame), index, tuple(columns))

    def matches(self, other: "Source") -> bool:
        """Columns may be added, renamed or redefined between two analyses, but rows not moved."""
        if self.size != other.size or self.index != other.index:
            return False
        if self.columns == other.columns:
            return True
        kept = {x.order for x in self.columns} & {x.order for x in other.columns}
        moved = max(self._moved(other), other._moved(self))
        # One column may be a shuffle of its old self, as 1 - arm is in a trial with equal arms.
        if moved > 1 or (moved and len(kept) < 2):
            return False
        if not kept:
            if {x.name for x in self.columns} & {x.name for x in other.columns}:
                return False
            warn(
                "The two tables share no column that varies, so only their index shows that they "
                "hold the same rows. Use one table for both analyses."
            )
        return True

    def _moved(self, other: "Source") -> int:
        """How many columns have their values in `other`, but in another order."""
        values, orders = {x.values for x in other.columns}, {x.order for x in other.columns}
        return len({x.order for x in self.columns if x.values in values} - orders)


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind in "OU" and not isinstance(values.dtype, pd.CategoricalDtype)


def _hashes(values: pd.Series | pd.Index) -> np.ndarray:
    """A number for each row, the same for 1, 1.0 and True, and for text and its category."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return _of_numbers(values.to_numpy())
    if isinstance(values, pd.MultiIndex):
        codes, distinct = values.to_flat_index().factorize()
    elif isinstance(values.dtype, pd.CategoricalDtype):
        codes, distinct = values.array.codes, values.dtype.categories.array
    else:
        codes, distinct = values.array.factorize()
    if isinstance(distinct.dtype, pd.DatetimeTZDtype):
        distinct = distinct.tz_convert(None)
    labels = np.asarray(distinct)
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[us]").view(np.int64)
    elif labels.dtype.kind == "O" and len(labels) and not isinstance(labels[0], str):
        labels = pd.Series(labels).infer_objects().to_numpy()
    if labels.dtype.kind in "biuf":
        hashes = _of_numbers(labels)
    else:
        text = np.array([ascii(str(x)) for x in labels.tolist()], object)
        hashes = pd.util.hash_array(text, categorize=False)
    return np.append(hashes, _of_numbers(np.array([np.nan])))[codes]


def _of_numbers(values: np.ndarray) -> np.ndarray:
    is_whole = values.dtype.kind in "iu" and len(values) > 0
    if is_whole and max(-int(values.min()), int(values.max())) >= 2**53:
        return pd.util.hash_array(values)
    hashes = np.empty(len(values), np.uint64)
    for first in range(0, len(values), _ROWS_IN_CACHE):
        bits = hashes[first : first + _ROWS_IN_CACHE]
        floats = bits.view(float)
        floats[:] = values[first : first + _ROWS_IN_CACHE]
        floats[np.isnan(floats)] = np.nan
        floats += 0.0  # -0.0 becomes 0.0
        # SplitMix64, as in `hash_array`, but in place and in cache, which nearly halves its time.
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits ^= bits >> np.uint64(shift)
            bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(31)
    return hashes
