"""Compilation, memory, devices and machines."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxcr
from jaxcr import core
from jaxcr.engine.programs import kernels
from jaxcr.engine.resampling import replication
from jaxcr.models.hazards.likelihood import hazard_increments
from tests.support import NEW, REFERENCE, close, same_tables

PLAIN, BY_ARM = "Surv(months, event) ~ x + a", "Surv(months, event) ~ a"


def analyses(data):
    cox, mixture = jaxcr.cox(PLAIN, data), jaxcr.mixture(BY_ARM, data, dists="exponential")
    curves = jaxcr.cuminc(BY_ARM, data, weights=jaxcr.iptw("a ~ x + z", data))
    return cox, jaxcr.fine_gray(PLAIN, data), mixture, curves.contrast(6)


def test_similar_data_another_seed_and_more_replicates_trace_nothing(cohort):
    traces = []

    def count(event, *_, **__):
        traces.extend([event] if event.startswith("/jax/core/compile/") else [])

    def run(data, n, seed):
        for each in analyses(data):
            each.tidy(), each.bootstrap(n, seed=seed).tidy()

    run(cohort, 20, 0)
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        run(cohort.sample(275, random_state=0), 53, 9)
        assert not traces
        jax.jit(lambda x: x + 1)(0)
        assert traces, "the listener should hear a new program"
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


def lowered_for_cuda(function, arguments):
    """The module's text, and the shapes of the results."""
    with jax.enable_x64(True):
        traced = jax.jit(kernels._OverBatch(function, None)).trace(*arguments)
        return traced.lower(lowering_platforms=("cuda",)).as_text(), traced.out_info


def test_every_bootstrap_kernel_lowers_for_cuda(cohort, clustered, monkeypatch):
    calls, run = {}, kernels._run

    def record(function, mesh, *arguments):
        if not isinstance(function, kernels._OverBatch):
            return run(function, mesh, *arguments)
        key = function.function, str(jax.tree.map(np.shape, arguments))
        if key not in calls:
            calls[key] = lowered_for_cuda(function.function, arguments)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), calls[key][1])

    cox, *others = analyses(cohort)
    late = "Surv(entry_months, months, event) ~ x + a"
    mixture = jaxcr.mixture("Surv(time, event) ~ x1 + x3", clustered, dists={2: "weibull"})
    curves = jaxcr.cuminc(BY_ARM, cohort, censoring="x + z")
    others += [
        cox.predict(NEW, [2, 6, 12]),
        cox.standardize("a", [2, 6, 12]),
        jaxcr.cox(late, cohort, strata="centre", time_varying={"a": [2, 6]}),
        jaxcr.fine_gray(PLAIN, cohort, time_varying={"a": jnp.log}),
        mixture.hazard_ratio("x3"),
        jaxcr.benefit_risk(curves.contrast(6, cause=1), curves.contrast(6, cause=2)),
    ]
    monkeypatch.setattr(kernels, "_run", record)
    monkeypatch.setattr("jaxcr.engine.solving.optimum.Optimum.is_fragile", lambda *_: False)
    for each in others:
        replication.replicate(
            each.definition.stage, each.definition.sample, 1, 0, "multinomial", False, None
        )
    assert len(calls) >= 12
    assert not any("callback" in module for module, _ in calls.values())


def test_chunks_fit_the_devices_memory():
    def gpu(n_bytes):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": n_bytes})

    assert [replication.chunk_size(gpu(x), 10**6, 2**24) for x in (2**20, 2**29, 2**31)] == [
        1,
        8,
        32,
    ]


