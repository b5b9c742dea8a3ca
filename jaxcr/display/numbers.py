"""Numbers as text. All those of one column get the same number of decimals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcr.messages import check_whole

INTERVAL = ["estimate", "conf_low", "conf_high"]
_MOST_DECIMALS = 6
_LARGEST, _LARGEST_RATIO = 1e7, 1e5  # beyond which a number is written with an exponent


def check_digits(digits: int | None) -> None:
    if digits is not None:
        check_whole("digits", digits, 0)
        if digits > 15:
            raise ValueError(f"digits must be at most 15, not {digits}.")


def column(values: np.ndarray) -> list[str]:
    """For a printout: four decimals, one for large numbers, and more for small ones.

    A value that would even then read as 0 is written with an exponent.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = 4
    if len(sizes := sizes[sizes >= 10.0**-_MOST_DECIMALS]):
        typical = np.median(sizes)
        decimals = max(4 if typical < 1000 else 1, _showing(2, typical), _showing(1, sizes.min()))
    return [
        f"{x:.2e}" if abs(x) >= _LARGEST or 0 < abs(x) < 10.0**-decimals else f"{x:.{decimals}f}"
        for x in values
    ]


def exact(values: np.ndarray) -> list[str]:
    """For times, thresholds and the like: the fewest decimals that show them all."""
    sizes = _positive(np.abs(values))
    most = max(_showing(6, sizes.max()), _showing(2, sizes.min())) if len(sizes) else 0
    decimals = next((k for k in range(most) if np.allclose(sizes.round(k), sizes, 1e-9, 0)), most)
    return [f"{x:.6g}" if 0 < abs(x) < 10.0**-decimals else f"{x:.{decimals}f}" for x in values]


def intervals(
    table: pd.DataFrame, *, are_ratios: bool = False, digits: int | None = None
) -> list[str]:
    """Each row as a paper prints it: "estimate (low, high)"."""
    decimals = decimals_of(table, are_ratios) if digits is None else digits
    models = pd.factorize(table["model"])[0] if "model" in table else np.zeros(len(table))
    has_limits = np.isin(models, models[table[INTERVAL[1:]].notna().any(axis=1)])
    rows = table[[x for x in (*INTERVAL, "conf_beyond", "fixed") if x in table]].to_dict("records")
    return [
        _interval(x, decimals, are_ratios, has) for x, has in zip(rows, has_limits, strict=True)
    ]


def decimals_of(table: pd.DataFrame, are_ratios: bool = False, *, resolve_all: bool = True) -> int:
    """Enough for two digits of a typical interval's width, and four steps in the narrowest.

    Measures each have a scale of their own, so their narrowest gets two digits as well.
    """
    estimate, low, high = table[INTERVAL].to_numpy(float).T
    with np.errstate(invalid="ignore"):
        widths = _positive(np.where(high - low > 1e-12, high - low, 0))
    if len(widths):
        step = widths.min() / (10 if "measure" in table else 4)
        wanted = max(_showing(2, np.median(widths)), _showing(1, step) * resolve_all)
    elif len(sizes := _positive(np.abs(estimate - are_ratios))):
        wanted = _showing(2 if are_ratios else 3, np.median(sizes))
    else:
        wanted = 0
    return max(wanted, 2 * are_ratios)


def number(value: float, decimals: int, largest: float = _LARGEST) -> str:
    if np.isnan(value):
        return "–"
    text = f"{value:.1e}" if abs(value) >= largest else f"{value:z.{decimals}f}"
    return text.replace("-", "−").replace("inf", "∞")


def _interval(row: Mapping[str, float], decimals: int, is_ratio: bool, has_limits: bool) -> str:
    estimate, low, high = (row[x] for x in INTERVAL)
    largest = _LARGEST_RATIO if is_ratio else _LARGEST
    text = number(estimate, decimals, largest)
    if row.get("fixed") == 1:  # a reference level has NaN there
        return f"{text} (fixed)"
    if not has_limits or low == high or np.isnan(estimate):
        return text
    if np.isnan([low, high]).all() and not is_ratio:
        return text  # it has no limits. A ratio without any has diverged, and shows that
    pairs = [(low, high)]
    if np.isfinite(beyond := row.get("conf_beyond", np.nan)):
        # Half of an interval that passes through infinity would seem to exclude "no effect".
        pairs.append((-np.inf, beyond) if high == np.inf else (beyond, np.inf))
    branches = (", ".join(number(x, decimals, largest) for x in pair) for pair in pairs)
    return f"{text} ({') and ('.join(branches)})"


def _positive(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values) & (values > 0)]


def _showing(digits: int, value: float) -> int:
    """The decimals that show so many significant digits of a value."""
    return int(np.clip(digits - 1 - np.floor(np.log10(value)), 0, _MOST_DECIMALS))
