"""The bootstrap driver: chunks of replicates, over this machine's cores and devices."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcr.engine.programs.batches import BYTES_A_ROW, chunk_size, local_devices, program_bytes
from jaxcr.engine.programs.costs import expecting
from jaxcr.engine.programs.kernels import AXIS, chosen_device, download
from jaxcr.engine.programs.memory_limit import (
    AllocationError,
    OverBudgetError,
    failed_allocations,
    memory_limit,
)
from jaxcr.engine.programs.shapes import cpu_batch, pad, power_of_two
from jaxcr.engine.programs.waiting import ProgressBar
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Batch, Finding, Stage, lineage, replicate_graph
from jaxcr.engine.types import Stacked
from jaxcr.memory import check_fits, host_bytes, host_cores

if TYPE_CHECKING:
    from distributed import Client

Chunks = Generator[tuple[int, np.ndarray], None, None]
"""The number of a chunk's first replicate, and the chunk."""

_MOST_THREADS = 16
# A bootstrap long enough for intervals is seldom the last: its programs go on to serve what is
# derived from the fit, other formulas and later processes.
_LONG, _REUSE = 200, 10


class Replicates(NamedTuple):
    """Replicates hold a stage's values under many weights, and count what was found in them."""

    values: np.ndarray  # a row for each replicate
    findings: dict[Finding, int]  # how many replicates each applies to


