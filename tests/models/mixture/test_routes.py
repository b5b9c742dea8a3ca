"""The table and the gradient by hand equal the quadrature, which stands behind them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcr
from jaxcr.core import gengamma
from jaxcr.core.mixture import gengamma_table
from jaxcr.core.mixture.families import FAMILIES, Family, any_of
from jaxcr.core.solving.optimizers import Status
from jaxcr.engine.programs import kernels
from jaxcr.engine.programs.kernels import evaluate
from jaxcr.engine.resampling import replication
from jaxcr.engine.solving.bfgs import Descent
from jaxcr.models.fits.constraints import Demands
from jaxcr.models.mixture import fused
from jaxcr.models.mixture.fitting.starts import spread_out
from jaxcr.models.mixture.fused import Fused
from jaxcr.models.mixture.layout import Settings
from jaxcr.models.mixture.model import Sides, read_families, specify
from jaxcr.models.study.options import Options
from jaxcr.models.study.study import prepare
from tests.support import close

FORMULA, DISTS = "Surv(time, event) ~ x1 + x3", {1: "gengamma", 2: "weibull"}


def model_of(formula, data, dists, probability=None):
    sides = Sides(probability=probability, scale="1", shape="1")
    study = prepare(formula, data, Options(), right_sides=sides.every())
    return specify(study, read_families(study, dists), sides, {}, Demands())


def test_the_table_keeps_its_stated_error(x64):
    q = np.linspace(-12, 12, 481)[:, None]
    log_time = np.sinh(np.linspace(-3.3, 3.3, 101))[None]
    time = np.exp(np.where(q * log_time > 20, 0, log_time))

    def with_slopes(logsf):
        mu, ones = np.zeros_like(q), np.ones_like(q)
        return jax.vmap(lambda *x: jax.jvp(lambda m, q: logsf(time, m, ones, q), (mu, q), x))(
            np.stack([ones, mu]), np.stack([mu, ones])
        )

    (values, slopes), (exact, exact_slopes) = (
        jax.jit(with_slopes, static_argnums=0)(x.logsf) for x in (gengamma_table, gengamma)
    )
    bound = np.where(np.abs(q) <= 4, 3e-9, 2e-7)[None]
    size = np.abs(exact) + 1e-280  # below it, products underflow
    assert (np.abs(values - exact) <= bound * size).all()
    assert (np.abs(slopes - exact_slopes) <= 2 * bound * (size + np.abs(exact_slopes))).all()
    assert np.isnan(gengamma_table.logsf(jnp.ones(1), 0.0, 1.0, 12.01)).all()


def slopes(objective, data, params, *inputs):
    return jax.value_and_grad(objective(data, *inputs))(params)


def test_the_gradient_by_hand_is_the_exact_one_for_every_family(cohort):
    dists = {1: "auto", 2: "gamma", 3: "lognormal"}
    model = model_of("Surv(entry, time, event) ~ x + a", cohort, dists, probability="a")
    rng = np.random.default_rng(0)
    weight = model.study.weight.value * rng.poisson(1, model.study.sample.capacity)
    params = spread_out(model, model.shapes).params[1] + rng.normal(0, 0.2, model.layout.size)
    quick, data = model.problem(Settings()).for_replicates
    assert isinstance(quick, Fused)
    pairs = (model.layout, model.resident), (quick, data), (replace(quick, in_blocks=False), data)
    routes = [(jax.tree_util.Partial(slopes, x), y) for x, y in pairs]
    for switch in range(6):
        settings = Settings(prior_strength=switch % 2, switches=(switch, 0, 0)).vector()
        exact, *others = (evaluate(*x, params, weight, weight, settings) for x in routes)
        for by_hand in others:
            close(by_hand[0], exact[0], 1e-10)
            close(by_hand[1], exact[1], 1e-8)


def test_an_accelerator_takes_the_rows_at_once(clustered, monkeypatch):
    fit = jaxcr.mixture(FORMULA, clustered, dists=DISTS)
    expected = fit.bootstrap(24, seed=4)
    monkeypatch.setattr(replication, "stays_on_device", lambda _: True)
    monkeypatch.setattr(replication.Job, "_with_the_host", None)
    monkeypatch.setattr(fused, "_TermBlocks", None)
    whole, fold = [], fused._Whole.fold
    monkeypatch.setattr(fused._Whole, "fold", lambda *x: whole.append(x[0].width) or fold(*x))
    found = fit.bootstrap(24, seed=4)
    close(found.replicates, expected.replicates, 1e-5)
    assert str(found).splitlines()[-1] == str(expected).splitlines()[-1]
    assert set(whole) == {640}


TWIN = Family("twin", FAMILIES["weibull"].density, FAMILIES["weibull"].survival, 2)


def test_the_switch_gives_each_of_its_families(x64):
    t, parameters = jnp.array([0.1, 1, 7]), [jnp.asarray(x) for x in (0.2, 0.7, -0.4)]
    switched = any_of([*FAMILIES.values(), TWIN])
    for switch, family in enumerate(switched.members):
        close(switched.logpdf(t, *parameters, switch), family.logpdf(t, *parameters), 1e-9)
        close(switched.logsf(t, *parameters, switch), family.logsf(t, *parameters), 1e-9)
    assert not switched.has_closed_gradient


def test_a_family_that_is_only_listed_is_fitted_as_itself(clustered, monkeypatch):
    monkeypatch.setitem(FAMILIES, "twin", TWIN)
    listed, known = (
        jaxcr.mixture(FORMULA, clustered, dists=x) for x in (DISTS | {2: "twin"}, DISTS)
    )
    close(listed.coef, known.coef, 1e-6)


def test_which_families_are_nested():
    nested = {
        (x.name, y.name)
        for x in [*FAMILIES.values(), TWIN]
        for y in [*FAMILIES.values(), TWIN]
        if x != y and x.is_special_case_of(y)
    }
    in_gengamma = {(x, "gengamma") for x in ("lognormal", "weibull", "gamma", "exponential")}
    assert nested == in_gengamma | {("exponential", "weibull"), ("exponential", "gamma")}


def test_the_quadrature_takes_over_where_the_table_ends(clustered):
    model = model_of(FORMULA, clustered, DISTS)
    starts, problem = spread_out(model, model.shapes), model.problem(Settings())
    points = starts.params[:2].copy()
    points[:, model.shapes] = [[-15], [-11]]
    reached = problem.search(points, starts.inverses[:2], 1)
    with jax.enable_x64(True):
        loss = jax.jit(model.layout(model.data, *map(jnp.asarray, problem.inputs)))
        close(reached.loss / np.array([loss(x) for x in points]), [1, 1], 1e-12)


def test_searches_in_rounds_end_where_they_do_alone(clustered):
    model = model_of(FORMULA, clustered, DISTS)
    problem, starts = model.problem(Settings(largest_shape=6)), spread_out(model, model.shapes)
    starts, (objective, data) = starts.joined(starts), problem.for_replicates
    steps = np.array([200, 0, 11, 200, 200, 0, 3, 200], np.int32)
    inputs = [np.tile(x, (8, 1)) for x in problem.inputs]
    inputs[0] = inputs[0] * np.random.default_rng(0).poisson(1, inputs[0].shape)
    search = Descent(objective)
    rounds = evaluate(search.side_by_side, data, *starts, steps, *inputs)
    padded = (np.resize(x, (32, *x.shape[1:])) for x in (*starts, steps, *inputs))
    alone = kernels.download(kernels.over_batch(search, None, data, *padded))
    assert rounds.status.tolist() == alone.status[:8].tolist()
    assert rounds.steps[[1, 2, 5, 6]].tolist() == [0, 11, 0, 3]
    assert Status.CONVERGED in rounds.status
    close(rounds.params, alone.params[:8], 1e-5)


def test_another_formula_compiles_nothing(clustered, monkeypatch):
    def analyse(right):
        fit = jaxcr.mixture(f"Surv(time, event) ~ {right}", clustered, dists=DISTS, prior="weak")
        ratios = fit.hazard_ratio("x3", method="mean")
        return ratios.tidy(), ratios.bootstrap(4), fit.predict(clustered.head(2), 1).tidy()

    analyse("x3")
    monkeypatch.setattr(kernels, "_build", lambda function, *_: pytest.fail(f"built {function}"))
    assert analyse("x3 + x4 + ns(x1, 3)")[1].failed == 0
