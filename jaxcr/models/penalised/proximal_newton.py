"""Proximal Newton searches for the elastic net, several of them in step.

Each keeps the Hessian of the columns that are in its model or nearly so, and updates it by BFGS
from one step, and one strength, to the next. The gradient in every column is always exact, so a
stale Hessian costs steps and never accuracy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcr.engine.types import Matrix, Vector
from jaxcr.models.penalised.lasso_step import SLACK, lasso_step
from jaxcr.models.penalised.net_likelihood import DataVersion, Surface

EXACT = 1e-9  # the tolerance on the step, for a fit that is reported
_STEPS = 200
_FEW_COLUMNS = 128  # a Hessian of them all is cheaper than several of some
_PATIENCE, _SLOW = 4, 0.3  # after so many steps, one that shrinks less renews the Hessian
_ROUNDING = 1e-13
_SHORTEST_SECANT = 1e-7


class Curvature(NamedTuple):
    among: Int[np.ndarray, "some"]
    hessian: Matrix


class NetSearch:
    """The search under one set of weights. Its loss is per event, so curvatures are near 1.

    `anchor` is a ridge on the columns that are not penalised.
    """

    def __init__(
        self,
        surface: Surface,
        rows: DataVersion,
        penalised: Bool[np.ndarray, "size"],
        *,
        tolerance: float = EXACT,
        anchor: float = 0.0,
    ) -> None:
        self.surface, self.rows, self.penalised = surface, rows, penalised
        self.tolerance = tolerance
        self.events, (total, self.deviations) = surface.events(rows), surface.spread(rows)
        self._scale, self._subjects = self.deviations * penalised, total / self.events
        self._anchor = anchor * ~penalised
        self.point, self.gradient = np.zeros((2, surface.size))
        self._step: Vector = np.zeros(surface.size)
        self.loss, self.converged = np.nan, False
        self.curvature: Curvature | None = None

    @property
    def least_null_strength(self) -> float:
        """λ_max: the least lasso strength that keeps every penalised coefficient at 0.

        The unpenalised columns must have been fitted first.
        """
        scores = np.abs(self.gradient[self.penalised]) / self._scale[self.penalised]
        return float(scores.max()) / self._subjects

    def aim(self, strength: float, l1: float) -> None:
        self._lasso = strength * l1 * self._subjects * self._scale
        self._ridge = strength * (1 - l1) * self._subjects * self._scale**2 + self._anchor
        self._length, self._age, self._fraction, self.converged = np.inf, 0, 1.0, False

    def propose(self) -> Vector | None:
        """The next point to try, or None at the end."""
        if self._fraction < 1:
            return self.point + self._fraction * self._step if self._fraction > _ROUNDING else None
        if is_fresh := self._lacks_a_column():
            self._recompute_hessian()
        target = self._target()
        length = np.abs(target - self.point).max()
        is_slow = self._age >= _PATIENCE and length > _SLOW * self._length
        if not is_fresh and (is_slow or np.isnan(length)):
            self._recompute_hessian()
            target = self._target()
            length = np.abs(target - self.point).max()
        self._step, self._length = target - self.point, length
        # The step that brings a column in or out is taken however short, to keep zeros exact.
        is_same_model = np.array_equal(target == 0, self.point == 0) or self._age > _PATIENCE
        self.converged = length <= self.tolerance and is_same_model and not self._lacks_a_column()
        return None if self.converged or np.isnan(length) else target

    def consider(self, trial: Vector, loss: float, gradient: Vector) -> None:
        """The line search: accept the trial by Armijo's condition, or else shorten the step."""
        loss, gradient, step = loss / self.events, gradient / self.events, trial - self.point
        cost = self._penalty(trial) - self._penalty(self.point)
        allowed = 1e-4 * (self.gradient @ step + cost) + _ROUNDING * (1 + abs(self.loss))
        if not (loss - self.loss + cost <= allowed and np.isfinite(gradient.sum())):
            self._fraction /= 4
            return
        if self._fraction < 1:
            self.curvature = None
        elif np.abs(step).max() > _SHORTEST_SECANT:
            self._bfgs_update(step, gradient - self.gradient)
        self.point, self.loss, self.gradient = trial, loss, gradient
        self._age, self._fraction = self._age + 1, 1.0

    def _penalty(self, point: Vector) -> float:
        return float(self._lasso @ np.abs(point) + self._ridge @ point**2 / 2)

    def _lacks_a_column(self) -> bool:
        """Whether a column that violates the KKT conditions is missing from the Hessian."""
        if self.curvature is None:
            return True
        wanted = np.abs(self.gradient) > self._lasso + SLACK
        wanted[self.curvature.among] = False
        return bool(wanted.any())

    def _recompute_hessian(self) -> None:
        """Over the active columns, and as many again of those closest to entering."""
        is_free = (self.point != 0) | (self._lasso == 0)
        among = np.arange(len(is_free))
        if len(among) > _FEW_COLUMNS:
            scores = np.abs(self.gradient) / np.where(is_free, 1, self._lasso)
            count = max(_FEW_COLUMNS // 2, 2 * int(is_free.sum()))
            among = np.sort(np.argsort(-np.where(is_free, np.inf, scores), kind="stable")[:count])
        hessian = self.surface.hessian(self.point, self.rows, among) / self.events
        self.curvature, self._age = Curvature(among, hessian), 0

    def _target(self) -> Vector:
        assert self.curvature is not None
        (among, hessian), target = self.curvature, self.point.copy()
        own = (x[among] for x in (self.gradient, self.point, self._lasso, self._ridge))
        target[among] = lasso_step(hessian, *own)
        return target

    def _bfgs_update(self, step: Vector, change: Vector) -> None:
        assert self.curvature is not None
        among, hessian = self.curvature
        step, change = step[among], change[among]
        expected = hessian @ step
        curvatures = np.array([step @ change, step @ expected])
        if curvatures.min() > 1e-10 * (step @ step):
            pair = np.stack([change, expected])
            self.curvature = Curvature(among, hessian + pair.T * ([1, -1] / curvatures) @ pair)


def begin(searches: Sequence[NetSearch], start: Vector, curvature: Curvature | None = None) -> None:
    losses, gradients = searches[0].surface.slopes(
        [start] * len(searches), [x.rows for x in searches]
    )
    for each, loss, gradient in zip(searches, losses, gradients, strict=True):
        each.point, each.curvature = start, curvature
        each.loss, each.gradient = loss / each.events, gradient / each.events


def minimise(searches: Sequence[NetSearch], strength: float, l1: float) -> None:
    """Take each from where it stands to its minimum. Its `converged` says whether it got there."""
    for each in searches:
        each.aim(strength, l1)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            trials = {x: trial for x in searches if (trial := x.propose()) is not None}
            if not (searches := list(trials)):
                return
            found = searches[0].surface.slopes(list(trials.values()), [x.rows for x in searches])
            for each, loss, gradient in zip(searches, *found, strict=True):
                each.consider(trials[each], loss, gradient)
