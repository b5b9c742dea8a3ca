"""Memory over many fits, each with a new function: python -m benchmarks.speed.memory [FITS]

Every `derive` has a constant of its own, so it is a new program. The optimiser is written afresh in
each call, and every tenth one differs too. The exit status is 1 if memory grows over the last half.
"""

import sys
from pathlib import Path

import optax

import jaxcr

FORMULA = "Surv(time, event) ~ age + sex"
FLAT = 0.1  # megabytes a fit


def usage() -> tuple[float, int]:
    """Resident megabytes, and memory maps. It needs Linux."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * 4096 / 1e6, len(Path("/proc/self/maps").read_text().splitlines())


def main(n_fits: int) -> int:
    data, megabytes = jaxcr.datasets.mgus2().head(300), {}
    print("| fits | MB | memory maps |\n" + "|---" * 3 + "|")
    for k in range(1, n_fits + 1):
        optimizer = optax.adam(0.1 + k // 10 * 1e-5)
        fit = jaxcr.cox(FORMULA, data, cause="death", optimizer=optimizer)
        jaxcr.derive(lambda b, k=k: k * b[0], fit).tidy()
        if k % (n_fits // 4) == 0:
            megabytes[k], maps = usage()
            print(f"| {k:,} | {megabytes[k]:.0f} | {maps:,} |", flush=True)
    _, middle, _, last = megabytes.values()
    return int(last - middle > FLAT * n_fits / 2)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 1000))
