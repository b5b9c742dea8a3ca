"""Coverage of calibration's limits: python -m benchmarks.validation.calibration [SETS]

Each data set has 1,000 rows. About a sixth have the cause by the horizon, and a quarter are
censored before it. The true risk follows Fine and Gray's model in the predicted one.
"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import jaxcr

ROWS, HORIZON, THRESHOLD, REPLICATES = 1000, 1.0, 0.25, 200
DESIGNS = {
    "calibrated": {"slope": 1.0},
    "too extreme": {},
    "with dropout by risk": {"dropout": 0.7},
    "at three visits": {"visits": 3},
}


def risk_of(eta: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.exp(eta))


def simulate(
    rng: np.random.Generator, rows: int, slope: float = 0.6, dropout: float = 0, visits: int = 0
) -> pd.DataFrame:
    x = rng.normal(size=rows)
    eta = -1.7 + 0.8 * slope * x
    cause = rng.exponential(size=rows) / np.exp(eta)
    is_case = cause <= 1.5
    time = np.where(is_case, cause, rng.exponential(3, rows))
    leaving = rng.exponential(2.5, rows) / np.exp(dropout * x)
    if visits:
        time, leaving = (np.ceil(visits * t) / visits for t in (time, leaving))
    event = np.where(time <= leaving, 2 - is_case, 0)
    columns = {"time": np.minimum(time, leaving), "event": event, "x": x}
    return pd.DataFrame(columns).assign(risk=risk_of(-1.7 + 0.8 * x), truth=risk_of(eta))


def truths(design: dict[str, float]) -> pd.Series:
    data = simulate(np.random.default_rng(0), 400_000, **design)
    z, distance = -1.7 + 0.8 * data["x"], (data["risk"] - data["truth"]).abs()
    gains = (data["truth"] - THRESHOLD) / (1 - THRESHOLD) * (data["risk"] >= THRESHOLD)
    found = {
        "intercept": minimize_scalar(lambda a: ((data["truth"] - risk_of(a + z)) ** 2).mean()).x,
        "slope": design.get("slope", 0.6),
        "ici": distance.mean(),
        "net benefit": gains.mean(),
        "e50": distance.median(),
        "e90": distance.quantile(0.9),
    }
    return pd.Series(found)


def trial(seed: int, name: str) -> pd.DataFrame:
    data = simulate(np.random.default_rng([seed, 1]), ROWS, **DESIGNS[name])
    censoring = "x" if "dropout" in DESIGNS[name] else None
    scores = jaxcr.score(
        data["risk"], data, HORIZON, cause=1, outcome="Surv(time, event)", censoring=censoring
    )
    found = scores.calibration()
    benefit = scores.net_benefit(THRESHOLD).tidy().head(1).assign(measure="net benefit")
    parts = [found.tidy().head(3), benefit]
    if name == "too extreme":
        parts.append(found.bootstrap(REPLICATES, progress=False).tidy().iloc[3:5])
    return pd.concat(parts).set_index("measure")


if __name__ == "__main__":
    n_sets = int(sys.argv[1]) if sys.argv[1:] else 300
    for name, design in DESIGNS.items():
        table = pd.concat(trial(seed, name) for seed in range(n_sets))
        table["truth"] = truth = truths(design).reindex(table.index)
        table["covers"] = 100 * ((table["conf_low"] <= truth) & (truth <= table["conf_high"]))
        means = table[["truth", "estimate", "covers"]].groupby("measure", sort=False).mean()
        print(f"{name}\n{means.round(3).to_string()}\n", flush=True)
