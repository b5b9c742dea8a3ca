"""The variances of probabilities at every time, carried forwards without a units × times array.

The probabilities follow p ← p·step, a cell of time after another. A unit's influence U on them,
beside its exposures y, such as its weight at risk in each state, is a vector z = (U, y). In each
cell all units' z are multiplied by one matrix, as if nobody moved:

    U ← U·step + y·drift

A unit's own z jumps only where one of its rows starts or ends. So G = Σ zᵀz, which holds the
variances, follows those matrices too, and needs z only at the jumps. That takes time in
rows × log(cells). Nothing is inverted, since a step is singular where all leave a state.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Computed, Stage, join
from jaxcr.engine.variance import (
    ByOutput,
    Outputs,
    influence_by_unit,
    parameter_terms,
    variances,
    weight_slopes,
)

FEW_OUTPUTS = 16  # so many are pulled back sooner than all are carried forwards
_NUMBERS_AT_ONCE = 2**18  # which fit the cache
_SLOPES_AT_ONCE = 8
_MOST_ROUNDING = 1e-6  # of a variance, by a bound that is seldom approached
_NEGLIGIBLE_ERROR = 1e-7  # of a probability or its complement


class Jumps(NamedTuple):
    """Just after a cell's step, a row adds `size` to one element of its unit's z.

    A size is a derivative in the logarithm of the row's weight. The fields broadcast.
    """

    row: Int[np.ndarray, "..."]
    cell: Int[np.ndarray, "..."]
    element: Int[np.ndarray, "..."] | int  # a state, or the number of states plus an exposure
    size: Float[np.ndarray, "..."]


def exposed(
    row: np.ndarray,
    entry: np.ndarray,
    last: np.ndarray,
    element: np.ndarray | int,
    size: np.ndarray,
) -> list[Jumps]:
    """Return the jumps of rows that are exposed in the cells after `entry`, through `last`."""
    size = np.where(entry < last, size, 0)
    return [Jumps(row, entry, element, size), Jumps(row, last, element, -size)]


class Flow(NamedTuple):
    """A flow says how some probabilities, which sum to 1, depend on the rows' weights."""

    probabilities: Float[np.ndarray, "cells states"]
    steps: Float[np.ndarray, "cells states states"]
    drifts: Float[np.ndarray, "cells exposures states"]
    openings: Int[np.ndarray, "curves"]  # the ascending cells that start a curve afresh
    jumps: Sequence[Jumps]
    # For each stage of a model's parameters, what a unit of each adds to p in each cell.
    effects: Iterable[Float[np.ndarray, "cells parameters states"]] = ()


