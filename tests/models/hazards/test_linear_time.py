"""The routes that spare rows × event times agree with the direct sums, or give way to them."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.core.hazards import time_interpolation
from jaxcr.engine import fallback
from jaxcr.engine.resampling import replication
from jaxcr.engine.stages import lineage
from jaxcr.models.censoring import weighted_counts
from jaxcr.models.hazards import row_curves
from jaxcr.models.hazards.fast import routes
from tests.support import close


def simulated(n_rows, n_causes=2, spread=0.5):
    """Untied. `spread` is the deviation of each cause's log hazard, and of censoring's."""
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(n_rows, 3)), rng.integers(0, 2, n_rows)
    slopes = rng.normal(size=(3, n_causes + 1))
    rates = np.exp(x @ (spread * slopes / np.linalg.norm(slopes, axis=0)) + 0.3 * a[:, None])
    times = rng.exponential(1 / rates)
    outcome = {"time": times.min(1), "event": times.argmin(1), "a": a}
    return pd.DataFrame(x, columns=list("xyz")).assign(**outcome)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """The direct sums are slow, and a few replicates are enough."""
    monkeypatch.setattr(replication, "chunk_size", lambda *_: 4)


def is_quick(result):
    return any(
        isinstance(getattr(x, "_route", x), fallback._Fallback)
        for x in lineage(result.definition.stage)
    )


def agree(quick, direct, in_full=True):
    assert is_quick(quick)
    assert not is_quick(direct)
    close(quick.estimate, direct.estimate, 1e-8)
    if in_full:
        close(*(x.tidy()["std_error"] for x in (quick, direct)), 1e-8)
        close(*(x.bootstrap(3).replicates for x in (quick, direct)), 1e-8)


@pytest.mark.parametrize("slope", [0.1, 3, 12])
@pytest.mark.parametrize("functions", [[np.log], [np.log, np.sqrt], [np.floor]])
def test_a_skeleton_gives_every_exponential_within_its_limits(functions, slope):
    rng = np.random.default_rng(1)
    times = np.sort(rng.exponential(size=3000))
    values = np.column_stack([function(times) for function in functions])
    panels = time_interpolation.panels_needed(values, np.full(len(functions), slope))
    found = time_interpolation.find_skeleton(values, (times > 1).astype(int), panels, 3002, 3000)
    assert (found.limits >= slope).all()
    z = found.limits * np.vstack([rng.uniform(-1, 1, (20, len(functions))), values[:1] * 0 + 1])
    mixed = np.zeros((len(z), 3000))
    for nodes, panel, place in zip(found.nodes, found.block_panel, found.block_place, strict=True):
        own = np.flatnonzero(found.panel[1:-1] == panel)
        ratios = np.exp(np.einsum("zf,ntf->znt", z, values[nodes - 1, None] - values[own]))
        mixed[:, own] += (ratios * found.shares[place][:, own + 1]).sum(1)
    close(mixed, np.ones_like(mixed), 1e-9)


def test_effects_in_log_time_on_wide_predictors(monkeypatch):
    data = simulated(1000, spread=2.5)
    data["time"] **= np.exp(0.15 * data["x"])

    def results(little_work):
        monkeypatch.setattr(routes, "_LITTLE_WORK", little_work)
        fit = jaxcr.fine_gray(
            "Surv(time, event) ~ x + y", data, cause=1, time_varying={"x": jnp.log}
        )
        return fit, fit.predict(data.head(2), [0.1, 1])

    (fit, risks), (direct_fit, direct_risks) = results(0), results(math.inf)
    close([*fit.coef, *fit.se], [*direct_fit.coef, *direct_fit.se], 1e-8)
    agree(risks, direct_risks)

    # With no room to stray, every replicate fails the check and is redone.
    reaching = routes.Routes._reaching

    def tight(self, params, errors=None):
        found = reaching(self, params, errors)
        if errors is not None:
            plan = found.host.varying
            slopes = routes.slopes_in_time(found.host, plan.transform @ params)
            limits = plan.skeleton._replace(limits=np.abs(slopes).max(0) * (1 + 1e-9))
            return type(found)(found.host._replace(varying=plan._replace(skeleton=limits)))
        return found

    monkeypatch.setattr(routes.Routes, "_reaching", tight)
    close(*(x.bootstrap(4).replicates for x in (results(0)[1], direct_risks)), 1e-5)


@pytest.mark.filterwarnings("ignore:An event has a censoring weight")
def test_censoring_weights_on_wide_predictors_and_four_causes(monkeypatch):
    data = simulated(1200, 4, spread=2)

    def risks():
        return jaxcr.cuminc("Surv(time, event) ~ a", data, censoring="x + y + z").at([0.1, 0.5])

    quick = risks()
    with monkeypatch.context() as patch:
        patch.setattr(weighted_counts, "_LITTLE_WORK", math.inf)
        direct = risks()
    agree(quick, direct)

    # Sixteen terms are too few, and the check must say so.
    monkeypatch.setattr(weighted_counts, "_TERMS", np.array([16]))
    monkeypatch.setattr(weighted_counts, "_ROOM", (0, 0))
    assert not is_quick(risks())


@pytest.mark.parametrize(("n_causes", "spread", "strata"), [(2, 3, "a"), (4, 1.5, None)])
def test_cox_incidence_on_wide_predictors_and_four_causes(n_causes, spread, strata, monkeypatch):
    data, times = simulated(600, n_causes, spread), [0.01, 0.3, 2]
    fit = jaxcr.cox("Surv(time, event) ~ x + y + z" + " + a" * (not strata), data, strata=strata)
    monkeypatch.setattr(row_curves, "_LITTLE_WORK", math.inf)
    direct = fit.standardize("a", times), fit.predict(data, times)
    monkeypatch.setattr(row_curves, "_LITTLE_WORK", 0)
    monkeypatch.setattr(row_curves, "_LEAST_GAIN", 0)
    agree(fit.standardize("a", times), direct[0], in_full=n_causes == 2)
    each = fit.predict(data, times)
    assert is_quick(each)
    close(each.estimate, direct[1].estimate, 1e-8)

    monkeypatch.setattr("jaxcr.core.hazards.incidence_series._AIM", 1e-2)
    assert not is_quick(fit.predict(data, times))
