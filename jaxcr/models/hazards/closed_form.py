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

    def __init__(
        self, design: np.ndarray, sets: Any, params: np.ndarray, weight: np.ndarray, *_: np.ndarray
    ):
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
        moments /= total[:, None]
        self._means, self._hazard = moments, events / total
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
        sets, censoring = self._sets, self._sets.censoring
        steps, n_slots = censoring.sets, len(sets.times)
        starts = np.cumsum([0, n_slots, n_slots, n_slots, len(steps.times), len(steps.times)])
        table = np.empty((starts[-1], self._design.shape[1]))
        spent, own_mean, tail, own_censoring, censorings = np.split(table, starts[1:-1])
        own_mean[:] = self._means
        np.cumsum(self._hazard[:, None] * self._means, 0, out=spent)
        tail[:] = _from_end((self._hazard * self._curve_at_slots)[:, None] * self._means)
        self._through_censoring(tail, own_censoring, censorings)

        # Each row reads two lines of the table that all rows have, and one for its kind of exit.
        by_kind = [starts[3] + steps.last, starts[1] + sets.last, starts[2] + censoring.tail]
        lines = np.column_stack([sets.last, starts[4] + steps.last, np.choose(sets.event, by_kind)])
        own_factor = np.choose(sets.event, [-1, 1, -self._tail_risk])
        factors = np.column_stack([-self._risk, np.ones(len(lines)), own_factor]) / self._n_events
        reads = (factors.ravel(), lines.ravel(), np.arange(0, lines.size + 1, 3))
        result = sparse.csr_array(reads, (len(lines), len(table))) @ table
        residual = (self._expected - self._is_event) / self._n_events
        for rows in _blocks(len(result)):
            result[rows] += residual[rows, None] * self._design[rows]
        return result

    def _through_censoring(self, tail: np.ndarray, own: np.ndarray, summed: np.ndarray) -> None:
        """Fill `own` with q(u)/Y(u), and `summed` with its integral in the hazard of censoring.

        q(u), the score's slope in that hazard, pairs competing rows before u with events from u on.
        """
        censoring, (size, censored) = self._sets.censoring, self._censoring_counts
        before = _by_slot(self._weight * self._tail_risk, censoring.sets.last + 1, len(size))
        through = np.where(self._sets.times < np.inf, censoring.through[0], len(size))
        onward = np.searchsorted(through, np.arange(len(size)))
        np.cumsum(before @ self._design, 0, out=own)
        own *= self._tail_hazard[onward, None]
        own -= np.cumsum(before.sum(1))[:, None] * tail[onward]
        size = np.where(size > 0, size, np.inf)
        own /= size[:, None]
        np.cumsum(own * (censored / size)[:, None], 0, out=summed)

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