def test_memory_grows_in_step_with_the_rows_in_strata_of_two(x64):
    def cost(n):
        rng = np.random.default_rng(0)
        sets = core.risk_sets(rng.random(n), rng.integers(0, 3, n), strata=np.arange(n) // 2)
        program = jax.jit(jax.grad(core.fine_gray_loglik)).lower(np.zeros(n), sets).compile()
        return np.array(
            [program.cost_analysis()["flops"], program.memory_analysis().temp_size_in_bytes]
        )

    close(cost(200_000) / cost(100_000), [2, 2], 0.2)


NEW_PROCESS = """
import sys, jax, pandas, jaxcr
fit = jaxcr.cox("Surv(months, event) ~ x + a", pandas.read_csv(sys.argv[1]), weights="w")
replicates = fit.bootstrap(100, seed=5).replicates
assert len(jax.local_devices()) == 3 and not jax.config.jax_enable_x64
assert not {"matplotlib", "dask", "distributed"} & set(sys.modules)
replicates.to_pickle(sys.argv[2])
"""


def test_several_devices_give_the_same_replicates_and_imports_are_lazy(cohort, tmp_path):
    """The new process also optimises its programs, as a user's does."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""}
    environment["JAXCR_OPTIMISE"] = "always"
    command = [sys.executable, "-c", NEW_PROCESS, REFERENCE / "cohort.csv", tmp_path / "out"]
    subprocess.run(command, env=environment, check=True, timeout=300)
    expected = jaxcr.cox(PLAIN, cohort, weights="w").bootstrap(100, seed=5).replicates
    close(np.load(tmp_path / "out", allow_pickle=True), expected, 1e-10)


def test_a_cluster_gives_the_local_replicates_even_when_a_worker_dies(cohort, tmp_path):
    risks = jaxcr.cuminc(BY_ARM, cohort, weights=jaxcr.iptw("a ~ x + z", cohort)).at(6)
    expected, marker = risks.bootstrap(600).replicates, tmp_path / "died"

    def die_once_part_way():
        chunk = replication.Job.chunk

        def dying(job, start, *rest):
            if start == 320 and not marker.exists():
                marker.touch()
                os._exit(1)
            return chunk(job, start, *rest)

        replication.Job.chunk = dying

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        same_tables(risks.bootstrap(600, client=client).replicates, expected, 1e-12)
        client.run(die_once_part_way)
        same_tables(risks.bootstrap(600, client=client).replicates, expected, 1e-12)
    assert marker.exists()


@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_the_shortcuts_for_large_data_change_no_answer(cohort, model, monkeypatch):
    expected = model(PLAIN, cohort, weights="w")
    replicates = expected.bootstrap(40).replicates
    monkeypatch.setattr("jaxcr.models.hazards.model._LARGE_DESIGN", 0)
    monkeypatch.setattr("jaxcr.engine.solving.optimum._MANY_ROWS", 0)
    fit = model(PLAIN, cohort, weights="w")
    same_tables(fit.tidy(), expected.tidy())
    close(fit.bootstrap(40).replicates, replicates, 1e-5)


@pytest.mark.parametrize("time", ["time", "months"])
@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_the_sorted_score_equals_the_likelihoods_gradient(cohort, model, time, x64):
    fit = model(f"Surv({time}, event) ~ x + a", cohort, cause=1, weights="w")
    problem = fit.definition.stage.parents[0].problem
    counts = np.random.default_rng(0).poisson(1, 320).astype(float)
    inputs = (problem.inputs[0] * counts, counts)

    def gradient(objective, data):
        return jax.jit(lambda: jax.grad(objective(data.on(), *inputs))(np.array([0.3, -1.0])))()

    assert problem.for_replicates[0] != problem.objective
    close(gradient(*problem.for_replicates), gradient(problem.objective, problem.data), 1e-11)


@pytest.mark.parametrize("time", ["time", "months"])
@pytest.mark.parametrize("last", [0, 1, 2])
def test_the_closed_form_equals_the_likelihoods_derivatives(cohort, time, last, x64):
    cohort.loc[cohort[time].nlargest(2).index, "event"] = last
    fit = jaxcr.fine_gray(f"Surv({time}, event) ~ x + a", cohort, cause=1, weights="w")
    problem, params = fit.definition.stage.parents[0].problem, np.array([0.3, -1.0])
    found = problem.closed_form(params, problem.inputs[0])
    loss, gradient, (hessian, by_weight) = derivatives_by_jax(
        problem.objective, problem.data.on(), params, *problem.inputs
    )
    close([found.loss, *found.gradient], [loss, *gradient], 1e-12)
    close(found.hessian, hessian, 1e-12)
    close(found.by_weight[:300], by_weight.T[:300], 1e-12)


@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_the_baseline_by_hand_equals_the_likelihoods(cohort, model):
    fit = model("Surv(months, event) ~ x + a", cohort, cause=1, weights="w").model.causes[0]
    quick, general = fit.increments, fit.stage(hazard_increments)
    assert type(quick) is not type(general)
    close(quick.value, general.value, 1e-12)
    cotangents = np.random.default_rng(0).normal(size=(8, len(quick.value)))
    for ours, theirs in zip(*(x.pull_back(cotangents)[:2] for x in (quick, general)), strict=True):
        close(ours[:, :300], theirs[:, :300], 1e-11)


@jax.jit(static_argnums=0)
def derivatives_by_jax(objective, data, params, weight, repeats):
    def loss(params, weight):
        return objective(data, weight, repeats)(params)

    second = jax.jacrev(jax.grad(loss), (0, 1))(params, weight)
    return *jax.value_and_grad(loss)(params, weight), second
