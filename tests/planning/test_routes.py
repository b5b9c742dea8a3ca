"""Whichever route runs, each data set has its ordinary result."""

import contextlib
import itertools
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxcr
from jaxcr.planning import replay

pytestmark = pytest.mark.filterwarnings("ignore:.* data sets (failed|warned)")
S = "Surv(time, event) ~ "
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "statistic", "df", "p_value"]


def cohort(rng, n):
    """With heavy ties, and a number of rows that varies."""
    x = rng.normal(size=(n + rng.integers(5), 1))
    data = jaxcr.simulate.fine_gray(x, [0.5], treatment_coef=[0.5], censoring=0.3, seed=rng)
    data["time"] = np.ceil(data["time"] * 10) / 10
    return data | {"site": rng.integers(3, size=len(x)), "w": rng.uniform(0.5, 2, len(x))}


def with_text(rng, n):
    data = pd.DataFrame(cohort(rng, n))
    site = pd.Categorical.from_codes(data["site"], ["north", "east", "west", "unused"])
    return data.assign(site=site, event=np.array(["lost", "relapse", "death"])[data["event"]])


def iptw(data, **options):
    return jaxcr.iptw("treatment ~ x1", data, **options)


def regressions(d):
    return {
        "Fine–Gray": jaxcr.fine_gray(S + "treatment + x1", d),
        "weighted": jaxcr.fine_gray(S + "C(site)", d, cause=1, weights=iptw(d)),
        "Cox": jaxcr.cox(S + "treatment + x1", data=d, cause=2, strata=None),
        "ATT": jaxcr.cox("Surv(time, event > 0) ~ C(site)", d, weights=iptw(d, estimand="att")),
        "Breslow": jaxcr.cox(S + "treatment + treatment:x1", d, ties="breslow", weights="w"),
    }


def rank_tests(d):
    weights = iptw(d, estimand="overlap")
    return {
        "Gray": jaxcr.gray_test(S + "site", d, rho=1),
        "any": jaxcr.logrank_test(S + "treatment", d, combine={"any": [1, 2]}),
        "weighted": jaxcr.logrank_test(S + "treatment", d, cause=1, weights=weights),
    }


def risks(d):
    curves = jaxcr.cuminc(S + "treatment", d, weights=iptw(d))
    return {
        "plain": jaxcr.cuminc(S + "treatment", d).at([0.3, 1]),
        "difference": curves.contrast([0.3, 1]),
        "ratio": curves.contrast(np.array([1, 0.3]), "ratio", reference=1),
    }


def by_site(d):
    return {"Cox": jaxcr.cox(S + "site", d, censored="lost")}


def gray(d):
    return jaxcr.gray_test(S + "treatment", d, cause=1)


def n_stacked(study):
    found = re.search(r"(\d+) ran stacked", " ".join(repr(study).split()))
    return int(found[1]) if found else 0


def check_against_ordinary(study, analysis, n, replicates):
    """Gives the data sets that raised or warned."""
    tidy, troubled = study.tidy(), set()
    for k in range(replicates):
        own = tidy[(tidy["n"] == n) & (tidy["replicate"] == k)]
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                results = analysis(study.data(k, n))
                tables = {m: getattr(x, "tidy", x.__repr__)() for m, x in results.items()}
            except ValueError:
                troubled.add(k)
                assert own.empty
                continue
        troubled |= {k} if caught else set()
        for method, table in tables.items():
            table = table if isinstance(table, pd.DataFrame) else results[method]
            labels = [x for x in table if x not in NUMBERS]
            expected = table.sort_values(labels)
            found = own[own["method"] == method].sort_values(labels)
            assert found[labels].to_numpy().tolist() == expected[labels].to_numpy().tolist()
            numbers = table.columns.difference(labels)
            np.testing.assert_allclose(found[numbers], expected[numbers], 1e-8, 1e-8)
    return troubled


@pytest.mark.parametrize(
    ("generate", "analysis"),
    [(cohort, regressions), (cohort, rank_tests), (cohort, risks), (with_text, by_site)],
)
def test_the_stacked_route_gives_the_ordinary_results(generate, analysis):
    study = jaxcr.monte_carlo(generate, analysis, 200, replicates=5)
    assert study.route == "stacked"
    assert n_stacked(study) == 5
    assert not check_against_ordinary(study, analysis, 200, 5)


@pytest.mark.parametrize("analysis", [regressions, rank_tests, risks])
def test_small_data_sets_in_doubt_are_left_to_the_loop(analysis):
    study = jaxcr.monte_carlo(cohort, analysis, 20, replicates=8)
    troubled = check_against_ordinary(study, analysis, 20, 8)
    assert 0 < n_stacked(study) < 8
    assert n_stacked(study) <= 8 - len(troubled)
    assert set(study.problems["replicate"]) <= troubled | set(
        study.tidy().query("failed").replicate
    )


