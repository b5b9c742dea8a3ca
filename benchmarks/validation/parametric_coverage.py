"""Coverage of parametric 95% limits: python -m benchmarks.validation.parametric_coverage [SETS]

Each data set has about 570 rows, a third of them censored, and half enter late. Both causes have
Weibull hazards, which the default's splines include. The exit status is 1 if the mean coverage of
some kind of estimate is outside 93% to 97%.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import quad

import jaxcr

ROWS, TIMES = 620, [0.5, 2.0]
RATES, SHAPES, BETA = np.array([0.3, 0.2]), np.array([0.8, 1.5]), np.array([[0.5, -0.4], [0, 0.3]])
NEW = pd.DataFrame({"x": [0.0, 0.5], "a": [0, 1]})


def cohort(rng: np.random.Generator) -> pd.DataFrame:
    x = np.column_stack([rng.normal(size=ROWS), rng.integers(2, size=ROWS)])
    latent = (rng.exponential(size=(ROWS, 2)) / (RATES * np.exp(x @ BETA.T))) ** (1 / SHAPES)
    entry = rng.uniform(-0.5, 0.5, ROWS).clip(0)
    end = entry + rng.uniform(0.5, 4, ROWS)
    time = np.minimum(latent.min(1), end)
    event = (1 + latent.argmin(1)) * (time < end)
    table = pd.DataFrame({"entry": entry, "time": time, "event": event, "x": x[:, 0], "a": x[:, 1]})
    return table[entry < time]


def hazards(row: np.ndarray, t: float) -> np.ndarray:
    return RATES * np.exp(BETA @ row) * SHAPES * t ** (SHAPES - 1)


def risk(row: np.ndarray, cause: int, time: float) -> float:
    def density(t: float) -> float:
        return hazards(row, t)[cause] * np.exp(-(hazards(row, t) * t / SHAPES).sum())

    return quad(density, 0, time)[0]


def truths() -> dict[str, np.ndarray]:
    cells = [(x, j, t) for x in NEW.to_numpy() for j in (0, 1) for t in TIMES]
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    gaps = [
        [risk(np.array([x, 1]), j, 2) - risk(np.array([x, 0]), j, 2) for x in nodes] for j in (0, 1)
    ]
    return {
        "log hazard ratios": BETA.ravel(),
        "risks": np.array([risk(*x) for x in cells]),
        "hazards": np.array([hazards(x, t)[j] for x, j, t in cells]),
        "standardized risk differences": np.array(gaps) @ weights / weights.sum(),
    }


def tables(seed: int) -> list[pd.DataFrame]:
    data = cohort(np.random.default_rng(seed))
    fit = jaxcr.parametric("Surv(entry, time, event) ~ x + a", data)
    return [
        fit.tidy().query("term != 'Intercept'"),
        fit.predict(NEW, TIMES).tidy(),
        fit.predict(NEW, TIMES, "hazard").tidy(),
        # Those who are followed from 0 are a fair sample of everyone.
        fit.standardize("a", 2, start=0).contrast(2).tidy(),
    ]


def main(n_sets: int) -> int:
    truth = truths()
    covered: dict[str, list[np.ndarray]] = {name: [] for name in truth}
    n_warned = 0
    for seed in range(n_sets):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            for (name, value), table in zip(truth.items(), tables(seed), strict=True):
                covered[name].append((table["conf_low"] <= value) & (value <= table["conf_high"]))
        n_warned += bool(caught)
    error = 100 * (0.05 * 0.95 / n_sets) ** 0.5
    print(f"{n_sets} data sets, of which {n_warned} warned. Monte Carlo error: {error:.1f} points.")
    print("\n| estimates | mean coverage | least | most |\n|---|---|---|---|")
    shares = {name: 100 * np.mean(x, 0) for name, x in covered.items()}
    for name, x in shares.items():
        print(f"| {len(x)} {name} | {x.mean():.1f} | {x.min():.1f} | {x.max():.1f} |")
    return int(not all(93 <= x.mean() <= 97 for x in shares.values()))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 200))
