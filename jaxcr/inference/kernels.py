"""The few jitted programs through which every stage runs, always in float64.

`function(data, *inputs)` is hashable and static, and all arrays are arguments, so one compiled
program serves every data set of the same padded shape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "replicates"
Function = Callable[..., Any]


class Resident:
    """Host arrays that are copied to the devices once. Only the host's are pickled."""

    def __init__(self, host: Any) -> None:
        self.host = host
        self._copies: dict[Mesh | None, Any] = {}

    def on(self, mesh: Mesh | None = None) -> Any:
        if mesh not in self._copies:
            place = None if mesh is None else NamedSharding(mesh, PartitionSpec())
            with jax.enable_x64(True):
                self._copies[mesh] = jax.device_put(self.host, place, may_alias=True)
        return self._copies[mesh]

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Resident, (self.host,)


def evaluate(function: Function, data: Resident, *inputs: Any) -> Any:
    """`function(data, *inputs)`, as NumPy arrays."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _evaluate(function, data.on(), *inputs))


def over_batch(function: Function, mesh: Mesh | None, data: Resident, *inputs: Any) -> Any:
    """The same over the inputs' first axis, which a mesh divides among its devices."""
    with jax.enable_x64(True):
        if mesh is not None:
            inputs = jax.device_put(inputs, NamedSharding(mesh, PartitionSpec(AXIS)))
        return batched(function, mesh, data.on(mesh), *inputs)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(function: Function, data: Any, *inputs: Any) -> Any:
    return function(data, *inputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def batched(function: Function, mesh: Mesh | None, data: Any, *inputs: Any) -> Any:
    mapped = jax.vmap(function, in_axes=(None, *[0] * len(inputs)))
    if mesh is not None:
        # Each device loops on its own, so that no solver step waits for another device.
        split = PartitionSpec(AXIS)
        specs = (PartitionSpec(), *[split] * len(inputs))
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(data, *inputs)
