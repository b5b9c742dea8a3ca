"""Derivatives of a plain Cox or Fine–Gray model by hand, in NumPy.

They equal those that JAX takes of the likelihood, but need no compiling, and on large data they
pass over the rows once for all columns.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from jaxcr.core.numerics import ROUNDING_POWER
from jaxcr.core.sets import RiskSets
from jaxcr.engine.stages import Computed
from jaxcr.engine.types import Cotangents
from jaxcr.models.hazards.likelihood import HazardData

_FEW_CELLS = 12_000  # below it, building a sparse matrix costs more than it saves
_ROWS_IN_CACHE = 4096
_SMALLEST_TOTAL = 1e-140  # below it a risk set is left to JAX's route, which has the range

_Read: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]  # factors, a table, each row's line


class _Ties(NamedTuple):
    """Efron's steps. With f = l/d and q = 1/(1 − f·D/S), the means over l at each tied slot."""

    slots: np.ndarray
    means: np.ndarray  # (slots, columns) the events' moments over S
    log: np.ndarray  # of −log q
    first: np.ndarray  # of q and f·q
    second: np.ndarray  # of q², f·q² and f²·q²


class _Terms(NamedTuple):
    """By slot and column, what the score's residuals are made of."""

    own: np.ndarray  # the mean that an event is set against
    steps: np.ndarray  # that mean times the hazard, for the rows at risk
    spared: np.ndarray | None  # the part of it that Efron's method spares the tied events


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
        self._shift = predictor.max()
        predictor -= self._shift
        self._risk = np.exp(predictor)
        self._weight, event_weight = weight, weight * self._is_event
        self._events = events = np.bincount(last, event_weight, n_slots)
        total, moments = map(_from_end, _sums(weight * self._risk, design, last, n_slots))
        self._tails = tails = None if sets.censoring is None else _Tails(sets, weight, self._risk)
        if tails is not None:
            extra = _sums(weight * tails.risk, design, tails.start, n_slots)
            total += tails.curve * np.cumsum(extra[0])
            moments += tails.curve[:, None] * _running(extra[1])
        total = np.where(events == 0, 1, np.where(total < _SMALLEST_TOTAL, np.nan, total))
        self._total, self._means, self._hazard = total, moments / total[:, None], events / total

        loss = events @ np.log(total) - event_weight @ predictor
        self._ties = ties = self._efron(event_weight, repeats, total) if efron else None
        self._steps = self._hazard.copy()
        if ties is not None:
            loss += events[ties.slots] @ ties.log
            self._steps[ties.slots] *= ties.first[0]
        self._expected, score, information = self.weighted(np.ones(n_slots))
        self.loss, self.gradient = loss / events.sum(), -score / events.sum()
        self.hessian = information / events.sum()

    def weighted(self, by_slot: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's expected events, the score and the information, with a factor on each time."""
        events, hazard = self._events * by_slot, self._hazard * by_slot
        exposure, spread = np.cumsum(self._steps * by_slot)[self._last], 0.0
        if (ties := self._ties) is not None:
            tied, spared = events[ties.slots], np.zeros(len(events))
            spared[ties.slots] = hazard[ties.slots] * ties.first[1]
            exposure -= self._is_event * spared[self._last]
            crossed = self._means[ties.slots].T * (tied * ties.second[1]) @ ties.means
            spread = crossed + crossed.T - _gram(ties.means, tied * ties.second[2])
            events[ties.slots] *= ties.second[0]
        expected = self._risk * exposure
        if (tails := self._tails) is not None:
            expected += tails.risk * _from_end(hazard * tails.curve)[tails.start]
        score = (self._weight * (self._is_event * by_slot[self._last] - expected)) @ self._design
        squares = _gram(self._design, self._weight * expected)
        return expected, score, squares - _gram(self._means, events) + spread

    def _efron(
        self, event_weight: np.ndarray, repeats: np.ndarray | None, total: np.ndarray
    ) -> _Ties | None:
        assert repeats is not None
        counts = np.bincount(self._last, repeats * (event_weight > 0), len(total))
        if not len(slots := np.flatnonzero(counts > 1)):
            return None
        rows = np.flatnonzero(self._is_event & (counts > 1)[self._last])
        own = event_weight[rows] * self._risk[rows]
        risk, moments = _sums(own, self._design[rows], self._last[rows], len(total))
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
        result = self._residuals(self._design, self._own_terms)
        result /= self._events.sum()
        return result

    @property
    def increments(self) -> np.ndarray:
        """Steps of the cumulative hazard, at a predictor of 0."""
        return self._steps * np.exp(-self._shift)

    def pull_increments(self, cotangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To the parameters and the weights. A step has the form of a score with no covariate."""
        scaled = cotangents * np.exp(-self._shift)
        terms = self._terms((scaled / self._total).T, 0.0)
        by_weight = self._residuals(np.zeros((len(self._last), len(scaled))), terms)
        return -scaled @ self._own_terms.steps, by_weight.T

    @property
    def _own_terms(self) -> _Terms:
        return self._terms(self._means, 0.0 if self._ties is None else self._ties.means)

    def _terms(self, means: np.ndarray, tied_means: np.ndarray | float) -> _Terms:
        own, steps, spared = means.copy(), self._hazard[:, None] * means, None
        if (ties := self._ties) is not None:

            def mix(first: np.ndarray, second: np.ndarray) -> np.ndarray:
                return first[:, None] * means[ties.slots] - second[:, None] * tied_means

            hazard, spared = self._hazard[ties.slots, None], np.zeros_like(steps)
            own[ties.slots] = mix(*ties.first)
            steps[ties.slots] = hazard * mix(*ties.second[:2])
            spared[ties.slots] = hazard * mix(*ties.second[1:])
        return _Terms(own=own, steps=steps, spared=spared)

    def _residuals(self, design: np.ndarray, terms: _Terms) -> np.ndarray:
        reads = [] if self._tails is None else self._tails.reads(design, self._hazard, terms.steps)
        if terms.spared is not None:
            reads.append((self._is_event * self._risk, terms.spared, self._last))
        reads.append((self._is_event, terms.own, self._last))
        reads.append((-self._risk, _running(terms.steps), self._last))
        # Of any other layout, `take` would copy the whole table for every block.
        reads = [(factor, np.ascontiguousarray(table), line) for factor, table, line in reads]

        result, residual = np.empty(design.shape), self._expected - self._is_event
        for rows in _blocks(len(result)):
            part = np.multiply(residual[rows, None], design[rows], out=result[rows])
            for factor, table, line in reads:
                # A row with no use for the table reads the line that is in the cache.
                read = table.take(line[rows] * (factor[rows] != 0), 0)
                part += np.multiply(read, factor[rows, None], out=read)
        return result


class PlainIncrements(Computed):
    """The baseline's steps, whose replicates alone need a program."""

    def __init__(self, general: Computed, found: PlainDerivatives) -> None:
        super().__init__(general.function, general.data, *general.parents)
        self.value, self._found = found.increments, found

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        return *self._found.pull_increments(cotangents), None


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

    def reads(self, design: np.ndarray, hazard: np.ndarray, steps: np.ndarray) -> list[_Read]:
        """Terms of `by_weight`: the tail's own, and Fine and Gray's ψ.

        Its q(u), the score's slope in the hazard of censoring, pairs competing rows before u with
        events from u on.
        """
        censoring, n_steps = self._censoring, len(self._size)
        last, tail = np.asarray(censoring.sets.last), _from_end(self.curve[:, None] * steps)
        risk, moments = _sums(self._weight * self.risk, design, last + 1, n_steps)
        through = np.where(self._sets.times < np.inf, censoring.through[0], n_steps)
        onward = np.searchsorted(through, np.arange(n_steps))
        size = np.where(self._size > 0, self._size, np.inf)
        own = _running(moments)
        own *= (_from_end(hazard * self.curve)[onward] / size)[:, None]
        own -= (np.cumsum(risk) / size)[:, None] * tail[onward]
        summed = _running(own * (self._censored / size)[:, None])
        return [
            (-self.risk, tail, self.start),
            (np.ones(len(last)), summed, last),
            (-1.0 * np.asarray(censoring.sets.event), own, last),
        ]


def _sums(
    values: np.ndarray, design: np.ndarray, slot: np.ndarray, n_slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """By slot, the sums of the values, and of their products with the design."""
    if design.size < _FEW_CELLS:
        moments = np.array([np.bincount(slot, values * x, n_slots) for x in design.T]).T
    else:
        starts = np.arange(len(slot) + 1, dtype=np.int32)
        moments = sparse.csc_array((values, slot, starts), (n_slots, len(slot))) @ design
    return np.bincount(slot, values, n_slots), moments


def _running(values: np.ndarray) -> np.ndarray:
    """NumPy would pass over all of a long table once for each column."""
    if values.ndim == 1 or len(values) <= _ROWS_IN_CACHE:
        return np.cumsum(values, 0)
    sums, carry = np.empty(values.shape), np.zeros(values.shape[1])
    for rows in _blocks(len(values)):
        part = sums[rows]
        part[:] = values[rows]
        part[0] += carry
        carry = np.cumsum(part, 0, out=part)[-1]
    return sums


def _from_end(values: np.ndarray) -> np.ndarray:
    return _running(values[::-1])[::-1]


def _blocks(n_rows: int) -> list[slice]:
    return [slice(first, first + _ROWS_IN_CACHE) for first in range(0, n_rows, _ROWS_IN_CACHE)]


def _gram(matrix: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if len(matrix) <= _ROWS_IN_CACHE:
        return matrix.T * weight @ matrix
    parts = (matrix[x].T * weight[x] @ matrix[x] for x in _blocks(len(matrix)))
    return sum(parts, np.zeros(matrix.shape[1:] * 2))
