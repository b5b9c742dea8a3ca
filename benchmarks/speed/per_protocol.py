"""A per-protocol difference beside R's, and its growth with the subjects."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.speed import peers
from benchmarks.speed.harness import Result, peak_gigabytes, race
from benchmarks.validation.per_protocol import TRIAL, difference, follow


def long_trial(n: int) -> pd.DataFrame:
    """Ten rows a subject, on average."""
    return follow(n, 0, True, visits=14, pace=0.22)


def replicate(n: int) -> Result:
    rows = long_trial(n)
    columns = {"stop": "time", "arm": "treatment", "person": "x1", "start": "x2"}
    for_r = rows.rename(columns=columns | {"age": "x3", "severe": "x4"}).sort_index(axis=1)
    first = rows["person"].where(rows["start"] == 0).to_numpy()

    def peer(boot: Any) -> Any:
        drawn = first[boot.indices(0)]
        return peers.r("per_protocol", for_r, [drawn[~np.isnan(drawn)]], at=13)

    work = partial(difference(rows, TRIAL, 13).bootstrap, 48, progress=False)
    result = race(work, 48, peer, lambda boot: boot.replicates)
    return result._replace(note=f"{len(rows):,} rows")


def cost(n: int) -> tuple[float, float]:
    """The seconds of an estimate, its error and 16 replicates, and the process's peak memory."""
    os.environ["JAXCR_CACHE"] = "off"
    rows, seconds = long_trial(n), []
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        (found := difference(rows, TRIAL, 13)).tidy()
        found.bootstrap(16, progress=False)
        seconds.append(time.perf_counter() - began)
    return seconds[1], peak_gigabytes()


def growth() -> Result:
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        began = time.perf_counter()
        large = pool.submit(cost, 100_000).result()
        cold = time.perf_counter() - began - large[0]
        small = pool.submit(cost, 10_000).result()
    return Result(cold, large[0], small[0], 0, f"{large[1] / small[1]:.1f} times the peak memory")


ROWS = [
    ("Per-protocol replicate, 100,000 subjects", "glm.fit + survfit", partial(replicate, 100_000)),
    ("Per-protocol analysis, 100,000 subjects", "10,000 subjects", growth),
]
