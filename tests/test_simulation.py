"""Simulated cohorts with a known truth. Bounds are multiples of the Monte Carlo error."""

from functools import partial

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


def test_a_trial_has_its_protocols_risks():
    data = simulate.trial(80_000, 0.3, 0.6, competing_risk=0.2, horizon=2, allocation=0.4)
    assert data["treatment"].sum() == 32_000
    assert data["time"].max() == 2
    control, treated = (data["event"][data["treatment"] == arm] for arm in (0, 1))
    close(np.bincount(control) / len(control), [0.5, 0.3, 0.2], 0.008)
    close(np.mean(treated == 1), 1 - 0.7**0.6, 0.008)


def test_a_trial_censors_by_accrual_and_by_dropout():
    protocol = {"competing_risk": 0, "horizon": 2, "accrual": 3, "follow_up": 2, "dropout": 0.2}
    time = simulate.trial(40_000, 1e-9, 1, **protocol)["time"]
    close([np.mean(time > t) for t in (2, 4, 5)], [0.8, 0.8**2 / 3, 0], 0.008)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"risk": 30}, "risk must be a share"),
        ({"competing_risk": 0.7}, "sum to less than 1"),
        ({"ratio": -0.5}, "ratio must be"),
        ({"follow_up": 0}, "Nobody is followed"),
        ({"allocation": 0.001}, "empty"),
    ],
)
def test_impossible_trials_are_refused(change, words):
    protocol = {"n": 100, "risk": 0.3, "ratio": 0.6, "competing_risk": 0.2, "horizon": 2}
    with pytest.raises(ValueError, match=words):
        simulate.trial(**protocol | change)


@pytest.mark.parametrize(
    "draw",
    [
        partial(simulate.cause_specific, np.ones((5, 2))),
        partial(simulate.fine_gray, np.ones((5, 1)), [0.3]),
        partial(simulate.mixture, np.full((5, 2), 0.5), 0),
        partial(simulate.trial, 5, 0.5, 1, competing_risk=0.4, horizon=1),
    ],
)
def test_a_generator_is_drawn_from(draw):
    rng = np.random.default_rng(1)
    first, second = draw(seed=rng)["time"], draw(seed=rng)["time"]
    assert (first != second).any()
    close(draw(seed=np.random.default_rng(1))["time"], first, 0)


@pytest.mark.parametrize(
    ("name", "q", "law"),
    [
        ("gengamma", -0.5, stats.gengamma(4, -0.5 / 0.7, scale=4 ** (0.7 / 0.5))),
        ("gamma", 0, stats.gamma(0.7**-2, scale=0.7**2)),
        ("lognormal", 1, stats.lognorm(0.7)),
        ("weibull", 0, stats.weibull_min(1 / 0.7)),
        ("exponential", 0, stats.expon()),
        ("loglogistic", 0, stats.fisk(1 / 0.7)),
    ],
)
def test_a_mixture_from_a_generator_inverts_each_distribution(name, q, law):
    data = simulate.mixture(np.ones((50, 1)), 0, 0.7, q, dists=name, seed=np.random.default_rng(0))
    close(law.cdf(data["time"]), np.random.default_rng(0).random((2, 50))[1], 1e-12)
