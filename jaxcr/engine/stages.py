"""An estimator as a graph of stages, each a function of its parents' vectors.

Every graph starts from `Mass` and `Repeats`. A stage knows its value on the data, its value on a
batch of replicates, and how to pull derivatives back to its parents. The bootstrap and the
variance engine need no more. Stages compile separately, so a new derived quantity reuses the
programs of the fit beneath it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float
from scipy import sparse

from jaxcr.display.notes import Notes
from jaxcr.engine.programs.kernels import Resident, download, evaluate, over_batch
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.types import Cotangents, Data, Function, FunctionOf, Stacked, Vector, prefers_loop


class Finding(NamedTuple):
    """A finding can happen to a replicate. Its `text` completes "In 12 replicates, …"."""

    text: str
    is_failure: bool
    remedy: str = ""  # one that suits a bootstrap


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """A batch holds the draws of some replicates, a row each, and what stages find about them."""

    mass: Stacked
    repeats: Stacked
    mesh: Mesh | None
    fragile: frozenset["Stage"]
    # Bootstrap draws vary far more than float32 rounding error. Jackknife refits may not.
    is_drawn: bool = False
    # On a device no stage blocks to check a value. It flags replicates in `doubts`, and the host
    # redoes them later.
    on_device: bool = False
    doubts: list[Stacked] = field(default_factory=list)
    found: dict["Stage", tuple[Stacked, ...]] = field(default_factory=dict)  # masks, by finding

    @property
    def size(self) -> int:
        return len(self.mass)


class Stage(ABC):
    """A stage is a vector that is a function of its parents' vectors.

    Every subclass owes `replicate`. It owes `compute` unless it sets `value` itself, and
    `pull_back` if it has parents. The other methods have defaults that serve most stages.
    """

    parents: tuple["Stage", ...] = ()
    findings: tuple[Finding, ...] = ()
    caveats: Notes = ()  # what every estimate that rests on this stage must say
    # Independent errors that the influence function misses, as under separation.
    unseen: Float[np.ndarray, "errors size"] | None = None

    @cached_property
    def value(self) -> np.ndarray:
        return self.compute(*self.inputs)

    @property
    def inputs(self) -> list[np.ndarray]:
        return [parent.value for parent in self.parents]

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        """Return the stage's value, given that of each parent."""
        raise NotImplementedError

    @abstractmethod
    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        """Return a row for each replicate, given the parents' rows, with NaN where it failed."""

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        """Return `cotangents` times the Jacobian in each parent, or None where that is unused."""
        raise NotImplementedError

    def jacobian_rows(self, outputs: np.ndarray) -> Sequence[np.ndarray | None]:
        """Return the derivatives of these outputs in each parent. An output of -1 is padding."""
        return self.pull_back((outputs[:, None] == np.arange(len(self.value))).astype(float))

    def prepare(self) -> None:  # noqa: B027 (most stages have nothing to do)
        """Do once, before the stage goes to any worker, what all its replicates share."""

    def is_fragile(self, parts: np.ndarray) -> bool:
        """Say whether the stage's replicates need more checks, from masks that split the data."""
        return False


class Mass(Stage):
    """The mass says how much each row counts: its frequency, times its draw in a replicate."""

    def __init__(self, counts: np.ndarray) -> None:
        self.value = counts

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        return batch.mass


class Repeats(Stage):
    """The repeats say how many rows each row stands for. Ties read them, with no derivative."""

    def __init__(self, counts: np.ndarray) -> None:
        self.value = counts

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        return batch.repeats


class Constant(Stage):
    """This stage has the same vector in every replicate."""

    def __init__(self, value: Vector) -> None:
        self.value, self._resident = value, Resident(value)

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        return self._resident.for_each(batch.size, batch.mesh)


