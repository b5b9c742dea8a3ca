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

# Tracing makes millions of objects, and parallel workers already fill the cores. Workers inherit
# these variables, of which the last two spare them the page faults of memory given back too soon.
gc.set_threshold(200_000, 50, 100)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**30))

QUICK_COMPILING = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def pytest_configure(config):
    """For the workers, and what they start. XLA aborts on a flag that it does not know."""
    if config.getoption("numprocesses") and not hasattr(config, "workerinput"):
        flags = (
            f"--{k}={x}".lower() for k, x in QUICK_COMPILING.items() if kernels._is_known(k, x)
        )
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """Parallel workers of one run share what they compile."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if base.name.startswith("popen-") else base
    os.environ["JAXCR_CACHE"] = str(folder / "programs")


@pytest.fixture(scope="module", autouse=True)
def hasty_programs(request):
    """Compiling is most of the tests' time. Only the engine's tests need replicates optimised."""
    run = kernels._run

    def hastily(function, mesh, hasty, *arguments):
        is_small = all(getattr(x, "size", 1) <= 2**15 for x in jax.tree.leaves(arguments))
        return run(function, mesh, hasty or is_small, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name not in ("engine", "cli"):
            patch.setattr(kernels, "_run", hastily)
        yield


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
