"""Austin and Fine (2019): tests and hazard ratios in matched data.

Usage: python -m benchmarks.validation.austin_fine [DATA_SETS]

Their coefficients are not public. These keep their design: four normal and five binary covariates
that act on both treatment and outcome, no censoring, and a caliper of 0.2.
"""

import sys
from functools import partial

import numpy as np

import jaxcr
from jaxcr import simulate

OUTCOME = np.array([0.7, 0.4, -0.3, 0.2, 0.5, 0.4, 0.3, -0.3, 0.2])
TREATMENT = np.array([0.5, 0.3, -0.2, 0.2, 0.4, 0.3, 0.2, -0.2, 0.1])
PROPENSITY = "treatment ~ " + " + ".join(f"x{j + 1}" for j in range(9))
BY_ARM = "Surv(time, event) ~ treatment"
DESIGNS = {"naive": {}, "clustered": {"cluster": "pair"}}
DESIGNS["stratified"] = {"cluster": "pair", "strata": "pair"}


def cohort(p: float, ratio: float, rng: np.random.Generator, n_rows: int) -> dict:
    x = np.hstack([rng.normal(size=(n_rows, 4)), rng.random((n_rows, 5)) < 0.3])
    options = {"treatment_coef": TREATMENT, "treatment_intercept": -2.2, "effect": np.log(ratio)}
    return simulate.fine_gray(x, OUTCOME, competing_coef=OUTCOME / 2, p=p, seed=rng, **options)


def marginal_log_ratio(p: float, ratio: float) -> float:
    """Among the treated, from both of their potential outcomes."""
    data = cohort(p, ratio, np.random.default_rng(0), 1_000_000)
    treated = data["treatment"] == 1
    both = {
        x: np.concatenate([data[f"{x}{arm}"][treated] for arm in (0, 1)]) for x in ("time", "event")
    }
    both["treatment"] = np.repeat([0, 1], treated.sum())
    return jaxcr.fine_gray(BY_ARM, both, cause=1).coef.iloc[0]


def analysis(data: dict) -> dict:
    matched = jaxcr.match(PROPENSITY, data, caliper=0.2).data
    fits = {k: jaxcr.fine_gray(BY_ARM, matched, cause=1, **x) for k, x in DESIGNS.items()}
    return {"Gray": jaxcr.gray_test(BY_ARM, matched, cause=1), **fits}


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
    for p, ratio in ((0.25, 1), (0.75, 1), (0.25, 2), (0.75, 4)):
        truth, generate = marginal_log_ratio(p, ratio), partial(cohort, p, ratio)
        study = jaxcr.monte_carlo(generate, analysis, 2000, replicates=replicates, truth=truth)
        print(f"p = {p}, conditional ratio {ratio}, marginal ratio {np.exp(truth):.2f}")
        print(study.table(), end="\n\n", flush=True)
