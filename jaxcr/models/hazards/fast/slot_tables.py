"""Sums over long, narrow tables in NumPy, a block of rows at a time."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np
from scipy import sparse

from jaxcr.engine.types import Vector
from jaxcr.memory import host_cores

_FEW_CELLS = 12_000  # below it, building a sparse matrix costs more than it saves
_ROWS_IN_CACHE = 4096
_ROWS_FOR_THREADS = 2**16


def slot_sums(
    values: Vector,
    design: np.ndarray,
    slot: np.ndarray,
    n_slots: int,
    rows: np.ndarray | None = None,
) -> tuple[Vector, np.ndarray]:
    """By slot, the sums of the values of some `rows`, and of their products with the design."""
    if design.size < _FEW_CELLS:
        columns = design.T if rows is None else design[rows].T
        moments = np.array([np.bincount(slot, values * x, n_slots) for x in columns], float).T
    else:
        starts = np.arange(len(design) + 1)
        if rows is not None:
            starts = np.cumsum(np.bincount(rows + 1, minlength=len(starts)))
        moments = sparse.csc_array((values, slot, starts), (n_slots, len(design))) @ design
    return np.bincount(slot, values, n_slots), moments


def accumulate(values: np.ndarray) -> np.ndarray:
    """Running sums down the first axis, in place."""
    if values.ndim == 1 or len(values) <= _ROWS_IN_CACHE:
        return np.cumsum(values, 0, out=values)
    # NumPy passes over a long table once for each column. A complex view sums two in each pass.
    pairs_up = values.shape[1] % 2 == 0 and values.strides[1] == values.itemsize
    table, carry = values.view(complex) if pairs_up else values, 0.0
    for rows in _blocks(len(values)):
        part = table[rows]
        part[0] += carry
        carry = np.cumsum(part, 0, out=part)[-1]
    return values


def from_end(values: np.ndarray) -> np.ndarray:
    """Running sums from the last row up, in place."""
    accumulate(values[::-1])
    return values


def over_cores(work: Callable[[int], None], outputs: Iterable[int], n_rows: int) -> None:
    """`work` for each output. NumPy lets threads run side by side on long arrays."""
    if n_rows < _ROWS_FOR_THREADS:
        for k in outputs:
            work(k)
        return
    with ThreadPoolExecutor(host_cores(), "jaxcr") as pool:
        for future in [pool.submit(copy_context().run, work, k) for k in outputs]:
            future.result()  # the context holds NumPy's `errstate`


def _blocks(n_rows: int) -> list[slice]:
    return [slice(first, first + _ROWS_IN_CACHE) for first in range(0, n_rows, _ROWS_IN_CACHE)]


def gram(matrix: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if len(matrix) <= _ROWS_IN_CACHE:
        return matrix.T * weight @ matrix
    parts = (matrix[x].T * weight[x] @ matrix[x] for x in _blocks(len(matrix)))
    return sum(parts, np.zeros(matrix.shape[1:] * 2))
