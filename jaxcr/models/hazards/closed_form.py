"""Derivatives of a plain Cox or Fine–Gray model by hand, in NumPy.

They equal those that JAX takes of the likelihood, but need no compiling, and on large data they
pass over the rows once for all columns.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcr.core.numerics import ROUNDING_POWER
from jaxcr.core.sets import RiskSets
from jaxcr.models.hazards.likelihood import HazardData

_SMALLEST_TOTAL = 1e-140  # below it a risk set is left to JAX's route, which has the range


class _Ties(NamedTuple):
    """Efron's steps. With f = l/d and q = 1/(1 − f·D/S), the means over l at each tied slot."""

    slots: np.ndarray
    means: np.ndarray  # (slots, columns) the events' moments over S
    log: np.ndarray  # of −log q
    first: np.ndarray  # of q and f·q
    second: np.ndarray  # of q², f·q² and f²·q²


class PlainDerivatives:
    """Of minus the log-likelihood for each event, with no strata, entry or censoring groups.

    Sets with censoring give Fine and Gray's model, and `repeats` with `efron` Efron's method.
    """

    def __init__(
        self,
        data: HazardData,
        efron: bool,
        params: np.ndarray,
        weight: np.ndarray,
        repeats: np.ndarray | None = None,
    ) -> None:
        design, sets = np.asarray(data.design)[:, : len(params)], data.sets
        last, n_slots = np.asarray(sets.last), len(sets.times)
        self._design, self._last, self._is_event = design, last, np.asarray(sets.event) == 1
        predictor = design @ params
        if data.offset is not None:
            predictor += data.offset
        predictor -= predictor.max()
        self._risk = np.exp(predictor)
        event_weight = weight * self._is_event
        self._events = events = np.bincount(last, event_weight, n_slots)
        total, moments = map(_from_end, _sums(weight * self._risk, design, last, n_slots))
        self._tails = tails = None if sets.censoring is None else _Tails(sets, weight, self._risk)
        if tails is not None:
            extra = _sums(weight * tails.risk, design, tails.start, n_slots)
            total += tails.curve * np.cumsum(extra[0])
            moments += tails.curve[:, None] * np.cumsum(extra[1], 0)
        total = np.where(events == 0, 1, np.where(total < _SMALLEST_TOTAL, np.nan, total))
        self._means, self._hazard = moments / total[:, None], events / total

        loss = events @ np.log(total) - event_weight @ predictor
        self._ties = ties = self._efron(event_weight, repeats, total) if efron else None
        steps, squared = self._hazard.copy(), events.copy()
        if ties is not None:
            loss += events[ties.slots] @ ties.log
            steps[ties.slots] *= ties.first[0]
            squared[ties.slots] *= ties.second[0]
        spread, exposure = -_gram(self._means, squared), np.cumsum(steps)[last]
        if ties is not None:
            tied, spared = events[ties.slots], np.zeros(n_slots)
            spared[ties.slots] = self._hazard[ties.slots] * ties.first[1]
            exposure -= self._is_event * spared[last]
            crossed = self._means[ties.slots].T * (tied * ties.second[1]) @ ties.means
            spread += crossed + crossed.T - _gram(ties.means, tied * ties.second[2])
        self._expected = self._risk * exposure
        if tails is not None:
            self._expected += tails.risk * _from_end(self._hazard * tails.curve)[tails.start]

        self.loss = loss / events.sum()
        self.gradient = (weight * self._expected - event_weight) @ design / events.sum()
        self.hessian = (_gram(design, weight * self._expected) + spread) / events.sum()

    def _efron(
        self, event_weight: np.ndarray, repeats: np.ndarray | None, total: np.ndarray
    ) -> _Ties | None:
        assert repeats is not None
        counts = np.bincount(self._last, repeats * (event_weight > 0), len(total))
        if not len(slots := np.flatnonzero(counts > 1)):
            return None
        risk, moments = _sums(event_weight * self._risk, self._design, self._last, len(total))
        counts = counts[slots].astype(int)
        starts = np.cumsum(counts) - counts
        f = (np.arange(counts.sum()) - starts.repeat(counts)) / counts.repeat(counts)
        q = 1 / (1 - f * (risk / total)[slots].repeat(counts))
        terms = [-np.log(q), q, f * q, q * q, f * q * q, (f * q) ** 2]
        means = np.add.reduceat(terms, starts, 1) / counts
        return _Ties(
            slots=slots,
            means=moments[slots] / total[slots, None],
            log=means[0],
            first=means[1:3],
            second=means[3:],
        )

    @cached_property
    def by_weight(self) -> np.ndarray:
        """The gradient's derivative in each row's weight: minus its score residual, scaled."""
        own_mean, steps, reads = self._means.copy(), self._hazard[:, None] * self._means, []
        if self._tails is not None:
            reads += self._tails.reads(self._design, self._hazard, steps)
        if (ties := self._ties) is not None:

            def mix(first: np.ndarray, second: np.ndarray) -> np.ndarray:
                return first[:, None] * self._means[ties.slots] - second[:, None] * ties.means

            hazard, spared = self._hazard[ties.slots, None], np.zeros_like(steps)
            own_mean[ties.slots] = mix(*ties.first)
            steps[ties.slots] = hazard * mix(*ties.second[:2])
            spared[ties.slots] = hazard * mix(*ties.second[1:])
            reads.append((self._is_event * self._risk, spared, self._last))
        reads.append((self._is_event, own_mean, self._last))
        reads.append((-self._risk, np.cumsum(steps, 0), self._last))

        result = np.empty(self._design.shape)
        residual = self._expected - self._is_event
        for rows in _blocks(len(result)):
            part = residual[rows, None] * self._design[rows]
            for factor, table, line in reads:
                part += factor[rows, None] * table.take(line[rows], 0)
            np.divide(part, self._events.sum(), out=result[rows])
        return result


