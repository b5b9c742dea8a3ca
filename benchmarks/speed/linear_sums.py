"""Work whose direct sum costs rows × event times. Answers are checked against that sum."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import formula_of, simulated, terms_of
from benchmarks.speed import peers
from benchmarks.speed.harness import Result, against_itself, race

SMALL, HORIZON = 10_000, 1.0


def smooth_effect(data: pd.DataFrame) -> pd.DataFrame:
    return jaxcr.cox(formula_of(data), data, cause=1, time_varying={"x1": np.log}).tidy()


def smooth_effects_error(data: pd.DataFrame, table: pd.DataFrame) -> float:
    """The direct score for each event, which is 0 at the fit."""
    x, time = data[terms_of(data)].to_numpy(), data["time"].to_numpy()
    score, events = 0, np.flatnonzero(data["event"] == 1)
    for row in events:
        columns = np.insert(x, 1, x[:, 0] * np.log(time[row]), 1)
        risk = np.exp(columns @ table["estimate"].to_numpy()) * (time >= time[row] * (1 - 1.5e-8))
        score += columns[row] - risk @ columns / risk.sum()
    return np.abs(score).max() / len(events)


def censoring_weights(data: pd.DataFrame) -> pd.DataFrame:
    curves = jaxcr.cuminc("Surv(time, event) ~ treatment", data, censoring="x1 + x2")
    return curves.contrast(HORIZON, cause=1).tidy()


def breslow(data: pd.DataFrame, risk: np.ndarray, code: int) -> np.ndarray:
    """A step for each row of a table that is sorted by its untied times."""
    return (data["event"].to_numpy() == code) / np.cumsum(risk[::-1])[::-1]


def censoring_weights_error(data: pd.DataFrame, table: pd.DataFrame) -> float:
    data = data.sort_values("time")
    slopes = jaxcr.cox("Surv(time, event == 0) ~ x1 + x2", data).coef.to_numpy()
    risk = np.exp(data[["x1", "x2"]].to_numpy() @ slopes)
    spent, arm = np.cumsum(breslow(data, risk, 0)), data["treatment"].to_numpy()
    event, survival, incidence = data["event"].to_numpy(), np.ones(2), np.zeros(2)
    for row in np.flatnonzero((event > 0) & (data["time"] <= HORIZON)):
        weights = np.exp(spent[row] * risk[row:]) * (arm[row:] == arm[row])
        step = survival[arm[row]] * weights[0] / weights.sum()
        incidence[arm[row]] += step * (event[row] == 1)
        survival[arm[row]] -= step
    return abs(np.diff(incidence) - table["estimate"]).item()


def standardized(data: pd.DataFrame) -> pd.DataFrame:
    fit = jaxcr.cox(f"{formula_of(data)} + treatment", data)
    return fit.standardize("treatment", HORIZON).contrast(HORIZON, cause=1).tidy()


def standardized_error(data: pd.DataFrame, table: pd.DataFrame) -> float:
    data = data.sort_values("time")
    slopes = jaxcr.cox(f"{formula_of(data)} + treatment", data).coef.to_numpy().reshape(2, -1)
    x = data[[*terms_of(data), "treatment"]].to_numpy()
    steps = np.array([breslow(data, np.exp(x @ slopes[j]), j + 1) for j in (0, 1)]).T
    untreated = np.exp(slopes[:, :-1] @ x[:, :-1].T)
    risks = np.array([untreated, untreated * np.exp(slopes[:, -1:])])
    survival, incidence = np.ones((2, len(x))), np.zeros(2)
    for step in steps[steps.any(1) & (data["time"] <= HORIZON)]:
        failing = survival * -np.expm1(-step @ risks)
        incidence += failing.mean(1) * (step[0] > 0)
        survival -= failing
    return abs(np.diff(incidence) - table["estimate"]).item()


def four_times_the_rows(work: Callable[[pd.DataFrame], Any], error: Callable[..., float]) -> Result:
    small, large = simulated(SMALL), simulated(4 * SMALL)
    result, _ = against_itself(partial(work, large), partial(work, small))
    return result._replace(difference=error(small, work(small)))


def beside_ate() -> Result:
    data = simulated(SMALL)
    result = race(
        partial(standardized, data),
        1,
        lambda _: peers.r("ate", data, [np.arange(len(data))], at=HORIZON),
        lambda table: table[["estimate", "std_error"]],
    )
    # ate takes each step of incidence by another convention.
    return result._replace(tolerance=0.002)


def pseudo_values() -> Result:
    """Within a group, their mean must be the Aalen–Johansen estimate."""
    large, small = simulated(1_000_000, 1), simulated(100_000, 1)
    formula, times = "Surv(time, event) ~ treatment", [0.5, 1, 2]
    result, values = against_itself(
        lambda: jaxcr.pseudo_values(formula, large, times, cause=1),
        lambda: jaxcr.pseudo_values(formula, small, times, cause=1),
    )
    expected = jaxcr.cuminc(formula, large).at(times).estimate.xs(1, level="cause")
    means = values.groupby(large["treatment"]).mean().to_numpy().ravel()
    return result._replace(difference=np.abs(means - expected).max())


ROWS = [
    (f"{name}, 40,000 rows", "10,000 rows", partial(four_times_the_rows, work, error))
    for name, work, error in [
        ("Cox with an effect in log t", smooth_effect, smooth_effects_error),
        ("Difference under censoring weights", censoring_weights, censoring_weights_error),
        ("Difference standardized by Cox", standardized, standardized_error),
    ]
]
ROWS += [("Difference standardized by Cox, 10,000 rows", "riskRegression::ate", beside_ate)]
ROWS += [("Pseudo-values of 1,000,000 rows", "100,000 rows", pseudo_values)]
