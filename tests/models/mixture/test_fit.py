from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import integrate

import jaxcr
from jaxcr import core
from tests.support import EXPECTED, REFERENCE, close, errors_by_differences, repeated, same_tables

FORMULA, DISTS = "Surv(time, event) ~ x1 + x3", {1: "gengamma", 2: "weibull"}
NEW = pd.DataFrame({"x1": [0.5], "x3": [1.0]})


@pytest.fixture(scope="module")
def fit():
    return jaxcr.mixture(FORMULA, pd.read_csv(REFERENCE / "clustered.csv"), dists=DISTS)


def test_flexsurv(fit):
    expected = EXPECTED["clustered"]["mixture"]
    estimate, error = (
        np.array([x.get(key, 0) for x in expected["parameters"]]) for key in ("est", "se")
    )
    estimate[[1, 5, 9, 10]] = np.log(
        [estimate[1] / estimate[0], estimate[5], 1 / estimate[9], estimate[10]]
    )
    order = [4, 7, 8, 5, 6, 1, 2, 3, 10, 11, 12, 9]
    close(fit.loglik, expected["loglik"])
    close(fit.coef, estimate[order], 1e-4)
    close(fit.se / error[order], np.ones(12), 0.01)
    close([fit.aic, fit.bic], -2 * fit.loglik + 12 * np.array([2, np.log(400)]), 1e-9)


def test_hazards_satisfy_laus_equation_a1(fit):
    hazard, subhazard, incidence, survival = (
        fit.predict(NEW, [0.1, 1, 4], kind).estimate.to_numpy().reshape(-1, 3)
        for kind in ("hazard", "subhazard", "cif", "survival")
    )
    close(hazard, (1 + incidence[::-1] / survival) * subhazard, 1e-10)
    close(incidence.sum(0) + survival, np.ones(3), 1e-12)


def test_cumulative_hazards_integrate_the_hazards(fit):
    def hazard(t):
        return fit.predict(NEW, [t] * 3, "hazard").estimate.iloc[0]

    cumulative = fit.predict(NEW, [0, 1, 4], "cumulative_hazard").estimate.to_numpy().reshape(2, 3)
    close(cumulative[0, :2], [0, integrate.quad(lambda u: hazard(u**4) * 4 * u**3, 0, 1)[0]])
    close(np.exp(-cumulative.sum(0)), fit.predict(NEW, [0, 1, 4], "survival").estimate, 1e-9)


def test_quantiles_and_probabilities(fit):
    medians, shares = fit.quantiles(NEW, 0.5).estimate, fit.probabilities(NEW).estimate
    incidence = fit.predict(NEW, [*medians, 1e9]).estimate.to_numpy().reshape(2, 3)
    close(np.diag(incidence), shares / 2, 1e-10)
    close(incidence[:, 2], shares, 1e-10)


def test_hazard_ratios(fit, clustered):
    ratios = fit.hazard_ratio("x3", [0.1, 1, 4], at={"x1": 0.5})
    for kind, name in (("hazard", "cause_specific"), ("subhazard", "subdistribution")):
        exposed, unexposed = (
            fit.predict(NEW.assign(x3=x), [0.1, 1, 4], kind).estimate for x in (1, 0)
        )
        close(ratios.estimate[name], exposed / unexposed, 1e-10)
    by_time = fit.hazard_ratio("x1", clustered["time"][clustered["event"] > 0]).estimate
    close(
        fit.hazard_ratio("x1").estimate,
        np.exp(np.log(by_time).groupby(["kind", "cause"]).mean()),
        1e-10,
    )
    with pytest.raises(ValueError, match="not logarithms"):
        ratios.tidy(exponentiate=True)


@pytest.mark.filterwarnings("ignore:.*(replicates failed|did not converge|summaries disagree)")
def test_a_replicate_equals_its_refit(fit, clustered):
    boot, ratios = fit.bootstrap(5, seed=4), fit.hazard_ratio("x3").bootstrap(5, seed=4)
    assert boot.failed <= 1  # in some resamples Q runs off to infinity
    for b in range(5):
        refit = jaxcr.mixture(FORMULA, clustered.iloc[boot.indices(b)], dists=DISTS)
        assert refit.converged == boot.replicates.loc[b].notna().all()
        if not refit.converged:
            continue
        close(boot.replicates.loc[b], refit.coef, 1e-5)
        close(ratios.replicates.loc[b], refit.hazard_ratio("x3", method="mean").estimate, 1e-5)


