"""Functions and optimizers that users bring, and the processes that they run in."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcr
from jaxcr import core
from jaxcr.engine.programs import kernels, user_functions, waiting
from jaxcr.engine.resampling import replication
from tests.support import REFERENCE, close

PLAIN = "Surv(months, event) ~ x + a"


@pytest.fixture
def fit(cohort):
    return jaxcr.cox(PLAIN, cohort, cause=1)


def test_a_function_is_read_once_and_pickles_without_what_it_could_see(fit, cohort):
    cohort["name"], factors, per = "Patient Zero", np.ones(2), {}
    for k in (1, 10):
        per[k] = jaxcr.derive(lambda b: k * factors * b * (len(cohort) / 300), fit)  # noqa: B023
    factors[:] = 0
    pickled = pickle.dumps(per[1])
    assert b"Patient Zero" not in pickled
    for each in (per[1], pickle.loads(pickled), pickle.loads(pickle.dumps(pickle.loads(pickled)))):
        close(each.bootstrap(5).replicates, fit.bootstrap(5).replicates, 1e-12)
        close(10 * each.tidy()["std_error"], per[10].tidy()["std_error"], 1e-12)
    assert "robust, from influence values, unlike the fit's own" in str(per[1])


def test_programs_are_shared_by_content_and_bounded(fit, cohort, monkeypatch):
    def work(factor):
        jaxcr.cox(PLAIN, cohort, cause=1, optimizer=optax.adam(0.1))
        return jaxcr.derive(lambda b: factor * b[0], fit).estimate.item()

    work(1.0)
    kept = set(kernels._programs.kept)
    work(1.0)
    assert set(kernels._programs.kept) == kept
    # These differ past the digits that a printed program shows.
    assert work(1 + 1e-13) != work(1.0)
    with monkeypatch.context() as patch:
        patch.setattr(kernels, "_programs", kernels._Programs())
        patch.setattr(kernels, "MOST_PROGRAMS", 2)
        for k in range(4):
            jaxcr.derive(lambda b, k=k: k * b, fit)
        assert len(kernels._programs.kept) == 2


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.MultiSteps(optax.adam(0.1), 2),
        optax.contrib.sophia(0.5, weight_decay=0.0, gamma=1.0),
    ],
    ids=["lookahead", "MultiSteps", "sophia"],
)
def test_optaxs_wrappers(fit, cohort, optimizer):
    close(jaxcr.cox(PLAIN, cohort, cause=1, optimizer=optimizer).coef, fit.coef)


def test_a_failed_search_is_nan_in_the_cores_bootstrap(cohort, x64):
    rare = cohort.query("event < 2 and months > 3").groupby("event").head(1).index
    design = np.column_stack([cohort["x"], cohort.index.isin(rare)])
    sets = core.risk_sets(cohort["months"], cohort["event"])

    def statistic(w):
        found = core.minimize(lambda b: -core.cox_loglik(design @ b, sets, counts=w), jnp.zeros(2))
        return found.params, w[np.array(rare[cohort["event"][rare] == 1])]

    params, of_event = core.bootstrap(statistic, 300, 32)
    assert np.isnan(params).all(1).tolist() == (np.ravel(of_event) == 0).tolist()


def test_the_implicit_derivative_of_many_parameters_forms_no_matrix(x64):
    targets = np.linspace(0, 1, 20_000)

    def total(ridge):
        def loss(b):
            return ((b - targets) ** 2 + ridge * b**2).sum()

        return core.minimize(
            loss, jnp.zeros(20_000), optimizer=optax.sgd(0.2), tolerance=1e-14
        ).params.sum()

    program = jax.jit(jax.grad(total)).lower(1.0).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10**7
    close(program(1.0), -targets.sum() / 4)


def test_the_bar_stays_out_of_a_log(fit, capsys, monkeypatch):
    monkeypatch.setattr(waiting, "_PROGRESS_DELAY", -1)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fit.bootstrap(70)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit.bootstrap(70)
    assert "70/70" in capsys.readouterr().err


def test_a_job_holds_no_pandas(cohort, monkeypatch):
    jobs, chunk = [], replication.Job.chunk
    monkeypatch.setattr(replication.Job, "chunk", lambda *x: jobs.append(x[0]) or chunk(*x))
    cohort = cohort.set_axis([f"patient {k}" for k in range(300)])
    weights = jaxcr.iptw("a ~ x + z", cohort)
    jaxcr.cuminc("Surv(months, event) ~ a", cohort, weights=weights).contrast(6).bootstrap(1)
    jaxcr.mixture("Surv(months, event) ~ a", cohort, dists="exponential").bootstrap(1)
    jaxcr.fine_gray(PLAIN, cohort).bootstrap(1)
    assert len(jobs) == 3
    assert b"pandas" not in pickle.dumps(jobs)
    assert b"patient" not in pickle.dumps(jobs)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn(fit):
    fit.bootstrap(1)
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(RuntimeError, match="spawn"),
    ):
        pool.apply_async(fit.bootstrap, [1]).get(60)


FORKED = """
import multiprocessing, sys, jax.numpy
def child():
    import jaxcr
    try:
        jaxcr.cuminc("Surv(t, e) ~ 1", {"t": [1, 2], "e": [1, 2]}).tidy()
    except RuntimeError as error:
        return str(error)
