import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcr
from jaxcr import core
from tests.support import FROM_R, close

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(p):
    return (1 - p["x"]) ** 2 + 100 * (p["y"] - p["x"] ** 2) ** 2


@pytest.mark.parametrize(
    "optimizer", [core.newton(), core.bfgs(), optax.lbfgs()], ids=["newton", "bfgs", "lbfgs"]
)
def test_a_curved_valley(optimizer):
    solution = core.minimize(rosenbrock, {"x": -1.2, "y": 1.0}, optimizer=optimizer)
    assert solution.converged
    close([solution.params["x"], solution.params["y"], solution.value], [1, 1, 0])


def test_newton_is_safeguarded():
    # From here, plain Newton steps grow without end.
    close(core.minimize(lambda x: jnp.sqrt(1 + x**2), 3.0).params, 0, 1e-9)


@pytest.mark.parametrize(
    ("loss", "options", "status"),
    [
        (lambda x: jnp.exp(-x), {}, core.Status.FLAT),
        (lambda x: jnp.log(x - 5), {}, core.Status.NOT_FINITE),
        (lambda x: x**2, {"optimizer": optax.sgd(1e-6), "max_steps": 7}, core.Status.MAX_STEPS),
    ],
)
def test_failure_is_a_status(loss, options, status):
    solution = core.minimize(loss, 1.0, **options)
    assert solution.status == status
    assert solution.steps <= options.get("max_steps", 40)


def test_implicit_derivatives_under_vmap():
    def logarithm(a):
        return core.minimize(lambda x, a: jnp.exp(x) - a * x, 0.0, a).params

    a = np.array([0.5, 3.0])
    close(jax.jit(jax.vmap(jax.grad(logarithm)))(a), 1 / a, 1e-9)
    close(jax.jit(jax.vmap(jax.hessian(logarithm)))(a), -1 / a**2, 1e-9)


def test_influence_gives_the_robust_errors_of_coxph(cohort):
    sets, design = core.risk_sets(cohort["months"], cohort["event"]), cohort[["x", "a"]].to_numpy()

    def coefficients(weights):
        weights = weights * cohort["w"].to_numpy()
        return core.minimize(
            lambda b: -core.cox_loglik(design @ b, sets, 1, weights), np.zeros(2)
        ).params

    values = jax.jit(lambda: core.influence(coefficients, 300))()
    options = {
        "time": "months",
        "ties": "efron",
        "entry": False,
        "strata": False,
        "weights": True,
        "cluster": False,
    }
    (case,) = (x for x in FROM_R["cox"] if options.items() <= x.items())
    close(np.sqrt((values**2).sum(0)), case["se"])


@pytest.mark.parametrize("scheme", ["multinomial", "bayesian"])
def test_bootstrap_of_a_mean(scheme):
    values = np.random.default_rng(0).normal(size=100)
    many = core.bootstrap(lambda w: w @ values / 100, 100, 2000, scheme=scheme)
    close(many.std() / (values.std() / 10), 1, 0.06)
    close(
        core.bootstrap(lambda w: w @ values / 100, 100, 5, scheme=scheme, chunk_size=2),
        many[:5],
        1e-14,
    )


@pytest.mark.parametrize(
    ("optimizer", "factor", "constant"),
    [(optax.adam(1e-3), 1, 1e7), (core.bfgs(), 1e-5, 0)],
    ids=["adam", "bfgs"],
)
def test_single_precision_converges_whatever_the_scale_of_the_loss(optimizer, factor, constant):
    rng = np.random.default_rng(0)
    design = np.column_stack([rng.normal(size=20_000), rng.random(20_000) < 0.01])
    time = rng.exponential(np.exp(-design @ [0.5, 0.7]))
    data = {"time": time, "event": np.ones(20_000, int), "x": design[:, 0], "rare": design[:, 1]}
    expected = jaxcr.cox("Surv(time, event) ~ x + rare", data).estimate
    with jax.enable_x64(False):
        sets = core.risk_sets(time, data["event"])

        def loss(beta):
            return constant - factor * core.cox_loglik(design.astype("f4") @ beta, sets)

        found = core.minimize(loss, jnp.zeros(2), optimizer=optimizer)
    assert found.converged and found.params.dtype == np.float32
    close(found.params, expected, 1e-3)


def test_a_search_confirms_a_start_at_the_minimum_and_a_flat_direction():
    def loss(x):
        return (x[0] + 3 * x[1] - 0.7) ** 2

    assert core.minimize(loss, jnp.array([0.1, 0.2]), optimizer=optax.sgd(0.05)).steps == 1
    assert core.minimize(loss, jnp.zeros(2), optimizer=optax.lbfgs()).converged
