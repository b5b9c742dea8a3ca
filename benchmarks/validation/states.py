"""Illness, recovery and death: python -m benchmarks.validation.states [DATA_SETS]

It simulates the coverage of intervals. The hazards are constant, so the truth is a matrix
exponential.
"""

import sys

import numpy as np
import pandas as pd
from scipy.linalg import expm

import jaxcr

N_PEOPLE, TIME = 500, 5.0
LEFT, KEYS = "Surv(start, stop, event) ~ ", {"id": "person", "state": "state"}
WELL, ILL, DEAD = 1, 2, 3
RATES = np.array([[0, 0.2, 0.03], [0.3, 0, 0.15], [0, 0, 0]])
LOG_RATIOS = np.array([[0, -0.5, 0], [0.4, 0, -0.3], [0, 0, 0]])  # of the treatment


def follow(n: int, seed: int = 0) -> pd.DataFrame:
    """A fifth are ill at first. Times are untied, and there are about two rows a person."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"person": range(n), "arm": rng.integers(2, size=n), "start": 0.0})
    rows = rows.assign(state=np.where(rng.random(n) < 0.2, ILL, WELL), end=rng.uniform(2, 10, n))
    parts = []
    while len(rows):
        state, arm = rows["state"].to_numpy() - 1, rows[["arm"]].to_numpy()
        with np.errstate(divide="ignore"):
            waits = rng.exponential(size=(len(rows), 3)) / (
                RATES[state] * np.exp(LOG_RATIOS[state] * arm)
            )
        stop = rows["start"] + waits.min(1) + 1e-6
        event = np.where(stop < rows["end"] - 1e-6, waits.argmin(1) + 1, 0)
        parts.append(rows.assign(stop=stop.where(event > 0, rows["end"]), event=event))
        rows = rows.assign(start=stop, state=event)[np.isin(event, [WELL, ILL])]
    return pd.concat(parts).sort_values(["person", "start"], ignore_index=True)


def truth(arm: int, time: float) -> np.ndarray:
    """From each state to each."""
    rates = RATES * np.exp(LOG_RATIOS * arm)
    return expm(time * (rates - np.diag(rates.sum(1))))


def simulation(n_data_sets: int) -> None:
    first, nodes = np.array([0.8, 0.2, 0]), np.polynomial.legendre.leggauss(20)
    spent = sum(
        w * TIME / 2 * first @ truth(1, TIME * (x + 1) / 2) for x, w in zip(*nodes, strict=True)
    )
    truths = {
        "Probability of being ill, treated": (first @ truth(1, TIME))[1],
        "Time spent ill, treated": spent[1],
        "Difference in the probability of death": first @ (truth(1, TIME) - truth(0, TIME))[:, 2],
        "Cox: from ill at time 2 to well, treated": truth(1, TIME - 2)[1, 0],
    }
    found = []
    for seed in range(n_data_sets):
        rows = follow(N_PEOPLE, seed)
        curves, fit = (x(LEFT + "arm", rows, **KEYS) for x in (jaxcr.multistate, jaxcr.cox))
        results = [
            (curves.at(TIME), 4),
            (curves.time_in_state(TIME), 4),
            (curves.contrast(TIME), 2),
            (fit.predict({"arm": 1, "state": ILL}, TIME, start=2), 0),
        ]
        columns = ["estimate", "std_error", "conf_low", "conf_high"]
        found.append([x.tidy().loc[row, columns].to_numpy(float) for x, row in results])
    print(f"{n_data_sets} data sets of {N_PEOPLE:,} people.\n")
    print("| estimate | truth | bias | deviation | mean error | coverage |\n" + "|---" * 6 + "|")
    for (name, true), own in zip(truths.items(), np.transpose(found, (1, 2, 0)), strict=True):
        estimate, error, low, high = own
        print(
            f"| {name} | {true:.4f} | {estimate.mean() - true:+.4f} | {estimate.std(ddof=1):.4f} | "
            f"{error.mean():.4f} | {np.mean((low < true) & (true < high)):.1%} |"
        )


if __name__ == "__main__":
    simulation(int(sys.argv[1]) if sys.argv[1:] else 400)
