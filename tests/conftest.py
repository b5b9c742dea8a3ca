import gc
import os

import jax
import matplotlib
import pandas as pd
import pytest

from jaxcr.engine.programs import kernels
from tests.support import REFERENCE, study_file

matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's stacks are deep
kernels.MOST_PROGRAMS = 200  # so that fewer are loaded twice

# Tracing makes millions of objects, and parallel workers already fill the cores. Workers inherit
# these variables, of which the last two spare them the page faults of memory given back too soon.
gc.set_threshold(200_000, 50, 100)
os.environ.setdefault("JAXCR_OPTIMISE", "never")  # so that no test depends on how long another took
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**30))
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def pytest_configure(config):
    """Compiling is most of the tests' time, so workers and what they start optimise nothing.

    test_scale.py compares such programs with optimised ones. XLA aborts on an unknown flag.
    """
    if config.getoption("numprocesses") and not hasattr(config, "workerinput"):
        options = kernels._HASTY_OPTIONS.items()
        flags = (f"--{k}={x}".lower() for k, x in options if kernels._is_known(k, x))
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    elif hasattr(config, "workerinput") and CORES:
        worker = config.workerinput
        if worker["workercount"] == len(CORES):  # handing work between busy cores costs a tenth
            os.sched_setaffinity(0, [CORES[int(worker["workerid"][2:]) % len(CORES)]])


@pytest.fixture
def all_cores():
    """For a test of work that jaxcr shares among threads."""
    own = CORES and os.sched_getaffinity(0)
    if own:
        os.sched_setaffinity(0, CORES)
    yield
    if own:
        os.sched_setaffinity(0, own)


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """Parallel workers of one run share what they compile."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if base.name.startswith("popen-") else base
    os.environ["JAXCR_CACHE"] = str(folder / "programs")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cohort():
    return pd.read_csv(REFERENCE / "cohort.csv")


@pytest.fixture
def clustered():
    return pd.read_csv(REFERENCE / "clustered.csv")


@pytest.fixture
def wihs():
    return pd.read_csv(study_file("wihs.csv"))


@pytest.fixture
def prostate():
    """As Varadhan et al. (2010) prepare it."""
    data = pd.read_csv(study_file("prostate.csv"))
    data = data.dropna(subset=["age", "wt", "pf", "hx", "hg", "sz", "sg"])
    status = data["status"]
    cause = pd.Series("other", data.index).mask(status == "alive", "censored")
    cause = cause.mask(status.str.contains("prostatic ca|other ca"), "cancer")
    cause = cause.mask(status.str.contains("heart|cerebrovascular|embolus"), "cardiovascular")
    return data.assign(cause=cause, treated=data["rx"].str.match(r"[15]\.0").astype(int))
