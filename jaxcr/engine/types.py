"""The types of the arrays and functions that pass through the engine."""

from collections.abc import Callable
from typing import Concatenate, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import numpy as np
from jaxtyping import Float

Data = TypeVar("Data")
"""The arrays that a function takes first, in a pytree whose structure only that function knows."""

Output = TypeVar("Output")
"""The pytree of arrays that a function returns."""

Function: TypeAlias = Callable[..., jax.Array]
"""A stage's `function(data, *inputs)` is hashable and pure, and is written in JAX."""

FunctionOf: TypeAlias = Callable[Concatenate[Data, ...], jax.Array]
"""A `Function` whose data have a stated type."""

Vector: TypeAlias = Float[np.ndarray, "size"]
Matrix: TypeAlias = Float[np.ndarray, "size size"]
Cotangents: TypeAlias = Float[np.ndarray, "outputs size"]
Stacked: TypeAlias = np.ndarray | jax.Array
"""An array on the host or on the devices, whose first axis is that of the replicates."""


@runtime_checkable
class MayLoop(Protocol):
    """A function with this attribute says whether a CPU should take a batch's rows one by one.

    That is quicker than `vmap` for a search, and for a task that fills the cache by itself.
    """

    @property
    def one_at_a_time(self) -> bool: ...


def prefers_loop(function: Callable[..., Output]) -> bool:
    return isinstance(function, MayLoop) and function.one_at_a_time


@runtime_checkable
class MapsItself(Protocol):
    """A function with this method has a better way than `vmap` to take a whole batch."""

    @property
    def side_by_side(self) -> Callable[..., tuple[Stacked, ...]]:
        """It takes the function's arguments, with a leading axis on all but the data."""


class UsersCode:
    """A function of this class holds a user's code, so its programs never go to the disk."""
