"""The probabilities of states beside R's and the release's, and their growth with the rows."""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import simulated
from benchmarks.speed import peers
from benchmarks.speed.analyses import one_patients_states, transplant_stays
from benchmarks.speed.harness import Result, peak_gigabytes, race, timed, warm_up
from benchmarks.speed.release import ROOT, Measured, against_release, run
from benchmarks.validation.states import DEAD, KEYS, LEFT, TIME, follow

_SAME = 1e-8


def replicate(n: int) -> Result:
    """R gets each drawn subject once, with a weight, which is quicker than with repeats."""
    rows = follow(n)
    for_r = rows.rename(columns={"stop": "time", "person": "x1", "start": "x2", "state": "x3"})
    first = rows["person"].where(rows["start"] == 0).to_numpy()

    def peer(boot: Any) -> Any:
        drawn = (first[boot.indices(b)] for b in range(2))
        return peers.r("states", for_r, [x[~np.isnan(x)] for x in drawn], at=TIME)

    cold, found = timed(lambda: jaxcr.multistate(LEFT + "1", rows, **KEYS).at(TIME))
    work = partial(found.bootstrap, 96, progress=False)
    result = race(work, 96, peer, lambda boot: boot.replicates)
    return result._replace(cold=cold + result.cold, note=f"{len(rows):,} rows")


def beside_mstate() -> Result:
    """A fit of 72 coefficients, and one patient's six states with errors at 101 times."""
    stays, terms = transplant_stays(), ["match", "proph", "year", "agecl"]
    codes = {x: k for k, x in enumerate(["censored", "tx", "rec", "ae", "recae", "rel", "srv"])}
    design = pd.get_dummies(stays[terms], drop_first=True).add_prefix("x")
    for_r = design.assign(time=stays["stop"], event=stays["event"].map(codes))
    for_r.insert(0, "x_state", stays["state"].map(codes))
    for_r.insert(0, "x_start", stays["start"])
    theirs = peers.r("mstate", for_r, [np.arange(len(stays))], at=3650)

    def predicted() -> list[pd.Series]:
        options = {"state": "state", "id": "id", "censored": "censored", "ties": "breslow"}
        fit = jaxcr.cox(LEFT + " + ".join(terms), stays, **options)
        table = fit.predict(stays.head(1), np.linspace(0, 3650, 101)).tidy()
        return [table.groupby("state")["estimate"].last()[list(codes)[1:]]]

    return race(predicted, 1, lambda _: theirs, list)


def measured(work: Callable[[], jaxcr.Estimates]) -> Measured:
    """It times some estimates with their errors, in either revision."""
    cold, table = timed(lambda: work().tidy())
    # The release optimises every program at once, and is too slow to time often.
    is_release = not Path(jaxcr.__file__).is_relative_to(ROOT)
    if not is_release:
        warm_up(lambda: work().tidy())
    warm = min(timed(lambda: work().tidy())[0] for _ in range(1 if is_release else 3))
    return Measured(cold, warm, table[["estimate", "std_error"]].to_numpy())


def one_patient() -> Measured:
    return measured(partial(one_patients_states, transplant_stays()))


def standardized(n_rows: int) -> Measured:
    """A fit with a continuous covariate, and its states under each arm."""
    rows = follow(n_rows // 2)
    dies = rows["event"].eq(DEAD).groupby(rows["person"]).transform("any")  # so that x matters
    rows["x"] = np.random.default_rng(1).normal(size=n_rows)[rows["person"]] + dies
    return measured(lambda: jaxcr.cox(LEFT + "arm + x", rows, **KEYS).standardize("arm", TIME))


def clustered(n_rows: int) -> Measured:
    """Whole curves of two causes in two arms, in 50 clusters."""
    rows = simulated(n_rows, 2).assign(centre=np.arange(n_rows) % 50)
    return measured(partial(jaxcr.cuminc, "Surv(time, event) ~ treatment", rows, cluster="centre"))


def beside_release(job: Callable[..., Measured], *size: int) -> Result:
    return against_release(partial(job, *size), tolerance=_SAME)


def fourfold(job: Callable[[int], Measured], n_rows: int) -> Result:
    large, small = (run(partial(job, n), ROOT) for n in (n_rows, n_rows // 4))
    return Result(large.cold, large.warm, small.warm, 0)


def cost(n: int) -> tuple[float, float, float]:
    """Cold and warm seconds of errors at every time and 16 replicates, and the peak memory."""
    os.environ["JAXCR_CACHE"] = "off"
    rows = follow(n)

    def analysis() -> None:
        curves = jaxcr.multistate(LEFT + "arm", rows, **KEYS)
        curves.tidy()
        curves.at(TIME).bootstrap(16, progress=False)

    cold = timed(analysis)[0]
    warm_up(analysis)
    return cold, min(timed(analysis)[0] for _ in range(2)), peak_gigabytes()


def growth() -> Result:
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        large, small = (pool.submit(cost, n).result() for n in (100_000, 10_000))
    return Result(*large[:2], small[1], 0, f"{large[2] / small[2]:.1f} times the peak memory")


def registry(n: int) -> dict[str, np.ndarray]:
    """Illness and death in whole days, with some illnesses found at death."""
    rng = np.random.default_rng(0)
    ill, dead, lost, treated = np.ceil(rng.exponential(1000, (4, n)))
    ill, last = np.where(rng.random(n) < 0.02, dead, ill), np.minimum(dead, lost)
    times = {"ill": np.where(ill <= last, ill, np.nan), "last": last, "treated": treated}
    return times | {"id": rng.permutation(n), "died": dead <= lost, "age": rng.normal(60, 10, n)}


def building() -> Result:
    events = {"ill": "ill", "dead": ("last", "died")}
    moves = {"well": ["ill", "dead"], "ill": ["dead"]}
    build = partial(jaxcr.stays, id="id", changes={"on_drug": "treated"})
    large, small = (partial(build, registry(n), events, moves) for n in (1_000_000, 100_000))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        cold, rows = timed(large)
        warm, tenth = (min(timed(x)[0] for _ in range(2)) for x in (large, small))
    return Result(cold, warm, tenth, 0, f"{len(rows):,} rows")


ROWS = [
    ("One patient's states with errors, ebmt4", "mstate", beside_mstate),
    ("The same patient's, ebmt4", "the release", partial(beside_release, one_patient)),
    *(
        (
            f"Standardized states, {n:,} rows",
            "the release",
            partial(beside_release, standardized, n),
        )
        for n in (1250, 2500, 5000)
    ),
    (
        "Growth of standardized states, to 5,000 rows",
        "1,250 rows",
        partial(fourfold, standardized, 5000),
    ),
    (
        "Growth of standardized states, to 80,000 rows",
        "20,000 rows",
        partial(fourfold, standardized, 80_000),
    ),
    (
        "Whole curves under clusters, 5,000 rows",
        "the release",
        partial(beside_release, clustered, 5000),
    ),
    (
        "Growth of whole curves under clusters, to 200,000 rows",
        "50,000 rows",
        partial(fourfold, clustered, 200_000),
    ),
    ("`stays` with a covariate that changes, 1,000,000 subjects", "100,000 subjects", building),
    ("States replicate, 100,000 subjects", "survfit", partial(replicate, 100_000)),
    ("States with errors at every time, 100,000 subjects", "10,000 subjects", growth),
]
