"""Scores and cross-validation beside their peers, and their growth with the rows."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import formula_of, simulated, terms_of
from benchmarks.speed import peers
from benchmarks.speed.harness import ROUNDS, Result, against_itself, race, timed
from benchmarks.speed.peers import Timed
from jaxcr.engine.resampling.refits import random_folds

TIMES, FOLDS = np.array([0.5, 1.0, 1.5]), 10
SMALL = "Surv(time, event) ~ x1 + x2"
RESAMPLES = 20  # comprisk has errors only from a bootstrap. Real use needs many more than this


def predicted(data: pd.DataFrame, formula: str = SMALL) -> np.ndarray:
    fit = jaxcr.fine_gray(formula, data, cause=1)
    return fit.predict(data, TIMES).estimate.to_numpy().reshape(len(data), -1)


def with_errors(risks: dict[str, np.ndarray], data: pd.DataFrame) -> pd.DataFrame:
    """All five measures. The peers compute only some of them."""
    return jaxcr.score(risks, data, TIMES, cause=1, outcome="Surv(time, event)").tidy()


def shared_answers(table: pd.DataFrame) -> np.ndarray:
    return np.concatenate([table["estimate"][table["measure"] == x] for x in ("brier", "auc")])


def by_riskregression(risks: dict[str, np.ndarray], data: pd.DataFrame) -> Timed | None:
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([data[["time", "event"]], *risks.values()]).T.tofile(
            Path(folder, "data.bin")
        )
        arguments = (Path(__file__).with_suffix(".R"), folder, len(data), *TIMES)
        subprocess.run(["Rscript", *map(str, arguments)], check=True, stdin=subprocess.DEVNULL)
        output = np.fromfile(Path(folder, "out.bin"))
    return Timed(output[0], output[1:])


def by_comprisk(risks: dict[str, np.ndarray], data: pd.DataFrame, resamples: int) -> Timed | None:
    if not peers.HAS_COMPRISK:
        return None
    from comprisk import score_cr

    seconds, result = timed(
        lambda: score_cr(risks, data["time"], data["event"], TIMES, n_bootstrap=resamples, n_jobs=1)
    )
    return Timed(seconds, np.concatenate([result.brier["Brier"], result.auc["AUC"]]))


def scores(n_rows: int) -> Result:
    data = simulated(n_rows)
    risks = {"full": predicted(data, formula_of(data)), "small": predicted(data)}
    bootstrapped = by_comprisk(risks, data, RESAMPLES)

    def quicker(_: pd.DataFrame) -> Timed | None:
        found = filter(None, [by_riskregression(risks, data), bootstrapped])
        return min(found, key=lambda each: each.seconds, default=None)

    result = race(partial(with_errors, risks, data), 1, quicker, shared_answers)
    return result._replace(note=f"two models, three times; comprisk with {RESAMPLES} resamples")


def ten_folds(data: pd.DataFrame) -> Callable[[], np.ndarray]:
    """The time leaves out the fit to all rows. Each round has a fresh one, with nothing kept."""
    fits = [jaxcr.fine_gray(formula_of(data), data, cause=1) for _ in range(ROUNDS + 1)]
    return lambda: jaxcr.score(fits.pop(), data, 1, cause=1, folds=FOLDS).estimate.to_numpy()


def loop_over_comprisk(data: pd.DataFrame) -> Timed | None:
    """In the same folds. Its answer is the Brier score, since its AUC pairs rows across folds."""
    if not peers.HAS_COMPRISK:
        return None
    from comprisk import FineGrayRegression, score_cr

    fold = random_folds(jaxcr.fine_gray(SMALL, data, cause=1).study.sample, FOLDS, seed=0)
    x, time, event = (data[name].to_numpy() for name in (terms_of(data), "time", "event"))

    def loop() -> np.ndarray:
        risks = np.empty((len(data), 1))
        for k in range(FOLDS):
            rest = fold != k
            fit = FineGrayRegression().fit(x[rest], time=time[rest], event=event[rest])
            risks[~rest] = fit.predict_cumulative_incidence(x[~rest], [1.0])
        return score_cr({"model": risks}, time, event, [1.0]).brier["Brier"].to_numpy()

    return Timed(*timed(loop))


def cross_validation(n_rows: int) -> Result:
    data = simulated(n_rows)
    return race(ten_folds(data), 1, lambda _: loop_over_comprisk(data), np.asarray)


def checked(result: Result, answers: np.ndarray, peer: Timed | None) -> Result:
    if peer is None:
        return result._replace(difference=0.0, note="answers not checked without comprisk")
    return result._replace(difference=np.abs(answers - peer.answers).max())


def growth_of_scores(n_rows: int) -> Result:
    large, small = simulated(10 * n_rows, 2), simulated(n_rows, 2)
    risks = {"small": predicted(large)}
    result, table = against_itself(
        partial(with_errors, risks, large), partial(with_errors, {"small": predicted(small)}, small)
    )
    return checked(result, shared_answers(table), by_comprisk(risks, large, 0))


def growth_of_folds(n_rows: int) -> Result:
    large = simulated(10 * n_rows)
    result, estimates = against_itself(ten_folds(large), ten_folds(simulated(n_rows)))
    return checked(result, estimates[:1], loop_over_comprisk(large))


ROWS = [
    (
        "Scores with errors, 100,000 rows",
        "the quicker of Score and comprisk",
        partial(scores, 100_000),
    ),
    ("Ten-fold Fine–Gray, 10,000 rows", "a loop over comprisk", partial(cross_validation, 10_000)),
    ("Scores with errors, 1,000,000 rows", "100,000 rows", partial(growth_of_scores, 100_000)),
    ("Ten-fold Fine–Gray, 100,000 rows", "10,000 rows", partial(growth_of_folds, 10_000)),
]
