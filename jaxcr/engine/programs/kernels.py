"""The compiled programs through which every stage runs, always in float64.

`function(data, *inputs)` is hashable and static, and all arrays are arguments, so one program
serves every data set of the same padded shape. `costs.py` says when a program is optimised.
"""

import contextlib
import functools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeAlias, cast, overload

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcr.engine.programs import store
from jaxcr.engine.programs.costs import CompiledProgram, HastyAccount, ProgramSize, forced_choice
from jaxcr.engine.programs.lapack_batches import has_divided_batch
from jaxcr.engine.programs.memory_limit import check_memory, failed_allocations
from jaxcr.engine.programs.waiting import CompilingWait
from jaxcr.engine.types import Data, MapsItself, Output, Stacked, prefers_loop
from jaxcr.process import jax_threads

AXIS = "replicates"
MOST_PROGRAMS = 96  # each holds a few megabytes and some hundred memory maps
_HASTY_OPTIONS: dict[str, str | int] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# For long loops of small steps, where handing work to another thread costs more than the work.
_ONE_THREAD_OPTIONS: dict[str, str | int] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}

Place: TypeAlias = Mesh | jax.Device
Input: TypeAlias = "Stacked | np.generic | float | Sequence[Input] | None"
"""What a function takes after its data: an array, a number, or tuples and lists of them."""


def chosen_device() -> jax.Device | None:
    """Return the device that the caller set with `jax.default_device`, if any."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def place_of(mesh: Mesh | None) -> Place:
    """Return where programs run: on the mesh if there is one, or else on the current device."""
    jax_threads.require()
    return mesh if mesh is not None else chosen_device() or jax.local_devices()[0]


def upload(arrays: Data, place: Place, *axes: str) -> Data:
    """Every copy to a device goes through here. A mesh divides the arrays along `axes`."""
    target = NamedSharding(place, PartitionSpec(*axes)) if isinstance(place, Mesh) else place
    with jax.enable_x64(True), failed_allocations():
        return jax.device_put(arrays, target, may_alias=True)


@overload
def download(arrays: Stacked) -> np.ndarray: ...
@overload
def download(arrays: Sequence[Stacked]) -> Sequence[np.ndarray]: ...
@overload
def download(arrays: Output) -> Output: ...
def download(arrays: Output) -> Output | np.ndarray | Sequence[np.ndarray]:
    """Copy arrays to the host."""
    with failed_allocations():
        return jax.tree.map(np.asarray, arrays)


class Resident(Generic[Data]):
    """A resident copies host arrays to each device once. Only the host's are pickled.

    `host` may hold other residents, which keep their own copies.
    """

    def __init__(self, host: Data) -> None:
        self.host = host
        self._copies: dict[tuple[Place, int], Data] = {}

    def on(self, mesh: Mesh | None = None) -> Data:
        """Return the arrays on the mesh, or on the current device."""
        place = place_of(mesh)
        if (place, 0) not in self._copies:
            leaves, structure = jax.tree.flatten(self.host)
            # One call for all arrays costs half as much as one for each.
            own = iter(upload([x for x in leaves if not isinstance(x, Resident)], place))
            copies = [x.on(mesh) if isinstance(x, Resident) else next(own) for x in leaves]
            self._copies[place, 0] = jax.tree.unflatten(structure, copies)
        return self._copies[place, 0]

    def for_each(self, size: int, mesh: Mesh | None) -> Data:
        """Return the arrays repeated `size` times on a new first axis, as inputs to a batch."""
        place = place_of(mesh)
        if (place, size) not in self._copies:
            tiled = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], size, 0), self.host)
            self._copies[place, size] = upload(tiled, place, AXIS)
        return self._copies[place, size]

    def __reduce__(self) -> tuple[type, tuple[Data]]:
        return Resident, (self.host,)


@overload
def evaluate(function: Callable[..., jax.Array], data: Resident, *inputs: Input) -> np.ndarray: ...
@overload
def evaluate(function: Callable[..., Output], data: Resident, *inputs: Input) -> Output: ...
def evaluate(
    function: Callable[..., Output], data: Resident, *inputs: Input
) -> Output | np.ndarray:
    """Run `function(data, *inputs)` as a compiled program, and return NumPy arrays."""
    with jax.enable_x64(True):
        return download(_run(function, None, data.on(), *inputs))


def over_batch(
    function: Callable[..., Output], mesh: Mesh | None, data: Resident, *inputs: Input
) -> Output:
    """Map `function` over the inputs' first axis, sharded by `mesh`, and leave the result there."""
    with jax.enable_x64(True):
        if mesh is not None:
            inputs = upload(inputs, mesh, AXIS)
        return _run(_OverBatch(function, mesh), mesh, data.on(mesh), *inputs)


