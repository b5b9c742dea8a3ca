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
_LITTLE_WORK = 2**16
_HASTY_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


class Resident:
    """Host arrays that are copied to the devices once. Only the host's are pickled.

    `work` is about how many numbers a pass over them handles, if more than their largest holds.
    """

    def __init__(self, host: Any, work: int = 0) -> None:
        self.host = host
        self.work = max([work, *map(np.size, jax.tree.leaves(host))])
        self._copies: dict[Mesh | None, Any] = {}

    def on(self, mesh: Mesh | None = None) -> Any:
        if mesh not in self._copies:
            place = None if mesh is None else NamedSharding(mesh, PartitionSpec())
            with jax.enable_x64(True):
                self._copies[mesh] = jax.device_put(self.host, place, may_alias=True)
        return self._copies[mesh]

    def __reduce__(self) -> tuple[type, tuple[Any, int]]:
        return Resident, (self.host, self.work)


def evaluate(function: Function, data: Resident, *inputs: Any) -> Any:
    """`function(data, *inputs)`, as NumPy arrays."""
    program = _program(data.work <= _LITTLE_WORK and jax.default_backend() == "cpu")
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, program(function, data.on(), *inputs))


def over_batch(function: Function, mesh: Mesh | None, data: Resident, *inputs: Any) -> Any:
    """The same over the inputs' first axis, which a mesh divides among its devices."""
    with jax.enable_x64(True):
        if mesh is not None:
            inputs = jax.device_put(inputs, NamedSharding(mesh, PartitionSpec(AXIS)))
        return batched(function, mesh, data.on(mesh), *inputs)


@functools.cache
def _program(hasty: bool) -> Function:
    """Hasty code compiles two to four times sooner and runs that much slower: for small data."""

    def evaluate(function: Function, data: Any, *inputs: Any) -> Any:
        return function(data, *inputs)

    options = {name: x for name, x in _HASTY_OPTIONS.items() if hasty and _is_known(name, x)}
    return jax.jit(evaluate, static_argnums=0, compiler_options=options or None)


def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.partial(jax.jit, static_argnums=(0, 1))
def batched(function: Function, mesh: Mesh | None, data: Any, *inputs: Any) -> Any:
    mapped = jax.vmap(function, in_axes=(None, *[0] * len(inputs)))
    if mesh is not None:
        # Each device loops on its own, so that no solver step waits for another device.
        split = PartitionSpec(AXIS)
        specs = (PartitionSpec(), *[split] * len(inputs))
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(data, *inputs)
