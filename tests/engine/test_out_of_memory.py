"""Allocations that really fail, in a process whose address space is limited as by `ulimit -v`."""

import os
import subprocess
import sys

import pytest

# The stage `wide` has 2 million values, so each replicate in a chunk allocates 16 MB.
SCRIPT = """
import gc, resource
import jax.numpy as jnp, numpy as np, pytest
from jaxcr.engine.programs import kernels
from jaxcr.engine.resampling import replication
from jaxcr.engine.stages import Computed, Linear, Mass, selection
from jaxcr.engine.resampling.sample import Sample

def allow(n_bytes):
    with open("/proc/self/statm") as file:
        used = int(file.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + n_bytes, resource.RLIM_INFINITY))

def wide(_, mass):
    return jnp.full(2**21, mass[0])

def in_the_result(_, x):
    return jnp.cos(x * jnp.arange(2.0**27))

def in_scratch_space(_, x):
    return jnp.sort(x * jnp.arange(2.0**27))[:1]

stage = Linear(selection(np.arange(1), 2**21), Computed(wide, None, Mass(np.ones(320))))
sample, sizes, send = Sample(None, np.arange(300)), [], replication.Job.send
replication.stays_on_device = lambda _: True
replication.Job.send = lambda job, *x: sizes.append(x[1]) or send(job, *x)
bootstrap = lambda n: replication.replicate(stage, sample, n, 0, "multinomial", False, None).values
expected = bootstrap(32)
kernels.evaluate(wide, kernels.Resident(None), np.ones(1))  # XLA frees arrays as it next runs
assert sizes == [32]
gc.collect()
allow(400 * 2**20)
assert np.array_equal(bootstrap(32), expected) and 1 <= sizes[-1] < 32

with pytest.raises(MemoryError, match="too little free memory"):
    kernels.evaluate(in_scratch_space, kernels.Resident(None), 2.0)
with pytest.raises(MemoryError, match="too little free memory"):
    kernels.evaluate(in_the_result, kernels.Resident(None), 2.0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_program_that_has_run_before_is_halved_and_the_host_raises_an_error():
    environment = os.environ | {"JAXCR_OPTIMISE": "always", "MALLOC_ARENA_MAX": "1"}
    subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True, timeout=200)
