"""Derivatives of a plain Cox or Fine–Gray model in closed form, in NumPy.

They equal those that JAX takes of the likelihood, but need no compiling, and on large data the
Hessian takes one pass over the rows for all columns.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcr.engine.stages import Computed
from jaxcr.engine.types import Cotangents, Vector
from jaxcr.models.hazards.fast.fine_gray_terms import CompetingTails, Psi
from jaxcr.models.hazards.fast.slot_tables import accumulate, from_end, gram, over_cores, slot_sums
from jaxcr.models.hazards.likelihood import HazardData

_SMALLEST_TOTAL = 1e-140  # a smaller risk-set total falls back to JAX, which rescales it
_MOST_WAITING = 1e5  # times a risk set's total: more that has yet to enter would cost its digits


class _Ties(NamedTuple):
    """Efron's steps. With f = l/d and q = 1/(1 − f·D/S), the means over l at each tied slot."""

    slots: np.ndarray
    means: np.ndarray  # (slots, columns) the events' moments over S
    log: np.ndarray  # of −log q
    first: np.ndarray  # of q and f·q
    second: np.ndarray  # of q², f·q² and f²·q²


class PlainDerivatives:
    """Derivatives of minus the log-likelihood per event, without strata or censoring groups.

    Sets with censoring give Fine and Gray's model, and `repeats` with `efron` Efron's method. Only
    Cox's model may have delayed entry. Its risk sets are those who leave later less those who enter
    later, and where that would lose digits the derivatives are NaN, so that JAX takes over.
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
        last, n_slots = np.asarray(sets.last, np.intp), len(sets.times)
        self._design, self._last, self._is_event = design, last, np.asarray(sets.event) == 1
        predictor = design @ params
        if data.offset is not None:
            predictor += data.offset
        self._shift = predictor.max()
        predictor -= self._shift
        self._risk = np.exp(predictor)
        self._weight, event_weight = weight, weight * self._is_event
        self._events = events = np.bincount(last, event_weight, n_slots)
        total, moments = map(from_end, slot_sums(weight * self._risk, design, last, n_slots))
        self._first = first = None if sets.first is None else np.asarray(sets.first, np.intp)
        if first is not None:
            waiting, theirs = map(from_end, slot_sums(weight * self._risk, design, first, n_slots))
            total -= waiting
            moments -= theirs
            total[waiting > _MOST_WAITING * total] = np.nan
        self._tails = tails = (
            None if sets.censoring is None else CompetingTails(sets, weight, self._risk)
        )
        if tails is not None:
            extra, more = slot_sums(
                tails.weight * tails.risk, design, tails.start, n_slots, tails.rows
            )
            total += tails.curve * np.cumsum(extra)
            moments += np.multiply(accumulate(more), tails.curve[:, None], out=more)
        total = np.where(events == 0, 1, np.where(total < _SMALLEST_TOTAL, np.nan, total))
        moments /= total[:, None]
        self._total, self._means, self._hazard = total, moments, events / total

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
        exposure, spread = self._while_at_risk(self._steps * by_slot), 0.0
        if (ties := self._ties) is not None:
            tied, spared = events[ties.slots], np.zeros(len(events))
            spared[ties.slots] = hazard[ties.slots] * ties.first[1]
            exposure -= self._is_event * spared[self._last]
            crossed = self._means[ties.slots].T * (tied * ties.second[1]) @ ties.means
            spread = crossed + crossed.T - gram(ties.means, tied * ties.second[2])
            events[ties.slots] *= ties.second[0]
        expected = self._risk * exposure
        if (tails := self._tails) is not None:
            expected[tails.rows] += tails.risk * from_end(hazard * tails.curve)[tails.start]
        score = (self._weight * (self._is_event * by_slot[self._last] - expected)) @ self._design
        squares = gram(self._design, self._weight * expected)
        return expected, score, squares - gram(self._means, events) + spread

    def _while_at_risk(self, by_slot: Vector) -> Vector:
        """Return each row's sum over the slots at which it is at risk."""
        sums = np.cumsum(by_slot)
        return sums[self._last] if self._first is None else sums[self._last] - sums[self._first]

    def _efron(
        self, event_weight: np.ndarray, repeats: np.ndarray | None, total: np.ndarray
    ) -> _Ties | None:
        assert repeats is not None
        counts = np.bincount(self._last, repeats * (event_weight > 0), len(total))
        if not len(slots := np.flatnonzero(counts > 1)):
            return None
        rows = np.flatnonzero(self._is_event & (counts > 1)[self._last])
        own = event_weight[rows] * self._risk[rows]
        place = (np.cumsum(counts > 1) - 1)[self._last[rows]]
        risk, moments = slot_sums(own, self._design, place, len(slots), rows)
        counts = counts[slots].astype(int)
        starts = np.cumsum(counts) - counts
        f = (np.arange(counts.sum()) - starts.repeat(counts)) / counts.repeat(counts)
        q = 1 / (1 - f * (risk / total[slots]).repeat(counts))
        terms = [-np.log(q), q, f * q, q * q, f * q * q, (f * q) ** 2]
        means = np.add.reduceat(terms, starts, 1) / counts
        return _Ties(
            slots=slots,
            means=moments / total[slots, None],
            log=means[0],
            first=means[1:3],
            second=means[3:],
        )

    @cached_property
    def by_weight(self) -> np.ndarray:
        """The gradient's derivative in each row's weight: minus its score residual, scaled."""
        return self.pull_gradient(np.eye(len(self.gradient))).T

    def pull_gradient(self, cotangents: Cotangents) -> np.ndarray:
        """`cotangents @ by_weight.T`, without that matrix: residuals are linear in the columns."""
        scaled, ties = cotangents / self._events.sum(), self._ties
        pulled, means = scaled @ self._design.T, scaled @ self._means.T
        self._to_residuals(pulled, means, None if ties is None else scaled @ ties.means.T)
        return pulled

    @property
    def increments(self) -> np.ndarray:
        """Steps of the cumulative hazard, at a predictor of 0."""
        return self._steps * np.exp(-self._shift)

    def pull_increments(self, cotangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull the baseline's steps back to the parameters and the weights.

        A step's derivative in a weight has the form of a score residual with no covariate.
        """
        scaled = cotangents * np.exp(-self._shift)
        by_weight = np.zeros((len(scaled), len(self._last)))
        self._to_residuals(by_weight, scaled / self._total, None)
        slopes, by_tied = scaled * self._hazard, 0.0
        if (ties := self._ties) is not None:
            by_tied = slopes[:, ties.slots] * ties.second[1] @ ties.means
            slopes[:, ties.slots] *= ties.second[0]
        return by_tied - slopes @ self._means, by_weight

    def _to_residuals(
        self, columns: np.ndarray, means: np.ndarray, tied: np.ndarray | None
    ) -> None:
        """Overwrite covariates with minus their score residuals, given their means at each slot.

        They go one at a time, so that a column's tables stay in the cache while the rows read them.
        """
        events, slots, excess, psi = self._shared_by_columns

        def overwrite(k: int) -> None:
            own, steps, spared = self._terms(means[k], 0.0 if tied is None else tied[k])
            column, by_event = columns[k], own[slots]
            if spared is not None:
                by_event += self._risk[events] * spared[slots]
            competing = None if self._tails is None else column[self._tails.rows]
            column *= excess
            column -= self._risk * self._while_at_risk(steps)
            column[events] += by_event
            if self._tails is not None:
                assert psi is not None and competing is not None
                self._tails.add_residuals(column, competing, steps, psi)

        over_cores(overwrite, np.flatnonzero(means.any(1) | columns.any(1)), len(excess))

    def _terms(self, means: Vector, tied: Vector | float) -> tuple[Vector, Vector, Vector | None]:
        """Three terms of the score residual, by slot.

        They are the risk-set mean that an event is compared with, that mean times the hazard step,
        and the part of this product that Efron's method removes for the tied events.
        """
        if (ties := self._ties) is None:
            return means, self._hazard * means, None

        def mix(first: Vector, second: Vector) -> Vector:
            return first * means[ties.slots] - second * tied

        own, steps, spared = means.copy(), self._hazard * means, np.zeros(len(means))
        own[ties.slots] = mix(*ties.first)
        steps[ties.slots] = self._hazard[ties.slots] * mix(*ties.second[:2])
        spared[ties.slots] = self._hazard[ties.slots] * mix(*ties.second[1:])
        return own, steps, spared

    @cached_property
    def _shared_by_columns(self) -> tuple[np.ndarray, np.ndarray, Vector, Psi | None]:
        """The events' rows and slots, every row's expected events less its own, and ψ's tables."""
        events = np.flatnonzero(self._is_event)
        psi = None if self._tails is None else self._tails.psi(self._hazard)
        return events, self._last[events], self._expected - self._is_event, psi


class PlainIncrements(Computed):
    """The baseline hazard's steps in closed form. Only their replicates run in JAX."""

    def __init__(self, general: Computed, found: PlainDerivatives) -> None:
        super().__init__(general.function, general.data, *general.parents)
        self.value, self._found = found.increments, found

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        return *self._found.pull_increments(cotangents), None
