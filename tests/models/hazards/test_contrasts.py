"""Joint tests, likelihood ratios, contrasts, linear predictors and dfbeta."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxcr
from jaxcr import likelihood_ratio
from tests.support import REFERENCE, ROWS, close, repeated, same_tables

R = json.loads((REFERENCE / "regression.json").read_text())
NEW = pd.DataFrame(R["new"])
SPLINED = "ns(x, 3) + C(centre)"


def cox(right, data, **options):
    return jaxcr.cox(f"Surv(months, event) ~ {right}", data, **{"cause": 1} | options)


@pytest.mark.parametrize(
    ("case", "right", "options"),
    [
        ("plain", "x + a", {}),
        ("strata", "x + a", {"strata": "centre"}),
        ("weights", "x + a", {"weights": "w"}),
        ("offset", "x + a + offset(0.3 * centre)", {}),
    ],
)
def test_predictors_dfbeta_and_the_global_test_match_r(cohort, case, right, options):
    fit, expected = cox(right, cohort, **options), R["fits"][case]
    close(fit.linear_predictor().iloc[ROWS], expected["predictor"])
    close(fit.linear_predictor(NEW), expected["new_predictor"])
    close(fit.residuals("dfbeta").iloc[ROWS], expected["dfbeta"], 1e-8)
    close(fit.test_terms()["statistic"].iloc[-1], expected["global"])


def test_dfbeta_gives_the_sandwich_of_fine_gray_and_repeats_with_counts(cohort):
    fit = jaxcr.fine_gray("Surv(months, event) ~ x + a", cohort, cause=1)
    changes = fit.residuals("dfbeta")
    close(changes.T @ changes, fit.vcov, 1e-10)
    counted = cox("x + a", cohort, counts="k").residuals("dfbeta")
    written_out = cox("x + a", repeated(cohort)).residuals("dfbeta")
    close(counted.loc[counted.index.repeat(cohort["k"][counted.index])], written_out, 1e-9)


def test_a_spline_and_a_factor_match_r(cohort):
    fit, expected = cox(SPLINED, cohort), R["splined"]
    tests = fit.test_terms()
    assert tests["term"].tolist() == ["ns(x, 3)", "C(centre)", "GLOBAL"]
    close(tests["statistic"], [*expected["wald"], expected["global"]])
    close(fit.aic, expected["aic"])
    close(likelihood_ratio(cox("x", cohort), fit).iloc[0, 1:], expected["ratio"])
    effect = fit.contrast(NEW, {"x": 0, "centre": NEW["centre"][0]})
    close(effect.estimate, expected["contrast"])
    close(effect.tidy()["std_error"], expected["contrast_error"])
    same_tables(pickle.loads(pickle.dumps(effect)).tidy(), effect.tidy())
    assert f"Reference level: centre = {cohort['centre'].min()}." in repr(fit)
    assert f"χ² = {expected['global']:.2f} on {len(fit.coef)} df" in repr(fit)


def test_a_contrast_runs_by_row_and_cause_and_is_bootstrapped_with_the_fit(cohort):
    fit = cox("x + a", cohort, cause=None)
    effect = fit.contrast({"x": [1.0, 3.0]}, {"x": 1.0})
    slopes = fit.tidy().query("term == 'x'")
    close(effect.estimate, [0, 0, 0, *2 * slopes["estimate"]])
    close(effect.tidy()["p_value"][3:], slopes["p_value"])
    drawn = fit.bootstrap(8).replicates.xs("x", axis=1, level="term")
    close(effect.bootstrap(8).replicates[1], 2 * drawn)


def test_a_column_left_out_is_the_same_on_both_sides(cohort):
    fit = cox("x + x:a", cohort)
    slope, extra = fit.coef
    close(fit.contrast({"x": [2, 2], "a": [0, 1]}, {"x": 1}).estimate, [slope, slope + extra])
    close(fit.contrast({"x": 2}, {"x": 1, "a": 1}).estimate, slope + extra)
    with pytest.raises(ValueError, match="depends on 'a'"):
        fit.contrast({"x": 2}, {"x": 1})
    with pytest.raises(ValueError, match="no column in the model called 'A'"):
        fit.contrast({"x": 2, "A": 1}, {"x": 1, "a": 0})
    with pytest.raises(ValueError, match="one row"):
        fit.contrast({"x": 2}, {"x": [0, 1]})
    with pytest.raises(ValueError, match="own baseline"):
        cox("x + a", cohort, strata="centre").contrast(NEW, NEW.iloc[0])


def test_effects_that_vary_with_time(cohort):
    constant, fit = cox("x + a", cohort), cox("x + a", cohort, time_varying={"a": [6]})
    assert fit.test_terms()["df"].tolist() == [1, 2, 3]
    close(fit.contrast({"a": 1}, {"a": 0}, times=[6, 7]).estimate, fit.coef[1:])
    close(fit.contrast({"x": 1}, {"x": 0}).estimate, fit.coef["x"])
    close(likelihood_ratio(constant, fit).iloc[0, 1:3], [2 * (fit.loglik - constant.loglik), 1])
    smooth = cox("x + a", cohort, time_varying={"a": np.log})
    expected = smooth.coef["a"] + smooth.coef["a:log(t)"] * np.log([0.7, 7.3])
    close(smooth.contrast({"a": 1}, {"a": 0}, times=[0.7, 7.3]).estimate, expected)
    assert likelihood_ratio(constant, smooth)["df"].item() == 1
    with pytest.raises(ValueError, match="Pass times="):
        fit.contrast({"a": 1}, {"a": 0})
    with pytest.raises(ValueError, match="changes with time"):
        fit.linear_predictor()
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio(fit, cox("x + a", cohort, time_varying={"a": [3]}))


def test_each_cause_gets_a_likelihood_ratio_and_all_get_their_sum(cohort):
    small, large = (cox(right, cohort, cause=None) for right in ("x", "x + a"))
    table = likelihood_ratio(small, large)
    assert table["cause"].tolist() == [1, 2, 3, "all"]
    close(table["statistic"][0], 2 * (cox("x + a", cohort).loglik - cox("x", cohort).loglik))
    close(table.iloc[3, 1:3], table.iloc[:3, 1:3].sum())


def test_fits_that_do_not_compare_are_refused(cohort):
    small = cox("x", cohort)
    for large, reason in [
        (cox("a + w", cohort), "not nested: the larger lacks 'x'"),
        (cox("x + a", cohort.assign(x=cohort["x"] ** 3)), "not nested"),
        (cox("x + a", cohort[1:]), "different rows"),
        (cox("x + a", cohort.assign(months=cohort["months"] + 1)), "their outcome"),
        (cox("x + a", cohort, cause=2), "different causes"),
        (cox("x + a", cohort, strata="centre"), "different strata"),
        (cox("x + a", cohort, ties="breslow"), "ties"),
        (cox("x + a", cohort, weights="w"), "robust"),
        (jaxcr.fine_gray("Surv(months, event) ~ x + a", cohort, cause=1), "robust"),
        (cox("I(2 * x)", cohort), "same model"),
    ]:
        with pytest.raises(ValueError, match=reason):
            likelihood_ratio(small, large)
    with pytest.raises(ValueError, match="smaller one first"):
        likelihood_ratio(cox("x + a", cohort), small)
    with pytest.raises(ValueError, match="robust"):
        _ = cox("x + a", cohort, cluster="pair").aic
    with pytest.raises(TypeError, match="two results of cox"):
        likelihood_ratio(small, None)


def test_mixtures_are_tested_by_term_and_against_each_other(cohort):
    def fit(dists, **options):
        return jaxcr.mixture("Surv(time, event) ~ x + a", cohort, dists=dists, **options)

    small, large = fit("exponential"), fit("weibull")
    close(likelihood_ratio(small, large).iloc[0, 1:3], [2 * (large.loglik - small.loglik), 3])
    with pytest.raises(ValueError, match="no special case"):
        likelihood_ratio(large, fit("lognormal"))
    with pytest.raises(ValueError, match="prior"):
        likelihood_ratio(small, fit("weibull", prior="weak"))
    own = [(2, "probability", "x"), (2, "location", "x")]
    expected = large.coef[own] @ np.linalg.solve(large.vcov.loc[own, own], large.coef[own])
    tests = large.test_terms().set_index(["cause", "term"])
    close(tests.loc[(2, "x"), ["statistic", "df"]], [expected, 2])
    assert "Global Wald test for 2" in repr(large)


def test_a_fit_without_covariates_is_the_null_model(cohort):
    null = cox("1", cohort)
    close(likelihood_ratio(null, cox(SPLINED, cohort)).iloc[0, 1:], R["splined"]["from_null"])
    assert null.aic == -2 * null.loglik
    assert null.test_terms().empty
    assert "Surv(months, event) ~ 1" in repr(null)
    assert not null.linear_predictor(NEW).any()
    assert all(null.residuals(x).empty for x in ("score", "dfbeta", "schoenfeld"))
    close(null.plot_residuals(cohort["x"], Figure().subplots()).lines[0].get_ydata().sum(), 0)
    for refused in (null.plot, null.check_proportional, lambda: jaxcr.compare(null)):
        with pytest.raises(ValueError, match="no covariates"):
            refused()


def test_an_offset_is_a_fixed_coefficient(cohort):
    fixed, free = cox("a + offset(0.3 * x)", cohort), cox("x + a", cohort)
    close(likelihood_ratio(fixed, free).iloc[0, 1:3], [2 * (free.loglik - fixed.loglik), 1])
    close(fixed.contrast({"x": 2, "a": 1}, {"x": 0, "a": 0}).estimate, 0.6 + fixed.coef["a"])
    with pytest.raises(ValueError, match="lacks 'offset'"):
        likelihood_ratio(fixed, cox("a + w", cohort))


def test_each_cause_keeps_its_own_terms(cohort):
    sides = {1: "x + C(a)", 2: "x", 3: "1"}
    fit = cox(sides[1], cohort, cause=None, by_cause=sides)
    apart = [cox(sides[cause], cohort, cause=cause) for cause in (1, 2)]
    for table in (
        lambda x: x.test_terms(),
        lambda x: x.check_proportional(),
        lambda x: x.contrast({"x": 1, "a": 1}, {"x": 0, "a": 0}).tidy().query("cause < 3"),
        lambda x: jaxcr.compare(x, layout="paper"),
    ):
        expected = pd.concat(map(table, apart), ignore_index=True)
        same_tables(pd.DataFrame(table(fit)), expected)
    close(fit.residuals("dfbeta").loc[2, "x"], apart[1].residuals("dfbeta"))
    close(fit.linear_predictor()[2], apart[1].linear_predictor())
    assert likelihood_ratio(fit, cox("x + a", cohort, cause=None))["df"].tolist() == [0, 1, 2, 3]
    assert len(fit.plot(Figure().subplots()).get_legend().get_texts()) == 2
    assert len(fit.check_proportional().plot(Figure().subplots(), term="x").figure.axes) == 2

    with pytest.raises(ValueError, match="No term is in the model of every cause"):
        fit.compare_causes()
    shared = cox("a + x", cohort, cause=None, by_cause={2: "x"})
    slopes, errors = (x.xs("x", level="term") for x in (shared.coef, shared.se))
    distance = (slopes - np.average(slopes, weights=errors**-2)) / errors
    close(shared.compare_causes().iloc[:, 1:3], [distance @ distance, 2])
