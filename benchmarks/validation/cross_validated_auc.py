"""Cross-validated AUCs of noise: python -m benchmarks.validation.cross_validated_auc [SETS]

Each data set has 300 rows, two causes and a quarter censored. Two Fine–Gray models have two columns
of noise each, so every true AUC is 0.5. They are scored in ten folds, and on new rows.
"""

import sys

import numpy as np
import pandas as pd

import jaxcr

ROWS, HORIZON = 300, 1.0


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    times = rng.exponential(1 / np.array([0.3, 0.5, 0.4]), (ROWS, 3))
    noise = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=list("abcd"))
    return noise.assign(time=times.min(1), event=times.argmin(1))


def trial(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data, found = simulate(rng), {}
    fits = {x: jaxcr.fine_gray(f"Surv(time, event) ~ {x}", data, cause=1) for x in ("a+b", "c+d")}
    for name, rows, folds in (("ten folds", data, 10), ("new rows", simulate(rng), None)):
        scores = jaxcr.score(fits, rows, HORIZON, cause=1, folds=folds)
        own, paired = (x.tidy().query("measure == 'auc'") for x in (scores, scores.contrast("a+b")))
        found[name] = {
            "limits cover 0.5": ((own["conf_low"] <= 0.5) & (own["conf_high"] >= 0.5)).mean(),
            "paired test rejects": (paired["p_value"] < 0.05).mean(),
        }
    return pd.DataFrame(found).T


if __name__ == "__main__":
    n_sets = int(sys.argv[1]) if sys.argv[1:] else 400
    print((100 * sum(map(trial, range(n_sets))) / n_sets).round(1).to_string())
