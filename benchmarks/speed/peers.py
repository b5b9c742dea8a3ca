"""The peers, each as its quickest fit in a loop over given rows. A missing peer gives None."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.cohorts import terms_of

HAS_COMPRISK = importlib.util.find_spec("comprisk") is not None


class Timed(NamedTuple):
    seconds: float  # for one fit
    answers: np.ndarray  # a row for each fit


def comprisk(data: pd.DataFrame, draws: list[np.ndarray]) -> Timed | None:
    if not HAS_COMPRISK:
        return None
    from comprisk import FineGrayRegression

    x, times, events = (
        data[terms_of(data)].to_numpy(float),
        data["time"].to_numpy(),
        data["event"].to_numpy(),
    )

    def fit(rows: np.ndarray) -> np.ndarray:
        return FineGrayRegression().fit(x[rows], time=times[rows], event=events[rows]).coef_

    fit(draws[0][:: max(1, len(data) // 1000)])  # numba compiles
    began = time.perf_counter()
    answers = [fit(rows) for rows in draws]
    return Timed((time.perf_counter() - began) / len(draws), np.array(answers))


def rust_cox(data: pd.DataFrame, draws: list[np.ndarray]) -> Timed | None:
    """`survival` on PyPI, which is written in Rust. It is timed from its formula, as jaxcr is."""
    if importlib.util.find_spec("survival") is None:
        return None
    import survival

    formula, data = f"Surv(time, own) ~ {' + '.join(terms_of(data))}", data.eval("own = event == 1")
    tables = [{name: x.to_numpy(float)[rows] for name, x in data.items()} for rows in draws]
    began = time.perf_counter()
    answers = [survival.coxph(formula, table).coefficients for table in tables]
    return Timed((time.perf_counter() - began) / len(draws), np.array(answers))


def r(task: str, data: pd.DataFrame, draws: list[np.ndarray], at: float = 0) -> Timed | None:
    if shutil.which("Rscript") is None:
        return None
    columns = data.reindex(columns=["time", "event", "treatment", *terms_of(data)], fill_value=0)
    with tempfile.TemporaryDirectory() as folder:
        columns.to_numpy(float).T.tofile(Path(folder, "data.bin"))
        (np.array(draws, float) + 1).tofile(Path(folder, "draws.bin"))
        arguments = (
            Path(__file__).with_name("peers.R"),
            task,
            folder,
            len(data),
            len(draws[0]),
            at,
        )
        subprocess.run(["Rscript", *map(str, arguments)], check=True, stdin=subprocess.DEVNULL)
        if not Path(folder, "out.bin").exists():  # R lacks the package
            return None
        output = np.fromfile(Path(folder, "out.bin"))
    return Timed(output[0], output[1:].reshape(len(draws), -1))
