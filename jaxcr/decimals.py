"""The one rule by which decimals that a user means to be equal are equal.

A number in single precision stands for the short decimal that was rounded to it. Two doubles are
then one time, threshold or level if they differ by less than `TOLERANCE` of their size.
"""

import numpy as np
from numpy.typing import ArrayLike

TOLERANCE = 1.5e-8
"""About the square root of a double's precision, as in R's `all.equal` and `survival`."""

_MOST_DIGITS = 9  # enough to tell any two singles apart
_EXACT_POWERS = 10.0 ** np.arange(23)
_TYPED_DIGITS = 12  # rounding error shows in later digits than these


def widened(given: object) -> np.ndarray:
    """An array, in which single and half precision have become the decimals that they stand for.

    A plain cast would put Stata's 0.3 at 0.30000001, just after the time 0.3.
    """
    values = np.asarray(given)
    if isinstance(given, list | tuple) and values.dtype == np.float64:
        kinds = {*map(type, given)}  # NumPy has cast any singles among other numbers
        return values if kinds <= {float, int, np.float64} else np.array([*map(widened, given)])
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return values
    narrow, precision = values.ravel(), np.finfo(values.dtype).precision
    wide = narrow.astype(float)
    left = np.flatnonzero(np.isfinite(wide) & (wide != np.rint(wide)))
    for digits in range(precision - 1, _MOST_DIGITS + 1):
        own = narrow[left]
        places = digits - 1 - np.floor(np.log10(np.abs(wide[left]))).astype(int)
        scale = _EXACT_POWERS[places.clip(0, len(_EXACT_POWERS) - 1)]
        decimal = np.rint(wide[left] * scale) / scale
        # A sum of singles, such as 40.1 + 0.3, may miss its short decimal by a step or two.
        slack = 2 * np.spacing(np.abs(own)) if digits < precision else 0
        fits = np.abs(decimal.astype(own.dtype) - own) <= slack
        wide[left[fits]], left = decimal[fits], left[~fits]
    return wide.reshape(values.shape)


def are_equal(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Whether finite numbers differ only by rounding, element by element."""
    return np.abs(np.subtract(first, second)) <= TOLERANCE * np.abs(second)


def are_one_level(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As `are_equal`, but whole numbers and decimals as typed stay apart, as ids must."""
    with np.errstate(invalid="ignore"):
        found = are_equal(first, second) & np.isfinite(second)
    found &= (first == second) | (np.rint(first) != first) | (np.rint(second) != second)
    for k in np.flatnonzero(found & (first != second)):
        found[k] = not (_is_typed(first[k]) and _is_typed(second[k]))
    return found


def onto_levels(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The values, with any that differ from a level only by rounding moved onto it."""
    if not len(levels):
        return values
    ordered = np.sort(levels)
    nearest = ordered[np.searchsorted(ordered[:-1] / 2 + ordered[1:] / 2, values)]
    return np.where(are_one_level(values, nearest), nearest, values)


def merged_levels(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For distinct numbers in rising order: each one's level, and each level's shortest number."""
    joins = np.append(False, are_one_level(ordered[:-1], ordered[1:]))[: len(ordered)]
    codes, levels = np.cumsum(~joins) - 1, ordered[~joins]
    for k in np.flatnonzero(joins):
        levels[codes[k]] = min(levels[codes[k]], ordered[k], key=lambda x: len(str(x)))
    return codes, levels


def _is_typed(value: float) -> bool:
    return float(f"{value:.{_TYPED_DIGITS}g}") == value
