"""How an estimator performs (Morris, White and Crowther 2019), and the size that gives a power."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

MEASURES = ("bias", "empirical_se", "model_se", "rmse", "coverage", "power")
_NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "conf_beyond", "p_value"]
_REACH = 1.5  # the factor by which a size may lie outside those tried
_SCORING_STEPS = 50


def covers(rows: pd.DataFrame, truth: float) -> np.ndarray:
    """Whether each interval holds the truth. An NNT's may go on from the opposite infinity."""
    _, _, low, high, beyond, _ = rows.reindex(columns=_NUMBERS).to_numpy(float).T
    is_beyond = np.where(high == np.inf, truth <= beyond, truth >= beyond)
    return (low <= truth) & (truth <= high) | is_beyond


def performance(rows: pd.DataFrame, truth: float, level: float) -> dict[str, float]:
    """From one target's rows at one size, without those that failed. What they lack is NaN."""
    estimate, error, low, _, _, p_value = rows.reindex(columns=_NUMBERS).to_numpy(float).T
    count = np.float64(len(rows))

    def mean(values: np.ndarray) -> np.float64:
        return values.sum() / np.float64(len(values))

    def deviation(values: np.ndarray) -> np.float64:
        df = len(values) - 1 if len(values) else np.nan
        return np.sqrt(((values - mean(values)) ** 2).sum() / df)

    def root_mean(squares: np.ndarray) -> tuple[float, float]:
        root = np.sqrt(mean(squares))
        return root, deviation(squares) / np.sqrt(len(squares)) / (2 * root)

    def share(flags: np.ndarray, known: np.ndarray) -> tuple[float, float]:
        p = np.nan if np.isnan(known).all() else mean(flags)
        return p, np.sqrt(p * (1 - p) / count)

    with np.errstate(all="ignore"):
        spread, bias = deviation(estimate), mean(estimate) - truth
        found = (
            (bias, np.nan if np.isnan(bias) else spread / np.sqrt(count)),
            (spread, spread / np.sqrt(2 * (count - 1))),
            root_mean(error[np.isfinite(error)] ** 2),
            root_mean((estimate - truth) ** 2),
            share(covers(rows, truth), low + truth),
            share(p_value < 1 - level, p_value),
        )
        columns = {"mean": float(mean(estimate))}
    for name, (value, mcse) in zip(MEASURES, found, strict=True):
        columns |= {name: float(value), f"{name}_mcse": float(mcse)}
    return columns


class OutOfReachError(ValueError):
    """The sizes tried say too little of the size that gives a power."""


class PowerCurve(NamedTuple):
    """Power is Φ(a + b·√n), which is nearly exact for a Wald test."""

    sizes: np.ndarray
    powers: np.ndarray
    line: np.ndarray  # a and b
    covariance: np.ndarray

    @classmethod
    def fit(cls, sizes: np.ndarray, powers: np.ndarray, counts: np.ndarray) -> "PowerCurve":
        """By Fisher's scoring. Powers that jump from 0 to 1 leave a vast covariance."""
        design, line = np.column_stack([np.ones(len(sizes)), np.sqrt(sizes)]), np.zeros(2)
        for _ in range(_SCORING_STEPS):
            eta = (design @ line).clip(-7, 7)
            density = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
            weight = counts * density / (ndtr(eta) * ndtr(-eta))
            covariance = np.linalg.pinv(design.T * (weight * density) @ design)
            line = line + covariance @ design.T @ (weight * (powers - ndtr(eta)))
        return cls(sizes, powers, line, covariance)

    @property
    def rises(self) -> bool:
        """Whether it does so beyond doubt, and at least two sizes say by how much."""
        is_known = ((self.powers > 0) & (self.powers < 1)).sum() > 1
        return bool(is_known and self.line[1] > 3 * np.sqrt(self.covariance[1, 1]))

    def at(self, sizes: np.ndarray) -> np.ndarray:
        return ndtr(self.line[0] + self.line[1] * np.sqrt(sizes))

    def size_for(self, power: float, z: float) -> np.ndarray:
        """The size, and its limits by the delta method on √n."""
        (a, b), least, most = self.line, self.sizes.min(), self.sizes.max()
        root = (ndtri(power) - a) / b if self.rises else np.nan
        if np.sqrt(least / _REACH) <= root <= np.sqrt(most * _REACH):
            slopes = np.array([1, root]) / b
            error = np.sqrt(slopes @ self.covariance @ slopes)
            return np.ceil((root + z * error * np.array([0, -1, 1])).clip(0) ** 2)
        remedy = "Try sizes in between, or more replicates."
        if self.powers.max() < power:
            guess = f", such as {float(f'{root**2:.2g}'):,.0f}" if self.rises else ""
            remedy = f"Try larger sizes{guess}, or check that there is an effect to find."
        elif self.powers.min() > power:
            remedy = "Try smaller sizes."
        raise OutOfReachError(
            f"A power of {power:g} is out of reach of the sizes tried, from {least:,} to {most:,}, "
            f"which give {self.powers.min():.2f} to {self.powers.max():.2f}. {remedy}"
        )
