"""Cox and Fine–Gray on large data, beside the release."""

from functools import partial

import numpy as np

import jaxcr
from benchmarks.cohorts import formula_of, simulated
from benchmarks.speed.harness import ROUNDS, Result, peak_gigabytes, timed
from benchmarks.speed.release import Measured, against_release, largest_difference


def draw_replicates(model: str, n_rows: int, tied: bool, n: int = 300) -> Measured:
    data = simulated(n_rows, tied=tied)
    fitting, fit = timed(lambda: getattr(jaxcr, model)(formula_of(data), data, cause=1))
    runs = [timed(lambda: fit.bootstrap(n, progress=False)) for _ in range(1 + ROUNDS)]
    return Measured(fitting + runs[0][0], min(x[0] for x in runs) / n, runs[0][1].replicates.values)


def fit_with_errors(n_rows: int, tied: bool) -> Measured:
    data = simulated(n_rows, tied=tied)
    runs = [
        timed(lambda: jaxcr.fine_gray(formula_of(data), data, cause=1).tidy())
        for _ in range(1 + ROUNDS)
    ]
    return Measured(
        runs[0][0], min(x[0] for x in runs), runs[0][1][["estimate", "std_error"]].values
    )


def predict(n_rows: int, n_covariates: int) -> Measured:
    """The last answer is the process's peak memory, in GB."""
    data = simulated(n_rows, n_covariates)
    seconds, table = timed(
        lambda: jaxcr.cox(formula_of(data), data).predict(data.head(2), [0.5, 1, 2]).tidy()
    )
    return Measured(seconds, seconds, np.append(table[["estimate", "std_error"]], peak_gigabytes()))


def with_peaks(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, str]:
    note = f"peak {ours[-1]:.2f} GB, release {theirs[-1]:.2f} GB"
    return largest_difference(ours[:-1], theirs[:-1])[0], note


def add_covariates(model: str, n_rows: int) -> Measured:
    """A fit, a prediction and a bootstrap: the first time, and the mean of three more formulas."""
    data = simulated(n_rows)

    def analyse(n_covariates: int) -> np.ndarray:
        right = " + ".join(f"x{j + 1}" for j in range(n_covariates))
        fit = getattr(jaxcr, model)(f"Surv(time, event) ~ {right}", data)
        risks = fit.predict(data.head(2), [0.5, 1]).tidy()[["estimate", "std_error"]]
        return np.append(risks, fit.bootstrap(100, progress=False).replicates)

    seconds, answers = zip(*(timed(partial(analyse, k)) for k in (1, 2, 3, 4)), strict=True)
    return Measured(seconds[0], np.mean(seconds[1:]), np.concatenate(answers))


def beside(job: partial) -> partial[Result]:
    return partial(against_release, job)


_MODELS, _TIMES = {"Fine–Gray": "fine_gray", "Cox": "cox"}, {"rows": False, "tied": True}
ROWS = [
    *(
        (
            f"{name} replicate, 100,000 {rows}",
            "release",
            beside(partial(draw_replicates, model, 100_000, tied)),
        )
        for name, model in _MODELS.items()
        for rows, tied in _TIMES.items()
    ),
    (
        "Fine–Gray with errors, 1,000,000 rows",
        "release",
        beside(partial(fit_with_errors, 1_000_000, False)),
    ),
    (
        "Cox prediction, 1,000,000 × 100",
        "release",
        partial(against_release, partial(predict, 1_000_000, 100), with_peaks),
    ),
    *(
        (
            f"{name}, its prediction and bootstrap, after another formula, 8,000 rows",
            "release",
            beside(partial(add_covariates, model, 8000)),
        )
        for name, model in _MODELS.items()
    ),
]
