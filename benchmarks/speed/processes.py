"""Whole scripts in new processes, imports included: the first ever, and any later one."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

import jaxcr
from benchmarks.cohorts import wihs_path
from benchmarks.speed import peers
from benchmarks.speed.harness import ROUNDS, Result, timed

HERE = Path(__file__).parent


@cache
def script(*command: object) -> tuple[float, float, np.ndarray]:
    """The best time with an empty store of programs, the best with a full one, and the answers."""
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as store:
            environment = os.environ | {
                "JAXCR_CACHE": store,
                "JAX_ENABLE_COMPILATION_CACHE": "false",
            }
            run = partial(
                subprocess.check_output,
                [*map(str, command)],
                env=environment,
                stderr=subprocess.DEVNULL,
            )
            (first, _), (later, output) = timed(run), timed(run)
        rounds.append([first, later])
    return *np.min(rounds, 0), np.array(output.split(), float)


def beside(ours: tuple, theirs: tuple | None, is_first: bool) -> Result:
    first, later, answers = script(*ours)
    result = Result(first, first if is_first else later, None, None)
    if theirs is None:
        return result
    *times, expected = script(*theirs)
    return result._replace(peer=min(times), difference=np.abs(answers - expected).max())


def everyday(is_first: bool) -> Result:
    table = Path(jaxcr.datasets.__file__).with_name("mgus2.csv")
    theirs = ("Rscript", HERE / "everyday.R", table) if shutil.which("Rscript") else None
    # At its defaults crr stops up to 2e-5 short.
    return beside((sys.executable, HERE / "everyday.py"), theirs, is_first)._replace(tolerance=3e-5)


def on_wihs(name: str, is_first: bool) -> Result:
    ours, theirs = (
        (sys.executable, HERE / "first_call.py", x, wihs_path()) for x in (name, "with_comprisk")
    )
    return beside(ours, theirs if peers.HAS_COMPRISK else None, is_first)


ROWS = [
    ("Everyday analysis, first process", "R", partial(everyday, True)),
    ("Everyday analysis, later process", "R", partial(everyday, False)),
    (
        "Fine–Gray bootstrap, WIHS, first process",
        "comprisk script",
        partial(on_wihs, "fine_gray", True),
    ),
    ("Lau's Table 4, WIHS, first process", "comprisk script", partial(on_wihs, "table_4", True)),
    ("Lau's Table 4, WIHS, later process", "comprisk script", partial(on_wihs, "table_4", False)),
]