class ForwardErrors:
    """This gives the sandwich variances of flows.

    They allow for the model behind any estimated `weights`, and for the `parameters` whose effects
    a flow lists.
    """

    def __init__(
        self, sample: Sample, weights: Computed | None, parameters: Sequence[Stage] = ()
    ) -> None:
        self._sample, self._weights = sample, weights
        self._parameters = [*parameters, *([] if weights is None else weights.parents[:1])]

    def variances(
        self, flow: Flow, cells: np.ndarray | slice = slice(None)
    ) -> Float[np.ndarray, "asked states"]:
        """Return the variances in those cells, with NaN where rounding may have spoiled one."""
        p, common, jumps = flow.probabilities[cells], _common(flow), _joined(flow.jumps)
        n_states = p.shape[1]
        # The variance of a probability near 1 keeps its digits as that of the others' sum.
        reads = np.eye(n_states) - (p > 0.5)[:, None]
        squares, sizes = _squares(common, jumps, n_states, flow.openings, self._sample)
        found = (squares[cells, :n_states, :n_states] @ reads * reads).sum(1)
        if self._parameters:
            found += self._parameter_terms(flow, common, jumps, cells, reads)
        reach = (_reach(flow, common, sizes)[cells] @ abs(reads))[:, 0]
        rounding = np.finfo(float).eps * reach**2
        bearable = _MOST_ROUNDING * found + (_NEGLIGIBLE_ERROR * np.minimum(p, 1 - p)) ** 2
        found = np.where(rounding <= bearable, np.where(found > rounding, found, 0), np.nan)
        return np.where((p > 0) & (p < 1), found, 0)

    def completed(self, found: ByOutput, stage: Stage, outputs: Outputs) -> ByOutput:
        """Return the variances `found` for a stage's outputs, with any NaN pulled back instead."""
        if (is_missing := ~np.isfinite(found)).any():
            found = found.copy()
            found[is_missing] = variances(stage, self._sample, outputs[is_missing])
        return found

    @cached_property
    def _influence(self) -> Float[np.ndarray, "parameters units"]:
        joined = join(*self._parameters)
        return influence_by_unit(joined, self._sample, np.arange(len(joined.value)))

    @cached_property
    def _log_weight_slopes(self) -> Float[np.ndarray, "parameters rows"]:
        if self._weights is None:
            return np.empty((0, len(self._sample.positions)))
        weight = self._weights.value
        slopes = np.array(list(weight_slopes(self._weights))) / np.where(weight > 0, weight, 1)
        return slopes[:, : len(self._sample.positions)]

    def _parameter_terms(
        self,
        flow: Flow,
        common: np.ndarray,
        jumps: Jumps,
        cells: np.ndarray | slice,
        reads: np.ndarray,
    ) -> Float[np.ndarray, "asked states"]:
        (n_cells, width, _), n_states, sample = common.shape, reads.shape[1], self._sample
        places = (jumps.cell * width + jumps.element, jumps.row)
        by_row = sparse.csr_array((jumps.size, places), (n_cells * width, len(sample.positions)))

        def carried(added: np.ndarray) -> np.ndarray:
            size = added.shape[2]
            moved = _recurrence(common[:, :size, :size], added, np.matmul)
            return (moved[cells, :, :n_states] @ reads).swapaxes(0, 1)

        def along(changes: np.ndarray, of_row: np.ndarray | slice) -> list[np.ndarray]:
            """Differentiate along each of some changes in the logarithms of the weights."""
            some = np.split(changes, range(_SLOPES_AT_ONCE, len(changes), _SLOPES_AT_ONCE))
            added = (by_row @ x[:, of_row].T for x in some if len(x))
            return [carried(x.reshape(n_cells, width, -1).mT) for x in added]

        slopes = [*map(carried, flow.effects), *along(self._log_weight_slopes, slice(None))]
        crossed = along(self._influence, sample.unit_of_row)
        b, c = (np.concatenate(x).reshape(len(self._influence), -1) for x in (slopes, crossed))
        return parameter_terms(self._influence, b, c, sample).reshape(-1, n_states)


def _common(flow: Flow) -> Float[np.ndarray, "cells width width"]:
    """Return the matrices that multiply every unit's z."""
    n_cells, n_exposures, n_states = flow.drifts.shape
    common = np.zeros((n_cells, n_states + n_exposures, n_states + n_exposures))
    common[:, :n_states, :n_states] = flow.steps
    common[:, n_states:, :n_states] = flow.drifts
    common[:, n_states:, n_states:] = np.eye(n_exposures)
    common[flow.openings] = 0
    return common


def _joined(parts: Sequence[Jumps]) -> Jumps:
    """Return all the jumps that have a size, as vectors."""
    kept = [[x[y.size != 0] for x in np.broadcast_arrays(*y)] for y in parts]
    row, cell, element, size = map(np.concatenate, zip(*kept, strict=True))
    return Jumps(row, cell.astype(np.int64), element, size)


