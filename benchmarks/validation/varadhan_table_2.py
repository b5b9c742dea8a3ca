"""Varadhan et al. (2010), Table 2: the power of three tests in nine scenarios."""

import sys
from functools import partial

import numpy as np

import jaxcr

BY_ARM = "Surv(time, event) ~ treatment"
# The treated arm's two rates, then the article's power: cause-specific, Gray, event-free.
SCENARIOS = [
    (1.0, 1.0, 0.055, 0.051, 0.052),
    (1.0, 0.6, 0.053, 0.25, 0.34),
    (1.0, 1.6, 0.050, 0.24, 0.45),
    (0.6, 1.0, 0.65, 0.50, 0.34),
    (1.6, 1.0, 0.69, 0.50, 0.45),
    (0.6, 0.6, 0.70, 0.11, 0.95),
    (1.6, 1.6, 0.63, 0.10, 0.91),
    (0.6, 1.6, 0.58, 0.89, 0.10),
    (1.6, 0.6, 0.73, 0.91, 0.10),
]


def trial(rates: tuple[float, ...], rng: np.random.Generator, n: int) -> dict:
    arm = np.arange(n) % 2
    data = jaxcr.simulate.cause_specific(np.where(arm[:, None], rates, 1.0), seed=rng)
    return data | {"treatment": arm}


def three_tests(data: dict) -> dict:
    return {
        "cause-specific": jaxcr.logrank_test(BY_ARM, data, cause=1),
        "Gray": jaxcr.gray_test(BY_ARM, data, cause=1),
        "event-free": jaxcr.logrank_test(BY_ARM, data, combine={"any": [1, 2]}),
    }


if __name__ == "__main__":
    print("| treated rates | cause-specific | Gray | event-free |\n|---|---|---|---|")
    worst = 0.0
    for seed, row in enumerate(SCENARIOS):
        generate, article = partial(trial, row[:2]), np.array(row[2:])
        found = jaxcr.monte_carlo(
            generate, three_tests, 200, replicates=10_000, seed=seed
        ).summary()
        # Both figures have Monte Carlo error, and the article's is rounded.
        gap = np.abs(found["power"] - article) - np.where(article < 0.1, 0.0005, 0.005)
        worst = max(worst, (gap / found["power_mcse"]).max() / np.sqrt(2))
        cells = (f"{x:.3f} ({theirs:g})" for x, theirs in zip(found["power"], article, strict=True))
        print(f"| {row[0]}, {row[1]} | {' | '.join(cells)} |", flush=True)
    print(f"\nThe largest gap is {worst:.1f} Monte Carlo errors.")
    sys.exit(int(worst > 3.3))
