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


def terms_of(data: pd.DataFrame) -> list[str]:
    return WIHS_TERMS if "idu" in data else [name for name in data if name.startswith("x")]


def formula_of(data: pd.DataFrame) -> str:
    return f"Surv(time, event) ~ {' + '.join(terms_of(data))}"
