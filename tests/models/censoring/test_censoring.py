"""The model of censoring, against direct formulas and known truths, above all on tied times."""

import math
import re

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Computed
from jaxcr.models.censoring import weighted_counts
from jaxcr.models.censoring.horizons import HorizonWeights
from jaxcr.models.censoring.model import CensoringModel
from jaxcr.models.study.options import Options
from jaxcr.models.study.study import prepare
from tests.support import close, grouped_times, repeated, same_tables

FORMULA = "Surv(months, event) ~ 1"


def weights_at(data, horizons, right=None, groups=(), **options):
    sides = [right] if right else []
    study = prepare(FORMULA, data, Options(**options), columns=groups, right_sides=sides)
    curve = HorizonWeights(CensoringModel(study, right, study.weight, groups))
    return np.array([curve.at_horizon(float(x)).value[: len(data)] for x in horizons])


def copies(data):
    return pd.concat([data.assign(copy=0), data.assign(copy=1)], ignore_index=True)


def test_weighted_shares_are_aalen_johansen_within_groups(cohort):
    horizons = [0, 2, 6.5, 12]
    found = weights_at(cohort, horizons, groups=["a"], weights="w")
    curves = jaxcr.cuminc("Surv(months, event) ~ a", cohort, weights="w").at(horizons).estimate
    for level in (0, 1):
        share = cohort["w"] * (cohort["a"] == level) / cohort["w"][cohort["a"] == level].sum()
        close(found @ share, np.ones(4), 1e-12)
        had = [(cohort["event"] == 1) & (cohort["months"] <= h) for h in horizons]
        close((found * had) @ share, curves[level, 1], 1e-12)


def test_a_model_is_the_binary_regression_in_which_events_leave_first(cohort):
    time, censored = cohort["months"].to_numpy(), cohort["event"].to_numpy() == 0
    w = cohort["w"].to_numpy()
    relative, steps = grouped_times(cohort[["x", "a"]], time, censored, ~censored, weights=w)
    spent = [sum(x for u, x in steps.items() if u < min(t, 6.5)) for t in time]
    expected = np.exp(spent * relative) * ((time > 6) | ~censored)
    close(weights_at(cohort, [6], "x + a", weights="w"), expected, 1e-9)


@pytest.mark.parametrize("time", ["time", "months"])
def test_the_closed_form_is_the_general_route(cohort, time):
    study = prepare(f"Surv({time}, event) ~ x + a", cohort, Options(weights="w"))
    stage = CensoringModel(study, "x + a", study.weight).reasons()[0].stage
    optimum, general = stage.parents[0], Computed(stage.function, stage.data, *stage.parents)
    close(stage.value, general.value, 1e-10)
    cotangents = np.random.default_rng(0).normal(size=(8, len(stage.value)))
    for ours, theirs in zip(*(x.pull_back(cotangents)[:2] for x in (stage, general)), strict=True):
        close(ours[:, :300] / np.abs(theirs).max(), theirs[:, :300] / np.abs(theirs).max(), 1e-9)
    quick, point = optimum.problem, optimum.value + 0.1 * (optimum.value != 0)
    slow = Problem(quick.objective, quick.data, *quick.parents, padding=quick.padding)
    ours, theirs = (x.inspect(point).derivatives for x in (quick, slow))
    for name in ("loss", "gradient", "hessian"):
        close(getattr(ours, name), getattr(theirs, name), 1e-9)


def test_the_planned_end_of_a_study_is_a_horizon(cohort):
    late = cohort["months"] > 6
    ended = cohort.assign(months=cohort["months"].clip(upper=6), event=cohort["event"] * ~late)
    close(weights_at(ended, [6]).mean(), 1, 1e-12)
    with pytest.raises(ValueError, match="past the end of follow-up, 6,"):
        weights_at(ended, [3, 7])