class Sent(NamedTuple):
    """A chunk has been sent to the devices, which may still be working on it."""

    numbers: range  # of the replicates that are wanted: the rest of the batch is padding
    batch: Batch
    values: Stacked


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """A job holds all that a thread or another machine needs to compute any of `n` replicates."""

    stage: Stage
    sample: Sample
    n: int
    seed: int
    scheme: str
    fragile: frozenset[Stage]
    bytes_each: int

    def chunk(self, start: int, size: int, mesh: Mesh | None = None) -> np.ndarray:
        """Return a row for each replicate: its values, and then a column for each finding."""
        if stays_on_device(local_devices()[0]):
            chunks = _device_chunks(self, range(start, start + size), size, mesh)
            return np.concatenate([values for _, values in chunks])
        mass, repeats = self.sample.draw(self.seed, range(start, start + size), self.scheme)
        with expecting(self._runs(size)):
            return self._with_the_host(mass, repeats, mesh)

    def send(self, wanted: range, size: int, mesh: Mesh | None) -> Sent:
        """Start a chunk on the devices, without waiting for any of it."""
        numbers, drawn = range(wanted.start, wanted.start + size), None
        if self.scheme == "multinomial":
            drawn = self.sample.draw_on_device(self.seed, numbers, mesh)
        mass, repeats = (
            (drawn[0],) * 2 if drawn else self.sample.draw(self.seed, numbers, self.scheme)
        )
        batch = self._batch(mass, repeats, mesh, on_device=True)
        batch.doubts.extend(drawn[1:] if drawn else ())
        with expecting(self._runs(size)):
            return Sent(numbers=wanted, batch=batch, values=replicate_graph(self.stage, batch))

    def receive(self, sent: Sent) -> np.ndarray:
        """Read a chunk, and redo on the host the few replicates that were flagged as doubtful."""
        n, size = len(sent.numbers), cpu_batch(self.sample.capacity)
        table, device = self._table(sent.values, sent.batch)[:n], chosen_device()
        doubtful = np.flatnonzero(np.any([x[:n] for x in download(sent.batch.doubts)], axis=0))

        def redo(rows: np.ndarray) -> None:
            numbers = (sent.numbers[b : b + 1] for b in rows)
            draws = zip(
                *(self.sample.draw(self.seed, b, self.scheme) for b in numbers), strict=True
            )
            mass, repeats = (pad(np.concatenate(x), size) for x in draws)
            with jax.default_device(device):
                table[rows] = self._with_the_host(mass, repeats, None)[: len(rows)]

        if len(doubtful):
            threads = min(self._threads(size), host_cores(), len(doubtful))
            parts = np.array_split(doubtful, max(threads, -(-len(doubtful) // size)))
            with ThreadPoolExecutor(threads, "jaxcr") as pool:
                list(pool.map(redo, parts))
        return table

    def _runs(self, size: int) -> float:
        """Count the chunks that this job's programs should be expected to serve."""
        return self.n / size * (_REUSE if self.n >= _LONG else 1)

    def _with_the_host(
        self, mass: np.ndarray, repeats: np.ndarray, mesh: Mesh | None
    ) -> np.ndarray:
        batch = self._batch(mass, repeats, mesh, on_device=False)
        return self._table(replicate_graph(self.stage, batch), batch)

    def _batch(self, mass: Stacked, repeats: Stacked, mesh: Mesh | None, on_device: bool) -> Batch:
        return Batch(
            mass=mass,
            repeats=repeats,
            mesh=mesh,
            fragile=self.fragile,
            is_drawn=True,
            on_device=on_device,
        )

    def _table(self, values: Stacked, batch: Batch) -> np.ndarray:
        columns = [download(values)]
        for each in lineage(self.stage):
            found = download(batch.found.get(each, ()))
            columns += [*found, *[np.zeros(batch.size)] * (len(each.findings) - len(found))]
        return np.column_stack(columns)

    def local_plan(self) -> tuple[int, Mesh | None, int]:
        """Choose the size of a chunk, the mesh to shard it over, and how many to run at once."""
        devices = local_devices()
        size = chunk_size(devices[0], self.sample.capacity, self.bytes_each)
        if len(devices) > 1:
            return size * len(devices), Mesh(np.array(devices), (AXIS,)), 1
        if devices[0].platform != "cpu":
            return size, None, 1
        # XLA hardly spreads these programs over cores, so each core takes a chunk of its own.
        # One more is drawn meanwhile.
        return size, None, self._threads(size)

    def _threads(self, size: int) -> int:
        room = host_bytes() // 2 // (size * self.bytes_each)
        return max(1, min(host_cores() + 1, _MOST_THREADS, room))


def stays_on_device(device: jax.Device) -> bool:
    """Say whether to draw on the device. On a CPU, NumPy draws faster and compiles nothing."""
    return device.platform != "cpu"


def replicate(
    stage: Stage,
    sample: Sample,
    n: int,
    seed: int,
    scheme: str,
    progress: bool | None,
    client: "Client | None",
) -> Replicates:
    """Compute `n` bootstrap replicates of a stage, here or on the cluster of `client`."""
    width = len(stage.value)
    check_fits(
        24 * n * width,
        f"{n:,} replicates of {width:,} estimates",
        "Ask for fewer replicates, or bootstrap fewer estimates, as with .at(times).",
    )
    stages, parts = lineage(stage), sample.parts()
    for each in stages:
        each.prepare()
    fragile = frozenset(each for each in stages if each.is_fragile(parts))
    bytes_each = BYTES_A_ROW * sample.capacity + 32 * sum(len(x.value) for x in stages)
    job = Job(
        stage=stage,
        sample=replace(sample, names=None),  # no worker needs the patients' ids
        n=n,
        seed=seed,
        scheme=scheme,
        fragile=fragile,
        bytes_each=bytes_each,
    )
    if client is None and stays_on_device(local_devices()[0]):
        chunks = _device_chunks(job, range(n), *job.local_plan()[:2])
    elif client is None:
        chunks = _local_chunks(job, n)
    else:
        from jaxcr.engine.resampling.dask_cluster import cluster_chunks

        chunks = cluster_chunks(job, n, client)

    findings = [finding for each in stages for finding in each.findings]
    replicates = np.empty((n, width + len(findings)))
    with closing(chunks), closing(ProgressBar(n, progress, "bootstrap", "replicates")) as bar:
        for start, values in chunks:
            replicates[start : start + len(values)] = values[: n - start]
            bar.advance(min(len(values), n - start))
    masks = {x: replicates[:, width:][:, [x == y for y in findings]].any(1) for x in findings}
    return Replicates(replicates[:, :width], {x: int(mask.sum()) for x, mask in masks.items()})


def _device_chunks(job: Job, numbers: range, size: int, mesh: Mesh | None) -> Chunks:
    """Send the next chunk before reading the last, so that the devices never wait.

    `size` is a guess. Chunks shrink if XLA plans too much memory, and halve if memory runs out.
    """
    least, room = 1 if mesh is None else mesh.size, program_bytes(local_devices()[0])
    pending: deque[Sent] = deque()
    while numbers:
        try:
            with memory_limit(room if size > least else None), failed_allocations():
                while len(pending) < 2 and (wanted := numbers[size * len(pending) :][:size]):
                    pending.append(job.send(wanted, size, mesh))
            values = job.receive(pending.popleft())
        except OverBudgetError as error:
            size = max(least, size // power_of_two(error.times, 2))
            pending.clear()
        except AllocationError as error:
            if size <= least:
                raise MemoryError(
                    "The device has too little free memory for one replicate. Run the bootstrap "
                    'within jax.default_device(jax.devices("cpu")[0]).'
                ) from error
            size = max(least, size // 2)
            pending.clear()
        else:
            yield numbers.start, values
            numbers = numbers[size:]


def _local_chunks(job: Job, n: int) -> Chunks:
    """Share the chunks among this machine's cores, and yield them in order."""
    size, mesh, threads = job.local_plan()
    device = chosen_device()

    def chunk(start: int) -> np.ndarray:
        with jax.default_device(device):  # the setting is thread-local
            return job.chunk(start, size, mesh)

    # Even one thread works apart from the main one, which stays free to notice Ctrl-C.
    pool = ThreadPoolExecutor(threads, "jaxcr")
    running: deque[tuple[int, Future[np.ndarray]]] = deque()
    try:
        for start in range(0, n, size):
            running.append((start, pool.submit(chunk, start)))
            # The first chunk runs alone, or every thread would compile the same programs.
            if start == 0 or len(running) > 4 * threads:
                first, future = running.popleft()
                yield first, future.result()
        for first, future in running:
            yield first, future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
