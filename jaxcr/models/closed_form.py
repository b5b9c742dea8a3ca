"""Derivatives of a plain Fine–Gray model by hand, in NumPy.

They equal those that JAX takes of the likelihood, but need no compiling, and on large data they
pass over the rows once for all columns.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxcr.core.numerics import ROUNDING_POWER


class FineGrayDerivatives:
    """Of minus the log-likelihood for each event, with no strata, entry or censoring groups."""

    def __init__(self, design: np.ndarray, sets: Any, params: np.ndarray, weight: np.ndarray):
        self._design, self._sets, self._weight = design, sets, weight
        censoring, n_slots = sets.censoring, len(sets.times)
        self._is_event = sets.event == 1
        curve = self._censoring_curve()
        self._curve_at_slots = curve[censoring.before[0]]

        predictor = design @ params
        predictor -= predictor.max()
        self._risk = np.exp(predictor)
        self._tail_risk = self._risk * (sets.event == 2) / curve[censoring.row_before]
        at_exit = _by_slot(weight * self._risk, sets.last, n_slots)
        at_tail = _by_slot(weight * self._tail_risk, censoring.tail, n_slots)
        total = _from_end(at_exit.sum(1)) + self._curve_at_slots * np.cumsum(at_tail.sum(1))
        moments = _from_end(at_exit @ design)
        moments += self._curve_at_slots[:, None] * np.cumsum(at_tail @ design, 0)
        event_weight = weight * self._is_event
        events = np.bincount(sets.last, event_weight, n_slots)
        total[events == 0] = 1
        self._means, self._hazard = moments / total[:, None], events / total
        self._n_events = events.sum()
        self._expected = self._risk * np.cumsum(self._hazard)[sets.last]
        self._expected += self._tail_risk * self._tail_hazard[censoring.tail]

        self.loss = (events @ np.log(total) - event_weight @ predictor) / self._n_events
        self.gradient = (weight * self._expected - event_weight) @ design / self._n_events
        spread = _gram(design, weight * self._expected) - _gram(self._means, events)
        self.hessian = spread / self._n_events

    @cached_property
    def by_weight(self) -> np.ndarray:
        """The gradient's derivative in each row's weight: Fine and Gray's −(η + ψ), scaled."""
        sets, censoring, means = self._sets, self._sets.censoring, self._means
        steps, n_slots = censoring.sets, len(sets.times)
        tail_means = _from_end((self._hazard * self._curve_at_slots)[:, None] * means)

        # q(u), the score's slope in the hazard of censoring at u, spans the competing rows before
        # u and the events from u on.
        size, censored = self._censoring_counts
        before = _by_slot(self._weight * self._tail_risk, steps.last + 1, len(size))
        through = np.where(np.asarray(sets.times) < np.inf, censoring.through[0], len(size))
        onward = np.searchsorted(through, np.arange(len(size)))
        q = np.cumsum(before @ self._design, 0) * self._tail_hazard[onward, None]
        q -= np.cumsum(before.sum(1))[:, None] * tail_means[onward]
        size = np.where(size > 0, size, np.inf)
        q /= size[:, None]

        # Each row reads three lines of this table: its own kind's, and two that all rows have.
        table = [
            -np.cumsum(self._hazard[:, None] * means, 0),
            means,
            -tail_means,
            -q,
            np.cumsum(q * (censored / size)[:, None], 0),
        ]
        own = np.choose(
            sets.event,
            [3 * n_slots + steps.last, n_slots + sets.last, 2 * n_slots + censoring.tail],
        )
        lines = np.column_stack([sets.last, own, 3 * n_slots + len(size) + steps.last])
        factors = np.ones(lines.shape)
        factors[:, 0], factors[:, 1] = self._risk, np.where(sets.event == 2, self._tail_risk, 1)
        stacked = np.concatenate(table) / self._n_events
        starts = np.arange(0, lines.size + 1, 3, dtype=np.int32)
        reads = sparse.csr_array((factors.ravel(), lines.ravel(), starts), (len(own), len(stacked)))
        result = reads @ stacked
        residual = (self._expected - self._is_event) / self._n_events
        for rows in _blocks(len(result)):
            result[rows] += residual[rows, None] * self._design[rows]
        return result

    @cached_property
    def _tail_hazard(self) -> np.ndarray:
        return _from_end(self._hazard * self._curve_at_slots)

    @cached_property
    def _censoring_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The weight at risk of censoring, and the weight censored, at each censoring time."""
        steps = self._sets.censoring.sets
        leaving, censored = (
            np.bincount(steps.last, x, len(steps.times))
            for x in (self._weight, self._weight * steps.event)
        )
        return _from_end(leaving), censored

    def _censoring_curve(self) -> np.ndarray:
        """A step that empties the risk set is skipped: no weight can span it."""
        size, censored = self._censoring_counts
        spanned = size - censored > np.finfo(float).eps ** ROUNDING_POWER * size
        return np.cumprod(1 - censored / np.where(spanned, size, np.inf))


def _by_slot(values: np.ndarray, slot: np.ndarray, n_slots: int) -> sparse.csc_array:
    """The matrix that multiplies rows by these values and sums them by slot."""
    starts = np.arange(len(slot) + 1, dtype=np.int32)
    return sparse.csc_array((values, slot, starts), (n_slots, len(slot)))


def _from_end(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1], 0)[::-1]


def _blocks(n_rows: int) -> list[slice]:
    """Rows few enough to stay in the cache."""
    return [slice(first, first + 4096) for first in range(0, n_rows, 4096)]


def _gram(matrix: np.ndarray, weight: np.ndarray) -> np.ndarray:
    parts = (matrix[x].T * weight[x] @ matrix[x] for x in _blocks(len(matrix)))
    return sum(parts, np.zeros(matrix.shape[1:] * 2))
