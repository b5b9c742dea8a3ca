"""The rule that says when a program is worth optimising.

On a CPU, XLA takes two to ten times as long to compile a program well as hastily, and the result
runs about three times as fast. Most programs run once or twice, so each starts hasty. It is
optimised once its runs have cost what that would, or as soon as they are known to.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

from jax.core import ShapedArray
from jax.extend import core as jaxprs
from jax.stages import Compiled

from jaxcr.messages import check_choice

# Both were measured on jaxcr's own programs, most of which lie within a factor of three.
_SECONDS_AN_OPERATION = 5e-3  # to optimise
_SECONDS_A_NUMBER = 2.5e-9  # for hasty code to handle
_OVERHEAD_OPERATIONS = 30  # what optimising even an empty program costs
_PASSES_OF_A_LOOP = 20  # assumed where the length depends on the data, as a solver's does
_TOUCH_FEW_NUMBERS = {"broadcast_in_dim", "reshape", "squeeze", "dynamic_update_slice"}
_READ_ONLY_THEIR_RESULT = {"gather", "slice", "dynamic_slice"}

_expected_runs: ContextVar[float] = ContextVar("expected_runs", default=1)


@contextmanager
def expecting(runs: float) -> Iterator[None]:
    """Say that each program that this thread runs in the block will run about so often in all."""
    token = _expected_runs.set(runs)
    try:
        yield
    finally:
        _expected_runs.reset(token)


def forced_choice() -> bool | None:
    """Say if JAXCR_OPTIMISE asks to optimise every program or none. None leaves it to the rule."""
    chosen = os.environ.get("JAXCR_OPTIMISE", "").strip().lower() or "auto"
    choices = {"auto": None, "always": True, "never": False}
    check_choice("The environment variable JAXCR_OPTIMISE", chosen, choices)
    return choices[chosen]


class ProgramSize(NamedTuple):
    """A trace foretells the `operations` to compile, and the `numbers` to handle in each run."""

    operations: int
    numbers: int

    @classmethod
    def of(cls, jaxpr: jaxprs.Jaxpr) -> "ProgramSize":
        operations = numbers = 0
        for equation in jaxpr.eqns:
            name, inner = equation.primitive.name, jaxprs.jaxprs_in_params(equation.params)
            if parts := [cls.of(x) for x in inner]:
                passes = _PASSES_OF_A_LOOP if name == "while" else equation.params.get("length", 1)
                operations += sum(x.operations for x in parts)
                numbers += passes * sum(x.numbers for x in parts)
                continue
            operations += 1
            if name not in _TOUCH_FEW_NUMBERS:
                read = [] if name in _READ_ONLY_THEIR_RESULT else equation.invars
                shapes = [x.aval for x in (*read, *equation.outvars)]
                numbers += max((x.size for x in shapes if isinstance(x, ShapedArray)), default=0)
        return cls(operations, numbers)


@dataclass
class HastyAccount:
    """An account holds what a hasty program costs: its size, and its runs in this process."""

    size: ProgramSize
    runs: int = 0
    seconds: float = 0
    quickest: float = math.inf

    def charge(self, seconds: float) -> None:
        self.runs += 1
        self.seconds += seconds
        self.quickest = min(self.quickest, seconds)

    def is_worth_optimising(self) -> bool:
        price = _SECONDS_AN_OPERATION * (self.size.operations + _OVERHEAD_OPERATIONS)
        expected = _expected_runs.get()
        foretold = expected * self.size.numbers * _SECONDS_A_NUMBER
        # The quickest run is the one that other work on the machine disturbed least.
        to_come = (expected - self.runs) * self.quickest if 0 < self.runs < expected else 0
        return max(foretold, self.seconds, to_come) >= price


class CompiledProgram(NamedTuple):
    """A compiled program is an executable, with an account if it is hasty."""

    executable: Compiled
    account: HastyAccount | None
    runs_alone: bool  # among programs that have a batch for LAPACK to divide
