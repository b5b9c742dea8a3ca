"""Estimates that divide by a difference, so that their interval can pass through infinity."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxcr.engine.stages import Linear, Quotient, Stage
from jaxcr.results.confidence import IDENTITY, Limits, wald
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.jackknife import Jackknife

EQUAL_RISKS = 1e-13  # a difference below it is rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class Reciprocals(Definition):
    """One over each of some differences."""

    difference: Definition

    @classmethod
    def of(cls, difference: Definition, name: str) -> Self:
        return cls(
            labels=difference.labels,
            stage=reciprocal(difference.stage),
            sample=difference.sample,
            quantity=Quantity(name, stepwise=difference.quantity.stepwise),
            notes=difference.notes,
            against=difference.against,
            columns=difference.columns,
            difference=difference,
        )

    def variance(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.difference.variance(rows) * self.stage.value[rows] ** 4

    def with_errors_from(self, jackknife: Jackknife) -> Self:
        difference = self.difference.with_errors_from(jackknife)
        return replace(self, difference=difference, df=jackknife.df)

    def limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        spread = np.sqrt(self.difference.variance(rows))
        limits = wald(self.working.value[rows], spread, z, IDENTITY)
        return branches(self.stage.value[rows], inverted(limits))

    @property
    def working(self) -> Stage:
        return self.difference.stage

    @property
    def directions(self) -> float:
        return -1.0

    def working_variance(self, rows: np.ndarray) -> np.ndarray:
        return self.difference.variance(rows)

    def from_working(self, limits: Limits) -> dict[str, np.ndarray]:
        return branches(self.stage.value, inverted(limits))


def reciprocal(stage: Stage) -> Stage:
    size = len(stage.value)
    return Quotient(Linear((size, size), stage, offset=1.0), stage, EQUAL_RISKS)


def inverted(limits: Limits) -> Limits:
    with np.errstate(divide="ignore"):
        return 1 / limits[1], 1 / limits[0]


def fieller(
    numerator: np.ndarray, denominator: np.ndarray, moments: tuple[np.ndarray, ...], z: float
) -> Limits:
    """Fieller's interval: the r at which numerator − r·denominator is within z errors of 0.

    `moments` are the numerator's variance, the covariance and the denominator's variance.
    """
    a = denominator**2 - z**2 * moments[2]
    b = numerator * denominator - z**2 * moments[1]
    c = numerator**2 - z**2 * moments[0]
    everything = (a <= 0) & (b**2 <= a * c)
    with np.errstate(all="ignore"):
        root = np.sqrt(np.maximum(b**2 - a * c, 0))
        low, high = (b - root) / a, (b + root) / a
    return np.where(everything, -np.inf, low), np.where(everything, np.inf, high)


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
