"""Doubly robust risks, against R's `ate`, direct formulas and a known truth."""

import json
import pickle

import numpy as np
import pytest
from scipy.special import expit

import jaxcr
from jaxcr.engine.rowwise import Rowwise
from jaxcr.engine.stages import lineage
from jaxcr.models.hazards import row_curves
from tests.support import REFERENCE, close, repeated, same_tables

FROM_R = json.loads((REFERENCE / "effects.json").read_text())["ate"]
UNTIED, TIED = "Surv(time, event) ~ x + a", "Surv(months, event) ~ x + a"
TIMES = [2, 6, 12]


def robust(data, formula=TIED, times=TIMES, counts=None, **options):
    fit = jaxcr.cox(formula, data, counts=counts)
    return jaxcr.doubly_robust(fit, jaxcr.iptw("a ~ x + z", data, counts=counts), times, **options)


@pytest.mark.parametrize(("name", "censoring"), [("groups", None), ("cox", "z + a")])
def test_risks_are_near_those_of_ate(cohort, name, censoring):
    table = robust(cohort, UNTIED, [0.3, 1, 2], censoring=censoring).tidy().query("cause == 1")
    close(table["estimate"], FROM_R[name]["risk"], 0.003)
    close(table["std_error"] / FROM_R[name]["se"], np.ones(6), 0.03)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_tied_times_follow_the_direct_formula(cohort, estimand):
    fit, weights = jaxcr.cox(TIED, cohort), jaxcr.iptw("a ~ x + z", cohort, estimand=estimand)
    found = jaxcr.doubly_robust(fit, weights, TIMES).estimate
    time, event = cohort["months"].to_numpy(), cohort["event"].to_numpy()
    population = cohort["a"] if estimand == "att" else None
    edges = np.linspace(0, 12, 9)
    for arm in (0, 1):
        w = weights.values.to_numpy() * (cohort["a"] == arm).to_numpy()
        kept = [
            w[time > u].sum() / w[(time > u) | (time == u) & (event == 0)].sum() for u in range(12)
        ]
        known = [
            ((event > 0) | (time >= u)) / np.cumprod([1, *kept])[np.minimum(time, int(np.ceil(u)))]
            for u in edges
        ]
        risks = fit.predict(cohort.assign(a=arm), [*edges[1:] - 0.75, 12]).estimate
        risks = risks.to_numpy().reshape(300, 3, 9)
        final = risks[:, 0, -1]
        remaining = (final[:, None] - risks[:, 0, :-1]) / (1 - risks[..., :-1].sum(1))
        outcome = known[-1] * (event == 1) * (time <= 12) - (
            remaining.T * np.diff(known, axis=0)
        ).sum(0)
        expected = np.average(final, weights=population) + np.average(outcome - final, weights=w)
        close(found[arm, 1, 12], expected, 1e-10)


def test_a_replicate_equals_its_refit_and_counts_are_repeats(cohort):
    boot = pickle.loads(pickle.dumps(robust(cohort))).bootstrap(2)
    close(boot.replicates.loc[1], robust(cohort.iloc[boot.indices(1)]).estimate)
    counted = cohort.head(280).assign(k=1 + (cohort["pair"] < 15))
    same_tables(robust(counted, counts="k").tidy(), robust(repeated(counted)).tidy())


def test_what_is_derived_agrees_with_the_curves(cohort):
    curves = robust(cohort)
    steps = curves.at(np.arange(32)).estimate.to_numpy().reshape(2, 3, 32)
    assert (steps[..., 0] == 0).all()
    close(curves.time_lost(16).estimate, steps[..., :16].sum(-1), 0.005)
    close(curves.survival(TIMES).estimate, 1 - steps[..., TIMES].sum(1), 1e-12)
    late = curves.contrast([2, 6, 999], cause=1).tidy()
    close(late["estimate"][:2], steps[1, 0, [2, 6]] - steps[0, 0, [2, 6]], 1e-12)
    assert late["std_error"].isna().tolist() == [False, False, True]
    assert curves.plot(cause=1).lines


def test_many_times_give_what_each_does_alone(cohort):
    curves = robust(cohort)
    many = curves.at(np.arange(40)[::-1] / 2).definition
    rows = np.flatnonzero(many.labels["time"].isin([2, 17.5, 19.5]))
    same_tables(many.tidy(rows), curves.at([19.5, 17.5, 2]).tidy())


def test_a_model_of_the_treatment_alone_changes_nothing(cohort):
    formula, weights = "Surv(months, event) ~ a", jaxcr.iptw("a ~ x + z", cohort)
    fit = jaxcr.risk_regression(formula, cohort, 6, cause=2, cluster="pair")
    expected = jaxcr.cuminc(formula, cohort, weights=weights, cluster="pair").contrast(6, cause=2)
    same_tables(jaxcr.doubly_robust(fit, weights, 6).contrast(6).tidy(), expected.tidy())