def _squares(
    common: np.ndarray, jumps: Jumps, n_states: int, openings: np.ndarray, sample: Sample
) -> tuple[Float[np.ndarray, "cells width width"], Float[np.ndarray, "cells exposures"]]:
    """Return G, and the sizes of the terms that each cell adds to its sums of y²."""
    n_cells, width, _ = common.shape
    unit, size = sample.unit_of_row[jumps.row].astype(np.int64), jumps.size
    if sample.unit_counts is not None:
        size = size / np.sqrt(sample.unit_counts[unit])
    keys, place = np.unique(unit * n_cells + jumps.cell, return_inverse=True)
    summed = np.bincount(place * width + jumps.element, size, len(keys) * width).reshape(-1, width)
    unit, cell = np.divmod(keys, n_cells)
    curve = np.searchsorted(openings, cell, "right")
    midway = _after_jumps(common, unit * (len(openings) + 1) + curve, cell, summed) - summed / 2
    # A jump adds zᵀz after it, less that before it.
    by_cell = sparse.csc_array(
        (np.ones(len(cell)), cell, np.arange(len(cell) + 1)), (n_cells, len(cell))
    )
    added = np.stack([by_cell @ (midway * x[:, None]) for x in summed.T], 1)
    squares = _recurrence(common, added + added.mT, lambda x, step: step.mT @ x @ step)
    return squares, by_cell @ abs(midway[:, n_states:] * summed[:, n_states:])


def _reach(
    flow: Flow, common: np.ndarray, sizes: np.ndarray
) -> Float[np.ndarray, "cells 1 states"]:
    """Bound the influence of a unit that had all exposures so far, and kept them.

    A row's exposure is subtracted from G when it ends, which leaves the rounding error of its
    square behind. That matters where the rows that remain are lighter by many powers of ten.
    """
    n_states = flow.steps.shape[1]
    goes_on = np.ones((len(common), 1, 1))
    goes_on[flow.openings] = 0
    exposures = np.sqrt(_recurrence(goes_on, sizes[:, None], np.multiply))
    added = np.roll(exposures, 1, 0) @ abs(common[:, n_states:, :n_states])
    return _recurrence(common[:, :n_states, :n_states], added, np.matmul)


def _after_jumps(
    common: np.ndarray, unit: np.ndarray, cell: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """Return each unit's z just after each of its jumps."""
    levels = [common]
    while len(levels[-1]) > 1:
        levels.append(levels[-1][:-1:2] @ levels[-1][1::2])
    goes_on, values = np.diff(unit, prepend=-1) == 0, jumps[:, None].copy()
    size = max(1, _NUMBERS_AT_ONCE // common[0].size)
    for first in range(0, len(cell), size):
        own, later = values[first : first + size], np.flatnonzero(goes_on[first : first + size])
        between = np.zeros((len(own), *common.shape[1:]))
        between[later] = _products(levels, cell[first + later - 1] + 1, cell[first + later] + 1)
        own[0] += values[first - 1] @ between[0]
        own[:] = _recurrence(between, own, np.matmul)
    return values[:, 0]


def _products(levels: list[np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Multiply the matrices in each range [low, high), from the products of aligned runs of 2ᵏ."""
    left, right = np.tile(np.eye(levels[0].shape[1]), (2, len(low), 1, 1))
    for runs in levels:
        own = np.flatnonzero((low < high) & (low % 2 == 1))
        left[own] = left[own] @ runs[low[own]]
        low[own] += 1
        own = np.flatnonzero((low < high) & (high % 2 == 1))
        high[own] -= 1
        right[own] = runs[high[own]] @ right[own]
        low, high = low // 2, high // 2
    return left @ right


def _recurrence(
    steps: np.ndarray, added: np.ndarray, apply: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Solve x[k] = apply(x[k − 1], steps[k]) + added[k], from 0. Pairs of steps halve the task."""
    found = added.copy()
    if len(added) > 1:
        paired = apply(added[:-1:2], steps[1::2]) + added[1::2]
        found[1::2] = _recurrence(steps[:-1:2] @ steps[1::2], paired, apply)
        found[2::2] += apply(found[1:-1:2], steps[2::2])
    return found
