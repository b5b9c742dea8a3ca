"""Firth's (1993) penalised likelihood, which adds half the log determinant of the information."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcr.core.numerics import only
from jaxcr.core.solving.optimizers import second_order
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.solving.bfgs import Loss, Objective
from jaxcr.engine.solving.newton import is_finite
from jaxcr.engine.types import Matrix, Vector
from jaxcr.models.hazards.likelihood import HazardData

_DIFFERENCE = 1e-5
_SINGULAR = 1e-12  # a smaller squared Cholesky pivot, relative to the diagonal, means singular
WORST_LOSS = 1e100


@dataclass(frozen=True)
class FirthLoss:
    """Minus the penalised log-likelihood for each event.

    The events' weights count as 1 on average, or their unit would set the penalty's strength.
    """

    likelihood: Objective
    convex = True  # near its minimum, which is all that the engine relies on

    def __call__(self, data: HazardData, weight: Array, repeats: Array) -> Loss:
        plain = self.likelihood(data, weight, repeats)
        return lambda params: _penalised(plain, data, params, weight, repeats)[0]


def _penalised(
    plain: Loss, data: HazardData, params: Float[Array, "size"], weight: Array, repeats: Array
) -> tuple[Float[Array, ""], Float[Array, "size size"]]:
    """The penalised loss, and the information per event."""
    events = only((data.sets.event == 1) & (weight > 0), repeats).sum()
    acts_through = data.design if data.varying is None else data.varying.transform
    padding = jnp.diag(jnp.where((acts_through == 0).all(0), 1.0, 0.0))
    loss, _, information = second_order(plain, params)
    pivots = jnp.diag(jnp.linalg.cholesky(information + padding))
    # Multiply, so that the gradient is NaN too.
    known = jnp.where((pivots**2 > _SINGULAR * jnp.diag(information).max()).all(), 1.0, jnp.nan)
    return known * (loss - jnp.log(pivots).sum() / events), information


class FirthDerivatives(NamedTuple):
    loss: float
    gradient: Vector
    hessian: Matrix
    by_weight: np.ndarray


@dataclass(frozen=True)
class _LossAndDerivatives:
    likelihood: Objective

    def __call__(
        self, data: HazardData, params: Float[Array, "size"], weight: Array, repeats: Array
    ) -> tuple[Array, ...]:
        def penalised(params: Array, weight: Array) -> tuple[Array, Array]:
            return _penalised(self.likelihood(data, weight, repeats), data, params, weight, repeats)

        slopes = jax.value_and_grad(penalised, (0, 1), has_aux=True)
        (loss, information), (gradient, by_weight) = slopes(params, weight)
        return loss, gradient, information, by_weight


def by_information(likelihood: Objective, data: Resident, *inputs: Vector) -> FirthDerivatives:
    """Derivatives at (parameters, weights, repeats), with the information as the Hessian.

    `by_weight` is the derivative of the loss, not of the gradient. Where the information is
    singular the loss is `WORST_LOSS`, so that the line search backtracks.
    """
    found = FirthDerivatives(*evaluate(_LossAndDerivatives(likelihood), data, *inputs))
    return (
        found if is_finite(found) else FirthDerivatives(WORST_LOSS, *map(np.zeros_like, found[1:]))
    )


def by_differences(
    likelihood: Objective, data: Resident, size: int, params: Vector, *inputs: Vector
) -> FirthDerivatives:
    """The Hessian, and the gradient's derivative in the weights, by central differences.

    The exact gradient is a third derivative already, and a fourth would take far longer to compile.
    Only the first `size` parameters are moved.
    """
    here = by_information(likelihood, data, params, *inputs)
    hessian, by_weight = np.zeros_like(here.hessian), np.zeros((len(inputs[0]), len(params)))
    for k, step in enumerate(_DIFFERENCE * np.eye(size, len(params))):
        up, down = (by_information(likelihood, data, params + x, *inputs) for x in (step, -step))
        if WORST_LOSS in (here.loss, up.loss, down.loss):
            return FirthDerivatives(WORST_LOSS, 0 * here.gradient, 0 * hessian, by_weight)
        hessian[k] = (up.gradient - down.gradient) / (2 * _DIFFERENCE)
        by_weight[:, k] = (up.by_weight - down.by_weight) / (2 * _DIFFERENCE)
    return here._replace(hessian=(hessian + hessian.T) / 2, by_weight=by_weight)