def test_units_of_time_move_only_the_locations_intercept(fit, clustered):
    rng = np.random.default_rng(1)
    clustered["time"] = rng.lognormal(5, 1, 400)
    clustered["event"] = rng.choice(3, 400, p=[0.01, 0.9, 0.09])
    days, seconds = (
        jaxcr.mixture(FORMULA, clustered.assign(time=clustered["time"] * k), dists=DISTS)
        for k in (1, 86400)
    )
    moved = [
        term == "Intercept" and parameter == "location" for _, parameter, term in days.coef.index
    ]
    close(seconds.coef - days.coef, np.log(86400) * np.array(moved))
    assert abs(days.coef[1, "shape", "Intercept"]) < 0.3


def test_robust_errors_equal_finite_differences(clustered):
    clustered["block"], weights = clustered.index % 15, 1 + clustered.index % 4 / 2

    def weighted(weights):
        return jaxcr.mixture(FORMULA, clustered, dists=DISTS, weights=weights, cluster="block")

    expected = errors_by_differences(lambda w: weighted(w).coef, weights, clustered["block"], 1e-4)
    close(weighted(weights).se, expected, 1e-5)


def test_counts_equal_repeated_rows(clustered):
    clustered["k"] = 1 + clustered.index % 2
    counted = jaxcr.mixture(FORMULA, clustered, dists=DISTS, counts="k")
    long = jaxcr.mixture(FORMULA, repeated(clustered), dists=DISTS)
    same_tables(counted.tidy(), long.tidy(), 1e-6)
    close(counted.bic, long.bic)


def test_entry_and_covariates_on_every_parameter(cohort, x64):
    dists = {1: "gengamma", 2: "loglogistic", 3: "exponential"}
    fit = jaxcr.mixture(
        "Surv(entry, time, event) ~ x",
        cohort,
        dists=dists,
        probability="a",
        scale={2: "a"},
        shape="a",
        weights="w",
    )
    assert fit.converged

    def predictor(parameter):
        table = (
            fit.tidy()
            .query("parameter == @parameter")
            .pivot(index="term", columns="cause", values="estimate")
        )
        table = table.reindex(columns=[1, 2, 3]).fillna(0)
        return (cohort.assign(Intercept=1)[table.index] @ table).to_numpy()

    logits, mu, log_scale, q = map(predictor, ("probability", "location", "log_scale", "shape"))
    time, event, entry, weights = (cohort[x].to_numpy() for x in ("time", "event", "entry", "w"))
    expected = jax.jit(partial(core.mixture_loglik, dists=list(dists.values())))(
        logits,
        mu,
        np.exp(log_scale),
        q,
        time,
        event,
        entry=entry,
        weights=weights,
    )
    close(fit.loglik, expected, 1e-8)


def test_a_users_distribution_and_optimizer(clustered, tmp_path):
    def logsf(t, mu, sigma, q):
        return -t * jnp.exp(-mu)

    def logpdf(t, mu, sigma, q):
        return logsf(t, mu, sigma, q) - mu

    own = jaxcr.mixture(FORMULA, clustered, dists=(logpdf, logsf), optimizer=optax.adam(0.05))
    same_tables(own.tidy(), jaxcr.mixture(FORMULA, clustered, dists="exponential").tidy(), 1e-6)
    with pytest.raises(ValueError, match="A distribution of your own cannot be saved"):
        own.save(tmp_path / "model.json")


