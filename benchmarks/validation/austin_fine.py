"""Austin and Fine (2019): tests and hazard ratios in matched data.

Usage: python -m benchmarks.validation.austin_fine [DATA_SETS]

Their coefficients are not public. These keep their design: four normal and five binary covariates
that act on both treatment and outcome, no censoring, and a caliper of 0.2.
"""

import sys

import numpy as np

import jaxcr

N_ROWS = 2000
OUTCOME = np.array([0.7, 0.4, -0.3, 0.2, 0.5, 0.4, 0.3, -0.3, 0.2])
TREATMENT = np.array([0.5, 0.3, -0.2, 0.2, 0.4, 0.3, 0.2, -0.2, 0.1])
PROPENSITY = "treatment ~ " + " + ".join(f"x{j + 1}" for j in range(9))
BY_ARM = "Surv(time, event) ~ treatment"
DESIGNS = ({}, {"cluster": "pair"}, {"strata": "pair", "cluster": "pair"})


def cohort(n_rows: int, p: float, ratio: float, seed: int) -> dict:
    rng = np.random.default_rng([seed, 1])
    x = np.hstack([rng.normal(size=(n_rows, 4)), rng.random((n_rows, 5)) < 0.3])
    options = {"treatment_coef": TREATMENT, "treatment_intercept": -2.2, "effect": np.log(ratio)}
    return jaxcr.simulate.fine_gray(
        x, OUTCOME, competing_coef=OUTCOME / 2, p=p, seed=seed, **options
    )


def marginal_ratio(p: float, ratio: float) -> float:
    """Among the treated, from both of their potential outcomes."""
    data = cohort(1_000_000, p, ratio, 0)
    treated = data["treatment"] == 1
    both = {
        x: np.concatenate([data[f"{x}{arm}"][treated] for arm in (0, 1)]) for x in ("time", "event")
    }
    both["treatment"] = np.repeat([0, 1], treated.sum())
    return float(np.exp(jaxcr.fine_gray(BY_ARM, both, cause=1).coef.iloc[0]))


def scenario(p: float, ratio: float, n_data_sets: int) -> str:
    p_values, estimates = [], []
    for seed in range(1, n_data_sets + 1):
        matched = jaxcr.match(PROPENSITY, cohort(N_ROWS, p, ratio, seed), caliper=0.2).data
        fits = [jaxcr.fine_gray(BY_ARM, matched, cause=1, **design) for design in DESIGNS]
        estimates.append([fit.coef.iloc[0] for fit in fits[1:]])
        if ratio == 1:
            tables = [jaxcr.gray_test(BY_ARM, matched, cause=1), *(fit.tidy() for fit in fits)]
            p_values.append([table["p_value"].iloc[0] for table in tables])
    truth = 1.0 if ratio == 1 else marginal_ratio(p, ratio)
    levels = [f"{x:.3f}" for x in (np.array(p_values) < 0.05).mean(0)] if p_values else [""] * 4
    biases = [f"{x:+.1%}" for x in np.exp(np.mean(estimates, 0)) / truth - 1]
    return " | ".join([f"{p}", f"{ratio:g}", f"{truth:.2f}", *levels, *biases])


if __name__ == "__main__":
    print(
        "| p | conditional ratio | marginal ratio | Gray | naive | clustered | stratified | bias, "
        "clustered | bias, stratified |"
    )
    print("|---" * 9 + "|")
    for p, ratio in ((0.25, 1), (0.75, 1), (0.25, 2), (0.75, 4)):
        print(f"| {scenario(p, ratio, int(sys.argv[1]) if sys.argv[1:] else 1000)} |", flush=True)
