"""Stages that apply one function to many rows of covariates: each row's result, or their mean."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcr.core.numerics import Tree, map_blocks
from jaxcr.data.conditioning import distinct_rows
from jaxcr.engine.fallback import quick_or_direct
from jaxcr.engine.programs.kernels import Resident, download, evaluate
from jaxcr.engine.programs.shapes import pad, power_of_two, row_capacity
from jaxcr.engine.representatives import Probes, representatives
from jaxcr.engine.stages import Batch, Computed, ComputedPerOutput, Linear, Stage, selection
from jaxcr.engine.types import Function, Stacked

_CELLS_AT_ONCE = 2**17
_MOST_TABULATED, _LEAST_REPEATS = 1280, 4  # distinct rows, and rows to each of them
_LITTLE_WORK = 2**19  # rows × width, below which a mean is not worth choosing rows for
_LARGEST_ERROR, _LARGEST_SHARE = 1e-7, 1e-4  # in a checked row: outright, and of the mean


@runtime_checkable
class Preparing(Protocol):
    """A row function that first computes, from the parent, what all rows share."""

    def prepare(self, shared: Tree, parent: Array) -> Tree: ...


class RowFunction(NamedTuple):
    """`function(shared, row, parent)`, and the rows to apply it to.

    A function that is `Preparing` gets what it prepared in place of the parent.
    `shortcut` may turn the request into a cheaper one, which gives an infinity where it fails.
    `probes` may give groups of the rows, with the probes by which a few stand for all in a mean.
    """

    function: Function
    shared: Tree
    rows: Tree
    parent: Stage
    width: int  # about how many numbers the function holds for one row
    shortcut: Callable[["RowFunction"], "RowFunction | None"] | None = None
    probes: Callable[["RowFunction"], Iterable[tuple[np.ndarray, Probes]]] | None = None

    def of_rows(self, chosen: np.ndarray) -> "RowFunction":
        """Return the same request for some of its rows."""
        return self._replace(rows=jax.tree.map(lambda leaf: leaf[chosen], self.rows))


class _OverRows(Computed):
    @cached_property
    def _tolerated_nans(self) -> tuple[int, ...]:
        """Allow NaN in part of a parent: a replicate that lacks a stratum has the others."""
        return tuple(len(value) - 1 for value in self.inputs)


class _OverFewRows(_OverRows, ComputedPerOutput):
    at_once = 4  # a chunk of outputs often holds two means, of a few states each


class Rowwise(Stage):
    """Each row's result, end to end."""

    def __init__(self, request: RowFunction) -> None:
        self._direct, self.parents = _EveryRow(request), (request.parent,)
        self._route: Stage = self._direct
        if request.shortcut and (quick := request.shortcut(request)):
            self._route = quick_or_direct(_EveryRow(quick), self._direct)
            self.value = self._route.value

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return self._route.compute(*inputs)

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        return self._route.replicate(batch, *inputs)

    def pull_back(self, cotangents: np.ndarray) -> Sequence[np.ndarray | None]:
        return self._route.pull_back(cotangents)

    def jacobian_rows(self, outputs: np.ndarray) -> Sequence[np.ndarray | None]:
        # Each output differentiates its own row alone, or errors would cost rows².
        direct = self._direct
        row, column = np.divmod(np.maximum(outputs, 0), len(self.value) // direct.n_rows)
        gradients = evaluate(
            _Gradients(direct.row_function), direct.data, row, column, *self.inputs
        )
        return [np.where(outputs[:, None] >= 0, gradients, 0)]


class _EveryRow(_OverRows):
    def __init__(self, request: RowFunction) -> None:
        self.n_rows, self.row_function = len(jax.tree.leaves(request.rows)[0]), request.function
        self.capacity = padded_rows(self.n_rows)
        function = _EachRow(request.function, _block(request.width))
        super().__init__(function, _resident(request, self.capacity), request.parent)

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return self._unpadded(super().compute(*inputs))

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        values = super().replicate(batch, *inputs)
        with jax.enable_x64(True):
            return self._unpadded(values if batch.on_device else download(values))

    def pull_back(self, cotangents: np.ndarray) -> Sequence[np.ndarray | None]:
        size = len(self.value) // self.n_rows * self.capacity
        return super().pull_back(pad(cotangents.T, size, 0).T)

    def _unpadded(self, values: Tree) -> Tree:
        return values[..., : values.shape[-1] // self.capacity * self.n_rows]


def tabulated(request: RowFunction) -> RowFunction:
    """Where few rows are distinct, compute those once, in a stage that every row looks up.

    It is for a part of a row function whose other parts differ in every row.
    """
    distinct, pattern = without_repeats(request)
    if pattern is None:
        return request
    table = Rowwise(distinct)
    width = len(table.value) // padded_rows(pattern.max() + 1)
    return RowFunction(_LookUp(width), None, pattern.astype(np.int32), table, width)


def without_repeats(request: RowFunction) -> tuple[RowFunction, np.ndarray | None]:
    """Return the request for its distinct rows, padded, and which of those each row equals.

    Unless most rows are repeats, it returns the request itself and None.
    """
    n_rows = len(jax.tree.leaves(request.rows)[0])
    most = min(_MOST_TABULATED, n_rows // _LEAST_REPEATS)
    # A look at the first rows spares large data with a continuous covariate the whole search.
    for count in (2 * most + 1, n_rows):
        first, pattern = _patterns(request.of_rows(np.arange(count)))
        if padded_rows(len(first)) > most:
            return request, None
    return request.of_rows(pad(first, padded_rows(len(first)))), pattern


@dataclass(frozen=True)
class _LookUp:
    """This row function reads the row's result from a table, which is its parent."""

    width: int

    def __call__(self, _: None, row: Int[Array, ""], table: Float[Array, "size"]) -> Array:
        return table.reshape(-1, self.width)[row]


def weighted_mean(request: RowFunction, weight: Stage, places: np.ndarray) -> Stage:
    """Make the stage of the mean of the rows' results. Row i has the weight at `places[i]`."""
    return weighted_means([(request, places)], weight)[0]


def weighted_means(parts: Sequence[tuple[RowFunction, np.ndarray]], weight: Stage) -> list[Stage]:
    """Make a `weighted_mean` of each request and its places, padded alike to share programs."""
    patterns = [_patterns(request) for request, _ in parts]
    capacity = padded_rows(max(len(first) for first, _ in patterns))
    return [
        _mean_of_patterns(request.of_rows(first), pattern, weight, places, capacity)
        for (request, places), (first, pattern) in zip(parts, patterns, strict=True)
    ]


def _patterns(request: RowFunction) -> tuple[np.ndarray, np.ndarray]:
    """Find the first of each set of equal rows, and the set that each row is in."""
    return distinct_rows(np.column_stack(jax.tree.leaves(request.rows)))


def _mean_of_patterns(
    request: RowFunction, pattern: np.ndarray, weight: Stage, places: np.ndarray, capacity: int
) -> Stage:
    """Each distinct row is computed once, and has the total weight of the rows that equal it."""
    pattern_at = np.full(len(weight.value), -1)
    pattern_at[places] = pattern
    totals = Linear(selection(pattern_at, capacity).T, weight)

    def mean(own: RowFunction, *unused: Stage) -> Stage:
        function = _MeanOfRows(own.function, _block(own.width))
        return _OverRows(function, _resident(own, capacity), own.parent, totals, *unused)

    if request.shortcut and (quick := request.shortcut(request)):
        return quick_or_direct(mean(quick), mean(request))
    if of_few := _mean_of_few(request, totals):
        return quick_or_direct(of_few, mean(request, of_few.parents[-1]))
    return mean(request)


def _mean_of_few(request: RowFunction, weight: Stage) -> Stage | None:
    """Make the mean from a few rows that share out all the weight, where that spares work."""
    n_rows = len(jax.tree.leaves(request.rows)[0])
    is_small = n_rows * request.width < _LITTLE_WORK
    if request.probes is None or is_small or not np.isfinite(request.parent.value).all():
        return None
    chosen, shares, checks = representatives(request.probes(request))
    if (capacity := padded_rows(len(chosen))) >= len(weight.value):
        return None
    shares.resize(capacity, len(weight.value))
    data = (_resident(request.of_rows(chosen), capacity), pad(checks, capacity, 0))
    function = _CheckedMean(_MeanOfRows(request.function, _block(request.width)))
    return _OverFewRows(function, data, request.parent, weight, Linear(shares, weight))


def _resident(request: RowFunction, capacity: int) -> Resident:
    rows = jax.tree.map(lambda leaf: pad(leaf, capacity), request.rows)
    return Resident((request.shared, rows))


def prepared(function: Function, shared: Tree, parent: Float[Array, "size"]) -> Tree:
    return function.prepare(shared, parent) if isinstance(function, Preparing) else parent


def padded_rows(n_rows: int) -> int:
    return power_of_two(n_rows, 4) if n_rows <= 256 else row_capacity(n_rows)


def _block(width: int) -> int:
    return max(1, _CELLS_AT_ONCE // power_of_two(width))


@dataclass(frozen=True)
class _EachRow:
    function: Function
    block: int

    def __call__(self, data: Tree, parent: Float[Array, "size"]) -> Array:
        shared, rows = data
        known = prepared(self.function, shared, parent)
        return map_blocks(lambda row: self.function(shared, row, known), rows, self.block).ravel()


@dataclass(frozen=True)
class _Gradients:
    function: Function

    def __call__(
        self,
        data: Tree,
        row: Int[Array, "outputs"],
        column: Int[Array, "outputs"],
        parent: Float[Array, "size"],
    ) -> Array:
        shared, rows = data

        def gradient(row: Array, column: Array) -> Array:
            own = jax.tree.map(lambda leaf: leaf[row], rows)
            return jax.grad(lambda x: self.function(shared, own, x).ravel()[column])(parent)

        if len(parent) > _CELLS_AT_ONCE:  # each output holds a dozen arrays of that length
            return jax.lax.map(lambda x: gradient(*x), (row, column))
        return jax.vmap(gradient)(row, column)


@dataclass(frozen=True)
class _MeanOfRows:
    function: Function
    block: int

    def __call__(
        self, data: Tree, parent: Float[Array, "size"], weight: Float[Array, "rows"], *_: Array
    ) -> Array:
        return self.sums(data, parent, weight, None)[0] / weight.sum()

    def sums(
        self, data: Tree, parent: Array, weight: Array, checks: Float[Array, "rows checks"] | None
    ) -> tuple[Array, Array | None]:
        """Sum the rows' results with their weights, and with each column of any `checks`."""
        shared, rows = data
        known = prepared(self.function, shared, parent)
        size = int(np.gcd(self.block, len(weight)))
        blocks = jax.tree.map(
            lambda leaf: leaf.reshape(len(leaf) // size, size, *leaf.shape[1:]),
            (rows, weight, checks),
        )

        @jax.checkpoint
        def total(block: Tree) -> tuple[Array, Array | None]:
            rows, weight, checks = block
            values = jax.vmap(lambda row: self.function(shared, row, known).ravel())(rows)
            if checks is not None:
                checks = checks.T @ jnp.nan_to_num(jax.lax.stop_gradient(values))
            return weight @ jnp.where(weight[:, None] != 0, values, 0), checks

        def add(so_far: Tree, block: Tree) -> tuple[Tree, None]:
            return jax.tree.map(jnp.add, so_far, total(block)), None

        shapes = jax.eval_shape(total, jax.tree.map(lambda leaf: leaf[0], blocks))
        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), blocks)[0]


@dataclass(frozen=True)
class _CheckedMean:
    """This function gives the mean of a few chosen rows, or an infinity where a check fails."""

    mean: _MeanOfRows

    def __call__(self, data: Tree, parent: Array, _: Array, weight: Float[Array, "rows"]) -> Array:
        summed, errors = self.mean.sums(data[0], parent, weight, data[1])
        assert errors is not None
        mean = summed / weight.sum()
        bearable = jnp.minimum(_LARGEST_ERROR, _LARGEST_SHARE * mean)
        return jnp.where(jnp.abs(errors).max(0) > bearable, jnp.inf, mean)
