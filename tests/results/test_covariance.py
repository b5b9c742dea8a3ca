"""`vcov` and `influence`, against R, differences in the weights, and refits."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import NEW, REFERENCE, close, repeated

DATA = pd.read_csv(REFERENCE / "cohort.csv").assign(site=lambda d: d["pair"] % 8)
FROM_R = json.loads((REFERENCE / "influence.json").read_text())
FORMULA, BY_ARM = "Surv(months, event) ~ x + a", "Surv(months, event) ~ a"


def benefit_risk(data, **shared):
    curves = jaxcr.cuminc(BY_ARM, data, **shared)
    return jaxcr.benefit_risk(*(curves.contrast(12, cause=x) for x in (1, 2)))


RESULTS = {
    "risks": lambda d, **x: jaxcr.cuminc(BY_ARM, d, **x).at([6, 12]),
    "nnt": lambda d, **x: jaxcr.cuminc(BY_ARM, d, **x).contrast([6, 12], "nnt"),
    "benefit_risk": benefit_risk,
    "risk_regression": lambda d, **x: jaxcr.risk_regression(FORMULA, d, 6, cause=1, **x),
    "predict": lambda d, **x: jaxcr.cox(FORMULA, d, **x).predict(NEW, 12),
}


def test_influence_values_match_r():
    fit = jaxcr.cox(FORMULA, DATA, cause=1, weights="w", cluster="site")
    close(fit.influence, FROM_R["by_site"], 1e-8)
    assert fit.influence.index.equals(pd.Index(range(8))) and fit.influence.index.name == "site"
    risks = jaxcr.cuminc("Surv(months, event) ~ 1", DATA).at([6, 12])
    close(risks.influence[:12], FROM_R["of_risks"], 1e-10)
    close(risks.vcov, FROM_R["risks_vcov"], 1e-12)
    assert risks.vcov.index.equals(risks.estimate.index)


@pytest.mark.parametrize("name", RESULTS)
def test_influence_is_the_slope_in_a_clusters_weight(name):
    def result(weights):
        return RESULTS[name](DATA, weights=weights, cluster="site")

    found, step = result(DATA["w"]), 1e-4 * (DATA["site"] == 3)
    up, down = (result(DATA["w"] * (1 + x)).estimate for x in (step, -step))
    np.testing.assert_allclose(found.influence.loc[3], (up - down) / 2e-4, 1e-4, 1e-7)
    np.testing.assert_allclose(found.vcov, found.influence.T @ found.influence, 1e-7, 1e-14)
    np.testing.assert_allclose(np.diag(found.vcov), found.tidy()["std_error"] ** 2, 1e-9)


def test_counts_equal_repeated_rows():
    counted, written = RESULTS["risks"](DATA, counts="k"), RESULTS["risks"](repeated(DATA))
    close(counted.vcov, written.vcov, 1e-12)
    copies = counted.influence.index.repeat(DATA["k"][counted.influence.index])
    close(counted.influence.loc[copies], written.influence, 1e-12)


def test_units_keep_their_labels_where_rows_are_dropped():
    data = DATA.assign(x=DATA["x"].mask(DATA.index % 50 == 1)).rename("p{}".format)[::-1]
    with pytest.warns(UserWarning, match="missing"):
        fit = jaxcr.cox(FORMULA, data, cause=1, missing="drop")
    pd.testing.assert_frame_equal(
        fit.influence, fit.residuals("dfbeta"), check_names=False, atol=1e-10
    )
    assert fit.influence.index.equals(data.dropna(subset="x").index)
    by_two = jaxcr.cox(FORMULA, data.fillna({"x": 0}), cause=1, cluster=["a", "site"])
    summed = by_two.residuals("dfbeta").groupby([data["a"], data["site"]]).sum()
    close(by_two.influence.loc[summed.index], summed, 1e-10)


def test_contrasts_have_their_fits_own_covariance():
    fit = jaxcr.cox(FORMULA, DATA, cause=1)
    rows = pd.DataFrame({"x": [1.0, 2.0, 0.0], "a": [0, 1, 0]})
    close(fit.contrast(rows, {"x": 0, "a": 0}).vcov, rows.values @ fit.vcov @ rows.values.T, 1e-12)


def test_what_has_no_error_has_no_covariance():
    risks = jaxcr.cuminc(BY_ARM, DATA).at([0, 6, 1e3])
    errors = risks.tidy()["std_error"].to_numpy()
    assert np.isnan(errors).any() and (errors == 0).any()
    close(risks.vcov.isna(), np.isnan(np.outer(errors, errors)))
    close(risks.influence.isna().all(), np.isnan(errors))


def test_a_jackknife_and_a_bootstrap_have_their_own_covariance():
    def differences(data):
        return jaxcr.cuminc(BY_ARM, data, cluster="site").contrast([6, 12])

    whole = differences(DATA)
    moves = np.array([differences(DATA[DATA["site"] != k]).estimate for k in range(8)])
    moves -= whole.estimate.to_numpy()
    close(whole.jackknife().vcov, 7 / 8 * moves.T @ moves, 1e-12)
    close(whole.jackknife().influence, whole.influence, 1e-12)
    drawn = whole.bootstrap(20)
    close(drawn.vcov, np.cov(drawn.replicates.T), 1e-12)


def test_a_pooled_covariance_follows_rubins_rules():
    tables = [DATA.assign(a=DATA["a"].mask(DATA.index % 9 == k, 1)) for k in range(3)]
    fits = [jaxcr.cox(FORMULA, x) for x in tables]
    pooled = jaxcr.pool(fits)
    total = np.mean([x.vcov for x in fits], 0) + 4 / 3 * np.cov(
        [x.coef for x in fits], rowvar=False
    )
    close(pooled.vcov, total, 1e-12)
    with pytest.raises(ValueError, match="each imputation"):
        _ = pooled.influence

    ratios = [jaxcr.cuminc(BY_ARM, x).contrast([6, 12], "ratio") for x in tables]
    within = np.mean([x.vcov / np.outer(x.estimate, x.estimate) for x in ratios], 0)
    logs = within + 4 / 3 * np.cov(np.log([x.estimate for x in ratios]), rowvar=False)
    pooled = jaxcr.pool(ratios)
    close(pooled.vcov, logs * np.outer(pooled.estimate, pooled.estimate), 1e-10)


def test_an_elastic_net_has_neither():
    fit = jaxcr.cox(FORMULA, DATA, penalty=jaxcr.elastic_net(strength=0.01))
    for name in ("vcov", "influence"):
        with pytest.raises(ValueError, match="bootstrap"):
            getattr(fit.predict(NEW, 12), name)
    assert fit.predict(NEW, 12).bootstrap(4).vcov.notna().all(axis=None)
