"""Simulated cohorts with a known truth. Bounds are multiples of the Monte Carlo error."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from jaxcr import simulate
from tests.support import close


def test_cause_specific_hazards():
    data = simulate.cause_specific(np.tile([1.0, 3.0], (40_000, 1)), shape=2, end=0.6)
    failed = 1 - np.exp(-4 * 0.36)
    close(np.bincount(data["event"]) / 40_000, [1 - failed, failed / 4, 3 * failed / 4], 0.008)


def test_fine_and_grays_design():
    data = simulate.fine_gray(np.ones((40_000, 1)), [0.3], p=0.4, effect=-0.5, treatment_coef=[1.0])
    for arm in (0, 1):
        expected = 1 - (1 - 0.4 * (1 - np.exp(-1))) ** np.exp(0.3 - 0.5 * arm)
        close(np.mean((data[f"time{arm}"] <= 1) & (data[f"event{arm}"] == 1)), expected, 0.008)
    close(data["treatment"].mean(), expit(1), 0.008)
    close(data["time"], np.where(data["treatment"], data["time1"], data["time0"]), 0)


def test_mixture():
    data = simulate.mixture(
        np.tile([0.3, 0.7], (4000, 1)), [0, 1], 0.5, dists=["weibull", "loglogistic"]
    )
    close(np.mean(data["event"] == 1), 0.3, 0.025)
    for cause, law in ((1, stats.weibull_min(2)), (2, stats.fisk(2, scale=np.e))):
        assert stats.kstest(data["time"][data["event"] == cause], law.cdf).pvalue > 0.01


def test_impossible_designs_are_refused():
    with pytest.raises(ValueError, match="never have an event"):
        simulate.cause_specific(np.zeros((3, 2)))
    with pytest.raises(ValueError, match="sum to 1"):
        simulate.mixture(np.ones((3, 2)), 0)
