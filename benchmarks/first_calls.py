"""First calls with an empty store: python benchmarks/first_calls.py [WORD ...]

It prints the table of docs/performance.md, and then ratios to the release, as `speed/release.py`
finds it. Words keep only the rows whose name holds them. It needs JAXCR_STUDY_DATA, and the exit
status is 1 if any answers differ from the release's.
"""

import compileall
import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for `benchmarks`, when run as a file

from benchmarks.speed import analyses, release
from benchmarks.speed.harness import EQUAL, duration

BESIDE_THE_RELEASE = [
    "`doubly_robust`",
    analyses.REPLICATES,
    "`mixture` and its `hazard_ratio`",
    "`score` of a Cox model",
    "A difference standardized by Cox",
    "`jaxcr demo`",
    analyses.STATES,
]


class Timing(NamedTuple):
    process: float  # from Python's start to its end, without the second call
    first: float
    second: float
    answers: list[float]


@functools.cache
def timing(name: str, source: Path) -> Timing:
    empty = {"JAXCR_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    environment = os.environ | empty | {"PYTHONPATH": str(source)}
    began = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-P", analyses.__file__, name], env=environment
    )
    found = json.loads(output)
    return Timing(process=time.perf_counter() - began - found["second"], **found)


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main(words: list[str]) -> int:
    def chosen(names: list[str]) -> list[str]:
        return [name for name in names if all(word in name for word in words)]

    compileall.compile_dir(release.ROOT / "jaxcr", quiet=1)  # as installing it does
    cox = timing("`cox`", release.ROOT)
    print("| analysis | first call | second | whole process | times Cox's |\n" + "|---" * 5 + "|")
    for name in chosen([*analyses.ANALYSES]):
        ours = timing(name, release.ROOT)
        seconds = (ours.first, ours.second, ours.process)
        print_row(name, *map(duration, seconds), f"{ours.process / cox.process:.1f}")

    if (source := release.source_of(release.revision())) is None:
        return 0
    compileall.compile_dir(source, quiet=1)
    print(f"\nBeside {release.revision()}:\n")
    print("| analysis | first call | second | its first | its second | times quicker | differ by |")
    print("|---" * 7 + "|")
    unequal = False
    for name in chosen(BESIDE_THE_RELEASE):
        ours, theirs = timing(name, release.ROOT), timing(name, source)
        seconds = (ours.first, ours.second, theirs.first, theirs.second)
        ratios = f"{theirs.first / ours.first:.2g}; {theirs.second / ours.second:.2g}"
        equal = np.allclose(ours.answers, theirs.answers, 0, EQUAL, equal_nan=True)
        difference = np.nanmax(np.abs(np.subtract(ours.answers, theirs.answers)))
        print_row(
            name, *map(duration, seconds), ratios, f"{difference:.0e}{' UNEQUAL' * (not equal)}"
        )
        unequal |= not equal
    return int(unequal)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