class _Tails:
    """What a row adds to the Fine–Gray risk sets after a competing event."""

    def __init__(self, sets: RiskSets, weight: np.ndarray, risk: np.ndarray) -> None:
        assert sets.censoring is not None
        self._sets, self._censoring, self._weight = sets, sets.censoring, weight
        steps = sets.censoring.sets
        leaving, self._censored = (
            np.bincount(steps.last, x, len(steps.times)) for x in (weight, weight * steps.event)
        )
        self._size = size = _from_end(leaving)
        # A step that empties the risk set is skipped: no weight can span it.
        spanned = size - self._censored > np.finfo(float).eps ** ROUNDING_POWER * size
        curve = np.cumprod(1 - self._censored / np.where(spanned, size, np.inf))
        self.curve, self.start = curve[sets.censoring.before[0]], np.asarray(sets.censoring.tail)
        self.risk = risk * (sets.event == 2) / curve[sets.censoring.row_before]

    def reads(
        self, design: np.ndarray, hazard: np.ndarray, steps: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Terms of `by_weight`, each a factor, a table and every row's line in it.

        They are the tail's own, and Fine and Gray's ψ. Its q(u), the score's slope in the hazard of
        censoring, pairs competing rows before u with events from u on.
        """
        censoring, n_steps = self._censoring, len(self._size)
        last, tail = np.asarray(censoring.sets.last), _from_end(self.curve[:, None] * steps)
        risk, moments = _sums(self._weight * self.risk, design, last + 1, n_steps)
        through = np.where(self._sets.times < np.inf, censoring.through[0], n_steps)
        onward = np.searchsorted(through, np.arange(n_steps))
        size = np.where(self._size > 0, self._size, np.inf)
        own = np.cumsum(moments, 0)
        own *= (_from_end(hazard * self.curve)[onward] / size)[:, None]
        own -= (np.cumsum(risk) / size)[:, None] * tail[onward]
        summed = np.cumsum(own * (self._censored / size)[:, None], 0)
        lines = last + n_steps * np.asarray(censoring.sets.event)
        censorings = np.vstack([summed, summed - own])
        return [(-self.risk, tail, self.start), (np.ones(len(last)), censorings, lines)]


def _sums(
    values: np.ndarray, design: np.ndarray, slot: np.ndarray, n_slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """By slot, the sums of the values, and of their products with the design."""
    starts = np.arange(len(slot) + 1, dtype=np.int32)
    moments = sparse.csc_array((values, slot, starts), (n_slots, len(slot))) @ design
    return np.bincount(slot, values, n_slots), moments


def _from_end(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1], 0)[::-1]


def _blocks(n_rows: int) -> list[slice]:
    """Rows few enough to stay in the cache."""
    return [slice(first, first + 4096) for first in range(0, n_rows, 4096)]


def _gram(matrix: np.ndarray, weight: np.ndarray) -> np.ndarray:
    parts = (matrix[x].T * weight[x] @ matrix[x] for x in _blocks(len(matrix)))
    return sum(parts, np.zeros(matrix.shape[1:] * 2))
