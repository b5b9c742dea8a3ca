"""Pseudo-values and risk regression, against R on untied times and direct formulas on tied."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve
from scipy.special import expit

import jaxcr
from tests.support import NEW, REFERENCE, close, errors_by_differences, same_tables

FROM_R = json.loads((REFERENCE / "effects.json").read_text())
UNTIED, TIED = "Surv(time, event) ~ x + a", "Surv(months, event) ~ x + a"


def incidence(time, event, horizon):
    survival, total = 1.0, 0.0
    for t in np.unique(time[time <= horizon]):
        hazards = np.bincount(event[time == t], minlength=2) / (time >= t).sum()
        total, survival = total + survival * hazards[1], survival * (1 - hazards[1:].sum())
    return total


def jackknife(time, event, horizon):
    size = len(time)
    without = [incidence(np.delete(time, i), np.delete(event, i), horizon) for i in range(size)]
    return size * incidence(time, event, horizon) - (size - 1) * np.array(without)


def test_pseudo_values_are_prodlims(cohort):
    values = jaxcr.pseudo_values("Surv(time, event) ~ 1", cohort, [0.3, 1, 2], cause=1)
    close(values.head(40), FROM_R["pseudo_values"], 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_pseudo_values_leave_one_out_of_small_tied_groups(seed):
    rng = np.random.default_rng(seed)
    columns = {
        "t": rng.integers(0, 6, 24),
        "e": rng.integers(0, 3, 24),
        "g": rng.integers(0, 3, 24),
    }
    data = pd.DataFrame(columns, rng.permutation(24))
    data.iloc[:3] = [[5, 1, 0], [5, 0, 1], [5, 2, 2]]
    data.loc[24] = [2, 1, 3]  # a group of one
    times = [5, 0, 2.5, 3]
    values = jaxcr.pseudo_values("Surv(t, e) ~ g", data, times, cause=1)
    for _, own in data.groupby("g"):
        expected = [jackknife(own["t"].to_numpy(), own["e"].to_numpy(), h) for h in times]
        close(values.loc[own.index].T, expected, 1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [("plain", {}), ("groups", {"censoring_groups": "a"}), ("cluster", {"cluster": "pair"})],
)
def test_risk_regression_is_binreg(cohort, name, options):
    fit, expected = jaxcr.risk_regression(UNTIED, cohort, 1, cause=1, **options), FROM_R["binreg"]
    risks = pickle.loads(pickle.dumps(fit)).predict(NEW).tidy()
    close([*fit.coef, *risks["estimate"]], expected[name]["coef"] + expected[name]["risk"], 1e-8)
    close([*fit.se, *risks["std_error"]], expected[name]["se"] + expected[name]["risk_se"], 1e-5)


@pytest.mark.parametrize(("link", "mean"), [("logit", expit), ("log", np.exp), ("identity", float)])
def test_risk_regression_solves_its_equation_on_tied_times(cohort, link, mean):
    time, event = cohort["months"].to_numpy(), cohort["event"].to_numpy()
    design = np.column_stack([np.ones(300), cohort[["x", "a"]]])
    offset, mean = cohort["z"].to_numpy() / 20 + 0.1, np.asarray if mean is float else mean

    def solve(w):
        outcome, kept = np.zeros(300), 1.0
        for t in range(1, 7):
            outcome[(time == t) & (event == 1)] = 1 / kept
            kept *= w[time > t].sum() / w[(time > t) | (time == t) & (event == 0)].sum()
        return fsolve(lambda b: (w * (outcome - mean(design @ b + offset))) @ design, np.zeros(3))

    formula = TIED + " + offset(z / 20 + 0.1)"
    fit = jaxcr.risk_regression(formula, cohort, 6, cause=1, link=link, weights="w")
    expected = solve(cohort["w"].to_numpy())
    close(fit.coef, expected, 1e-7)
    close(fit.se, errors_by_differences(solve, cohort["w"], step=1e-3), 1e-5)
    close(fit.predict(cohort.head(2)).estimate, mean(design @ expected + offset)[:2], 1e-7)


def test_a_saturated_regression_is_aalen_johansen(cohort):
    formula, options = "Surv(months, event) ~ a", {"weights": "w", "counts": "k"}
    fit = jaxcr.risk_regression(formula, cohort, 6, cause=1, censoring_groups="a", **options)
    expected = jaxcr.cuminc(formula, cohort, **options).contrast(6, cause=1).tidy()
    same_tables(fit.standardize("a", 6).contrast(6).tidy(), expected)


def test_a_replicate_refits_the_model_of_censoring(cohort):
    def fit(data):
        return jaxcr.risk_regression(TIED, data, 6, cause=1, censoring="z + a")

    boot = fit(cohort).bootstrap(3)
    close(boot.replicates, [fit(cohort.iloc[boot.indices(b)]).coef for b in range(3)])


def test_separation_and_impossible_risks_are_reported(cohort):
    data = cohort.assign(a=cohort["a"] * (cohort["event"] != 1))
    with pytest.warns(UserWarning, match="coefficient of 'a' has no finite estimate"):
        fit = jaxcr.risk_regression(UNTIED, data, 1, cause=1)
    assert not fit.converged and fit.se.isna().tolist() == [False, False, True]
    linear = jaxcr.risk_regression(UNTIED, cohort, 1, cause=1, link="identity")
    with pytest.warns(UserWarning, match="does not hold them within 0 to 1"):
        risk = linear.predict({"x": -9, "a": 0}).tidy().iloc[0]
    assert risk["conf_low"] < risk["estimate"] < min(risk["conf_high"], 0)
    assert linear.plot().get_xlabel().startswith("Risk difference, at time 1")
    with pytest.raises(ValueError, match="holds only the time 1,"):
        linear.predict(NEW, 2)


@pytest.mark.parametrize("function", [jaxcr.pseudo_values, jaxcr.risk_regression])
def test_what_cannot_be_estimated_is_refused(cohort, function):
    ended = cohort.assign(event=cohort["event"] * (cohort["time"] < 3))
    with pytest.raises(ValueError, match="past the end of follow-up"):
        function("Surv(time, event) ~ a", ended, 99, cause=1)
    with pytest.raises(ValueError, match="delayed entry"):
        function("Surv(entry, time, event) ~ a", cohort, 1, cause=1)
    with pytest.raises(ValueError, match="cause must be one of 1, 2, 3"):
        function("Surv(time, event) ~ a", cohort, 1, cause=None)
    with pytest.raises(TypeError, match="does not take strata="):
        function("Surv(time, event) ~ a", cohort, 1, cause=1, strata="g")