@dataclass(frozen=True)
class _OverBatch(Generic[Data, Output]):
    """This function applies another to each row of its inputs."""

    function: Callable[..., Output]
    mesh: Mesh | None
    must_loop: bool = False

    def __call__(self, data: Data, *inputs: jax.Array) -> Output:
        if self.mesh is None:
            return self._mapped(data, *inputs)
        # Each device loops on its own, so that no solver step waits for another device.
        split = PartitionSpec(AXIS)
        specs = (PartitionSpec(), *[split] * len(inputs))
        return jax.shard_map(
            self._mapped, mesh=self.mesh, in_specs=specs, out_specs=split, check_vma=False
        )(data, *inputs)

    def _mapped(self, data: Data, *inputs: jax.Array) -> Output:
        each = functools.partial(self.function, data)
        if self.one_at_a_time:
            return jax.lax.map(lambda own: each(*own), inputs)
        if isinstance(self.function, MapsItself):
            return cast(Output, self.function.side_by_side(data, *inputs))
        return jax.vmap(each)(*inputs)

    @property
    def one_at_a_time(self) -> bool:
        """Say whether to loop, which only a CPU does."""
        is_cpu = _devices(self.mesh)[0].platform == "cpu"
        return is_cpu and (self.must_loop or prefers_loop(self.function))

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Output], None]]:
        """Leave the mesh out of the disk cache's key, which lists the devices separately."""
        return _OverBatch, (self.function, None)


class _Programs:
    """This cache keeps the programs that were used last. JAX's own would never free any."""

    def __init__(self) -> None:
        self.kept: OrderedDict[Hashable, CompiledProgram] = OrderedDict()
        self.lock, self.building = threading.Lock(), threading.RLock()
        self.wait = CompilingWait()

    def get(self, key: Hashable) -> CompiledProgram | None:
        with self.lock:
            if (program := self.kept.get(key)) is not None:
                self.kept.move_to_end(key)
            return program

    def renew(
        self, key: Hashable, old: CompiledProgram | None, build: Callable[[], CompiledProgram]
    ) -> CompiledProgram:
        """Build a program in place of `old`, which serves on while another thread is building."""
        if not self.building.acquire(blocking=old is None):
            assert old is not None
            return old
        try:
            if (program := self.get(key)) is None or program is old:
                with self.wait.compiling():
                    program = build()
                with self.lock:
                    self.kept[key] = program
                    while len(self.kept) > MOST_PROGRAMS:
                        self.kept.popitem(last=False)
            return program
        finally:
            self.building.release()


_programs = _Programs()
_alone = threading.Lock()


