"""Simulated cohorts with a known truth. Bounds are multiples of the Monte Carlo error."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxcr
from jaxcr import simulate
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:An event has a censoring weight")
BY_ARM = "Surv(time, event) ~ treatment"


def assert_covers(tables, truth):
    covered = np.mean(
        [(x["conf_low"] <= truth) & (truth <= x["conf_high"]) for x in tables], axis=0
    )
    close(covered, np.full(len(truth), 0.95), 3 * np.sqrt(0.95 * 0.05 / len(tables)))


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


def test_weighted_fine_gray_with_clusters_and_entry_covers():
    tables = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        data = simulate.fine_gray(
            rng.normal(size=(260, 1)), [0.5], effect=-0.4, censoring=0.3, seed=seed
        )
        data |= {"entry": rng.random(260) * (rng.random(260) < 0.5) / 2, "id": np.arange(260)}
        # Sampling depends on the outcome, and some subjects are recorded twice.
        data["w"] = np.where((data["event"] != 1) & (data["x1"] > 0), 2, 1)
        rows = np.flatnonzero((data["entry"] < data["time"]) & (rng.random(260) < 1 / data["w"]))
        data = {name: x[np.append(rows, rows[:70])] for name, x in data.items()}
        fit = jaxcr.fine_gray(
            "Surv(entry, time, event) ~ x1 + treatment", data, cause=1, weights="w", cluster="id"
        )
        tables += [(fit.tidy(), fit.predict({"x1": 0, "treatment": 0}, 1).tidy())]
    assert_covers([x for x, _ in tables], np.array([0.5, -0.4]))
    assert_covers([x for _, x in tables], np.array([0.5 * (1 - np.exp(-1))]))


def confounded(n, seed):
    """x drives treatment, outcome and censoring."""
    x = np.random.default_rng([seed, 1]).uniform(-1.5, 1.5, size=(n, 1))
    censoring = 0.4 * np.exp(0.8 * x[:, 0])
    return simulate.fine_gray(
        x, [0.9], treatment_coef=[0.8], effect=-0.5, censoring=censoring, seed=seed
    )


def true_risks():
    x = np.linspace(-1.5, 1.5, 20_001)
    return np.array(
        [np.mean(1 - (1 - 0.5 * (1 - np.exp(-1))) ** np.exp(0.9 * x - 0.5 * a)) for a in (0, 1)]
    )


def adjusted(data):
    weights = jaxcr.iptw("treatment ~ x1", data)
    return jaxcr.cuminc(BY_ARM, data, weights=weights, censoring="x1")


def test_adjustment_recovers_the_truth_and_its_intervals_cover():
    truth, crude, treatment_only, tables = true_risks(), [], [], []
    for seed in range(200):
        data = confounded(600, seed)
        crude += [jaxcr.cuminc(BY_ARM, data).at(1).estimate[::2]]
        weights = jaxcr.iptw("treatment ~ x1", data)
        treatment_only += [jaxcr.cuminc(BY_ARM, data, weights=weights).at(1).estimate[::2]]
        tables += [adjusted(data).at(1).tidy()[::2]]

    def bias_in_errors(estimates):
        return np.abs(np.mean(estimates, 0) - truth) / stats.sem(estimates)

    assert (bias_in_errors([x["estimate"] for x in tables]) < 3).all()
    assert (bias_in_errors(crude) > 10).all()
    assert (bias_in_errors(treatment_only) > 3).all()
    assert_covers(tables, truth)


def test_analytic_and_bootstrap_errors_agree():
    difference = adjusted(confounded(600, 0)).contrast(1)
    ratio = difference.bootstrap(600).tidy()["std_error"] / difference.tidy()["std_error"]
    close(ratio, [1, 1], 3 / np.sqrt(2 * 600))


def test_simultaneous_bands_cover_whole_curves():
    times, covered = np.linspace(0.1, 1.5, 15), []
    for seed in range(150):
        data = simulate.cause_specific(np.ones((300, 2)), censoring=0.3, seed=seed)
        bands = (
            jaxcr.cuminc("Surv(time, event) ~ 1", data).at(times).bootstrap(200, seed=seed).bands()
        )
        inside = (-np.expm1(-2 * bands["time"]) / 2).between(bands["conf_low"], bands["conf_high"])
        covered += [*inside.groupby(bands["cause"]).all()]
    close(np.mean(covered), 0.95, 3 * np.sqrt(0.95 * 0.05 / 300))
