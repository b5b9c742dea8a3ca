"""Parametric hazards for flchain's three causes, beside R's rstpm2 and flexsurv."""

import shutil
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import real
from benchmarks.speed.harness import Result, timed
from benchmarks.speed.peers import Timed

PEERS = {"spline": ("stpm2", 3), "gengamma": ("flexsurvreg", 1)}  # and their rounds
_OPTIM = 5e-3  # R's searches stop about this far from the maximum


@cache
def cohort() -> pd.DataFrame:
    data = real("flchain")
    is_event = ~data["event"].isin([0, "censored"])
    return data.assign(event=pd.factorize(data["event"].where(is_event), sort=True)[0] + 1)


@cache
def in_r(dist: str) -> Timed | None:
    if shutil.which("Rscript") is None:
        return None
    peer, rounds = PEERS[dist]
    with tempfile.TemporaryDirectory() as folder:
        cohort().to_csv(table := Path(folder, "cohort.csv"), index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), peer, table, str(rounds)]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    values = np.array(printed.split(), float)
    return Timed(values[0], values[1:]) if len(values) else None


def measure(dist: str, replicates: int) -> Result:
    """A peer's replicate is one more fit, so its time is that of a fit."""
    fitting = partial(jaxcr.parametric, "Surv(time, event) ~ x + age", cohort(), dists=dist)
    cold, fit = timed(fitting)
    work = partial(fit.bootstrap, replicates, progress=False) if replicates else fitting
    # A program is optimised once its runs have cost enough, so the first rounds only warm it.
    seconds, results = zip(*(timed(work) for _ in range(3 if replicates else 15)), strict=True)
    cold, warm = cold + seconds[0] * bool(replicates), min(seconds) / (replicates or 1)
    note = f"{results[0].failed} failed" if replicates and results[0].failed else ""
    if (peer := in_r(dist)) is None:
        return Result(cold, warm, None, None, note)
    slopes = fit.tidy().query("term != 'Intercept'")["estimate"]
    return Result(cold, warm, peer.seconds, np.abs(slopes - peer.answers).max(), note, _OPTIM)


ROWS = [
    ("Parametric fit, splines, flchain", "stpm2", partial(measure, "spline", 0)),
    ("Parametric replicate, splines, flchain", "stpm2", partial(measure, "spline", 1000)),
    ("Parametric fit, generalized gammas, flchain", "flexsurvreg", partial(measure, "gengamma", 0)),
    (
        "Parametric replicate, generalized gammas, flchain",
        "flexsurvreg",
        partial(measure, "gengamma", 200),
    ),
]