def test_half_who_leave_at_one_visit():
    data = pd.DataFrame(
        {"months": [1, 1, 2, 3] * 2, "event": [0, 0, 1, 2] * 2, "z": [0] * 4 + [1] * 4}
    )
    options = {"censoring": "z", "counts": np.full(8, 50)}
    fit = jaxcr.risk_regression(FORMULA, data, 2.5, cause=1, link="identity", **options)
    scores = jaxcr.score(np.ones(8), data, 2.5, cause=1, outcome=FORMULA, **options).estimate
    curves = jaxcr.cuminc(FORMULA, data, **options).at(2.5).estimate
    close([*fit.coef, scores.iloc[4], curves.iloc[0]], [0.5] * 3, 1e-12)


@pytest.mark.parametrize(
    ("visits", "chances"),
    [([1], [0.5, 0.5]), ([1], [0.2, 0.8]), ([1, 2, 3, 4], [0.1, 0.3]), ([1, 2], [0, 0.4])],
)
def test_weights_give_the_exact_risk_of_a_population_that_leaves_at_visits(visits, chances):
    """The rows are all that can happen, each weighted by its chance. The study ends in year 5."""
    rows, truth = [], 0.0
    for z, chance in enumerate(chances):
        hazards, free, followed = np.array([0.05 + 0.2 * z, 0.1]), 0.5, 1.0
        for year in range(1, 6):
            rows += [(year, k + 1, z, free * followed * x) for k, x in enumerate(hazards)]
            truth, free = truth + free * hazards[0], free * (1 - hazards.sum())
            leaving = 1 if year == 5 else chance * (year in visits)
            rows.append((year, 0, z, free * followed * leaving))
            followed *= 1 - leaving
    data = pd.DataFrame(rows, columns=["months", "event", "z", "share"])
    options = {"censoring": "z", "counts": (1e9 * data["share"]).round()}
    fit = jaxcr.risk_regression(FORMULA, data, 5, cause=1, link="identity", **options)
    curves = jaxcr.cuminc(FORMULA, data, **options).at(5).tidy()
    close([*fit.coef, curves["estimate"][0]], [truth] * 2, 1e-6)
    if len(visits) == 1:  # the model is then saturated, and the two estimators are one
        close(fit.se / curves["std_error"][0], 1, 1e-6)


@pytest.mark.filterwarnings("ignore:Few were at risk")
@pytest.mark.parametrize("time", ["time", "months"])
def test_a_column_that_says_nothing_of_leaving_changes_no_estimate(cohort, time):
    data, left = copies(cohort.head(150)), f"Surv({time}, event)"
    horizon, late = data[time].median(), {"time": "entry", "months": "entry_months"}[time]
    for analysis in (
        lambda **x: jaxcr.cuminc(left + " ~ a", data, **x),
        lambda **x: jaxcr.cuminc(left + " ~ a", data, conditional=True, **x),
        lambda **x: jaxcr.cuminc(f"Surv({late}, {time}, event) ~ a", data, **x),
        lambda **x: jaxcr.risk_regression(left + " ~ x", data, horizon, cause=1, **x),
        lambda **x: jaxcr.score(data["w"] / 9, data, horizon, cause=1, outcome=left, **x),
    ):
        for right in ("copy", "1"):
            close(analysis(censoring=right).estimate, analysis().estimate, 1e-10)


def test_counts_are_repeated_rows_even_where_the_rows_do_not_tie(cohort):
    few, formula = cohort.head(120), "Surv(time, event) ~ a"
    tables = (
        jaxcr.cuminc(formula, data, censoring="x + z", **more).at([0.3, 1]).tidy()
        for data, more in ((few, {"counts": "k"}), (repeated(few), {}))
    )
    same_tables(*tables)


def test_conditional_risks_weight_for_the_competing_causes():
    """With one factor, and hazards in proportion, they are the mean of its levels' own curves."""
    rows = []
    for z, ratios in enumerate([np.ones(4), np.array([6, 10, 0.5, 3])]):
        left = 1e9
        for year in range(1, 6):
            for event, hazard in zip([1, 2, 3, 0], 0.05 * ratios, strict=True):
                leaving = left * (1 if (year, event) == (5, 0) else -np.expm1(-hazard))
                rows, left = [*rows, (year, event, z, round(leaving))], left - leaving
    data = pd.DataFrame(rows, columns=["months", "event", "z", "k"])
    curves = jaxcr.cuminc(FORMULA, data, conditional=True, censoring="z", counts="k")
    close(curves.at(5).estimate.iloc[0], 1 - (np.exp(-0.25) + np.exp(-1.5)) / 2)
    assert "competing cause is weighted for" in str(curves)
    both = jaxcr.cuminc(FORMULA, data, censoring="z", counts="k")
    close(curves.survival(4).estimate, both.survival(4).estimate, 1e-12)


