"""The derivatives of `grouped_times` in NumPy, so that a fit compiles nothing.

They need data without delayed entry or strata. The baseline parameters θ = log α are profiled out,
one for each slot.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxcr.engine.stages import Computed
from jaxcr.engine.types import Cotangents
from jaxcr.models.censoring.grouped_times import HAZARDS, MOST_STEPS, Leaving

_TOLERANCE = 1e-13  # Newton's method stops at this relative step in α


class ProfileDerivatives:
    """The value, gradient and Hessian of `ProfileLoss`."""

    def __init__(
        self,
        data: Leaving,
        ridge: float,
        params: np.ndarray,
        weight: np.ndarray,
        repeats: np.ndarray,
    ) -> None:
        self._rows, self._slots = rows, slots = np.asarray(data.rows), np.asarray(data.slots)
        self._last, self._n_slots = np.asarray(data.stayers.last), len(data.stayers.times)
        self._design = design = np.asarray(data.design)
        self._relative = np.exp(np.where(weight > 0, design @ params, 0))
        staying = self._over_stayers(stayers := weight * self._relative)
        is_step = (self._over_leavers(weight[rows]) > 0) & (staying > 0)
        self._is_leaver = is_step[slots] & (weight[rows] > 0)
        leavers = weight[rows] * self._is_leaver
        has_ties = bool((self._over_leavers(repeats[rows] * self._is_leaver) > 1).any())
        curvature, loglik = self._solve(leavers, np.where(is_step, staying, 1), has_ties)

        own, expected = design[rows], stayers * np.cumsum(self.steps)[self._last]
        crossed = [
            self._over_leavers(curvature * x) + self.steps * self._over_stayers(stayers * y)
            for x, y in zip(own.T, design.T, strict=True)
        ]
        self._means = np.transpose(crossed) / self._information[:, None]
        score = (leavers * self._phi) @ own - expected @ design
        information = own.T * curvature @ own + design.T * expected @ design - crossed @ self._means
        self._total: float = leavers.sum() or 1.0
        ridge = ridge if leavers.any() else 1.0
        self.loss = ridge * params @ params / 2 - loglik / self._total
        self.gradient = ridge * params - score / self._total
        self.hessian = ridge * np.eye(len(params)) + information / self._total

    def _solve(
        self, leavers: np.ndarray, staying: np.ndarray, has_ties: bool
    ) -> tuple[np.ndarray, float]:
        """Solve for α. Return each leaver's information in θ, and the log-likelihood."""
        relative = self._relative[self._rows]
        leaving, risk = self._over_leavers(leavers), self._over_leavers(leavers * relative)
        steps = leaving / (risk + staying)
        if has_ties:
            steps = np.log1p(risk / staying) * leaving / np.where(risk > 0, risk, 1)
        for _ in range(MOST_STEPS):
            x = np.clip(steps[self._slots] * relative, *HAZARDS)
            phi = x / np.expm1(x) if has_ties else 1 - x
            curvature = leavers * (phi * (phi + x - 1) if has_ties else x)
            information = np.where(leaving > 0, self._over_leavers(curvature) + steps * staying, 1)
            change = (self._over_leavers(leavers * phi) - steps * staying) / information
            if not np.abs(change).max() > _TOLERANCE:
                break
            steps = steps * (1 + change)
        self.steps, self._phi, self._information = steps, phi * self._is_leaver, information
        own = np.log(-np.expm1(-x)) if has_ties else np.log(x) - x
        return curvature, leavers @ own - steps @ staying

    @cached_property
    def by_weight(self) -> np.ndarray:
        """The gradient's derivative in each row's weight."""
        residuals = self._residuals(np.ones((self._n_slots, 1)))
        return (self._residuals(self._means) - residuals * self._design) / self._total

    def pull_steps(self, cotangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull cotangents of α back to the parameters and the weights."""
        by_log = cotangents * self.steps
        return -by_log @ self._means, self._residuals((by_log / self._information).T).T

    def _residuals(self, by_slot: np.ndarray) -> np.ndarray:
        """Each row's score residuals in θ, summed over the slots against these columns."""
        summed = np.cumsum(self.steps[:, None] * by_slot, 0)[self._last] * -self._relative[:, None]
        summed[self._rows] += self._phi[:, None] * by_slot[self._slots]
        return summed

    def _over_leavers(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._slots, values, self._n_slots)

    def _over_stayers(self, values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(self._last, values, self._n_slots)[::-1])[::-1]


class FittedByHand(Computed):
    """The stage of `fitted`, with a closed-form value and derivative. Only replicates compile."""

    def __init__(self, general: Computed, found: ProfileDerivatives) -> None:
        super().__init__(general.function, general.data, *general.parents)
        self.value, self._found = np.append(self.inputs[0], np.cumsum(found.steps)), found

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        direct, cumulative = np.split(cotangents, [len(self.inputs[0])], 1)
        by_params, by_weight = self._found.pull_steps(np.cumsum(cumulative[:, ::-1], 1)[:, ::-1])
        return direct + by_params, by_weight, None
