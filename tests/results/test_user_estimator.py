"""A user's own estimator."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcr
from jaxcr import core
from tests.support import close, repeated, same_tables

PLAIN = "Surv(months, event) ~ x + a"


def own_cox(data, **options):
    sets, design = core.risk_sets(data["months"], data["event"]), data[["x", "a"]].to_numpy()

    def coefficients(w):
        return core.minimize(
            lambda b: -core.cox_loglik(design @ b, sets, counts=w), jnp.zeros(2)
        ).params

    return jaxcr.estimate(coefficients, data, labels=["x", "a"], **options)


def test_cox_written_by_a_user_equals_the_built_in_one(cohort):
    own, fit = own_cox(cohort, cluster="pair"), jaxcr.cox(PLAIN, cohort, cause=1, cluster="pair")
    columns = ["term", "estimate", "std_error", "conf_low", "conf_high"]
    same_tables(own.tidy()[columns], fit.tidy()[columns], 1e-8)
    boot, expected = own.bootstrap(50, seed=2), fit.bootstrap(50, seed=2)
    close(boot.replicates, expected.replicates, 1e-5)
    close(boot.tidy(method="bca")["conf_low"], expected.tidy(method="bca")["conf_low"], 1e-5)
    close(jaxcr.derive(jnp.subtract, own, fit).tidy()[["estimate", "std_error"]], np.zeros(4), 1e-8)
    copy = pickle.loads(pickle.dumps(own_cox(cohort, cluster="pair")))
    same_tables(copy.tidy(), own.tidy(), 1e-10)
    close(copy.bootstrap(50, seed=2).replicates, boot.replicates, 1e-10)


def test_its_replicates_fail_when_the_built_in_ones_do(cohort):
    rare = cohort.query("event < 2 and months > 3").groupby("event").head(1).index
    cohort["a"] = 1 * cohort.index.isin(rare)
    with pytest.warns(UserWarning, match="your function gave NaN"):
        own = own_cox(cohort).bootstrap(30)
    with pytest.warns(UserWarning, match="Cox model of cause 1 did not converge"):
        close(own.replicates, jaxcr.cox(PLAIN, cohort, cause=1).bootstrap(30).replicates, 1e-5)


@pytest.mark.parametrize("cluster", [None, "centre"])
def test_a_total_has_the_error_of_a_sample_of_fixed_size(cohort, cluster):
    values = 5 + cohort["x"]
    total = jaxcr.estimate(lambda w: w @ values.to_numpy(), cohort, cluster=cluster)
    by_unit = values if cluster is None else values.groupby(cohort[cluster]).sum()
    close(total.tidy()["std_error"], by_unit.std(ddof=0) * np.sqrt(len(by_unit)))


def test_counts_zero_weights_and_estimated_weights(cohort):
    def means(data, **options):
        x, arms = data["x"].to_numpy(), np.eye(2)[data["a"]]
        return jaxcr.estimate(
            lambda w: {"mean": (w * x) @ arms / (w @ arms), "sum": w @ x}, data, **options
        )

    cohort["k"] = cohort.index % 3
    counted, long = means(cohort, counts="k"), means(repeated(cohort))
    same_tables(counted.tidy(), long.tidy())
    close(counted.bootstrap(5).replicates, long.bootstrap(5).replicates)

    weights = jaxcr.iptw("a ~ x + z", cohort)
    cohort["x"], cohort["dead"] = 1.0 * (cohort["months"] <= 6), 1
    with pytest.raises(ValueError, match="labels has 1 rows"):
        means(cohort, labels=["one"])
    risks = jaxcr.cuminc("Surv(months, dead) ~ a", cohort, weights=weights).at(6).tidy()
    own = means(cohort, weights=weights).tidy().head(2)
    close(own[["estimate", "std_error"]], risks[["estimate", "std_error"]])


def test_labels_with_times_give_bands(cohort):
    before = cohort["months"].to_numpy()[:, None] <= [3, 6]
    shares = jaxcr.estimate(lambda w: w @ before / w.sum(), cohort, labels={"time": [3, 6]})
    boot = shares.bootstrap(200)
    assert (boot.bands()["conf_high"] > boot.tidy(method="normal")["conf_high"]).all()


def test_functions_that_cannot_be_traced_or_differentiated(cohort):
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        jaxcr.estimate(lambda w: np.average(cohort["x"], weights=w), cohort)
    with pytest.warns(UserWarning, match="not finite"):
        jaxcr.estimate(lambda w: w.sum() * jnp.nan, cohort)
    halved = jaxcr.estimate(
        lambda w: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, w.sum()), cohort
    )
    close(halved.bootstrap(2).replicates, [300 / 512] * 2)
    with pytest.raises(ValueError, match=r"Use \.bootstrap"):
        halved.tidy()


def test_a_search_that_stops_short_of_a_minimum_has_only_the_bootstraps_errors(cohort, x64):
    x = 5 + cohort["x"].to_numpy()

    def mean_after(steps):
        def statistic(w):
            def loss(m):
                return w @ (m - x) ** 2 / w.sum()

            return core.minimize(loss, 0.0, optimizer=optax.sgd(0.25), max_steps=steps).params

        return statistic

    # Each step halves the distance, so one gives half the mean, which has half its error.
    error, short = x.std() / np.sqrt(300), jaxcr.estimate(mean_after(1), cohort)
    with pytest.warns(UserWarning, match=r"short of a minimum.*\.bootstrap\(\)"):
        close(short.tidy()[["estimate", "std_error"]], [[x.mean() / 2, np.nan]])
    close(short.bootstrap(400).tidy()["std_error"] / error, 0.5, 0.06)
    assert np.isnan(jax.jit(lambda: core.influence(mean_after(1), 300))()).all()
    close(jaxcr.estimate(mean_after(15), cohort).tidy()["std_error"], error)


def test_any_pytree_is_labelled_by_its_paths(cohort):
    def terms(build):
        found = jaxcr.estimate(lambda w: build(w.mean(), w.mean() * jnp.array([2.0, 3])), cohort)
        return found.estimate.round(9).to_dict()

    nested = terms(lambda one, two: {"z": {"b": two, "a": one}, "y": [one, {"c": two}], "x": None})
    assert list(nested) == ["z.b[0]", "z.b[1]", "z.a", "y[0]", "y[1].c[0]", "y[1].c[1]"]
    assert list(nested.values()) == [2, 3, 1, 1, 2, 3]
    assert terms(lambda one, two: (one, two)) == {"[0]": 1, "[1][0]": 2, "[1][1]": 3}
    assert terms(lambda one, two: (two, two)) == {0: 2, 1: 3, 2: 2, 3: 3}
    with pytest.raises(TypeError, match="returns a str at 'name'"):
        terms(lambda one, two: {"mean": one, "name": "mine"})


def test_a_function_that_calls_an_analysis_is_pointed_to_derive(cohort):
    with pytest.raises(TypeError, match=r"calls one of jaxcr's analyses.*jaxcr\.derive"):
        jaxcr.estimate(lambda w: jaxcr.cox(PLAIN, cohort, weights=w).coef, cohort)
    with pytest.raises(TypeError, match=r"jaxcr\.derive"):
        jaxcr.estimate(lambda w: jaxcr.cox(PLAIN, cohort.assign(w=w), weights="w").coef, cohort)
    fit = jaxcr.cox(PLAIN, cohort)
    close(jaxcr.derive(lambda b: b[0] / b[1], fit).estimate, np.divide(*fit.estimate.iloc[:2]))
