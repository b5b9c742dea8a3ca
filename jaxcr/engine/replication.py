"""The bootstrap driver: chunks of replicates, over this machine's cores and devices."""

import os
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcr.engine.kernels import AXIS
from jaxcr.engine.sample import Sample
from jaxcr.engine.shapes import cpu_batch
from jaxcr.engine.stages import Batch, Stage, lineage, replicate_graph
from jaxcr.memory import check_fits, host_bytes

Chunks = Generator[tuple[int, np.ndarray], None, None]
"""The number of a chunk's first replicate, and the chunk."""

_ARRAYS_A_ROW = 40  # about how many row-length arrays a replicate holds at its peak
_LARGEST_CHUNK = 512
_MOST_THREADS = 16
_PROGRESS_DELAY = 3.0  # seconds


@dataclass(frozen=True, eq=False)
class Job:
    """All that a thread or another machine needs to compute any replicate."""

    stage: Stage
    sample: Sample
    seed: int
    scheme: str
    fragile: frozenset[Stage]
    bytes_each: int

    def chunk(self, start: int, size: int, mesh: Mesh | None = None) -> np.ndarray:
        mass, repeats = self.sample.draw(self.seed, range(start, start + size), self.scheme)
        return replicate_graph(self.stage, Batch(mass, repeats, mesh, self.fragile))

    def local_plan(self) -> tuple[int, Mesh | None, int]:
        """The size of a chunk, the mesh to shard it over, and how many chunks to run at once."""
        devices = jax.local_devices()
        size = chunk_size(devices[0], self.sample.capacity, self.bytes_each)
        if len(devices) > 1:
            return size * len(devices), Mesh(np.array(devices), (AXIS,)), 1
        if devices[0].platform != "cpu":
            return size, None, 1
        # XLA hardly spreads these programs over cores, so each core takes a chunk of its own.
        # One more is drawn meanwhile.
        room = host_bytes() // 2 // (size * self.bytes_each)
        return size, None, max(1, min(_cores() + 1, _MOST_THREADS, room))


def chunk_size(device: Any, padded_rows: int, bytes_each: int) -> int:
    """It never depends on the number of replicates, so that any number shares one program."""
    if device.platform == "cpu":
        memory, wanted = host_bytes(), cpu_batch(padded_rows)
    else:
        memory, wanted = (device.memory_stats() or {}).get("bytes_limit", 2**32), _LARGEST_CHUNK
    fitting = max(1, min(memory, host_bytes()) // 4 // bytes_each)
    return min(wanted, 1 << (fitting.bit_length() - 1))


def replicate(
    stage: Stage, sample: Sample, n: int, seed: int, scheme: str, progress: bool | None, client: Any
) -> np.ndarray:
    """A row for each replicate."""
    width = len(stage.value)
    check_fits(
        24 * n * width,
        f"{n:,} replicates of {width:,} estimates",
        "Ask for fewer replicates, or bootstrap fewer estimates, as with .at(times).",
    )
    stages, parts = lineage(stage), sample.parts()
    fragile = frozenset(each for each in stages if each.is_fragile(parts))
    bytes_each = 8 * (_ARRAYS_A_ROW * sample.capacity + 4 * sum(len(x.value) for x in stages))
    job = Job(stage, sample, seed, scheme, fragile, bytes_each)
    if client is None:
        chunks = _local_chunks(job, n)
    else:
        from jaxcr.engine.cluster import cluster_chunks

        chunks = cluster_chunks(job, n, client)

    replicates = np.empty((n, width))
    with closing(chunks), closing(_Progress(n, progress)) as bar:
        for start, values in chunks:
            replicates[start : start + len(values)] = values[: n - start]
            bar.advance(min(len(values), n - start))
    return replicates


def _local_chunks(job: Job, n: int) -> Chunks:
    size, mesh, threads = job.local_plan()
    # Even one thread works apart from the main one, which stays free to notice Ctrl-C.
    pool = ThreadPoolExecutor(threads, "jaxcr")
    running: deque[tuple[int, Future[np.ndarray]]] = deque()
    try:
        for start in range(0, n, size):
            running.append((start, pool.submit(job.chunk, start, size, mesh)))
            # The first chunk runs alone, or every thread would compile the same programs.
            if start == 0 or len(running) > 4 * threads:
                first, future = running.popleft()
                yield first, future.result()
        for first, future in running:
            yield first, future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Progress:
    """A bar that, by default, appears only once the run proves long. Compiling does not count."""

    def __init__(self, total: int, wanted: bool | None) -> None:
        self.total, self.wanted, self.done = total, wanted, 0
        self.began: float | None = None
        self.bar: Any = None

    def advance(self, count: int) -> None:
        self.began = self.began or time.monotonic()
        is_long = time.monotonic() - self.began > _PROGRESS_DELAY
        if self.bar is None and (is_long if self.wanted is None else self.wanted):
            from tqdm import tqdm

            self.bar = tqdm(
                total=self.total, initial=self.done, desc="bootstrap", unit=" replicates"
            )
        self.done += count
        if self.bar is not None:
            self.bar.update(count)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
