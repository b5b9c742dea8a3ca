"""The routes that Cox and Fine–Gray take on many rows: precision, shared programs and memory."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.engine.resampling import refits
from jaxcr.engine.solving import optimum
from jaxcr.engine.solving.problem import Problem
from jaxcr.models.hazards.fast import routes, slot_tables
from tests.support import NEW, close, same_tables

FORMULA = "Surv(time, event) ~ x + z + a"


def simulated(n_rows):
    rng = np.random.default_rng(0)
    x, z, u = rng.normal(size=(3, n_rows))
    times = rng.exponential(size=(3, n_rows)) * np.exp([0 * x, -0.5 * x + 0.3 * z, 0.2 * x])
    columns = {"x": x, "z": z, "a": 1 * (u > 1), "w": rng.lognormal(10, 1, n_rows)}
    return pd.DataFrame({"time": np.ceil(50 * times.min(0)), "event": times.argmin(0), **columns})


def for_draws(fit):
    return fit.model.causes[0].optimum._for_draws


def refitted(model, data, boot, **options):
    return [
        model(FORMULA, data.iloc[boot.indices(b)], cause=1, **options).coef
        for b in range(len(boot.replicates))
    ]


@pytest.mark.parametrize("options", [{}, {"weights": "w"}], ids=["plain", "weighted"])
@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_replicates_in_single_precision_equal_their_refits(model, options, monkeypatch):
    data = simulated(20_000)
    fit = model(FORMULA, data, cause=1, **options)
    assert for_draws(fit)[1].host[0].design.dtype == np.float32
    with monkeypatch.context() as patch:
        patch.setattr(Problem, "minimise", None)
        boot = fit.bootstrap(4)
    close(boot.replicates, refitted(model, data, boot, **options), 3e-6)


def test_a_replicate_far_from_the_fit_is_redone_in_double_precision():
    data = simulated(20_000)
    fit = jaxcr.cox(FORMULA, data, cause=1)
    rows, rounding = (resident := for_draws(fit)[1]).host
    resident.host = (rows, rounding._replace(centre=rounding.centre + 4))
    boot = fit.bootstrap(4)
    close(boot.replicates, refitted(jaxcr.cox, data, boot), 1e-11)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: {"x": d.x / 100},
        lambda d: {"z": d.x + d.z / 100},
        lambda d: {"x": d.x.mask(d.index == (d.event == 0).idxmax(), -200)},
        lambda d: {"w": d.w * 1e30},
        lambda d: {
            "a": 1
            * (
                (d.groupby("event").cumcount() < 50) & (d.event != 1)
                | (d.index == (d.event == 1).idxmax())
            )
        },
    ],
    ids=["small units", "collinear", "wide risks", "huge weights", "one exposed event"],
)
def test_where_single_precision_would_not_do_it_is_not_used(change):
    data = simulated(20_000)
    assert for_draws(jaxcr.cox(FORMULA, data.assign(**change(data)), cause=1, weights="w")) is None


def test_nor_is_it_for_more_ties_than_it_can_count():
    assert for_draws(jaxcr.fine_gray(FORMULA, simulated(20_000).assign(k=1000), counts="k")) is None


def test_delayed_entry_and_given_weights_stay_in_double_precision(cohort, monkeypatch):
    monkeypatch.setattr(routes, "_MANY_ROWS", 0)
    late = jaxcr.cox("Surv(entry_months, months, event) ~ x + a", cohort, cause=1)
    assert for_draws(late) is None
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort, cause=1)
    assert for_draws(fit) is not None
    stage = fit.model.causes[0].optimum
    stage._for_draws = (None, None)  # which cannot run
    close(refits.refit(stage, stage.inputs[0][None]).values, stage.value, 1e-12)


@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_another_covariate_compiles_nothing(model):
    data, compiled = simulated(5000), []

    def count(event, *_, **__):
        compiled.extend([event] if event.startswith("/jax/core/compile/") else [])

    def run(right):
        fit = model(f"Surv(time, event) ~ {right}", data)
        fit.tidy(), fit.predict(data.head(2), [10, 20]).tidy(), fit.bootstrap(4).tidy()

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        run("x")
        assert compiled
        compiled.clear()
        run("x + z"), run("x + z + a"), run("x * z + a")
        assert not compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_a_few_errors_keep_no_matrix_of_residuals(cohort, model, monkeypatch, all_cores):
    def predicted():
        fit = model("Surv(months, event) ~ x + a", cohort, weights="w")
        return fit, fit.predict(NEW, 6).tidy()

    def keeps_matrix(fit):
        return "by_weight" in vars(fit.model.causes[0].optimum.ending.derivatives)

    small, expected = predicted()
    monkeypatch.setattr(optimum, "_MANY_CELLS", 0)
    for name, size in {"_FEW_CELLS": 0, "_ROWS_IN_CACHE": 7, "_ROWS_FOR_THREADS": 0}.items():
        monkeypatch.setattr(slot_tables, name, size)
    large, found = predicted()
    same_tables(found, expected, 1e-11)
    assert keeps_matrix(small)
    assert not keeps_matrix(large)
    same_tables(
        large.predict(cohort.head(2), [2, 6, 12]).tidy(),
        small.predict(cohort.head(2), [2, 6, 12]).tidy(),
        1e-11,
    )
    same_tables(large.tidy(), small.tidy(), 1e-11)
    same_tables(large.residuals("score"), small.residuals("score"), 1e-11)
    assert keeps_matrix(large)
