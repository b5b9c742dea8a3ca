"""How work is timed beside its peer, and how the table is printed."""

import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks.cohorts import wihs_path

ROUNDS = 3
EQUAL = 1e-5
_STUDY_DATA = "WIHS|flchain|transplant|mgus2|pbc|trace|ebmt4"


class Result(NamedTuple):
    cold: float  # the first run whole, with its compiling
    warm: float  # for one fit or replicate
    peer: float | None
    difference: float | None
    note: str = ""
    tolerance: float = EQUAL


def peak_gigabytes() -> float:
    """On Linux, `ru_maxrss` would count the peak of the process that started this one."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    with open("/proc/self/status") as status:
        return next(int(x.split()[1]) for x in status if x.startswith("VmHWM")) * 1024 / 1e9


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def warm_up(*works: Callable[[], Any]) -> None:
    """Optimise the programs of each work now, as running it often enough would."""
    with mock.patch.dict(os.environ, JAXCR_OPTIMISE="always"):
        for work in works:
            work()


def race(
    work: Callable[[], Any], count: int, peer: Callable[[Any], Any], answers: Callable[[Any], Any]
) -> Result:
    """Alternate the two, and keep each one's best round."""
    cold, result = timed(work)
    warm_up(work)
    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(timed(work)[0] / count)
        theirs.append(peer(result))
    if theirs[0] is None:
        return Result(cold, min(ours), None, None)
    difference = np.abs(
        np.asarray(answers(result))[: len(theirs[0].answers)] - theirs[0].answers
    ).max()
    return Result(cold, min(ours), min(x.seconds for x in theirs), difference)


def replicates(
    estimate: Callable[[], Any], n: int, peer: Callable[[list], Any], n_peer: int
) -> Result:
    cold, estimates = timed(estimate)
    result = race(
        lambda: estimates.bootstrap(n, progress=False),
        n,
        lambda boot: peer([boot.indices(b) for b in range(n_peer)]),
        lambda boot: boot.replicates,
    )
    return result._replace(cold=cold + result.cold)


Row = tuple[str, str, Callable[[], Result]]
"""A row names the work and its peer, and has the function that times both."""


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def print_table(rows: Sequence[Row], words: list[str]) -> int:
    """Print the rows whose work or peer holds every word. Return 1 if any answers differ."""
    # Cold times include compiling. The rows that are about the store choose their own.
    os.environ["JAXCR_CACHE"] = "off"
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, {jax.local_devices()}, "
        f"{os.cpu_count()} cores\n"
    )
    print("| work | cold | warm | peer | ratio | answers differ by |\n" + "|---" * 6 + "|")
    unequal = False
    for name, peer, measure in rows:
        if not all(word in f"{name} {peer}" for word in words):
            continue
        if re.search(_STUDY_DATA, name + peer) and wihs_path() is None:
            print(f"| {name} | skipped: set JAXCR_STUDY_DATA to the folder of wihs.csv |||||")
            continue
        result = measure()
        cells = [
            f"{name} ({result.note})" if result.note else name,
            duration(result.cold),
            duration(result.warm),
        ]
        if result.peer is None:
            cells += [f"{peer} is not installed" if peer else "", "", ""]
        else:
            equal = result.difference < result.tolerance
            cells += [f"{peer} {duration(result.peer)}", ratio(result.peer / result.warm)]
            cells += [f"{result.difference:.0e}{'' if equal else ' UNEQUAL'}"]
            unequal |= not equal
        print(f"| {' | '.join(cells)} |", flush=True)
    return int(unequal)


def ratio(speed: float) -> str:
    return f"{speed:.3g} times quicker" if speed >= 1 else f"{1 / speed:.3g} times as long"


def against_itself(
    work: Callable[[], Any], plain: Callable[[], Any], count: int = 1
) -> tuple[Result, Any]:
    """Where the peer is jaxcr on a simpler task. The caller checks the answer that is returned."""
    cold, answer = timed(work)
    warm_up(work, plain)
    rounds = np.array([[timed(work)[0], timed(plain)[0]] for _ in range(ROUNDS)])
    return Result(cold, *rounds.min(0) / count, None), answer
