"""The variance of every state's probability at every time, without a units × times array.

A unit's influence U on the probabilities, beside its weight y at risk in each state, is a vector
z = (U, y). At each time all units' z are multiplied by one matrix, as if nobody moved:

    U ← U·step + Σₛ yₛ·(pₛ/Yₛ)·(eₛ − stepₛ)

A unit's own z jumps only where one of its rows starts or ends. So G = Σ zᵀz, whose diagonal has the
variances, follows those matrices too, and needs z only at the jumps. Nothing is inverted, since a
step is singular where all leave a state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcr.models.states.steps import Moves, Parts

_JUMPS_AT_ONCE = 2**13  # whose matrices fit the cache


class RowsAtRisk(NamedTuple):
    unit: Int[np.ndarray, "rows"]  # a code for each pair of group and unit
    weight: Float[np.ndarray, "rows"]  # over the root of the unit's count
    entry: Int[np.ndarray, "rows"]  # as cells
    exit: Int[np.ndarray, "rows"]
    opening: Int[np.ndarray, "rows"]
    share_of_start: Float[np.ndarray, "rows"]  # likewise over that root


def every_variance(
    moves: Moves, found: Parts, rows: RowsAtRisk, n_transient: int
) -> Float[np.ndarray, "states cells"]:
    """`rows` are the first of those in `moves`, without the padding."""
    p, reads = np.asarray(found.probabilities), np.asarray(moves.reads)
    (n_states, n_cells), steps = p.shape, np.asarray(found.moving).T[reads.T]
    size = np.append(found.at_risk, 0).take(reads[:n_transient], mode="clip")
    each = np.divide(np.roll(p[:n_transient], 1, 1), size, np.zeros_like(size), where=size > 0).T
    width = n_states + n_transient
    common = np.zeros((n_cells, width, width))
    common[:, :n_states, :n_states] = steps
    common[:, n_states:, :n_states] = each[..., None] * (np.eye(n_states) - steps)[:, :n_transient]
    common[:, n_states:, n_states:] = np.eye(n_transient)
    common[rows.opening] = 0

    unit, cell, jumps = _jumps(moves, rows, p, each)
    midway = _after_jumps(common, unit, cell, jumps) - jumps / 2
    # zᵀz after a jump, less that before it.
    added = np.empty_like(common)
    for a, b in np.ndindex(width, width):
        added[:, a, b] = np.bincount(cell, midway[:, a] * jumps[:, b], n_cells)
    squares = _recurrence(common, added + added.mT, lambda x, step: step.mT @ x @ step)
    variances = np.diagonal(squares, 0, 1, 2).T[:n_states]
    return np.where((p > 0) & (p < 1), np.maximum(variances, 0), 0)


def _jumps(
    moves: Moves, rows: RowsAtRisk, p: np.ndarray, each: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By unit and then cell, what the unit's rows add to its z just after that cell's step."""
    (n_states, n_cells), n_rows = p.shape, len(rows.unit)
    state, target = np.asarray(moves.state)[:n_rows], np.asarray(moves.target)[:n_rows]
    movers, starters = np.flatnonzero(target >= 0), np.flatnonzero(rows.share_of_start)
    base = rows.unit.astype(np.int64) * n_cells
    kinds = [base + rows.entry, base + rows.exit, (base + rows.opening)[starters]]
    keys, place = np.unique(np.concatenate(kinds), return_inverse=True)
    entry, exits, opening = np.split(place, [n_rows, 2 * n_rows])

    jumps = np.zeros((len(keys), n_states + each.shape[1]))
    np.add.at(jumps, (entry, n_states + state), rows.weight)
    np.add.at(jumps, (exits, n_states + state), -rows.weight)
    moved = (rows.weight * each[rows.exit, state])[movers]
    np.add.at(jumps, (exits[movers], target[movers]), moved)
    np.add.at(jumps, (exits[movers], state[movers]), -moved)
    unlike = np.eye(n_states)[state[starters]] - p.T[rows.opening[starters]]
    np.add.at(jumps[:, :n_states], opening, rows.share_of_start[starters, None] * unlike)
    return *np.divmod(keys, n_cells), jumps


def _after_jumps(
    common: np.ndarray, unit: np.ndarray, cell: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """Each unit's z just after each of its jumps."""
    levels = [common]
    while len(levels[-1]) > 1:
        levels.append(levels[-1][:-1:2] @ levels[-1][1::2])
    goes_on, values = np.diff(unit, prepend=-1) == 0, jumps[:, None].copy()
    for first in range(0, len(cell), _JUMPS_AT_ONCE):
        own = values[first : first + _JUMPS_AT_ONCE]
        later = np.flatnonzero(goes_on[first : first + _JUMPS_AT_ONCE])
        between = np.zeros((len(own), *common.shape[1:]))
        between[later] = _products(levels, cell[first + later - 1] + 1, cell[first + later] + 1)
        own[0] += values[first - 1] @ between[0]
        own[:] = _recurrence(between, own, np.matmul)
    return values[:, 0]


def _products(levels: list[np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of the matrices in each range [low, high), from the products of aligned runs of 2ᵏ."""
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
    """x[k] = apply(x[k − 1], steps[k]) + added[k], from 0. Pairs of steps halve the problem."""
    found = added.copy()
    if len(added) > 1:
        paired = apply(added[:-1:2], steps[1::2]) + added[1::2]
        found[1::2] = _recurrence(steps[:-1:2] @ steps[1::2], paired, apply)
        found[2::2] += apply(found[1:-1:2], steps[2::2])
    return found