class Computed(Stage):
    """This stage is the vector `function(data, *parents)`, which JAX maps and differentiates."""

    def __init__(self, function: Function, data: Data | Resident, *parents: Stage) -> None:
        self.function, self.parents = function, parents
        self.data = data if isinstance(data, Resident) else Resident(data)

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return evaluate(self.function, self.data, *inputs)

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        function = _PropagateFailure(self.function, self._tolerated_nans)
        return over_batch(function, batch.mesh, self.data, *inputs)

    @cached_property
    def _tolerated_nans(self) -> tuple[int, ...]:
        """Count the NaN that each parent may hold in a replicate that has not failed."""
        return tuple(int(np.isnan(value).sum()) for value in self.inputs)

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        pull = PullBack(self.function, with_derivatives(self.parents))
        n_outputs, size = cotangents.shape
        if size >= n_outputs:
            return pull.at(self.data, cotangents, *self.inputs)
        # A short vector's whole Jacobian is less work, and one program serves any cotangents.
        # A sparse product keeps the NaN of one element out of outputs that do not depend on it.
        jacobians = pull.at(self.data, np.eye(size), *self.inputs)
        return [x if x is None else sparse.csr_array(cotangents) @ x for x in jacobians]

    def push_forward(self, tangent: np.ndarray) -> np.ndarray:
        """Return the stage's derivative along a change in its first parent."""
        return evaluate(_PushForward(self.function), self.data, tangent, *self.inputs)


class ComputedPerOutput(Computed):
    """This stage pulls back `at_once` outputs at a time, and skips those that do not need it."""

    at_once = 1

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        pulled = [
            np.zeros((len(cotangents), len(value))) if is_wanted else None
            for value, is_wanted in zip(self.inputs, with_derivatives(self.parents), strict=True)
        ]
        needed = np.flatnonzero(cotangents.any(1))
        for first in range(0, len(needed), self.at_once):
            rows = needed[first : first + self.at_once]
            parts = super().pull_back(pad(cotangents[rows], self.at_once, 0))
            for whole, part in zip(pulled, parts, strict=True):
                if whole is not None and part is not None:
                    whole[rows] = part[: len(rows)]
        return pulled


@dataclass(frozen=True)
class _PropagateFailure(Generic[Data]):
    """This wrapper gives NaN if a parent failed, which a `jnp.where` inside could hide."""

    function: FunctionOf[Data]
    tolerated: tuple[int, ...]

    @property
    def one_at_a_time(self) -> bool:
        return prefers_loop(self.function)

    def __call__(self, data: Data, *inputs: Array) -> Array:
        failed = [jnp.isnan(x).sum() > most for x, most in zip(inputs, self.tolerated, strict=True)]
        return jnp.where(jnp.array(failed).any(), jnp.nan, self.function(data, *inputs))


@dataclass(frozen=True)
class PullBack(Generic[Data]):
    """This function multiplies each row of cotangents by a function's Jacobian in its inputs.

    An input that is not `wanted` gets None.
    """

    function: FunctionOf[Data]
    wanted: tuple[bool, ...]

    def __call__(self, data: Data, cotangents: Array, *inputs: Array) -> list[Array | None]:
        def of_wanted(varied: list[Array | None]) -> Array:
            merged = (old if new is None else new for new, old in zip(varied, inputs, strict=True))
            return self.function(data, *merged)

        varied = [x if wanted else None for x, wanted in zip(inputs, self.wanted, strict=True)]
        return jax.vmap(jax.vjp(of_wanted, varied)[1])(cotangents)[0]

    def at(
        self, data: Resident[Data], cotangents: Cotangents, *inputs: np.ndarray
    ) -> list[np.ndarray | None]:
        """Run it as a compiled program."""
        return [
            x if x is None else np.asarray(x) for x in evaluate(self, data, cotangents, *inputs)
        ]


@dataclass(frozen=True)
class _PushForward(Generic[Data]):
    """This function gives another's derivative along a change in its first input."""

    function: FunctionOf[Data]

    def __call__(self, data: Data, tangent: Array, first: Array, *rest: Array) -> Array:
        return jax.jvp(lambda x: self.function(data, x, *rest), (first,), (tangent,))[1]


