"""The memory of compiled programs: a limit that is checked first, and allocations that fail."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from weakref import WeakKeyDictionary

import jax

_limit: ContextVar[int | None] = ContextVar("limit", default=None)
_planned: WeakKeyDictionary[jax.stages.Compiled, int] = WeakKeyDictionary()


class OverBudgetError(MemoryError):
    """A program plans `times` as much memory as the limit allows, and has not run."""

    def __init__(self, times: int) -> None:
        super().__init__(f"A program needs {times} times the memory that it may take.")
        self.times = times


class AllocationError(MemoryError):
    """A device, which may be the host's CPU, could not give a program the memory it asked for."""


@contextmanager
def failed_allocations() -> Iterator[None]:
    """Give a failed allocation one type. jaxlib's depends on whether the program has run before."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not any(x in str(error) for x in ("RESOURCE_EXHAUSTED", "Out of memory")):
            raise
        raise AllocationError(
            f"There is too little free memory for this work ({str(error).splitlines()[0]}). Allow "
            "the process more, or ask for fewer rows or times at once."
        ) from error


@contextmanager
def memory_limit(n_bytes: int | None) -> Iterator[None]:
    """Limit the memory of each program on each of its devices."""
    token = _limit.set(n_bytes)
    try:
        yield
    finally:
        _limit.reset(token)


def check_memory(program: jax.stages.Compiled) -> None:
    """Raise if XLA's memory analysis, where the backend has one, exceeds the limit."""
    if (limit := _limit.get()) is None:
        return
    if (needed := _planned.get(program)) is None:  # the analysis takes milliseconds
        plan = program.memory_analysis()
        needed = 0 if plan is None else plan.temp_size_in_bytes + plan.output_size_in_bytes
        _planned[program] = needed
    if needed > limit:
        raise OverBudgetError(math.ceil(needed / limit))