def _run(function: Callable[..., Output], mesh: Mesh | None, *arguments: Input) -> Output:
    """Run the program for these shapes, which is first loaded, compiled or optimised if due."""
    leaves, structure = jax.tree.flatten(arguments)
    if any(isinstance(x, jax.core.Tracer) for x in leaves):
        return function(*arguments)
    leaves = [x if isinstance(x, np.ndarray | jax.Array) else np.asarray(x) for x in leaves]
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    is_cpu = _devices(mesh)[0].platform == "cpu"
    optimise = forced_choice() if is_cpu else True
    key = (function, place_of(mesh), optimise is False, structure, shapes)
    # JAX refuses to run a compiled program while jit is disabled.
    with jax.disable_jit(False), failed_allocations():
        program = _programs.get(key)
        if program is None or _is_due(program, optimise):
            choice = optimise if program is None else True
            build = functools.partial(_build, function, mesh, choice, structure, leaves)
            program = _programs.renew(key, program, build)
        check_memory(program.executable)
        with _alone if program.runs_alone else contextlib.nullcontext():
            began, cpu_began = time.perf_counter(), time.process_time()
            results = program.executable(*leaves)
            if is_cpu:  # NumPy aborts the process on reading a result whose allocation then fails
                jax.block_until_ready(results)
        if program.account is not None:
            # Other processes inflate the first of these, and this one's other threads the second.
            program.account.charge(
                min(time.perf_counter() - began, time.process_time() - cpu_began)
            )
        return results


def _is_due(program: CompiledProgram, optimise: bool | None) -> bool:
    """Say whether a program is hasty, and should now be optimised."""
    if program.account is None:
        return False
    return program.account.is_worth_optimising() if optimise is None else optimise


def _build(
    function: Callable[..., Output],
    mesh: Mesh | None,
    optimise: bool | None,
    structure: jax.tree_util.PyTreeDef,
    leaves: list[Stacked],
) -> CompiledProgram:
    """Load a program from disk, or else compile it. `optimise=None` leaves the choice to costs."""
    devices = _devices(mesh)
    shapes = tuple((x.shape, x.dtype.str) for x in leaves)
    files = store.files_for((function, str(structure), shapes), devices)
    if files is not None:
        program = None if optimise is False else store.load(files.optimised, devices)
        if program := program or store.load(files.hasty, devices):
            if not _is_due(program, optimise):
                return program
            optimise = True
    with store.jax_cache_hits() as hits:
        program = _compile(function, mesh, optimise, structure, leaves)
    if files is not None and not hits:
        store.save(files, program)
    return program


def _compile(
    function: Callable[..., Output],
    mesh: Mesh | None,
    optimise: bool | None,
    structure: jax.tree_util.PyTreeDef,
    leaves: list[Stacked],
) -> CompiledProgram:
    def flat(*leaves: jax.Array) -> Output:
        return function(*structure.unflatten(leaves))

    # A plain placement for each argument, so that the program does not depend on its first caller.
    home = jax.sharding.make_single_device_sharding(_devices(mesh)[0])
    blanks = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=home if mesh is None else x.sharding)  # type: ignore[union-attr]
        for x in leaves
    ]
    traced = jax.jit(flat).trace(*blanks)
    lowered = traced.lower()
    could_hang = has_divided_batch(lowered)
    if could_hang and isinstance(function, _OverBatch) and not function.must_loop:
        return _compile(replace(function, must_loop=True), mesh, optimise, structure, leaves)
    account = HastyAccount(ProgramSize.of(traced.jaxpr.jaxpr))
    optimise = account.is_worth_optimising() if optimise is None else optimise
    options = {} if optimise else _HASTY_OPTIONS
    if isinstance(function, _OverBatch) and function.one_at_a_time:
        options = options | _ONE_THREAD_OPTIONS
    known = {name: x for name, x in options.items() if _is_known(name, x)}
    executable = lowered.compile(known or None)
    return CompiledProgram(executable, None if optimise else account, runs_alone=could_hang)


def _devices(mesh: Mesh | None) -> list[jax.Device]:
    return [place_of(None)] if mesh is None else list(mesh.devices.flat)


@functools.cache
def _is_known(name: str, value: str | int) -> bool:
    """Say whether XLA has this option, since options come and go between its releases."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True
