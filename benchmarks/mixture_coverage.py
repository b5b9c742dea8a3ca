"""Coverage of the mixture's bootstrap intervals: python benchmarks/mixture_coverage.py [SETS]

Each data set has 300 rows, half of them censored. The causes are Weibull and log-normal, which the
default's two generalized gammas include.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxcr

ROWS, REPLICATES = 300, 500
NEW, TIMES = pd.DataFrame({"x": [0, 1], "z": [0.0, 0.5]}), np.array([0.5, 1.0, 2.0])
SIGMA, Q = [0.8, 1.0], [1.0, 0.0]


def truth(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each cause's probability and location."""
    x, z = rows["x"].to_numpy(), rows["z"].to_numpy()
    second = special.expit(-0.4 + 0.5 * x + 0.3 * z)
    return np.column_stack([1 - second, second]), np.column_stack([0.5 - 0.4 * x, 0.2 * (1 + z)])


def main(n_sets: int) -> int:
    shares, mu = truth(NEW)
    w = (np.log(TIMES) - mu[..., None]) / np.array(SIGMA)[:, None]
    risks = shares[..., None] * np.stack([stats.gumbel_l.cdf(w[:, 0]), stats.norm.cdf(w[:, 1])], 1)
    covered, censored, failed, with_prior = [], [], 0, 0
    warnings.simplefilter("ignore", UserWarning)
    for seed in range(n_sets):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": rng.integers(2, size=ROWS), "z": rng.normal(size=ROWS)})
        data = data.assign(
            **jaxcr.simulate.mixture(*truth(data), SIGMA, Q, censoring=0.65, seed=seed)
        )
        fit = jaxcr.mixture("Surv(time, event) ~ x + z", data)
        boot = fit.predict(NEW, TIMES).bootstrap(REPLICATES, seed=seed, progress=False)
        table = boot.tidy()
        covered.append((table["conf_low"] <= risks.ravel()) & (risks.ravel() <= table["conf_high"]))
        censored.append((data["event"] == 0).mean())
        failed, with_prior = failed + boot.failed, with_prior + (fit.prior == "weak")
    table = table[["row", "cause", "time"]].assign(risk=risks.ravel(), coverage=np.mean(covered, 0))
    print(table.round(3).to_string(index=False))
    print(
        f"Mean coverage {np.mean(covered):.3f}, with a Monte Carlo error of "
        f"{np.sqrt(0.95 * 0.05 / n_sets):.3f} a row. {np.mean(censored):.0%} are censored. "
        f"{with_prior} of {n_sets} fits used the prior, and {failed} replicates failed."
    )
    return int(not table["coverage"].between(0.92, 0.98).all())


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 400))