def test_either_model_may_be_wrong():
    """The treatment has no effect. benchmarks/validation/effects.py has the limits' coverage."""
    found, naive = [], []
    for seed in range(40):
        rng = np.random.default_rng([seed, 1])
        x, z = rng.normal(size=(2, 300))
        a = (rng.random(300) < expit(0.8 * z)).astype(int)
        rates = np.column_stack([0.4 * np.exp(0.8 * z), np.full((300, 2), 0.15)])
        data = jaxcr.simulate.cause_specific(rates, censoring=0.2, seed=seed)
        data |= {"x": x, "z": z, "a": a, "months": np.ceil(6 * data["time"])}
        fits = [jaxcr.cox(f"Surv(months, event) ~ {name} + a", data) for name in "zx"]
        weights = [jaxcr.iptw(f"a ~ {name}", data) for name in "xz"]
        each = [jaxcr.doubly_robust(*pair, TIMES) for pair in zip(fits, weights, strict=True)]
        found.append([x.estimate[1, 1, 6] - x.estimate[0, 1, 6] for x in each])
        naive.append(jaxcr.doubly_robust(fits[1], weights[0], TIMES).estimate)
    for estimates in zip(*found, strict=True):
        assert abs(np.mean(estimates)) < 3 * np.std(estimates) / np.sqrt(len(found)) < 0.03
    assert np.mean([x[1, 1, 6] - x[0, 1, 6] for x in naive]) > 0.1


def test_the_treatment_and_the_censoring_columns_are_found(cohort):
    fit, weights = jaxcr.cox(TIED, cohort), jaxcr.iptw("a ~ x + z", cohort)
    flipped = jaxcr.doubly_robust(fit, jaxcr.iptw("a == 0 ~ x + z", cohort), TIMES).estimate
    close(
        flipped.to_numpy().reshape(2, -1)[::-1], jaxcr.doubly_robust(fit, weights, TIMES).estimate
    )
    with pytest.raises(ValueError, match="pass the table too"):
        jaxcr.doubly_robust(fit, weights, TIMES, censoring="copy + a")
    wider = cohort.assign(copy=cohort["z"])
    given = jaxcr.doubly_robust(fit, weights, TIMES, censoring="copy + a", data=wider)
    close(given.estimate, robust(cohort, censoring="z + a").estimate, 1e-12)


def test_models_that_do_not_belong_together_are_refused(cohort):
    fit, weights = jaxcr.cox(TIED, cohort), jaxcr.iptw("a ~ x + z", cohort)
    cases = {
        "same rows": (fit, jaxcr.iptw("a ~ x + z", cohort[::-1])),
        "same counts": (fit, jaxcr.iptw("a ~ x + z", cohort, counts="k")),
        "overlap population": (fit, jaxcr.iptw("a ~ x + z", cohort, estimand="overlap")),
        "fixed weights": (jaxcr.cox(TIED, cohort, weights="w"), weights),
        "one column of the outcome model": (fit, jaxcr.iptw("k == 1 ~ x + z", cohort)),
        "one value for each": (fit, jaxcr.iptw("x > 0 ~ z", cohort)),
        "hazard of every cause": (jaxcr.cox(TIED, cohort, cause=1), weights),
    }
    for message, pair in cases.items():
        with pytest.raises(ValueError, match=message):
            jaxcr.doubly_robust(*pair, TIMES)
    with pytest.raises(TypeError, match="iptw itself"):
        jaxcr.doubly_robust(fit, weights.values, TIMES)


def test_the_shortcut_for_many_rows_gives_the_same_risks(monkeypatch):
    rng = np.random.default_rng(0)
    x, z, a = rng.normal(size=5000), rng.normal(size=5000), rng.integers(0, 2, 5000)
    rates = 0.3 * np.exp(np.column_stack([0.3 * x, -0.3 * a]))
    data = jaxcr.simulate.cause_specific(rates, censoring=0.3) | {"x": x, "z": z, "a": a}
    quick = robust(data, UNTIED, 2)
    assert sum(hasattr(stage, "quick") for stage in lineage(quick.definition.stage)) == 4
    monkeypatch.setattr(row_curves, "_LITTLE_WORK", np.inf)
    close(quick.estimate, robust(data, UNTIED, 2).estimate, 1e-8)


def test_risks_looked_up_for_equal_rows_are_those_of_each_row(cohort, monkeypatch):
    def figures():
        found = robust(cohort.assign(x=cohort["x"].round()))
        stages = [type(x) for x in lineage(found.definition.stage)]
        return Rowwise in stages, found.tidy(), found.bootstrap(8).replicates

    looks_up, table, replicates = figures()
    monkeypatch.setattr("jaxcr.engine.rowwise._MOST_TABULATED", 0)
    still_looks_up, expected, expected_replicates = figures()
    assert looks_up and not still_looks_up
    same_tables(table, expected, 1e-10)
    close(replicates, expected_replicates, 1e-10)
