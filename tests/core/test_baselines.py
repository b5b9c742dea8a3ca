"""Baselines and risks from any predictors, and the types that the core takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcr
from jaxcr import core
from tests.support import NEW, close

pytestmark = pytest.mark.usefixtures("x64")
TIMES = [0.0, 2.0, 6.0, 12.0]
ROWS = NEW.assign(centre=[3, 1])


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("method", ["efron", "fine_gray"])
def test_risks_equal_the_built_in_predictions(cohort, method, full):
    model = jaxcr.fine_gray if method == "fine_gray" else jaxcr.cox
    options = {"weights": "w", "counts": "k", "strata": "centre"} if full else {}
    fit = model(f"Surv({'entry_months, ' * full}months, event) ~ x + a", cohort, **options)
    design = (cohort["entry_months"], cohort["centre"]) if full else ()
    sets = core.risk_sets(cohort["months"], cohort["event"], *design)
    weights, counts = (cohort[x].to_numpy() if full else None for x in "wk")
    strata = ROWS["centre"].to_numpy() - 1 if full else None
    old, new = (x[["x", "a"]].to_numpy() for x in (cohort, ROWS))

    @jax.jit
    def risks(coef, offset):
        stacked = jax.vmap(
            lambda b, j: core.cumulative_hazard(
                old @ b + offset, sets, j, weights, method, counts=counts
            )
        )(coef, jnp.arange(1, 4))
        eta = coef @ new.T + offset
        if method == "fine_gray":
            each = jax.vmap(lambda *x: core.incidence(*x, TIMES, strata), out_axes=1)
            return each(eta, stacked)
        baselines = [jax.tree.map(lambda x, j=j: x[j], stacked) for j in range(3)]
        return core.incidence(eta, baselines, TIMES, strata)

    for offset in (0.0, -2000.0, 2000.0):
        close(risks(fit.coef.to_numpy().reshape(3, 2), offset), fit.predict(ROWS, TIMES).estimate)


def test_a_models_risks_have_the_built_in_errors(cohort):
    sets = core.risk_sets(cohort["months"], cohort["event"])
    old, new = (x[["x", "a"]].to_numpy() for x in (cohort, NEW))

    def risks(weights):
        def loss(beta):
            return -core.cox_loglik(old @ beta, sets, 1, weights)

        beta = core.minimize(loss, jnp.zeros(2)).params
        baseline = core.cumulative_hazard(old @ beta, sets, 1, weights)
        return core.incidence(new @ beta, baseline, TIMES).ravel()

    errors = np.linalg.norm(jax.jit(jax.jacrev(risks))(np.ones(300)), axis=1)
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort, cause=1)
    close(errors, fit.predict(NEW, TIMES, "conditional").tidy()["std_error"])


def test_requests_that_do_not_fit_the_baseline():
    plain, stratified = (
        jax.jit(core.cumulative_hazard)(np.zeros(3), core.risk_sets([1, 2, 3], [1, 1, 0], strata=x))
        for x in (None, [0, 0, 1])
    )
    for arguments, message in [
        (([0.0], plain, [1], [0]), "exactly when"),
        (([0.0], stratified, [1]), "exactly when"),
        (([0.0], [plain, plain], [1]), "a vector for each baseline"),
    ]:
        with pytest.raises(ValueError, match=message):
            core.incidence(*arguments)
    risks = jax.jit(core.incidence)(np.zeros(3), stratified, np.ones(1), np.array([0, 1, -1]))
    close(risks, [1 - np.exp(-0.5), np.nan, np.nan])


def of_a_cause(sets, cause, values):
    return jnp.stack(
        [
            core.cox_loglik(values, sets, cause, values, counts=values),
            core.fine_gray_loglik(values, sets, cause, values),
            core.cumulative_hazard(values, sets, cause, values).cumulative[-1],
            core.logrank_test(sets, values, 2, cause).statistic,
            core.gray_test(sets, values, 2, cause, rho=cause).statistic,
        ]
    )


def test_any_type_of_array_under_strict_promotion_and_no_cause_below_one():
    sets, values = core.risk_sets(np.arange(8), [1, 2, 1, 1, 0, 1, 2, 1]), np.arange(8) % 3 != 1
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert np.isnan(jax.jit(of_a_cause)(sets, 0, values)).all()
        found = jax.jit(of_a_cause)(sets, 1, values)
        assert np.isfinite(found).all()
        for dtype in (np.int32, np.int64):
            kind = jax.eval_shape(of_a_cause, sets, dtype(1), values.astype(dtype))
            assert kind.dtype == found.dtype == np.float64
    for cause in (0, -1, 1.5, np.int64(0)):
        with pytest.raises(ValueError, match="cause must be 1, 2"):
            jax.eval_shape(lambda cause=cause: of_a_cause(sets, cause, values))


@pytest.mark.parametrize("arguments", [([-1, 2], [1, 0]), ([1, 2], [1, 0], [-1, 0])])
def test_negative_times_are_refused(arguments):
    with pytest.raises(ValueError, match="may not be negative"):
        core.risk_sets(*arguments)
