"""A cross-validated lasso beside comprisk's, and Firth's replicates beside the release's."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import formula_of, real, simulated, terms_of
from benchmarks.speed import peers
from benchmarks.speed.harness import ROUNDS, Result, timed, warm_up
from benchmarks.speed.release import Measured, against_release

COLUMNS, FOLDS = 100, 10


def lasso(data: pd.DataFrame) -> Any:
    penalty = jaxcr.elastic_net(folds=FOLDS)
    return jaxcr.fine_gray(formula_of(data), data, cause=1, penalty=penalty)


def best_of(rounds: int, data: pd.DataFrame) -> tuple[float, float, Any]:
    """The cold time, the least warm time, and the fit."""
    cold, fit = timed(partial(lasso, data))
    warm_up(partial(lasso, data))
    return cold, min(timed(partial(lasso, data))[0] for _ in range(rounds)), fit


def by_comprisk(data: pd.DataFrame, strengths: np.ndarray, **options: int) -> np.ndarray:
    """The coefficients at each strength."""
    from comprisk import PenalizedFineGrayRegression

    x, time, event = (data[name].to_numpy() for name in (terms_of(data), "time", "event"))
    model = PenalizedFineGrayRegression(lambdas=strengths, **options)
    return model.fit(x, time=time, event=event).coef_path_.T


def path(n_rows: int) -> Result:
    """comprisk gets jaxcr's strengths, which are fewer than its own 100, and runs once.

    The two draw different folds, so the paths are compared and the chosen strengths are not.
    """
    data = simulated(n_rows, COLUMNS)
    cold, warm, fit = best_of(ROUNDS, data)
    if not peers.HAS_COMPRISK:
        return Result(cold, warm, None, None)
    strengths = fit.path["strength"].to_numpy()
    seconds, theirs = timed(lambda: by_comprisk(data, strengths, cv=FOLDS, cv_random_state=0))
    difference = np.abs(fit.path.coef.to_numpy() - theirs).max()
    return Result(cold, warm, seconds, difference, f"{len(strengths)} strengths")


def growth(n_rows: int) -> Result:
    data = simulated(10 * n_rows, COLUMNS)
    cold, warm, fit = best_of(1, data)
    _, small, _ = best_of(1, simulated(n_rows, COLUMNS))
    if not peers.HAS_COMPRISK:
        return Result(cold, warm, small, 0.0, "answers not checked without comprisk")
    theirs = by_comprisk(data, fit.strength.to_numpy())[0]
    return Result(cold, warm, small, np.abs(fit.coef.to_numpy() - theirs).max())


def firth_replicates(n: int = 64) -> Measured:
    data = real("flchain")
    fitting, fit = timed(lambda: jaxcr.cox("Surv(time, event) ~ x + age", data, penalty="firth"))
    runs = [timed(lambda: fit.bootstrap(n, progress=False)) for _ in range(3)]
    return Measured(fitting + runs[0][0], min(x[0] for x in runs) / n, runs[0][1].replicates.values)


ROWS = [
    ("Firth replicate, flchain", "release", partial(against_release, firth_replicates)),
    ("Ten-fold lasso path, 10,000 × 100", "comprisk", partial(path, 10_000)),
    ("Ten-fold lasso path, 100,000 × 100", "10,000 rows", partial(growth, 10_000)),
]
