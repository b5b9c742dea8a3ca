"""Time and peak memory as the data grow: python -m benchmarks.speed.growth [COVARIATES [JOB ...]]

Each cell is one run in a new process. Its time leaves out imports, tracing and compiling, and its
memory is that of the whole process, data included.
"""

import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax

import jaxcr
from benchmarks.cohorts import formula_of, simulated

SIZES = (10_000, 100_000, 1_000_000)
TIMES = [0.5, 1, 2]
JOBS = {
    "cox": lambda f, data: jaxcr.cox(f, data, cause=1).tidy(),
    "fine_gray": lambda f, data: jaxcr.fine_gray(f, data, cause=1).tidy(),
    "mixture": lambda f, data: jaxcr.mixture(f, data, dists={2: "weibull"}).tidy(),
    "cuminc": lambda f, data: jaxcr.cuminc("Surv(time, event) ~ treatment", data).tidy(),
    "fine_gray, predict all rows": lambda f, data: (
        jaxcr.fine_gray(f, data, cause=1).predict(data, 1).tidy()
    ),
    "cox, predict 2 rows": lambda f, data: jaxcr.cox(f, data).predict(data.head(2), TIMES).tidy(),
}


def measure(job: str, n_rows: int, n_covariates: int) -> str:
    os.environ["JAXCR_CACHE"] = "off"  # so that every cell compiles
    data, compiling = simulated(n_rows, n_covariates), []
    for name in ("cox", "mixture", "cuminc"):
        getattr(jaxcr, name)  # imported on first use

    def listen(event: str, start: float, end: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            # Traces nest, and the outer one ends last.
            compiling[:] = [*(span for span in compiling if span[0] < start), (start, end)]

    jax.monitoring.register_event_time_span_listener(listen)
    began = time.perf_counter()
    JOBS[job](formula_of(data), data)
    seconds = time.perf_counter() - began - sum(end - start for start, end in compiling)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    return f"{seconds:.3g} s, {peak:.1f} GB"


def main(widths: list[int], jobs: list[str]) -> None:
    print(f"| job | covariates | {' | '.join(f'{n:,} rows' for n in SIZES)} |\n" + "|---" * 5 + "|")
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        for width in widths:
            for job in jobs:
                cells = [pool.submit(measure, job, n, width).result() for n in SIZES]
                print(f"| {job} | {width} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main([int(x) for x in sys.argv[1:2]] or [10, 100], sys.argv[2:] or list(JOBS))
