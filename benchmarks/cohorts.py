"""The data that the benchmarks use."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcr

WIHS_TERMS = ["idu", "age", "black", "cd4"]


def wihs_path() -> Path | None:
    path = Path(os.environ.get("JAXCR_STUDY_DATA", "."), "wihs.csv")
    return path if path.exists() else None


def wihs() -> pd.DataFrame:
    return pd.read_csv(wihs_path())


def real(name: str) -> pd.DataFrame:
    """One of `cohorts/` beside the WIHS."""
    return without_zeros(pd.read_csv(wihs_path().parent / "cohorts" / f"{name}.csv"))


def without_zeros(data: pd.DataFrame) -> pd.DataFrame:
    """Times of 0 move to half the smallest other."""
    return data.assign(time=data["time"].clip(data["time"][data["time"] > 0].min() / 2))


def simulated(n_rows: int, n_covariates: int = 10, tied: bool = False) -> pd.DataFrame:
    """Two causes, a confounded treatment and about 28% censoring. Tied times are in days."""
    x = np.random.default_rng(1).normal(size=(n_rows, n_covariates))
    slopes = np.resize([0.8, -0.8, 0.4, -0.4, 0.0], n_covariates) / np.sqrt(n_covariates)
    data = jaxcr.simulate.fine_gray(
        x, slopes, competing_coef=-slopes, treatment_coef=slopes, censoring=0.42
    )
    data["time"] = np.ceil(data["time"] * 365) if tied else data["time"]
    names = ["time", "event", "treatment", *(f"x{j + 1}" for j in range(n_covariates))]
    return pd.DataFrame({name: data[name] for name in names})


def registry(n_rows: int = 9000) -> pd.DataFrame:
    """Six causes on time scales of their own, one of them rare, and nearly two thirds censored."""
    rng = np.random.default_rng(2)
    x = np.column_stack([rng.random((n_rows, 2)) < [0.3, 0.5], rng.normal(size=n_rows)])
    rates = [0.06, 0.07, 0.012, 0.01, 0.004, 0.05] * np.exp(x @ rng.normal(0, 0.3, (3, 6)))
    shapes = [0.7, 0.35, 0.4, 0.3, 0.5, 0.6]
    data = jaxcr.simulate.cause_specific(rates, shape=shapes, censoring=0.15, end=18)
    data["time"] = np.ceil(data["time"] * 365)
    return pd.DataFrame(data | {f"x{j + 1}": x[:, j] for j in range(3)})


def terms_of(data: pd.DataFrame) -> list[str]:
    return WIHS_TERMS if "idu" in data else [name for name in data if name.startswith("x")]


def formula_of(data: pd.DataFrame) -> str:
    return f"Surv(time, event) ~ {' + '.join(terms_of(data))}"
