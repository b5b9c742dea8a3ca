"""`monte_carlo` beside a loop over the same data sets, in the release and in R."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.speed import peers
from benchmarks.speed.harness import ROUNDS, Result, race, timed
from benchmarks.speed.release import Measured, against_release
from benchmarks.validation.varadhan_table_2 import BY_ARM, three_tests, trial

DATA_SETS, N_ROWS = 1000, 300
LOOPED = 100  # of them are enough to time a loop


def cohort(rng: np.random.Generator, n: int) -> dict:
    """The release's simulators take no Generator."""
    x, options = rng.normal(size=(n, 2)), {"treatment_coef": [0.5, 0.3], "effect": -0.5}
    seed = int(rng.integers(2**62))
    return jaxcr.simulate.fine_gray(x, [0.5, -0.5], censoring=0.3, seed=seed, **options)


def fine_gray(data: dict) -> object:
    return jaxcr.fine_gray(f"{BY_ARM} + x1 + x2", data, cause=1)


def gray(data: dict) -> object:
    return jaxcr.gray_test(BY_ARM, data, cause=1)


def weighted_difference(data: dict) -> object:
    weights = jaxcr.iptw("treatment ~ x1 + x2", data)
    return jaxcr.cuminc(BY_ARM, data, weights=weights).contrast(1, cause=1)


def looped(analysis: Callable[[dict], object]) -> pd.DataFrame:
    streams = (np.random.SeedSequence(0, spawn_key=(N_ROWS, k)) for k in range(LOOPED))
    results = (analysis(cohort(np.random.default_rng(x), N_ROWS)) for x in streams)
    return pd.concat(x if isinstance(x, pd.DataFrame) else x.tidy() for x in results)


def study(analysis: Callable[[dict], object]) -> Measured:
    """The seconds a data set, drawing included, by `monte_carlo` where there is one."""
    count, work = LOOPED, partial(looped, analysis)
    if hasattr(jaxcr, "monte_carlo"):
        run = partial(jaxcr.monte_carlo, cohort, analysis, N_ROWS, replicates=DATA_SETS)
        count, work = DATA_SETS, lambda: run().tidy().query(f"replicate < {LOOPED}")
    cold, table = timed(work)
    warm = min(timed(work)[0] for _ in range(ROUNDS)) / count
    return Measured(cold, warm, table.filter(["estimate", "std_error", "p_value"]).to_numpy())


def beside_r() -> Result:
    def rounded(rng: np.random.Generator, n: int) -> dict:
        """survdiff alone would merge small times that differ by under 1.5e-8."""
        data = trial((0.6, 1.6), rng, n)
        return data | {"time": data["time"].round(6)}

    def in_r(found: "jaxcr.MonteCarlo") -> peers.Timed | None:
        long = pd.concat(pd.DataFrame(found.data(k)) for k in range(LOOPED))
        return peers.r("power", long, list(np.arange(len(long)).reshape(LOOPED, -1)))

    work = partial(jaxcr.monte_carlo, rounded, three_tests, 200, replicates=DATA_SETS)
    return race(work, DATA_SETS, in_r, lambda x: x.tidy()["statistic"].to_numpy().reshape(-1, 3))


ROWS = [
    (
        f"Simulation study, a data set of {N_ROWS} rows: {name}",
        "the release's loop",
        partial(against_release, partial(study, analysis), tolerance=1e-8),
    )
    for name, analysis in (
        ("Fine–Gray", fine_gray),
        ("Gray's test", gray),
        ("a weighted risk difference", weighted_difference),
    )
]
ROWS += [("Simulation study, a data set of 200 rows: three tests", "R's loop", beside_r)]