@pytest.mark.filterwarnings("ignore:An event has a censoring weight")
def test_a_product_of_series_is_the_direct_sum(cohort, monkeypatch):
    def risks():
        options = {"conditional": True, "censoring": "x + z", "combine": {2: [2, 3]}}
        return jaxcr.cuminc("Surv(time, event) ~ a", cohort, **options).at(1)

    direct = risks()
    monkeypatch.setattr(weighted_counts, "_LITTLE_WORK", 0)
    monkeypatch.setattr(weighted_counts, "_TERM_COST", -math.inf)
    quick = risks()
    assert all(hasattr(x, "quick") for x in quick.definition.stage.parents)
    same_tables(quick.tidy(), direct.tidy(), 1e-8)


def test_no_replicate_fails_for_a_model_that_it_does_not_use(cohort):
    """Nobody is censored before month 6, and one row keeps the model from separating."""
    data = cohort[(cohort["event"] > 0) | (cohort["months"] > 5)].copy()
    censored = data["event"] == 0
    late = data.index[~censored & (data["months"] > 12)]
    data["rare"] = 1 * data.index.isin([data["months"][censored].idxmin(), *late[:9]])
    curves = jaxcr.cuminc(FORMULA, data, censoring="rare")
    fit, weights = jaxcr.cox("Surv(months, event) ~ a", data), jaxcr.iptw("a ~ x", data)
    robust = jaxcr.doubly_robust(fit, weights, [5, 12], censoring="rare", data=data)
    for both in (curves.at([5, 12]), robust):
        with pytest.warns(UserWarning, match="the model of censoring did not converge"):
            failed = both.bootstrap(8).replicates.isna().any().groupby("time").any()
        assert failed.to_dict() == {5: False, 12: True}
    for early in (
        curves.time_lost(6),
        jaxcr.risk_regression(FORMULA, data, 6, cause=1, censoring="rare"),
        jaxcr.score(data["w"] / 9, data, 5, cause=1, outcome=FORMULA, censoring="rare"),
    ):
        assert early.bootstrap(8).failed == 0


@pytest.mark.filterwarnings("error")
def test_rows_that_never_leave_are_weighted_and_rows_that_never_stay_are_warned_of(cohort):
    data = cohort[(cohort["a"] == 1) | (cohort["event"] > 0)]
    data = data[(data["months"] < 9) | (data["event"] > 0)]
    curves = jaxcr.cuminc("Surv(months, event) ~ a", data, censoring="a").at(6)
    same_tables(curves.tidy(), jaxcr.cuminc("Surv(months, event) ~ a", data).at(6).tidy(), 1e-6)
    assert curves.bootstrap(8).failed == 0
    data = cohort[cohort["event"] > 0]
    stops = (data["a"] == 1) & (data["months"] > 6)
    data = data.assign(months=data["months"].mask(stops, 6), event=data["event"] * ~stops)
    with pytest.warns(UserWarning, match="By time 6 some kinds of row have all left"):
        jaxcr.cuminc(FORMULA, data, censoring="a")


def test_the_advice_on_strata_runs(cohort):
    with pytest.raises(ValueError, match=re.escape("in censoring=, write C(column)")):
        jaxcr.cuminc(FORMULA, cohort, censoring="strata(a) + z")
    found = (jaxcr.cuminc(FORMULA, cohort, censoring=x).estimate for x in ("C(a) + z", "a + z"))
    close(*found, 1e-9)
    with pytest.raises(ValueError, match="censored= names the label"):
        jaxcr.cuminc(FORMULA, cohort, censoring=0)