def test_a_gap_an_empty_level_or_separation_gets_its_ordinary_result():
    def generate(rng, n):
        data, fault = cohort(rng, n), rng.integers(6)
        if fault == 0:
            data["time"][5] = np.nan
        elif fault == 1:
            data["site"] = data["site"].clip(1)
        elif fault == 2:
            data["event"][(data["site"] == 2) & (data["event"] == 1)] = 0
        return data

    def analysis(d):
        return {"Cox": jaxcr.cox(S + "C(site)", d, cause=1)}

    study = jaxcr.monte_carlo(generate, analysis, 100, replicates=20)
    assert check_against_ordinary(study, analysis, 100, 20)
    assert study.route == "stacked"
    reasons = " ".join(study.problems["reason"])
    assert all(x in reasons for x in ("missing values", "separation", "reference level"))


def forgiving(d):
    with contextlib.suppress(BaseException):
        d = {name: d[name][:50] for name in ("time", "event", "treatment")}
    return gray(d)


@pytest.mark.parametrize(
    ("analysis", "why"),
    [
        (lambda d: gray(pd.DataFrame(d).head(50)), "does more than"),
        (forgiving, "does more than"),
        (lambda d: gray(d if not isinstance(d, dict) else pd.DataFrame(d)[:50]), "does more than"),
        (lambda d: jaxcr.gray_test(S + "treatment", d, strata="site"), "gray_test strata="),
        (lambda d: jaxcr.cox(S + "I(x1 > x1.median())", d), "not a plain column"),
        (lambda d: jaxcr.cuminc(S + "treatment", d).contrast(1, "nnt"), "'nnt'"),
        (lambda d: (jaxcr.describe(S + "x1", d), gray(d))[1], "loop"),
    ],
)
def test_what_the_stack_does_not_know_runs_by_the_loop(analysis, why):
    study = jaxcr.monte_carlo(cohort, analysis, 100, replicates=5)
    assert study.route == "loop"
    assert why in " ".join(repr(study).split())
    check_against_ordinary_alone(study, analysis)


def check_against_ordinary_alone(study, analysis):
    result = analysis(study.data(4))
    expected = result.tidy() if isinstance(result, jaxcr.Estimates) else result
    numbers = expected.columns.intersection(NUMBERS)
    found = study.tidy().query("replicate == 4")
    np.testing.assert_allclose(found[numbers], expected[numbers], 1e-12)


def test_an_analysis_that_follows_its_data_set_is_not_frozen():
    chosen = {}

    def generate(rng, n):
        chosen["cause"] = 1 if rng.random() < 0.8 else 2
        return cohort(rng, n)

    def analysis(d):
        return jaxcr.gray_test(S + "treatment", d, **chosen)

    study = jaxcr.monte_carlo(generate, analysis, 100, replicates=12)
    causes = [analysis(study.data(k))["cause"].item() for k in range(12)]
    assert study.tidy()["cause"].tolist() == causes
    assert set(causes) == {1, 2}


def test_a_table_that_generate_reuses_is_copied():
    shared = {name: x[:100] for name, x in cohort(np.random.default_rng(0), 100).items()}

    def generate(rng, n):
        shared["treatment"][:] = rng.integers(2, size=n)
        return shared

    study = jaxcr.monte_carlo(generate, gray, 100, replicates=5)
    assert study.route == "stacked"
    check_against_ordinary_alone(study, gray)


def test_a_polars_table_in_single_precision_is_read_as_ever():
    def generate(rng, n):
        return pl.DataFrame(cohort(rng, n)).cast({"time": pl.Float32})

    def analysis(d):
        return {"risk": jaxcr.cuminc(S + "treatment", d).at([0.3, 0.6])}

    study = jaxcr.monte_carlo(generate, analysis, 200, replicates=5)
    assert n_stacked(study) == 5
    check_against_ordinary(study, analysis, 200, 5)


def test_a_late_disagreement_sends_the_whole_study_to_the_loop(monkeypatch):
    calls, right = itertools.count(), replay.gammaincc
    monkeypatch.setattr(replay, "gammaincc", lambda *x: right(*x) * (1 + 1e-4 * next(calls)))
    study = jaxcr.monte_carlo(cohort, gray, [100, 110], replicates=5)
    assert next(calls) == 2
    assert study.route == "loop"


def test_nearby_sizes_share_their_programs(monkeypatch):
    jaxcr.monte_carlo(cohort, gray, 100, replicates=5)
    monkeypatch.delattr("jaxcr.engine.programs.kernels._build")
    assert n_stacked(jaxcr.monte_carlo(cohort, gray, [60, 250], replicates=9)) == 18


def test_a_cluster_gives_the_same_study(all_cores):
    from distributed import Client

    def by_loop(d):
        warnings.warn("Once for each.", stacklevel=1)
        return gray(dict(d))

    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with Client(protocol="tcp://", dashboard_address="127.0.0.1:0", **options) as client:
        for analysis, route in ((gray, "stacked"), (by_loop, "loop")):
            here, there = (
                jaxcr.monte_carlo(cohort, analysis, [80, 100], replicates=9, client=x)
                for x in (None, client)
            )
            assert there.route == route
            pd.testing.assert_frame_equal(here.tidy(), there.tidy())
    assert there.problems["count"].tolist() == [9, 9]
