"""The route of an accelerator, forced on a CPU."""

import threading
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.tables.fingerprint import Source
from jaxcr.engine import variance
from jaxcr.engine.programs import batches, kernels
from jaxcr.engine.programs.memory_limit import memory_limit
from jaxcr.engine.resampling import refits, replication, sample
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.solving.problem import Problem
from jaxcr.models.mixture.fitting.replicates import MixtureOptimum
from jaxcr.models.penalised import net
from tests.engine.test_scale import BY_ARM, PLAIN, analyses
from tests.support import close


@pytest.fixture
def on_device(monkeypatch):
    def force():
        monkeypatch.setattr(replication, "stays_on_device", lambda _: True)

    return force


def sample_of(n_rows, **fields):
    return Sample(Source.of(pd.DataFrame({"x": np.arange(n_rows)})), np.arange(n_rows), **fields)


def test_seeded_draws_are_those_of_the_first_release():
    """NumPy does not promise its streams, so they are pinned."""
    small = sample_of(8).draw(1, range(17, 18), "multinomial")[0][0]
    large = sample_of(100_000).draw(1, range(3, 4), "multinomial")[0][0]
    assert small[:8].tolist() == [2, 0, 0, 2, 0, 0, 2, 2]
    assert large @ np.arange(106_496) == 4992926264


@pytest.mark.parametrize(
    "units",
    [
        sample_of(300),
        sample_of(300, counts=np.arange(300) % 3 + 1.0, unit_counts=np.arange(300) % 3 + 1.0),
        sample_of(300, counts=np.arange(300) % 3 + 1.0, units=np.arange(300) // 2),
        sample_of(100_000),  # about 1.6 words a replicate are dropped
    ],
    ids=["rows", "counts", "clusters", "large"],
)
def test_a_device_draws_what_numpy_does(units):
    mass, is_short = units.draw_on_device(7, range(32, 64), None)
    np.testing.assert_array_equal(mass, units.draw(7, range(32, 64), "multinomial")[0])
    assert not np.any(is_short)


def test_only_seeds_go_up_and_estimates_come_down(cohort, on_device, monkeypatch):
    results = analyses(cohort)
    expected = [each.bootstrap(128).replicates for each in results]
    on_device()
    moved, calls, run = [], {}, kernels._run

    def counting(move):
        def counted(arrays, *rest):
            is_up = move is upload
            leaves = jax.tree.leaves(arrays)
            moved.extend(np.asarray(x).nbytes for x in leaves if isinstance(x, jax.Array) != is_up)
            return move(arrays, *rest)

        return counted

    def watched(function, mesh, *arguments):
        if isinstance(function, kernels._OverBatch):
            assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(arguments)), function
            calls[function.function, jax.tree.structure(arguments)] = arguments
        return run(function, mesh, *arguments)

    upload, download = kernels.upload, kernels.download
    for each, replicates in zip(results, expected, strict=True):
        close(each.bootstrap(128).replicates, replicates, 1e-9)
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "_run", watched)
            patch.setattr(replication, "download", counting(download))
            patch.setattr(sample, "upload", counting(upload))
            patch.setattr(replication.Job, "_with_the_host", None)
            patch.setattr(Sample, "draw", None)
            moved.clear()
            each.bootstrap(128)
        assert 8 * replicates.size < sum(moved) < 8 * replicates.size + 128 * 16

    with jax.enable_x64(True):
        for (function, _), arguments in calls.items():
            arrays, tree = jax.tree.flatten(arguments)
            flat = jax.jit(
                lambda *x, f=function, t=tree: jax.tree.leaves(
                    jax.vmap(f, (None, *[0] * (len(t.children()) - 1)))(*t.unflatten(x))
                )
            )
            assert (
                "callback" not in jax.export.export(flat, platforms=["cuda"])(*arrays).mlir_module()
            )


def test_the_next_chunk_is_sent_before_the_last_is_read(cohort, on_device, monkeypatch):
    on_device()
    order, send, receive = [], replication.Job.send, replication.Job.receive
    monkeypatch.setattr(replication.Job, "send", lambda *x: order.append(x[1].start) or send(*x))
    monkeypatch.setattr(
        replication.Job, "receive", lambda *x: order.append(-x[1].numbers.start) or receive(*x)
    )
    jaxcr.cox(PLAIN, cohort).bootstrap(128)
    assert order == [0, 32, 0, 64, -32, 96, -64, -96]


@pytest.mark.parametrize("scheme", ["multinomial", "bayesian"])
@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_replicates_that_fail_do_so_on_both_routes(cohort, on_device, scheme):
    cohort["a"] = 1 * cohort.index.isin(
        cohort.query("event < 2 and months > 3").groupby("event").head(1).index
    )
    fit = jaxcr.cox(PLAIN, cohort, cause=1)
    expected = fit.bootstrap(40, scheme=scheme)
    on_device()
    found = fit.bootstrap(40, scheme=scheme)
    close(found.replicates, expected.replicates, 1e-9)
    assert str(found) == str(expected)
    assert (found.failed > 0) == (scheme == "multinomial")


