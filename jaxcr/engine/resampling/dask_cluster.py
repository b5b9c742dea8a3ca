"""Chunks of replicates on a `dask.distributed` cluster."""

import sys
from collections.abc import Generator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Protocol

import numpy as np
from jax.sharding import Mesh

if TYPE_CHECKING:
    from distributed import Client

_TASKS_A_THREAD = 8
_ATTEMPTS = 3
_WORKER_WAIT = 120  # seconds


class Work(Protocol):
    """A cluster needs only these methods of the job that it is given."""

    def chunk(self, start: int, size: int, mesh: Mesh | None = None) -> np.ndarray: ...

    def local_plan(self) -> tuple[int, Mesh | None, int]: ...


def cluster_chunks(
    job: Work, n: int, client: "Client"
) -> Generator[tuple[int, np.ndarray], None, None]:
    """Send the job to each worker once, and then tasks that name only a range of replicates.

    Dask reruns the tasks of a worker that dies. Only if every copy of the job dies too is it sent
    again.
    """
    # Whoever has a client has imported its package, which may not be installed otherwise.
    if "distributed" not in sys.modules or not isinstance(
        client, sys.modules["distributed"].Client
    ):
        raise TypeError("client must be a dask.distributed.Client. Install jaxcr[dask] to get it.")
    from distributed import as_completed

    client.wait_for_workers(1, _WORKER_WAIT)
    size = job.local_plan()[0]
    span = size * max(1, n // (size * _TASKS_A_THREAD * max(1, sum(client.nthreads().values()))))
    waiting = set(range(0, n, span))
    for _ in range(_ATTEMPTS):
        (remote,) = client.scatter([job], broadcast=True, hash=False)
        starts = {client.submit(_run, remote, x, span, pure=False): x for x in sorted(waiting)}
        try:
            for future in as_completed(starts, loop=client.loop):
                try:
                    values = future.result()
                except CancelledError:
                    continue
                waiting.remove(starts[future])
                yield starts[future], values
        finally:
            client.cancel([*starts, remote])
        if not waiting:
            return
        client.wait_for_workers(1, _WORKER_WAIT)
    raise RuntimeError(f"The cluster lost the data {_ATTEMPTS} times. Check its workers' logs.")


def _run(job: Work, start: int, span: int) -> np.ndarray:
    """Compute some replicates on a worker, which sizes the chunks for its own devices."""
    size, mesh, _ = job.local_plan()
    chunks = [job.chunk(x, size, mesh) for x in range(start, start + span, size)]
    return np.concatenate(chunks)[:span]
