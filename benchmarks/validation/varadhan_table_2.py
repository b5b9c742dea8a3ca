"""Varadhan et al. (2010), Table 2: the power of three tests in nine scenarios, beside R's loop."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from benchmarks.speed import peers
from jaxcr import core, simulate

DATA_SETS, AT_ONCE = 10_000, 1000
ARM = np.repeat([0, 1], 100)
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


@jax.jit
@jax.vmap
def three_tests(sets):
    any_event = sets._replace(event=jnp.minimum(sets.event, 1))
    tests = (
        core.logrank_test(sets, ARM),
        core.gray_test(sets, ARM),
        core.logrank_test(any_event, ARM),
    )
    return jnp.array([[test.statistic for test in tests], [test.p_value for test in tests]])


def draw(rates: list[float], seed: list[int]) -> dict:
    by_row = np.where(ARM[:, None], rates, 1.0)
    return simulate.cause_specific(np.tile(by_row, (AT_ONCE, 1, 1)), seed=seed)


def run(data: dict) -> np.ndarray:
    return np.asarray(three_tests(core.risk_sets(data["time"], data["event"])))


def main() -> int:
    print("| treated rates | cause-specific | Gray | event-free |\n|---|---|---|---|")
    began, worst = time.perf_counter(), 0.0
    for number, (*rates, first, second, third) in enumerate(SCENARIOS):
        p_values = np.concatenate(
            [run(draw(rates, [number, k]))[:, 1] for k in range(DATA_SETS // AT_ONCE)]
        )
        power, article = (p_values < 0.05).mean(0), np.array([first, second, third])
        # Both figures have Monte Carlo error, and the article's is rounded.
        gap = np.abs(power - article) - np.where(article < 0.1, 0.0005, 0.005)
        worst = max(worst, (gap / np.sqrt(2 * power * (1 - power) / DATA_SETS)).max())
        cells = (f"{ours:.3f} ({theirs:g})" for ours, theirs in zip(power, article, strict=True))
        print(f"| {rates[0]}, {rates[1]} | {' | '.join(cells)} |")
    each = (time.perf_counter() - began) / DATA_SETS / len(SCENARIOS)
    print(
        f"\nThe largest gap is {worst:.1f} Monte Carlo errors. {each * 1000:.3f} ms a data set, "
        "compiling included."
    )

    data = draw([0.6, 1.6], [0])
    # survdiff alone would merge small times that differ by under 1.5e-8.
    data["time"] = data["time"].round(6)
    long = pd.DataFrame({name: x.ravel() for name, x in data.items()}).assign(
        treatment=np.tile(ARM, AT_ONCE)
    )
    peer = peers.r("power", long, list(np.arange(len(long)).reshape(AT_ONCE, -1)))
    difference = 0.0
    if peer is not None:
        difference = np.abs(run(data)[:, 0] - peer.answers).max()
        print(
            f"R: {peer.seconds * 1000:.2f} ms, {peer.seconds / each:.0f} times as long. Statistics "
            f"differ by {difference:.0e}."
        )
    return int(worst > 3.3 or not difference < 1e-6)


if __name__ == "__main__":
    with jax.enable_x64(True):
        sys.exit(main())