def test_a_saved_mixture_predicts_as_its_fit(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    model = jaxcr.load(tmp_path / "model.json")
    close(model.predict(NEW, 0.5)["estimate"], fit.predict(NEW, 0.5).estimate, 1e-10)
    pd.testing.assert_frame_equal(model.vcov, fit.vcov, check_exact=True)


def test_too_few_events_give_a_flagged_fit():
    data = {"time": [0.1, 0.2, 0.15, 0.3, *np.linspace(5, 9, 36)], "event": [1, 1, 2, 2, *[0] * 36]}
    with pytest.warns(UserWarning, match="no covariance: the information matrix is singular"):
        fit = jaxcr.mixture("Surv(time, event) ~ 1", data, prior=None)
    assert not fit.converged
    assert fit.se.isna().all()


def test_starts_that_disagree_are_reported():
    # Either cause can explain the late censorings by being the one with the long tail.
    early = np.exp(np.linspace(-1, 1, 20))
    data = {"time": [*early, *early[2:], *[30.0] * 12], "event": [1] * 20 + [2] * 18 + [0] * 12}
    with pytest.warns(UserWarning, match="starts disagree: they reached maxima"):
        fit = jaxcr.mixture("Surv(time, event) ~ 1", data, dists="weibull")
    assert fit.converged
    assert fit.coef[2, "log_scale", "Intercept"] > fit.coef[1, "log_scale", "Intercept"] + 0.5


def test_time_zero(fit, clustered):
    zero = clustered.head(1).assign(time=0.0).set_axis([999])
    with pytest.raises(ValueError, match=r"index 999\). Move those times"):
        jaxcr.mixture(FORMULA, pd.concat([clustered, zero]), dists=DISTS)
    close(
        jaxcr.mixture(FORMULA, pd.concat([clustered, zero.assign(event=0)]), dists=DISTS).coef,
        fit.coef,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dists": "normal"}, "Unknown distribution"),
        ({"dists": {3: "weibull"}}, "no cause"),
        ({"dists": "weibull", "shape": "x1"}, "no free shape"),
        ({"scale": "x9"}, "no column 'x9'"),
    ],
)
def test_bad_choices(clustered, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcr.mixture(FORMULA, clustered, **options)


def test_compare_keeps_a_ratio_at_the_means_apart_from_a_main_effect(cohort):
    formula = "Surv(time, event) ~ a + a:x"
    fits = jaxcr.cox(formula, cohort), jaxcr.mixture(formula, cohort, dists="weibull")
    assert jaxcr.compare(*fits)["term"].unique().tolist() == ["a", "a:x", "a, at the means"]


def test_a_summary_that_extrapolates_says_so(cohort):
    cohort["time"] /= np.where(cohort["event"] == 1, 10, 1)
    fit = jaxcr.mixture("Surv(time, event) ~ a + a:x", cohort, dists="weibull")
    with pytest.warns(UserWarning, match="cause 1 rests on extrapolation"):
        fit.hazard_ratio("a", method="mean")


def test_a_contrast_that_the_model_cannot_see_is_refused(cohort):
    fit = jaxcr.mixture("Surv(time, event) ~ a + I(x > -1)", cohort, dists="weibull")
    with pytest.raises(ValueError, match="does not tell apart"):
        fit.hazard_ratio("x", 1)


def test_a_level_with_a_colon_keeps_its_chosen_reference(cohort):
    cohort["k"] = cohort["centre"].rank(method="dense").clip(upper=3).map("1:{:.0f}".format)
    stem = "C(k, contr.treatment(base='1:3'))"
    fit = jaxcr.mixture(f"Surv(time, event) ~ {stem}", cohort, dists="weibull")
    hazards = fit.predict({"k": ["1:2", "1:3"]}, 1, "hazard").estimate
    close(fit.hazard_ratio(f"{stem}[T.1:2]", 1).estimate["cause_specific"], hazards[0] / hazards[1])


def test_a_distribution_that_starts_late_keeps_its_scale():
    def logpdf(t, mu, sigma):
        return jnp.where(t > 5, norm.logpdf(jnp.log(t - 5), mu, sigma) - jnp.log(t - 5), -jnp.inf)

    def logsf(t, mu, sigma):
        return norm.logsf(jnp.log(t - 5), mu, sigma)

    logs = np.random.default_rng(0).normal(1, 0.4, 200)
    data = {"t": 5 + np.exp(logs), "e": np.ones(200)}
    fit = jaxcr.mixture("Surv(t, e) ~ 1", data, dists=(logpdf, logsf))
    close(fit.coef, [logs.mean(), np.log(logs.std())])
