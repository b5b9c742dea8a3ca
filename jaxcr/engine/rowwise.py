"""Stages that apply one function to many rows of covariates: each row's result, or their mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics import map_blocks
from jaxcr.data.conditioning import distinct_rows
from jaxcr.engine.kernels import Resident, download, evaluate
from jaxcr.engine.shapes import pad, power_of_two, row_capacity
from jaxcr.engine.stages import Batch, Computed, Linear, Stage, selection
from jaxcr.engine.types import Function, Stacked, Tree

_CELLS_AT_ONCE = 2**17


class RowFunction(NamedTuple):
    """`function(shared, row, parent)`, and the rows to apply it to."""

    function: Function
    shared: Tree
    rows: Tree
    parent: Stage
    width: int  # about how many numbers the function holds for one row


class _OverRows(Computed):
    @cached_property
    def _tolerated_gaps(self) -> tuple[int, ...]:
        """A replicate that lacks one stratum still has the others, and their rows."""
        return tuple(len(value) - 1 for value in self.inputs)


class Rowwise(_OverRows):
    """Each row's result, end to end."""

    def __init__(self, request: RowFunction) -> None:
        function, shared, rows, parent, width = request
        self.n_rows = len(jax.tree.leaves(rows)[0])
        self.capacity = padded_rows(self.n_rows)
        rows = jax.tree.map(lambda leaf: pad(leaf, self.capacity), rows)
        super().__init__(
            _EachRow(function, _block(width)),
            Resident((shared, rows), self.capacity * width),
            parent,
        )
        self.row_function = function

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return self._unpadded(super().compute(*inputs))

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        values = super().replicate(batch, *inputs)
        with jax.enable_x64(True):
            return self._unpadded(values if batch.on_device else download(values))

    def pull_back(self, cotangents: np.ndarray) -> Sequence[np.ndarray | None]:
        size = len(self.value) // self.n_rows * self.capacity
        return super().pull_back(pad(cotangents.T, size, 0).T)

    def jacobian_rows(self, outputs: np.ndarray) -> Sequence[np.ndarray | None]:
        # Each output differentiates its own row alone, or errors would cost rows².
        row, column = np.divmod(np.maximum(outputs, 0), len(self.value) // self.n_rows)
        gradients = evaluate(_Gradients(self.row_function), self.data, row, column, *self.inputs)
        return [np.where(outputs[:, None] >= 0, gradients, 0)]

    def _unpadded(self, values: Tree) -> Tree:
        return values[..., : values.shape[-1] // self.capacity * self.n_rows]


def weighted_mean(request: RowFunction, weight: Stage, places: np.ndarray) -> Stage:
    """The mean of the rows' results. Row i has the weight at `places[i]`."""
    function, shared, rows, parent, width = request
    # Equal rows are computed once, with their total weight.
    first, pattern = distinct_rows(np.column_stack(jax.tree.leaves(rows)))
    capacity = padded_rows(len(first))
    pattern_at = np.full(len(weight.value), -1)
    pattern_at[places] = pattern
    totals = Linear(selection(pattern_at, capacity).T, weight)
    rows = jax.tree.map(lambda leaf: pad(leaf[first], capacity), rows)
    return _OverRows(
        _MeanOfRows(function, _block(width)),
        Resident((shared, rows), capacity * width),
        parent,
        totals,
    )


def padded_rows(n_rows: int) -> int:
    return power_of_two(n_rows, 4) if n_rows <= 256 else row_capacity(n_rows)


def _block(width: int) -> int:
    return max(1, _CELLS_AT_ONCE // power_of_two(width))


@dataclass(frozen=True)
class _EachRow:
    function: Function
    block: int

    def __call__(self, data: Tree, parent: jax.Array) -> jax.Array:
        shared, rows = data
        return map_blocks(lambda row: self.function(shared, row, parent), rows, self.block).ravel()


@dataclass(frozen=True)
class _Gradients:
    function: Function

    def __call__(
        self, data: Tree, row: jax.Array, column: jax.Array, parent: jax.Array
    ) -> jax.Array:
        shared, rows = data

        def gradient(row: jax.Array, column: jax.Array) -> jax.Array:
            own = jax.tree.map(lambda leaf: leaf[row], rows)
            return jax.grad(lambda x: self.function(shared, own, x).ravel()[column])(parent)

        return jax.vmap(gradient)(row, column)


@dataclass(frozen=True)
class _MeanOfRows:
    function: Function
    block: int

    def __call__(self, data: Tree, parent: jax.Array, weight: jax.Array) -> jax.Array:
        shared, rows = data
        block = int(np.gcd(self.block, len(weight)))
        blocks = jax.tree.map(
            lambda leaf: leaf.reshape(len(leaf) // block, block, *leaf.shape[1:]), (rows, weight)
        )

        @jax.checkpoint
        def total(block: Tree) -> jax.Array:
            values = jax.vmap(lambda row: self.function(shared, row, parent).ravel())(block[0])
            return block[1] @ jnp.where(block[1][:, None] > 0, values, 0)

        shape = jax.eval_shape(total, jax.tree.map(lambda leaf: leaf[0], blocks)).shape
        summed, _ = jax.lax.scan(
            lambda so_far, x: (so_far + total(x), None), jnp.zeros(shape), blocks
        )
        return summed / weight.sum()