def test_chunks_shrink_to_the_memory_that_the_compiler_plans(cohort, on_device, monkeypatch):
    fit = jaxcr.cox(PLAIN, cohort)
    expected, planned, check = fit.bootstrap(64).replicates, [], kernels.check_memory

    def checked(program):
        check(program)
        plan = program.memory_analysis()
        planned.append(plan.temp_size_in_bytes + plan.output_size_in_bytes)

    on_device()
    monkeypatch.setattr(kernels, "check_memory", checked)
    fit.bootstrap(64)
    limit = 0.6 * max(planned)
    planned.clear()
    monkeypatch.setattr(replication, "program_bytes", lambda _: limit)
    close(fit.bootstrap(64).replicates, expected, 1e-9)
    assert limit / 2 < max(planned) <= limit


def allocate_too_much(_, scale):
    return jax.numpy.sort(scale * jax.numpy.arange(1e14))[5]


@pytest.mark.parametrize("step", ["send", "receive"])
def test_chunks_are_halved_when_the_device_runs_out(cohort, on_device, monkeypatch, step):
    fit = jaxcr.cox(PLAIN, cohort)
    expected, original, sizes = fit.bootstrap(200).replicates, getattr(replication.Job, step), []

    def running_out(job, first, *rest):
        numbers, size = (first, rest[0]) if rest else (first.numbers, first.batch.size)
        if size > 16:
            with memory_limit(None):
                kernels.evaluate(allocate_too_much, kernels.Resident(None), 2.0)
        sizes.append((numbers.start, size))
        return original(job, first, *rest)

    on_device()
    monkeypatch.setattr(replication.Job, step, running_out)
    close(fit.bootstrap(200).replicates, expected, 1e-9)
    assert sizes == [(start, 16) for start in range(0, 200, 16)]


def test_a_device_with_no_room_says_what_to_do(cohort, on_device, monkeypatch):
    fit = jaxcr.cox(PLAIN, cohort)
    expected = fit.bootstrap(8).replicates

    def full(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(replication.Job, "send", full)
    monkeypatch.setattr(replication, "stays_on_device", lambda _: not kernels.chosen_device())
    with pytest.raises(MemoryError, match="default_device"):
        fit.bootstrap(8)
    with jax.default_device(jax.devices("cpu")[0]):
        close(fit.bootstrap(8).replicates, expected, 0)


@pytest.mark.parametrize("kind", ["lasso", "mixture"])
def test_the_host_refits_only_what_was_asked_for_on_all_cores(cohort, on_device, monkeypatch, kind):
    if kind == "mixture":
        fit = jaxcr.mixture(BY_ARM, cohort, dists="exponential", prior=None)
        spied = (Problem, "minimise")
        monkeypatch.setattr(MixtureOptimum, "is_fragile", lambda *_: True)
    else:
        fit = jaxcr.cox(PLAIN, cohort, cause=1, penalty=jaxcr.elastic_net(0.01))
        spied = (net, "minimise")
    expected, original = fit.bootstrap(20).replicates, getattr(*spied)
    refitted, threads, meeting = [], set(), threading.Barrier(2, timeout=120)

    def counted(first, *rest, **options):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            meeting.wait()  # which only threads that work side by side can pass
        refitted.append(len(first) if kind == "lasso" else 1)
        return original(first, *rest, **options)

    on_device()
    monkeypatch.setattr(replication, "host_cores", lambda: 2)
    monkeypatch.setattr(*spied, counted)
    close(fit.bootstrap(20).replicates, expected, 1e-6)
    assert (sum(refitted), len(threads)) == (20, 2)


@pytest.mark.filterwarnings("ignore:.*replicates are infinite")
def test_quantiles_leave_their_curves_on_the_device(cohort, on_device, monkeypatch):
    quantiles = jaxcr.cuminc(BY_ARM, cohort).quantiles([0.1, 0.4])
    expected = quantiles.bootstrap(32).replicates
    assert np.isinf(expected).any(axis=None)
    on_device()
    monkeypatch.setattr("jaxcr.models.curves.quantiles.download", None)
    close(quantiles.bootstrap(32).replicates, expected, 0)


def test_errors_and_folds_take_an_accelerators_batch(cohort, monkeypatch):
    fit = jaxcr.fine_gray(PLAIN, cohort, cause=1)
    stage, units = fit.definition.stage, fit.definition.sample
    outputs, folds = np.arange(600) % 2, refits.training_mass(units, np.arange(300) % 10)
    expected, seen = refits.refit(stage, folds).values, []
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**33})
    for module in (batches, variance):
        monkeypatch.setattr(module, "local_devices", lambda: [gpu])
    assert [len(x) for x in variance.influence(stage, outputs, units.capacity)] == [512, 88]
    monkeypatch.setattr(stage, "replicate", lambda x, y: seen.append(x.size) or stage.compute(y))
    close(refits.refit(stage, folds).values, expected, 1e-9)
    assert seen == [16]
