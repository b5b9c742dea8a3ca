"""Weighted risks when many leave at once: python -m benchmarks.validation.tied_censoring [ROWS]

A covariate z raises the hazard of cause 1, and in all but the first design the chance of leaving at
a visit. The study ends in year 5. The truth is the share with cause 1 by then, had nobody left.
"""

import sys

import numpy as np
import pandas as pd

import jaxcr

FORMULA, END = "Surv(time, event) ~ 1", 5
ONCE, YEARLY = [1], [1, 2, 3, 4]
DESIGNS = {
    "half, by chance, at one visit": (ONCE, lambda z: 0.5, True),
    "20% or 80%, at one visit": (ONCE, lambda z: 0.2 + 0.6 * z, True),
    "10% or 30% a year": (YEARLY, lambda z: 0.1 + 0.2 * z, True),
    "yearly, by a number": (YEARLY, lambda z: -np.expm1(-0.2 * np.exp(0.5 * z)), False),
}


def risks(name: str, rows: int) -> dict[str, float]:
    (visits, chance, is_binary), rng = DESIGNS[name], np.random.default_rng(0)
    z = rng.integers(0, 2, rows) if is_binary else rng.normal(size=rows)
    rates = [0.05 * 6.0**z if is_binary else 0.07 * np.exp(0.7 * z), np.full(rows, 0.05)]
    latent = rng.exponential(1 / np.array(rates))
    time, cause = latent.min(0), latent.argmin(0) + 1
    leaves = [np.where(rng.random(rows) < chance(z), visit, END) for visit in visits]
    left = np.min(leaves, 0)
    data = pd.DataFrame({"time": np.minimum(time, left), "event": cause * (time <= left), "z": z})
    fit = jaxcr.risk_regression(FORMULA, data, END, cause=1, link="identity", censoring="z")
    return {
        "truth": np.mean((cause == 1) & (time <= END)),
        "crude": jaxcr.cuminc(FORMULA, data).at(END).estimate.iloc[0],
        "cuminc": jaxcr.cuminc(FORMULA, data, censoring="z").at(END).estimate.iloc[0],
        "risk_regression": fit.coef.iloc[0],
        "its error": fit.se.iloc[0],
    }


if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 40_000
    print(pd.DataFrame({name: risks(name, rows) for name in DESIGNS}).T.round(3).to_string())