jax.numpy.ones(3).sum().item()
for is_imported in [False] * (sys.platform == "linux") + [True]:
    if is_imported:
        import jaxcr
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "spawn" in pool.apply_async(child).get(60)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_so_is_one_whose_parent_ran_only_jax_itself():
    subprocess.run([sys.executable, "-W", "ignore", "-c", FORKED], check=True, timeout=300)


def test_a_debugger_may_disable_jit(fit, cohort):
    def work():
        risks = jaxcr.cuminc("Surv(months, event) ~ a", cohort).at(6).tidy()
        doubled = jaxcr.derive(lambda b: 2 * b, fit).bootstrap(5).replicates
        return np.append(risks[["estimate", "std_error"]], doubled)

    with jax.disable_jit():
        found = work()
    close(found, work(), 1e-12)


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_a_derivative_rule_keeps_the_column_that_it_saw(cohort, kind):
    x, results = np.empty(300), {}
    for name in ("x", "months"):
        x[:] = cohort[name]
        total = getattr(jax, kind)(lambda w: w @ x)
        if kind == "custom_jvp":
            total.defjvp(lambda w, dw: (w[0] @ x, dw[0] @ x[::-1].copy()[::-1]))
        else:
            total.defvjp(lambda w: (w @ x, None), lambda _, g: (g * x,))
        results[name] = jaxcr.estimate(lambda w: total(w) / w.sum(), cohort)  # noqa: B023
    x[:] = 0
    results["months"] = pickle.loads(pickle.dumps(results["months"]))
    for name, result in results.items():
        close(result.tidy()["std_error"], cohort[name].std(ddof=0) / np.sqrt(300), 1e-12)


def test_a_function_pickled_on_a_cpu_lowers_for_a_gpu(x64):
    def solved(b):
        return jnp.linalg.solve(jnp.eye(2) + jnp.outer(b, b), b).sum()

    program, constants = user_functions.trace(solved, np.ones(2), differentiable=True)
    restored = jax.value_and_grad(partial(pickle.loads(pickle.dumps(program)), constants))
    close(restored(jnp.ones(2))[0], 2 / 3)
    lowered = jax.jit(jax.vmap(restored)).trace(np.ones((4, 2))).lower(lowering_platforms=("cuda",))
    assert "cusolver_getrf" in lowered.as_text()


ON_TWO_DEVICES = """
import sys, jax, numpy, pandas, jaxcr
from jaxcr.engine.programs import kernels
from jaxcr.engine.resampling import replication
data, per = pandas.read_csv(sys.argv[1]), {}
places = lambda: {key[1] for key in kernels._programs.kept}
with jax.default_device(jax.devices()[1]):
    fit = jaxcr.cox("Surv(months, event) ~ x + a", data, cause=1)
    expected = fit.bootstrap(70).replicates.to_numpy()
assert places() == {jax.devices()[1]}
for k in (1, 10):
    per[k] = jaxcr.derive(lambda b: k * b, fit)
for is_accelerator in (False, True):
    replication.stays_on_device = lambda _: is_accelerator
    numpy.testing.assert_allclose(per[1].bootstrap(70).replicates, expected, atol=1e-10)
assert any(isinstance(x, jax.sharding.Mesh) for x in places())
"""


def test_the_default_device_is_kept_to_and_two_devices_share_both_routes():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_TWO_DEVICES, REFERENCE / "cohort.csv"]
    subprocess.run(command, env=environment, check=True, timeout=300)


FACTORIZING = """
import jax.numpy as jnp, numpy as np, jaxcr
x = np.random.default_rng(0).normal(size=(300, 24))
grams = lambda w, count: (x.T * w) @ x + np.arange(count)[:, None, None] * np.eye(24)
def two(w):
    return [jnp.linalg.svdvals(grams(w, 1)[0, :k, :k])[0] for k in (24, 23)]
def own_batch(w):
    return jnp.linalg.eigvalsh(grams(w, 64))[0, -1]
for largest in (two, own_batch):
    boot = jaxcr.estimate(largest, {"x": x[:, 0]}).bootstrap(160)
    expected = np.linalg.svd(x[boot.indices(159)])[1][0] ** 2
    np.testing.assert_allclose(boot.replicates.iloc[159, 0], expected)
"""


def test_replicates_that_factorize_matrices_do_not_hang(all_cores):
    subprocess.run([sys.executable, "-c", FACTORIZING], check=True, timeout=200)
