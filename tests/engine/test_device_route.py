"""The route of an accelerator, forced on a CPU."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.source import Source
from jaxcr.engine import kernels, replication, sample
from jaxcr.engine.sample import Sample
from tests.engine.test_scale import PLAIN, analyses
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
    moved, calls, batched = [], {}, kernels.batched

    def counting(move):
        def counted(arrays, *rest):
            is_up = move is upload
            leaves = jax.tree.leaves(arrays)
            moved.extend(np.asarray(x).nbytes for x in leaves if isinstance(x, jax.Array) != is_up)
            return move(arrays, *rest)

        return counted

    def watched(function, mesh, *arguments):
        assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(arguments)), function
        calls[function, jax.tree.structure(arguments)] = arguments
        return batched(function, mesh, *arguments)

    upload, download = kernels.upload, kernels.download
    for each, replicates in zip(results, expected, strict=True):
        close(each.bootstrap(128).replicates, replicates, 1e-9)
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "batched", watched)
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
    monkeypatch.setattr(replication.Job, "send", lambda *x: order.append(x[1]) or send(*x))
    monkeypatch.setattr(
        replication.Job, "receive", lambda *x: order.append(-x[1].start) or receive(*x)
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
