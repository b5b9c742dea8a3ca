"""The closed form's terms for rows that stay in Fine and Gray's risk sets."""

from typing import NamedTuple

import numpy as np

from jaxcr.core.at_risk.risk_sets import RiskSets
from jaxcr.core.numerics import ROUNDING_POWER
from jaxcr.engine.types import Vector
from jaxcr.models.hazards.fast.slot_tables import from_end


class Psi(NamedTuple):
    """The parts of Fine and Gray's ψ that all columns share. Steps are the censoring curve's."""

    after: np.ndarray  # the first step after each competing row
    onward: np.ndarray  # the first slot from each step on
    hazard: Vector  # from each step on, over the number at risk there
    risk: Vector  # of the competing rows before each step, over the same
    censoring: Vector  # its hazard at each step
    censored: np.ndarray  # those rows
    censored_at: np.ndarray  # and their steps


class CompetingTails:
    """What a row adds to the Fine–Gray risk sets after a competing event."""

    def __init__(self, sets: RiskSets, weight: np.ndarray, risk: np.ndarray) -> None:
        assert sets.censoring is not None
        self._sets, self._censoring = sets, sets.censoring
        steps = sets.censoring.sets
        self._last = np.asarray(steps.last, np.intp)
        leaving, self._censored = (
            np.bincount(self._last, x, len(steps.times)) for x in (weight, weight * steps.event)
        )
        self._size = size = from_end(leaving)
        # A step that empties the risk set is skipped: no weight can span it.
        spanned = size - self._censored > np.finfo(float).eps ** ROUNDING_POWER * size
        curve = np.cumprod(1 - self._censored / np.where(spanned, size, np.inf))
        self.curve, self.rows = curve[sets.censoring.before[0]], np.flatnonzero(sets.event == 2)
        self.start = np.asarray(sets.censoring.tail)[self.rows].astype(np.intp)
        self.risk = risk[self.rows] / curve[sets.censoring.row_before[self.rows]]
        self.weight = weight[self.rows]

    def add_residuals(self, to: Vector, covariate: Vector, steps: Vector, psi: Psi) -> None:
        """Add the competing rows' terms, and Fine and Gray's ψ, to a column of score residuals.

        `covariate` is that of the competing rows. ψ corrects for estimating the censoring curve.
        Its q(u), the score's derivative in the censoring hazard, pairs competing rows before u with
        events from u on.
        """
        tail = from_end(self.curve * steps)
        moments = np.bincount(psi.after, self.weight * self.risk * covariate, len(self._size))
        own = np.cumsum(moments) * psi.hazard - psi.risk * tail[psi.onward]
        to += np.cumsum(own * psi.censoring)[self._last]
        to[self.rows] -= self.risk * tail[self.start]
        to[psi.censored] -= own[psi.censored_at]

    def psi(self, hazard: Vector) -> Psi:
        censoring, n_steps = self._censoring, len(self._size)
        through = np.where(self._sets.times < np.inf, censoring.through[0], n_steps)
        onward = np.searchsorted(through, np.arange(n_steps))
        size, after = np.where(self._size > 0, self._size, np.inf), self._last[self.rows] + 1
        censored = np.flatnonzero(censoring.sets.event)
        return Psi(
            after=after,
            onward=onward,
            hazard=from_end(hazard * self.curve)[onward] / size,
            risk=np.cumsum(np.bincount(after, self.weight * self.risk, n_steps)) / size,
            censoring=self._censored / size,
            censored=censored,
            censored_at=self._last[censored],
        )
