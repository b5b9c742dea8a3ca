"""The partial likelihood of a wide design, under several weights for the rows at once.

JAX differentiates it in each row's predictor, and NumPy applies the design. So one compiled program
serves any number of columns, and any subset of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcr.core.hazards.partial_likelihood import loglik, risk_sums
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.programs.shapes import aligned, cpu_batch, pad
from jaxcr.engine.types import Matrix, Vector
from jaxcr.models.hazards.likelihood import HazardData, PartialLikelihood

_MOST_AT_ONCE = 12  # ten folds and the whole data fit in one call
_ROUNDING = 1e-12  # of a column's mean square: with less variance it is constant


class DataVersion(NamedTuple):
    """One version of the data, such as a replicate or the rows outside a fold."""

    weight: Float[np.ndarray, "rows"]
    repeats: Float[np.ndarray, "rows"]


class Surface:
    """`shares` says how much of its subject each row is, which is 1 unless follow-up is split."""

    def __init__(
        self, likelihood: PartialLikelihood, data: HazardData, size: int, shares: Vector
    ) -> None:
        self._likelihood, self._shares, self.size = likelihood, shares, size
        self.columns = np.ascontiguousarray(np.asarray(data.design)[:, :size].T)
        self._offset, self._is_event = data.offset, np.asarray(data.sets.event) == 1
        rows = HazardData(design=np.zeros(0), sets=data.sets)
        self._data = Resident(rows)
        self._batch = min(cpu_batch(len(shares)), _MOST_AT_ONCE)

    def events(self, rows: DataVersion) -> float:
        return float(rows.weight @ self._is_event)

    def spread(self, rows: DataVersion) -> tuple[float, Vector]:
        """The subjects' total weight, and each column's deviation. A constant one gets 1."""
        weight = rows.weight * self._shares
        total = float(weight.sum())
        squares = np.einsum("ji,ji,i->j", self.columns, self.columns, weight) / total
        variance = squares - (self.columns @ weight / total) ** 2
        return total, np.sqrt(np.where(variance > _ROUNDING * squares, variance, 1))

    def losses(self, points: Sequence[Vector], rows: Sequence[DataVersion]) -> Vector:
        """Minus the log-likelihood at each point, under its own weights."""
        return self._by_row(points, rows)[0]

    def slopes(
        self, points: Sequence[Vector], rows: Sequence[DataVersion]
    ) -> tuple[Vector, Float[np.ndarray, "points size"]]:
        """The losses, and their gradients."""
        losses, residuals = self._by_row(points, rows)
        return losses, residuals @ self.columns.T

    def hessian(self, point: Vector, rows: DataVersion, among: Int[np.ndarray, "some"]) -> Matrix:
        (predictor,), columns = self._predictors([point]), self.columns[among]
        times = partial(evaluate, _HessianProducts(self._likelihood), self._data, predictor, *rows)
        products = np.empty_like(columns)
        for first in range(0, len(among), self._batch):
            some = columns[first : first + self._batch]
            products[first : first + self._batch] = times(pad(some, self._batch))[: len(some)]
        hessian = products @ columns.T
        return (hessian + hessian.T) / 2

    def _predictors(self, points: Sequence[Vector]) -> Float[np.ndarray, "points rows"]:
        stacked = np.stack(points)
        used = np.flatnonzero(stacked.any(0))
        if 3 * len(used) < self.size:
            predictors = stacked[:, used] @ self.columns[used]
        else:
            predictors = stacked @ self.columns
        return predictors if self._offset is None else predictors + self._offset

    def _by_row(
        self, points: Sequence[Vector], rows: Sequence[DataVersion]
    ) -> tuple[Vector, Float[np.ndarray, "points rows"]]:
        predictors, parts = self._predictors(points), []
        for first in range(0, len(points), self._batch):
            inputs = aligned((3, self._batch, predictors.shape[1]))
            for place in range(self._batch):
                k = min(first + place, len(points) - 1)
                inputs[0, place], (inputs[1, place], inputs[2, place]) = predictors[k], rows[k]
            parts.append(evaluate(_LossAndResiduals(self._likelihood), self._data, *inputs))
        losses, residuals = (np.concatenate(x)[: len(points)] for x in zip(*parts, strict=True))
        return losses, residuals


def _loss(
    likelihood: PartialLikelihood, data: HazardData, predictor: Array, weight: Array, repeats: Array
) -> Float[Array, ""]:
    tally = likelihood.tally(data, weight, repeats)
    return -loglik(risk_sums(predictor, data.sets, tally), tally)


@dataclass(frozen=True)
class _LossAndResiduals:
    likelihood: PartialLikelihood

    def __call__(
        self, data: HazardData, *inputs: Float[Array, "batch rows"]
    ) -> tuple[Float[Array, "batch"], Float[Array, "batch rows"]]:
        return jax.vmap(jax.value_and_grad(partial(_loss, self.likelihood, data)))(*inputs)


@dataclass(frozen=True)
class _HessianProducts:
    """The Hessian in the predictor, times some columns."""

    likelihood: PartialLikelihood

    def __call__(
        self,
        data: HazardData,
        predictor: Float[Array, "rows"],
        weight: Float[Array, "rows"],
        repeats: Float[Array, "rows"],
        columns: Float[Array, "batch rows"],
    ) -> Float[Array, "batch rows"]:
        slope = jax.grad(lambda x: _loss(self.likelihood, data, x, weight, repeats))
        return jax.vmap(jax.linearize(slope, predictor)[1])(columns)
