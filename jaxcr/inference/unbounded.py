"""Estimates that divide by a difference, so that their interval can pass through infinity."""

from dataclasses import dataclass

import numpy as np

from jaxcr.inference.estimates import Estimates
from jaxcr.inference.intervals import IDENTITY, Limits, wald
from jaxcr.inference.stages import Linear, Quotient, Stage

EQUAL_RISKS = 1e-13  # a difference below it is rounding


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reciprocals(Estimates):
    """One over each of some differences."""

    _difference: Estimates

    def _variance(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._difference._variance(rows) * self._stage.value[rows] ** 4

    def _limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        spread = np.sqrt(self._difference._variance(rows))
        limits = wald(self._working.value[rows], spread, z, IDENTITY)
        return branches(self._stage.value[rows], inverted(limits))

    @property
    def _working(self) -> Stage:
        return self._difference._stage

    def _from_working(self, limits: Limits) -> dict[str, np.ndarray]:
        return branches(self._stage.value, inverted(limits))


def reciprocal(stage: Stage) -> Stage:
    size = len(stage.value)
    return Quotient(Linear((size, size), stage, offset=1.0), stage, EQUAL_RISKS)


def inverted(limits: Limits) -> Limits:
    with np.errstate(divide="ignore"):
        return 1 / limits[1], 1 / limits[0]


def fieller(
    numerator: np.ndarray, denominator: np.ndarray, moments: tuple[np.ndarray, ...], z: float
) -> Limits:
    """The ratios r at which numerator − r·denominator is within z errors of 0.

    `moments` are the numerator's variance, the covariance and the denominator's variance.
    """
    a = denominator**2 - z**2 * moments[2]
    b = numerator * denominator - z**2 * moments[1]
    c = numerator**2 - z**2 * moments[0]
    everything = (a <= 0) & (b**2 <= a * c)
    with np.errstate(all="ignore"):
        root = np.sqrt(np.maximum(b**2 - a * c, 0))
        return np.where(everything, -np.inf, (b - root) / a), np.where(
            everything, np.inf, (b + root) / a
        )


def branches(estimate: np.ndarray, limits: Limits) -> dict[str, np.ndarray]:
    """Where low > high the interval runs through infinity: give the estimate's branch first."""
    low, high = limits
    wraps = low > high
    upper = wraps & (estimate > high)
    lower = wraps & ~upper
    return {
        "conf_low": np.where(lower, -np.inf, low),
        "conf_high": np.where(upper, np.inf, high),
        "conf_beyond": np.where(upper, high, np.where(lower, low, np.nan)),
    }
