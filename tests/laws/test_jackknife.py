"""The jackknife, against R and against refits. tests/laws takes it through every analysis."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcr
from jaxcr.engine.resampling import jackknife
from tests.support import NEW, REFERENCE, close, repeated, same_tables

DATA = pd.read_csv(REFERENCE / "cohort.csv").assign(site=lambda d: d["pair"] % 8)
FORMULA, BY_ARM = "Surv(months, event) ~ x + a", "Surv(months, event) ~ a"
T = stats.t.ppf(0.975, 7)
pytestmark = pytest.mark.filterwarnings("error")


def deviations(statistic, data=DATA):
    """Scaled so that their sum of squares is the variance."""
    whole = np.asarray(statistic(data))
    return np.array([statistic(data[data["site"] != k]) - whole for k in range(8)]) * (7 / 8) ** 0.5


def errors(statistic, data=DATA):
    return np.linalg.norm(deviations(statistic, data), axis=0)


def text(result):
    return " ".join(str(result).split())


def cox(data=DATA, formula=FORMULA, **options):
    return jaxcr.cox(formula, data, cluster="site", **options)


def curves(data=DATA):
    return jaxcr.cuminc(BY_ARM, data, cluster="site")


def test_it_agrees_with_refits_in_r():
    late = "Surv(entry_months, months, event) ~ x + a"
    ours = {
        "cox": cox(cause=1),
        "weighted_cox": cox(formula=late, cause=1, weights="w", strata="centre"),
        "fine_gray": jaxcr.fine_gray(FORMULA, DATA, cause=1, cluster="site"),
        "cuminc": jaxcr.cuminc("Surv(months, event) ~ 1", DATA, cluster="site").at([6, 12]),
    }
    for name, expected in json.loads((REFERENCE / "jackknife.json").read_text()).items():
        close(ours[name].jackknife().tidy()[list(expected)], pd.DataFrame(expected))


def test_a_mean_gets_students_t_test_and_a_total_its_multiple(monkeypatch):
    monkeypatch.setattr(jackknife, "_CELLS_AT_ONCE", 1)  # several blocks
    x, every = DATA["x"].to_numpy(), repeated(DATA)["x"]
    result = jaxcr.estimate(lambda w: {"mean": w @ x / w.sum(), "sum": w @ x}, DATA, counts="k")
    limits = np.array(stats.ttest_1samp(every, 0).confidence_interval())
    close(result.jackknife().tidy()[["conf_low", "conf_high"]], [limits, limits * len(every)], 1e-8)


def test_a_fits_covariance_tests_and_tables_are_the_jackknifes():
    fit, moved = cox(), deviations(lambda d: cox(d).coef.to_numpy())
    result, variance = fit.jackknife(), moved.T @ moved
    close(result.vcov, variance)
    pd.testing.assert_series_equal(result.coef, fit.coef)
    tests, beta = result.test_terms().set_index(["cause", "term"])["p_value"], fit.coef[1]
    close(tests.drop("GLOBAL", level="term"), result.tidy()["p_value"], 1e-12)
    close(
        tests[1, "GLOBAL"],
        stats.f.sf(beta @ np.linalg.solve(variance[:2, :2], beta) * 6 / 14, 2, 6),
    )
    assert (result.compare_causes()["p_value"] > fit.compare_causes()["p_value"]).all()
    limits = "({conf_low:.2f}, {conf_high:.2f})".format(**result.tidy(exponentiate=True).iloc[0])
    assert limits in text(result) and limits in text(jaxcr.compare(result))
    same_tables(pickle.loads(pickle.dumps(result)).tidy(), result.jackknife().tidy(), 0)
    same_tables(result.bootstrap(8).tidy(), fit.bootstrap(8).tidy(), 0)
    close(jaxcr.derive(lambda b: 10 * b, result).tidy()["std_error"], 10 * result.se)
    with pytest.raises(AttributeError, match=r"fit.predict\(newdata, times\).jackknife"):
        result.predict(NEW, 6)


def test_errors_are_formed_on_the_scale_of_the_interval():
    ratio = curves().contrast(6, "ratio").jackknife().tidy()
    reach = T * errors(lambda d: np.log(curves(d).contrast(6, "ratio").estimate))
    close(ratio["conf_high"], ratio["estimate"] * np.exp(reach))
    nnt = curves().contrast(12, "nnt", cause=1).jackknife().tidy()
    difference = curves().contrast(12, cause=1).jackknife().tidy()
    close(nnt["std_error"], difference["std_error"] * nnt["estimate"] ** 2)
    assert np.isclose(nnt[["conf_low", "conf_high"]], 1 / difference["conf_low"][0]).any()


def test_benefit_over_harm_has_fiellers_limits_from_the_jackknifes_covariance():
    benefit, harm = (curves().contrast(12, cause=x) for x in (1, 2))
    moved = deviations(lambda d: curves(d).contrast(12).estimate.to_numpy()[:2])
    table = jaxcr.benefit_risk(benefit, harm).jackknife().tidy(0.5).set_index("measure")
    for limit in table.loc["ratio", ["conf_low", "conf_high"]]:
        gap = benefit.estimate.item() - limit * harm.estimate.item()
        close(abs(gap) / np.linalg.norm(moved @ [1, -limit]), stats.t.ppf(0.75, 7))
    same_tables(jaxcr.benefit_risk(benefit.jackknife(), harm).tidy(0.5).set_index("measure"), table)


def test_a_quantiles_limits_are_where_those_of_its_curve_cross():
    whole = jaxcr.cuminc("Surv(time, event) ~ 1", DATA, cluster="site")
    band, found = whole.jackknife().tidy(), whole.quantiles(0.2).jackknife().tidy()
    band = band[band["cause"] == 1]
    crossings = [band["time"][band[x] >= 0.2].iloc[0] for x in ("conf_high", "conf_low")]
    close(found.loc[0, ["conf_low", "conf_high"]], crossings, 0)


def test_a_risk_that_one_cluster_makes_is_taken_as_it_stands():
    data = DATA.assign(event=DATA["event"].mask((DATA["event"] == 3) & (DATA["site"] > 0), 2))
    whole = jaxcr.cuminc("Surv(months, event) ~ 1", data, cluster="site").at(24)
    rare = errors(lambda d: curves(d.assign(a=0)).at(24).estimate.iloc[2:].sum(), data)
    assert rare > 0
    close(whole.jackknife().tidy()["std_error"][2], rare, 1e-12)


def test_a_refit_that_fails_says_so_and_its_remedy_works():
    data = DATA.assign(a=(DATA["site"] == DATA["site"][3]).astype(int))
    for result, reason in [(cox(data, cause=1), "not converge"), (curves(data).at(6), "a group")]:
        with pytest.warns(UserWarning, match=f"1 of 8 jackknife .* positions [0-3]: .*{reason}"):
            failed = result.jackknife()
        assert failed.tidy().iloc[-1][["std_error", "conf_low"]].isna().all()
        assert "refits failed" in text(failed)
    assert failed.tidy()["std_error"][:3].notna().all()
    assert cox(data, "Surv(months, event) ~ x", cause=1).jackknife().se.notna().all()


def test_a_separated_term_keeps_its_profile_limits():
    data = DATA.assign(a=DATA["a"] * (DATA["event"] != 1))
    fit = cox(data, cause=1, penalty="firth")
    plain, wider = fit.tidy().iloc[1], fit.jackknife().tidy().iloc[1]
    assert wider["conf_low"] < plain["conf_low"] and plain["conf_high"] < wider["conf_high"]
    assert wider["estimate"] - wider["conf_low"] > 1.5 * (wider["conf_high"] - wider["estimate"])


def test_where_it_has_no_meaning_it_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"shrinks and selects.*\.bootstrap\(\)"):
        cox(cause=1, penalty=jaxcr.elastic_net(0.01)).jackknife()
    results = [cox(cause=1)] * 2
    assert ".jackknife()" in text(jaxcr.pool(results))
    with pytest.raises(ValueError, match=r"pool\(\[x.jackknife\(\) for x in results\]\)"):
        jaxcr.pool(results).jackknife()
    pooled = jaxcr.pool([x.jackknife() for x in results])
    close(pooled.tidy()["std_error"], results[0].jackknife().se, 1e-12)
    assert ".jackknife()" not in text(pooled)


@pytest.mark.parametrize("clusters", [29, 30])
def test_results_say_when_their_clusters_are_few(clusters):
    data = DATA.assign(site=DATA.index % clusters)
    fit = cox(data)
    results = [fit, fit.predict(NEW, 6), fit.contrast({"x": 1}, {"x": 0}), curves(data)]
    results += [curves(data).contrast(6, "nnt"), jaxcr.derive(lambda b: 10 * b, fit)]
    for result in [*results, fit.bootstrap(8), jaxcr.compare(fit)]:
        assert text(result).count("only 29 clusters") == (clusters == 29)
        assert (".jackknife()" in result._repr_html_()) == (clusters == 29)
    for result in results:
        shown = text(result.jackknife())
        assert f"t on {clusters - 1} degrees" in shown
        assert not any(x in shown for x in ("errors are too small", "robust", "influence"))
