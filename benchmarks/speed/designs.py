"""Replicates of ordinary designs beside plain ones, and what an accelerator asks of the host."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import formula_of, simulated, terms_of
from benchmarks.speed.harness import Result, against_itself, timed
from jaxcr.engine.resampling import replication, sample

ROWS_OF_DATA, REPLICATES = 100_000, 200


def beside_plain(
    harder: Callable[[pd.DataFrame], Any], plain: Any, data: pd.DataFrame, n: int
) -> Result:
    """A replicate's answer is checked against the refit of its rows."""
    work, simple = (partial(x.bootstrap, n, progress=False) for x in (harder(data), plain))
    result, boot = against_itself(work, simple, n)
    refit = harder(data.iloc[boot.indices(0)]).estimate.to_numpy()
    return result._replace(difference=np.abs(boot.replicates.to_numpy()[0] - refit).max())


def design(
    model: Any, change: Callable[[pd.DataFrame], pd.DataFrame], left: str = "", **options: Any
) -> Result:
    data = simulated(ROWS_OF_DATA)
    formula = formula_of(data)
    harder = partial(model, formula.replace("Surv(", f"Surv({left}"), cause=1, **options)
    return beside_plain(harder, model(formula, data, cause=1), change(data), REPLICATES)


def with_rare(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(x10=1.0 * (data.index % (len(data) // 25) == 0))


def with_strata(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(centre=data.index % 5)


def with_entry(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(entry=data["time"] * np.random.default_rng(0).uniform(0, 0.8, len(data)))


def difference(data: pd.DataFrame, **options: Any) -> Any:
    weights = jaxcr.iptw(f"treatment ~ {' + '.join(terms_of(data))}", data)
    curves = jaxcr.cuminc("Surv(time, event) ~ treatment", data, weights=weights, **options)
    return curves.contrast(365, cause=1)


def censoring_weights() -> Result:
    data = simulated(164_000, tied=True)
    return beside_plain(partial(difference, censoring="x1 + x2"), difference(data), data, 40)


def on_a_device(estimate: Callable[[pd.DataFrame], Any]) -> Result:
    """The route of an accelerator, forced on the CPU, beside the CPU's own.

    The host's time is that of a run whose programs return at once with their earlier results, as
    on a device of endless speed. The ratio is therefore the most that any GPU could gain.
    """
    estimates, n = estimate(simulated(ROWS_OF_DATA, tied=True)), 64
    work = partial(estimates.bootstrap, n, progress=False)
    expected, moved, results = work().replicates, [], {}
    on_cpu = min(timed(work)[0] for _ in range(3))
    run = jaxcr.engine.programs.kernels._run

    def counted(move: Callable[..., Any], arrays: Any, *rest: Any) -> Any:
        moved.extend(x.nbytes for x in jax.tree.leaves(arrays))
        return move(arrays, *rest)

    def at_once(function: Any, mesh: Any, data: Any, *inputs: Any) -> Any:
        key = (function, id(data))
        if key not in results or not isinstance(function, jaxcr.engine.programs.kernels._OverBatch):
            results[key] = run(function, mesh, data, *inputs)
        return results[key]

    with mock.patch.object(replication, "stays_on_device", lambda _: True):
        cold, boot = timed(work)
        with (
            mock.patch.object(replication, "download", partial(counted, replication.download)),
            mock.patch.object(sample, "upload", partial(counted, sample.upload)),
        ):
            work()
        with mock.patch("jaxcr.engine.programs.kernels._run", at_once):
            on_host = min(timed(work)[0] for _ in range(4))
    error = np.abs(boot.replicates - expected).max(axis=None)
    return Result(cold, on_host / n, on_cpu / n, error, f"{sum(moved) / n:.0f} bytes moved")


def plain_fine_gray(data: pd.DataFrame) -> Any:
    return jaxcr.fine_gray(formula_of(data), data, cause=1)


ROWS = [
    (
        "Fine–Gray replicate, 100,000 rows, a covariate that 25 have",
        "plain",
        partial(design, jaxcr.fine_gray, with_rare),
    ),
    (
        "Fine–Gray replicate, 100,000 rows, five strata",
        "plain",
        partial(design, jaxcr.fine_gray, with_strata, strata="centre"),
    ),
    (
        "Cox replicate, 100,000 rows, delayed entry",
        "plain",
        partial(design, jaxcr.cox, with_entry, "entry, "),
    ),
    ("IPTW difference replicate, 164,000 tied, censoring weights", "none", censoring_weights),
    (
        "Host's part of a Fine–Gray replicate on a device, 100,000 tied",
        "CPU",
        partial(on_a_device, plain_fine_gray),
    ),
    (
        "Host's part of an IPTW replicate on a device, 100,000 tied",
        "CPU",
        partial(on_a_device, difference),
    ),
]
