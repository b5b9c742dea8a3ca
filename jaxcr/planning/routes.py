"""The two ways to analyse a run of data sets: one by one, or stacked and checked against that."""

import pickle
import re
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcr.data.stand_in import Recording, record
from jaxcr.data.tables.columns import is_table
from jaxcr.data.types import Table
from jaxcr.engine.programs.shapes import power_of_two, row_capacity
from jaxcr.planning.answers import Analysed, MisuseError, answers_of
from jaxcr.planning.replay import check_known, replay
from jaxcr.planning.stack import NotStackableError, TableCopy, TableStack, require

if TYPE_CHECKING:
    from distributed import Client

_CELLS_IN_A_STACK = 80_000  # data sets × rows
_MOST_ROWS = 10_000  # beyond it, reading the formula is a small part of an analysis
_CHECKED_FIRST = 3  # of each size. One of every later stack is checked too
_MOST_IN_A_TASK = 16  # of the loop's data sets, since a worker ends its task even after Ctrl-C
_WORKER_WAIT = 120  # seconds
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
# Python has one set of warning filters for all threads, such as those of a Dask worker.
_CATCHING = threading.RLock()


class DisagreementError(Exception):
    """The stacked route and the loop differ on some data set, so the loop must do them all."""


class DataSets(NamedTuple):
    n: int
    replicates: range


@dataclass(frozen=True)
class Sampler:
    generate: Callable[[np.random.Generator, int], Table]
    seed: int

    def table(self, n: int, replicate: int) -> Table:
        table = self.generate(self.stream(n, replicate), n)
        if not (isinstance(table, Mapping) or is_table(table)):
            raise MisuseError(
                "generate must return a DataFrame, a Polars or Arrow table or a dict of columns, "
                f"not {type(table).__name__}."
            )
        return table

    def stream(self, n: int, replicate: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(n, replicate)))


@dataclass
class Simulation:
    """All that a worker needs."""

    sampler: Sampler
    analysis: Callable[[Any], object]  # of whatever kind of table the sampler gives
    level: float
    replicates: int
    why_loop: str | None = None  # once it is set, no more stacks are tried

    def choose_route(self) -> None:
        try:
            require(self.replicates > _CHECKED_FIRST, "there are few data sets")
            with caught_warnings():
                check_known(self._recorded()[0])
        except NotStackableError as reason:
            self.why_loop = str(reason)

    def runs(self, n: int, most: int) -> list[DataSets]:
        """The data sets of one size, in parts that each fit a stack."""
        span, every = min(most, _stack_size(n)), range(self.replicates)
        return [DataSets(n, every[first : first + span]) for first in every[::span]]

    def analyse(self, run: DataSets) -> Iterator[Analysed]:
        n, stacked = run.n, {}
        if self.why_loop is None and n <= _MOST_ROWS:
            stacked = self._stacked(run)
        for replicate in list(stacked)[: 1 if run.replicates.start else _CHECKED_FIRST]:
            if not stacked[replicate].agrees_with(alone := self._alone(n, replicate)):
                raise DisagreementError
        for each in stacked.values():  # they all have the same levels
            for method, x in each.answers.items():
                each.answers[method] = x._replace(references=alone.answers[method].references)
        for replicate in run.replicates:
            yield stacked.get(replicate) or self._alone(n, replicate)

    def _alone(self, n: int, replicate: int) -> Analysed:
        answers, failure = {}, None
        with caught_warnings() as caught:
            try:
                answers = answers_of(self.analysis(self.sampler.table(n, replicate)), self.level)
            except MisuseError:
                raise
            except Exception as error:
                failure = f"{type(error).__name__}: {error}"
        messages = tuple(dict.fromkeys(str(x.message) for x in caught))
        return Analysed(n, replicate, answers, failure, messages)

    def _stacked(self, run: DataSets) -> dict[int, Analysed]:
        """By replicate, for those that are in no doubt."""
        try:
            with caught_warnings() as caught, np.errstate(all="ignore"):
                recording, tables = self._drawn(run, caught)
                stack = TableStack(tables, _stack_size(run.n))
                answers = replay(recording, stack, self.level)
                require(not caught, "it warns")
        except NotStackableError as reason:
            self.why_loop = str(reason)
            return {}
        except Exception:
            return {}  # the loop will say what is wrong, and in which data sets
        found = {}
        for k, place in enumerate(stack.places):
            if stack.is_sure[k]:
                own = {method: x._replace(values=x.values[k]) for method, x in answers.items()}
                replicate = run.replicates[place]
                found[replicate] = Analysed(run.n, replicate, own, is_stacked=True)
        return found

    def _drawn(
        self, run: DataSets, caught: list[warnings.WarningMessage]
    ) -> tuple[Recording, list[TableCopy | None]]:
        """The analysis is recorded anew for each data set, in case it changes between them."""
        tables: list[TableCopy | None] = [None] * len(run.replicates)
        recording, content = self._recorded()
        texts = (x for call in recording.calls for x in (*call.arguments, *call.keywords.values()))
        words = set(re.findall(r"\w+", " ".join(x for x in texts if isinstance(x, str))))
        for k, replicate in enumerate(run.replicates):
            with suppress(Exception):  # the loop will meet it again, and count it
                table = self.sampler.table(run.n, replicate)
                tables[k] = TableCopy.of(table, words, 4 * row_capacity(run.n))
            require(self._recorded()[1] == content, "it changes from one data set to the next")
            tables[k] = None if caught else tables[k]
            caught.clear()
        return recording, tables

    def _recorded(self) -> tuple[Recording, bytes]:
        """The record, and its content as bytes that can be compared."""
        if (recording := record(self.analysis)) is not None:
            with suppress(pickle.PicklingError, AttributeError, TypeError):
                return recording, pickle.dumps(recording)
        raise NotStackableError("it does more than pass its table to the functions that stack")


def _stack_size(n: int) -> int:
    return power_of_two(_CELLS_IN_A_STACK // row_capacity(n))


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with _CATCHING, warnings.catch_warnings(record=True, action="always") as caught:
        for category in _FOR_DEVELOPERS:
            warnings.simplefilter("ignore", category)
        yield caught


def analysed(
    simulation: Simulation, sizes: list[int], client: "Client | None"
) -> Generator[Analysed, None, None]:
    """Every data set, in order."""
    if client is None:
        for run in (x for n in sizes for x in simulation.runs(n, simulation.replicates)):
            yield from simulation.analyse(run)
        return
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError("client must be a dask.distributed.Client. Install jaxcr[dask] to get it.")
    client.wait_for_workers(1, _WORKER_WAIT)
    most = -(-simulation.replicates // sum(client.nthreads().values()))
    if simulation.why_loop:
        most = min(most, _MOST_IN_A_TASK)
    runs = (x for n in sizes for x in simulation.runs(n, most))
    futures = [client.submit(_on_worker, simulation, *x, pure=False) for x in runs]
    try:
        for future in futures:
            results, why_loop = future.result()
            simulation.why_loop = simulation.why_loop or why_loop
            yield from results
    finally:
        client.cancel(futures)


def _on_worker(
    simulation: Simulation, n: int, replicates: range
) -> tuple[list[Analysed], str | None]:
    return list(simulation.analyse(DataSets(n, replicates))), simulation.why_loop
