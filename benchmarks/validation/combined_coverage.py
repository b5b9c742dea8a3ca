"""Coverage in combined designs: python -m benchmarks.validation.combined_coverage

It exits with 1 if a figure is more than three Monte Carlo errors from where it should be.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxcr
from jaxcr import simulate

BY_ARM = "Surv(time, event) ~ treatment"


class Figure(NamedTuple):
    name: str
    found: np.ndarray
    expected: float
    error: float  # of the simulation


def share(name: str, hits: list, expected: float = 0.95) -> Figure:
    return Figure(name, np.mean(hits, 0), expected, np.sqrt(expected * (1 - expected) / len(hits)))


def coverage(name: str, tables: list[pd.DataFrame], truth: np.ndarray) -> Figure:
    return share(name, [(x["conf_low"] <= truth) & (truth <= x["conf_high"]) for x in tables])


def weighted_fine_gray_with_clusters_and_entry() -> Iterator[Figure]:
    coefficients, risks = [], []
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
        coefficients.append(fit.tidy())
        risks.append(fit.predict({"x1": 0, "treatment": 0}, 1).tidy())
    yield coverage("Fine–Gray's coefficients", coefficients, np.array([0.5, -0.4]))
    yield coverage("Its risk", risks, np.array([0.5 * (1 - np.exp(-1))]))


def adjusted(seed: int) -> jaxcr.Curves:
    """x drives treatment, outcome and censoring."""
    x = np.random.default_rng([seed, 1]).uniform(-1.5, 1.5, size=(600, 1))
    censoring = 0.4 * np.exp(0.8 * x[:, 0])
    data = simulate.fine_gray(
        x, [0.9], treatment_coef=[0.8], effect=-0.5, censoring=censoring, seed=seed
    )
    return jaxcr.cuminc(BY_ARM, data, weights=jaxcr.iptw("treatment ~ x1", data), censoring="x1")


def weights_of_treatment_and_censoring() -> Iterator[Figure]:
    ratios = np.exp(0.9 * np.linspace(-1.5, 1.5, 20_001) - 0.5 * np.array([[0], [1]]))
    truth = np.mean(1 - (1 - 0.5 * (1 - np.exp(-1))) ** ratios, 1)
    tables = [adjusted(seed).at(1).tidy()[::2] for seed in range(200)]
    estimates = [x["estimate"] for x in tables]
    yield coverage("Weighted risks", tables, truth)
    yield Figure(
        "Their bias, in errors", (np.mean(estimates, 0) - truth) / stats.sem(estimates), 0, 1
    )
    difference = adjusted(0).contrast(1)
    ratio = difference.bootstrap(600).tidy()["std_error"] / difference.tidy()["std_error"]
    yield Figure("Bootstrap over analytic errors", ratio.to_numpy(), 1, 1 / np.sqrt(2 * 600))


def simultaneous_bands() -> Iterator[Figure]:
    times, covered = np.linspace(0.1, 1.5, 15), []
    for seed in range(150):
        data = simulate.cause_specific(np.ones((300, 2)), censoring=0.3, seed=seed)
        risks = jaxcr.cuminc("Surv(time, event) ~ 1", data).at(times)
        bands = risks.bootstrap(200, seed=seed).bands()
        inside = (-np.expm1(-2 * bands["time"]) / 2).between(bands["conf_low"], bands["conf_high"])
        covered += [*inside.groupby(bands["cause"]).all()]
    yield share("Bands, over whole curves", covered)


def grays_test_with_weights_and_entry() -> Iterator[Figure]:
    rng, p_values = np.random.default_rng(0), []
    for seed in range(200):
        data = simulate.cause_specific(np.ones((300, 2)), censoring=0.5, seed=seed)
        data["a"] = rng.integers(0, 2, 300)
        data["entry"] = rng.random(300) * rng.integers(0, 2, 300) / 2
        data = {name: x[data["entry"] < data["time"]] for name, x in data.items()}
        weights = 10 * rng.uniform(0.5, 2, len(data["a"]))
        table = jaxcr.gray_test("Surv(entry, time, event) ~ a", data, cause=1, weights=weights)
        p_values += [*table["p_value"]]
    for level in (0.05, 0.5):
        yield share(f"Gray's test, p < {level}", [x < level for x in p_values], level)


def main() -> int:
    warnings.filterwarnings("ignore", "An event has a censoring weight")
    misses = 0
    for study in (
        weighted_fine_gray_with_clusters_and_entry,
        weights_of_treatment_and_censoring,
        simultaneous_bands,
        grays_test_with_weights_and_entry,
    ):
        for name, found, expected, error in study():
            is_miss = not np.all(np.abs(found - expected) <= 3 * error)
            print(f"{name}: {np.round(found, 3)}, against {expected}" + " MISS" * is_miss)
            misses += is_miss
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
