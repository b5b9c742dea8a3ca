"""Coverage of the mixture's 95% intervals: python -m benchmarks.validation.mixture_coverage [SETS]

Each data set has 300 rows, half of them censored. The causes are Weibull and log-normal, which the
default's two generalized gammas include. The exit status is 1 if some risk's bootstrap interval
covers under 92% or over 98%.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxcr

ROWS, REPLICATES = 300, 500
NEW, TIMES = pd.DataFrame({"x": [0, 1], "z": [0.0, 0.5]}), np.array([0.5, 1.0, 2.0])
SIGMA, Q = [0.8, 1.0], [1.0, 0.0]
SLOPES = {
    (1, "location", "x"): -0.4,
    (1, "location", "z"): 0.0,
    (2, "probability", "x"): 0.5,
    (2, "probability", "z"): 0.3,
    (2, "location", "x"): 0.0,
    (2, "location", "z"): 0.2,
}


def truth(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each cause's probability and location."""
    x, z = rows["x"].to_numpy(), rows["z"].to_numpy()
    second = special.expit(-0.4 + 0.5 * x + 0.3 * z)
    return np.column_stack([1 - second, second]), np.column_stack([0.5 - 0.4 * x, 0.2 * (1 + z)])


def one_study(seed: int) -> pd.DataFrame:
    shares, mu = truth(NEW)
    w = (np.log(TIMES) - mu[..., None]) / np.array(SIGMA)[:, None]
    risks = shares[..., None] * np.stack([stats.gumbel_l.cdf(w[:, 0]), stats.norm.cdf(w[:, 1])], 1)
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.integers(2, size=ROWS), "z": rng.normal(size=ROWS)})
    data = data.assign(**jaxcr.simulate.mixture(*truth(data), SIGMA, Q, censoring=0.65, seed=seed))
    fit = jaxcr.mixture("Surv(time, event) ~ x + z", data)
    slopes = np.array([SLOPES.get(x, np.nan) for x in fit.coef.index])
    parts = {
        "risks": fit.predict(NEW, TIMES),
        "probabilities": fit.probabilities(NEW),
        "slopes": fit,
    }
    true = np.concatenate([risks.ravel(), shares.ravel(), slopes])
    wald = pd.concat([x.tidy().assign(what=name) for name, x in parts.items()], ignore_index=True)
    # As one result, so that each replicate is fitted once.
    boot = jaxcr.derive(_end_to_end, *parts.values()).bootstrap(
        REPLICATES, seed=seed, progress=False
    )
    covered = {
        kind: table["conf_low"].le(true) & table["conf_high"].ge(true)
        for kind, table in (("Wald", wald), ("bootstrap", boot.tidy()))
    }
    table = pd.DataFrame(covered).assign(what=wald["what"].mask(true == 0, "null slopes"))
    table = table[~np.isnan(true)].reset_index()
    return table.assign(prior=fit.prior == "weak", failed=boot.failed / REPLICATES)


def _end_to_end(*parts: jax.Array) -> jax.Array:
    return jnp.concatenate([x.ravel() for x in parts])


def main(n_sets: int) -> int:
    warnings.simplefilter("ignore", UserWarning)
    studies = pd.concat(map(one_study, range(n_sets)))
    coverage = studies.groupby(["what", "index"])[["Wald", "bootstrap"]].mean()
    print(coverage.groupby("what").agg(["min", "mean", "max"]).round(3).to_string())
    print(
        f"Each has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / n_sets):.3f}. "
        f"{studies['prior'].mean():.0%} of the fits used the prior, and "
        f"{studies['failed'].mean():.2%} of the replicates failed."
    )
    return int(not coverage.loc["risks", "bootstrap"].between(0.92, 0.98).all())


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 400))
