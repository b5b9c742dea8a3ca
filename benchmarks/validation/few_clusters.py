"""Coverage of 95% limits with few clusters: python -m benchmarks.validation.few_clusters [SETS]

Each data set has 600 rows, and half of its clusters are treated. A cluster shares a normal effect
on both causes' hazards, with a deviation of 0.5. Uneven clusters are 1 to 10 times the smallest.
The treatment has no effect, so the true coefficient is 0 in both models, whatever the clusters do.
"""

import sys

import numpy as np
import pandas as pd

import jaxcr

ROWS, SHARED_DEVIATION = 600, 0.5


def simulate(n_clusters: int, is_even: bool, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([n_clusters, is_even, seed])
    ends = np.cumsum(np.geomspace(1, 1 if is_even else 10, n_clusters))
    site = np.searchsorted(ends / ends[-1], (np.arange(ROWS) + 0.5) / ROWS)
    treated, z = (rng.permutation(n_clusters) % 2)[site], rng.normal(size=ROWS)
    shared = rng.normal(0, SHARED_DEVIATION, (2, n_clusters))[:, site]
    rates = np.vstack([np.full(ROWS, 0.5), np.exp(shared[0] + 0.4 * z), 0.5 * np.exp(shared[1])])
    times = rng.exponential(1 / rates)
    return pd.DataFrame(
        {"time": times.min(0), "event": times.argmin(0), "treated": treated, "z": z, "site": site}
    )


def covers(data: pd.DataFrame) -> dict[str, bool]:
    found = {}
    for model in (jaxcr.cox, jaxcr.fine_gray):
        fit = model("Surv(time, event) ~ treated + z", data, cause=1, cluster="site")
        for name, result in (("robust", fit), ("jackknife", fit.jackknife())):
            row = result.tidy().iloc[0]
            found[f"{model.__name__}, {name}"] = row["conf_low"] <= 0 <= row["conf_high"]
    for test in (jaxcr.logrank_test, jaxcr.gray_test):
        table = test("Surv(time, event) ~ treated", data, cause=1, cluster="site")
        found[test.__name__] = table["p_value"].item() > 0.05
    return found


def main(n_sets: int) -> int:
    table = pd.DataFrame(
        {
            f"{size}, {'even' if is_even else 'uneven'}": pd.DataFrame(
                covers(simulate(size, is_even, seed)) for seed in range(n_sets)
            ).mean()
            for size in (8, 20)
            for is_even in (True, False)
        }
    )
    print((100 * table).round(1).to_string())
    print(f"The Monte Carlo error is {100 * np.sqrt(0.95 * 0.05 / n_sets):.1f} points at 95%.")
    return int(not table.filter(like="jackknife", axis=0).stack().between(0.93, 0.98).all())


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 1000))