class Linear(Stage):
    """This stage is matrix @ (the parents, end to end) + offset. On a CPU it compiles nothing."""

    def __init__(
        self, matrix: np.ndarray | sparse.sparray, *parents: Stage, offset: np.ndarray | float = 0.0
    ) -> None:
        self.matrix, self.offset, self.parents = sparse.csr_array(matrix), offset, parents

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return (self.matrix @ np.concatenate(inputs, axis=-1).T).T + self.offset

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        if batch.on_device:
            return over_batch(_sparse_product, batch.mesh, self._entries, *inputs)
        return self.compute(*download(inputs))

    @cached_property
    def _entries(self) -> Resident:
        entries = self.matrix.tocoo()
        offset = np.zeros(self.matrix.shape[0]) + self.offset
        return Resident((entries.row, entries.col, entries.data.astype(float), offset))

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        return self._by_parent(cotangents @ self.matrix)

    def jacobian_rows(self, outputs: np.ndarray) -> Sequence[np.ndarray | None]:
        return self._by_parent(self.matrix[outputs].toarray() * (outputs >= 0)[:, None])

    def _by_parent(self, joined: np.ndarray) -> list[np.ndarray]:
        return np.split(joined, np.cumsum([len(value) for value in self.inputs[:-1]], dtype=int), 1)


def _sparse_product(data: tuple[Array, ...], *parents: Array) -> Float[Array, "size"]:
    rows, columns, entries, offset = data
    return offset.at[rows].add(entries * jnp.concatenate(parents)[columns], indices_are_sorted=True)


def _quotient(rounding: Array, numerator: Array, denominator: Array) -> Array:
    return numerator / jnp.where(jnp.abs(denominator) <= rounding, 0, denominator)


class Quotient(Stage):
    """This stage divides one parent by the other. A 0/0 spoils no other element's derivative.

    A denominator within `rounding` of 0 is 0.
    """

    def __init__(self, numerator: Stage, denominator: Stage, rounding: float = 0) -> None:
        self.parents, self.rounding = (numerator, denominator), rounding
        self._data = Resident(np.float64(rounding))

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        numerator, denominator = inputs
        with np.errstate(all="ignore"):
            return numerator / np.where(np.abs(denominator) <= self.rounding, 0, denominator)

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        if batch.on_device:
            return over_batch(_quotient, batch.mesh, self._data, *inputs)
        return self.compute(*download(inputs))

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        with np.errstate(all="ignore"):
            slopes = (1 / self.inputs[1], -self.value / self.inputs[1])
            return [np.where(cotangents == 0, 0, cotangents * slope) for slope in slopes]


def selection(index: np.ndarray, size: int) -> sparse.csr_array:
    """Return the matrix that picks these elements of a vector. An index of -1 picks nothing."""
    index = np.ravel(index)
    picked = index >= 0
    starts = np.concatenate([[0], np.cumsum(picked)])
    return sparse.csr_array((np.ones(starts[-1]), index[picked], starts), (len(index), size))


def pick(stage: Stage, index: np.ndarray, fill: float = np.nan) -> Linear:
    """Make a stage of these elements of another, with `fill` where the index is -1."""
    offset = np.where(np.ravel(index) < 0, fill, 0)
    return Linear(selection(index, len(stage.value)), stage, offset=offset)


def join(*stages: Stage) -> Stage:
    """Make one stage of several, end to end."""
    return Linear(sparse.eye_array(sum(len(stage.value) for stage in stages)), *stages)


def with_derivatives(stages: Sequence[Stage]) -> tuple[bool, ...]:
    """Say of each stage whether it depends on the rows' mass, and so has a derivative."""

    def reaches_mass(stage: Stage) -> bool:
        return isinstance(stage, Mass) or any(map(reaches_mass, stage.parents))

    return tuple(map(reaches_mass, stages))


def lineage(stage: Stage) -> list[Stage]:
    """List the stage and all that it depends on, each after its parents."""
    ordered: dict[Stage, None] = {}

    def visit(each: Stage) -> None:
        if each not in ordered:
            for parent in each.parents:
                visit(parent)
            ordered[each] = None

    visit(stage)
    return list(ordered)


def replicate_graph(stage: Stage, batch: Batch) -> Stacked:
    """Replicate the stage on a batch, after every stage that it depends on."""
    values: dict[Stage, Stacked] = {}
    for each in lineage(stage):
        values[each] = each.replicate(batch, *(values[parent] for parent in each.parents))
    return values[stage]
