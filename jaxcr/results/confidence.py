"""Confidence limits, formed on a scale that respects the range of the quantity."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

Limits = tuple[np.ndarray, np.ndarray]
METHODS = ("percentile", "basic", "normal", "bca")


class Scale(NamedTuple):
    """An increasing map from the quantity's range onto the line."""

    name: str
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]

    def __reduce__(self) -> str:
        return self.name


IDENTITY = Scale("IDENTITY", np.asarray, np.asarray, np.ones_like)
LOG = Scale("LOG", np.log, np.exp, np.reciprocal)
LOG_LOG = Scale(
    "LOG_LOG",
    lambda p: -np.log(-np.log(p)),
    lambda x: np.exp(-np.exp(-x)),
    lambda p: -1 / (p * np.log(p)),
)
# For 1 − survival, so that its limits mirror those of the survival curve.
COMPLEMENT_LOG_LOG = Scale(
    "COMPLEMENT_LOG_LOG",
    lambda p: np.log(-np.log1p(-p)),
    lambda x: -np.expm1(-np.exp(x)),
    lambda p: -1 / ((1 - p) * np.log1p(-p)),
)


def critical_value(level: float, df: float = np.inf) -> float:
    if (
        isinstance(level, bool)
        or not isinstance(level, float | int | np.floating)
        or not 0 < level < 1
    ):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(ndtri((1 + level) / 2) if df == np.inf else stdtrit(df, (1 + level) / 2))


def p_value(statistic: np.ndarray, df: float = np.inf) -> np.ndarray:
    """Two-sided."""
    return 2 * (ndtr(-np.abs(statistic)) if df == np.inf else stdtr(df, -np.abs(statistic)))


def wald(estimate: np.ndarray, error: np.ndarray, z: float | np.ndarray, scale: Scale) -> Limits:
    """Wald limits on `scale`. At a boundary, such as a risk of 0, both equal the estimate."""
    with np.errstate(all="ignore"):
        centre, half_width = scale.forward(estimate), z * error * scale.slope(estimate)
        is_point = (error == 0) | (~np.isfinite(centre) & np.isfinite(error))
        low, high = scale.inverse(centre - half_width), scale.inverse(centre + half_width)
    return np.where(is_point, estimate, low), np.where(is_point, estimate, high)


def wald_test(
    estimate: np.ndarray, error: np.ndarray, null: float, scale: Scale, df: float = np.inf
) -> Limits:
    """The z or t statistic and its two-sided p-value, on the scale of the interval."""
    with np.errstate(all="ignore"):
        distance = scale.forward(estimate) - scale.forward(np.float64(null))
        statistic = np.where(error > 0, distance / (error * scale.slope(estimate)), np.nan)
    return statistic, p_value(statistic, df)


def spread(replicates: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, over the replicates that did not fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanstd(replicates, axis=0, ddof=1)


def from_replicates(
    estimate: np.ndarray,
    replicates: np.ndarray,
    level: float,
    method: str,
    scale: Scale,
    acceleration: Callable[[], np.ndarray],
) -> Limits:
    z = critical_value(level)
    if method == "normal":
        return wald(estimate, spread(replicates), z, scale)
    tails = np.array([[-z], [z]]) * np.ones_like(estimate)
    if method == "bca":
        # Ties count half, and a share of 0 or 1 would send the correction to infinity.
        valid = np.maximum((~np.isnan(replicates)).sum(0), 1)
        tied = np.isclose(replicates, estimate, rtol=1e-10, atol=1e-14)
        below = ((replicates < estimate) & ~tied).sum(0) + tied.sum(0) / 2
        bias = ndtri(np.clip(below, 0.5, valid - 0.5) / valid)
        tails = bias + (bias + tails) / np.maximum(1 - acceleration() * (bias + tails), 1e-9)
    low, high = _quantiles(replicates, ndtr(tails))
    if method != "basic":
        return low, high
    with np.errstate(all="ignore"):
        centre = scale.forward(estimate)
        low, high = (
            np.where(np.isfinite(centre), scale.inverse(2 * centre - scale.forward(x)), estimate)
            for x in (high, low)
        )
    return low, high


def _quantiles(replicates: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """NumPy's default quantiles, skipping NaN, with probabilities that differ by column."""
    ordered = np.sort(replicates, axis=0)
    last = np.maximum((~np.isnan(replicates)).sum(0) - 1, 0)
    position = np.nan_to_num(probabilities) * last
    below, above = (
        np.take_along_axis(ordered, rounded(position).astype(int), 0)
        for rounded in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        between = np.where(below == above, below, below + (position % 1) * (above - below))
    return np.where(np.isnan(probabilities), np.nan, between)
