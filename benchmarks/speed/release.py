"""The same job in this tree and in the release, each in a process of its own."""

import atexit
import functools
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks.speed.harness import EQUAL, Result, duration

Answer = TypeVar("Answer")

ROOT = Path(__file__).resolve().parents[2]
_RUN = """
import pickle, sys, warnings
warnings.simplefilter("ignore")
with open(sys.argv[1], "rb") as file:
    measured = pickle.load(file)()
with open(sys.argv[1], "wb") as file:
    pickle.dump(measured, file)
"""


class Measured(NamedTuple):
    cold: float
    warm: float
    answers: np.ndarray


def largest_difference(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, str]:
    return float(np.abs(np.subtract(ours, theirs)).max()), ""


def against_release(
    job: Callable[[], Measured],
    compare: Callable[[np.ndarray, np.ndarray], tuple[float, str]] = largest_difference,
    tolerance: float = EQUAL,
) -> Result:
    """`job` must pickle, and use only what the release has. `compare` also gives a note."""
    ours, source = run(job, ROOT), source_of(revision())
    if source is None:
        return Result(ours.cold, ours.warm, None, None)
    theirs = run(job, source)
    difference, note = compare(ours.answers, theirs.answers)
    against = f"against {revision()}, which takes {duration(theirs.cold)} cold"
    note = "; ".join(filter(None, [against, note]))
    return Result(ours.cold, ours.warm, theirs.warm, difference, note, tolerance)


def run(job: Callable[[], Answer], source: Path) -> Answer:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job")
        path.write_bytes(pickle.dumps(job))
        subprocess.run([sys.executable, "-P", "-c", _RUN, path], env=environment, check=True)
        return pickle.loads(path.read_bytes())


def revision() -> str:
    """The release is what JAXCR_RELEASE names, or else the latest tag, or else `main`."""
    command = ["git", "describe", "--tags", "--abbrev=0"]
    tag = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    return os.environ.get("JAXCR_RELEASE") or tag or "main"


@functools.cache
def source_of(revision: str) -> Path | None:
    """None outside a clone that has it."""
    command = ["git", "archive", revision, "jaxcr"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    return Path(folder)
