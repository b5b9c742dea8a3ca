"""How far a model's data reach, and warnings for predictions beyond that."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.formulas.column_types import ColumnType
from jaxcr.data.tables.columns import column, is_label
from jaxcr.messages import listing, plural, warn
from jaxcr.models.study.times import is_past

_LONGEST_TAIL = 5  # in widths of the range
_ROWS_FOR_A_MEDIAN = 10_000


class Range(NamedTuple):
    """All four are rounded outwards, so that they do not single out a patient."""

    low: float
    high: float
    least: float  # the values that get no warning
    most: float

    def excludes(self, values: np.ndarray) -> np.ndarray:
        return (values < self.least) | (values > self.most)

    def fault(self, name: str) -> str:
        return f"{name!r} is far outside the model's data ({self.low:g} to {self.high:g})"


def ranges_of(table: pd.DataFrame, names: Iterable[str]) -> dict[str, Range]:
    """Of numbers and time spans. Dates have none, since models are made for later years."""
    found = {x: numbers_in(table, x) for x in names if not is_label(table[x])}
    known = {name: values[np.isfinite(values)] for name, values in found.items()}
    return {name: _range(values) for name, values in known.items() if len(values)}


def _range(values: np.ndarray) -> Range:
    """Values may pass the range by its own width, or on the side of a long tail by more."""
    low, high = float(values.min()), float(values.max())
    if ((values == low) | (values == high)).all():  # after 0 and 1, a 2 is another coding
        return Range(low, high, low, high)
    middle, width = np.median(values[:: len(values) // _ROWS_FOR_A_MEDIAN + 1]), high - low
    tails = np.array([middle - low, high - middle])
    with np.errstate(divide="ignore"):
        below, above = width * np.clip(tails / tails[::-1] / 2, 1, _LONGEST_TAIL)
    if low >= 0:  # among ages or counts, -99 is a code
        below = min(below, low + width / 4)
    digits = -math.floor(math.log10(width / 2))

    def outwards(value: float, direction: int) -> float:
        return round(direction * math.ceil(direction * value * 10.0**digits) / 10.0**digits, digits)

    return Range(*map(outwards, (low, high, low - below, high + above), (-1, 1, -1, 1)))


def numbers_in(frame: pd.DataFrame, name: str) -> np.ndarray:
    """NaN where it holds no number."""
    if column(frame, name).dtype.kind == "M":
        return np.full(len(frame), np.nan)
    return ColumnType("duration").read(frame, name)


def warn_of_values(ranges: Mapping[str, Range], frame: pd.DataFrame) -> None:
    for name, known in ranges.items():
        values = numbers_in(frame, name)
        if (is_far := known.excludes(values)).any():
            warn(
                f"{known.fault(name)} in {plural(int(is_far.sum()), 'row')} (index "
                f"{listing(frame.index[is_far][:5])}), as at {values[is_far][0]:g}. Such "
                "predictions are extrapolations, and their limits do not show it. Check the unit "
                "and the coding."
            )


def warn_of_times(
    times: np.ndarray, ends: np.ndarray, strata: np.ndarray, is_exact: bool = True
) -> None:
    """`ends` has the end of each stratum's follow-up, and `strata` the stratum of each row."""
    end, is_stratum = ends[strata].min(initial=np.inf), len(ends) > 1
    if (past := is_past(times, np.array(end))).any():
        warn(
            f"Time {times[past].min():g} is past the end of follow-up{' in a stratum' * is_stratum}"
            f"{f', {end:g}' * is_exact}, so a prediction there is missing or extrapolated. Check "
            "the unit, or choose an earlier time."
        )
