"""Doubly robust risks under wrong models: python -m benchmarks.validation.effects [DATA_SETS]

A confounder z acts on the treatment and on both causes. A wrong model leaves z out. In the last
scenario z acts on censoring too, which the default Kaplan–Meier weights then get wrong.
"""

import sys

import numpy as np
from scipy.special import expit

import jaxcr

N_ROWS, HORIZON = 600, 1.0
RIGHT, WRONG = "x + z", "x"
# The terms of the outcome model and of the treatment model, and z's effect on censoring.
SCENARIOS = {
    "none": (RIGHT, RIGHT, 0.0),
    "outcome": (WRONG, RIGHT, 0.0),
    "treatment": (RIGHT, WRONG, 0.0),
    "both": (WRONG, WRONG, 0.0),
    "treatment and censoring": (RIGHT, WRONG, 0.8),
}


def rates(x: np.ndarray, z: np.ndarray, treated: np.ndarray | int) -> np.ndarray:
    first = 0.4 * np.exp(0.3 * x + 0.7 * z - 0.5 * treated)
    return np.stack([first, 0.3 * np.exp(-0.3 * z + 0.2 * treated)], -1)


def true_difference() -> float:
    """By Gauss–Hermite quadrature over x and z."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    risks = []
    for treated in (0, 1):
        each = rates(*np.meshgrid(nodes, nodes), treated)
        total = each.sum(-1)
        risks.append(weights @ (each[..., 0] / total * -np.expm1(-total * HORIZON)) @ weights)
    return (risks[1] - risks[0]) / weights.sum() ** 2


def differences(seed: int, outcome: str, treatment: str, dropout: float) -> list[float]:
    """The doubly robust estimate, its error, and the estimates of each model alone."""
    rng = np.random.default_rng([seed, 1])
    x, z = rng.normal(size=(2, N_ROWS))
    treated = (rng.random(N_ROWS) < expit(0.3 * x + 0.7 * z)).astype(int)
    censoring = 0.4 * np.exp(dropout * z)
    data = jaxcr.simulate.cause_specific(rates(x, z, treated), censoring=censoring, seed=seed)
    data |= {"x": x, "z": z, "treated": treated}
    fit = jaxcr.cox(f"Surv(time, event) ~ treated + {outcome}", data)
    weights = jaxcr.iptw(f"treated ~ {treatment}", data)
    robust = jaxcr.doubly_robust(fit, weights, HORIZON).contrast(HORIZON, cause=1).tidy()
    alone = (
        fit.standardize("treated", HORIZON),
        jaxcr.cuminc("Surv(time, event) ~ treated", data, weights=weights),
    )
    others = [curves.contrast(HORIZON, cause=1).estimate.iloc[0] for curves in alone]
    return [*robust.loc[0, ["estimate", "std_error"]], *others]


def simulation(n_data_sets: int) -> None:
    truth = true_difference()
    print(f"{n_data_sets} data sets of {N_ROWS} rows. The true risk difference is {truth:.4f}.\n")
    print(
        "| wrong models | bias | its Monte Carlo error | deviation | mean error | coverage | "
        "bias of `standardize` | bias of weighting |\n" + "|---" * 8 + "|"
    )
    for name, scenario in SCENARIOS.items():
        found = np.array([differences(seed, *scenario) for seed in range(n_data_sets)])
        bias, spread = found.mean(0) - truth, found[:, 0].std(ddof=1)
        covered = np.abs(found[:, 0] - truth) < 1.96 * found[:, 1]
        print(
            f"| {name} | {bias[0]:+.4f} | {spread / np.sqrt(n_data_sets):.4f} | {spread:.4f} | "
            f"{found[:, 1].mean():.4f} | {covered.mean():.1%} | {bias[2]:+.4f} | {bias[3]:+.4f} |",
            flush=True,
        )


if __name__ == "__main__":
    simulation(int(sys.argv[1]) if sys.argv[1:] else 200)
