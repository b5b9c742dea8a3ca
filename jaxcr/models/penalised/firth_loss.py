"""Firth's (1993) penalised likelihood, which adds half the log determinant of the information."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcr.core.numerics import AnyArray, Tree, only
from jaxcr.core.solving.optimizers import second_order
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.solving.bfgs import Loss, Objective
from jaxcr.engine.solving.newton import is_finite
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.types import Matrix, Vector
from jaxcr.models.hazards.likelihood import HazardData

_DIFFERENCE, _BEND = 1e-5, 1e-3  # steps for a first and a second difference of the gradient
_LARGEST_INVERSE = 2e4  # past this trace of I⁻¹, their rounding could move a replicate by 1e-6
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


def _padding(data: HazardData) -> Float[AnyArray, "size size"]:
    """A diagonal matrix with 1 for each unused parameter."""
    acts_through = data.design if data.varying is None else data.varying.transform
    return acts_through.__array_namespace__().diag((acts_through == 0).all(0).astype(float))


def _penalised(
    plain: Loss, data: HazardData, params: Float[Array, "size"], weight: Array, repeats: Array
) -> tuple[Float[Array, ""], Float[Array, "size size"]]:
    """The penalised loss, and the information per event."""
    events = only((data.sets.event == 1) & (weight > 0), repeats).sum()
    loss, _, information = second_order(plain, params)
    pivots = jnp.diag(jnp.linalg.cholesky(information + _padding(data)))
    # Multiply, so that the gradient is NaN too.
    known = jnp.where((pivots**2 > _SINGULAR * jnp.diag(information).max()).all(), 1.0, jnp.nan)
    return known * (loss - jnp.log(pivots).sum() / events), information


@dataclass(frozen=True)
class FirthScore:
    """A surrogate loss with `FirthLoss`'s gradient, which is all that convex BFGS reads.

    The penalty's slope is half the trace of I⁻¹·∂I. Write I⁻¹ as Σ c·uuᵀ: since third derivatives
    are symmetric, that trace is Σ c times the plain gradient's second derivative along u.
    Differences of that gradient give both, four times quicker than automatic differentiation. Where
    the information is too small for them the result is NaN, and the host solves the replicate.
    """

    likelihood: Objective
    convex = True

    def __call__(
        self, data: tuple[Tree, Bool[Array, "rows"], Array], weight: Array, repeats: Array
    ) -> Loss:
        own, is_event, padding = data
        events = only(is_event & (weight > 0), repeats).sum()
        gradient = jax.grad(self.likelihood(own, weight, repeats))

        def gradients(params: Array, steps: Array) -> Float[Array, "steps size"]:
            return jax.lax.map(gradient, params[None] + steps)

        def penalised(params: Array) -> Array:
            size, axes = len(params), _DIFFERENCE * jnp.eye(len(params))
            found = gradients(params, jnp.vstack([axes, -axes, jnp.zeros((1, size))]))
            up, down, here = jnp.split(found, [size, 2 * size])
            units, sizes = _inverse_in_parts((up - down) / (2 * _DIFFERENCE) + padding)
            up, down = jnp.split(gradients(params, _BEND * jnp.vstack([units, -units])), 2)
            slope = sizes @ (up + down - 2 * here) / (2 * _BEND**2)
            is_informed = (sizes > 0).all() & (sizes.sum() < _LARGEST_INVERSE)
            return jnp.where(is_informed, here[0] - slope / events, jnp.nan)

        return lambda params: params @ penalised(jax.lax.stop_gradient(params))


def for_replicates(plain: Problem) -> tuple[Objective, Resident]:
    """`FirthScore` of the objective that a plain fit's replicates take, and its data."""
    objective, own = plain.for_replicates
    data: HazardData = plain.data.host
    return FirthScore(objective), Resident((own, data.sets.event == 1, _padding(data)))


def _inverse_in_parts(
    matrix: Float[Array, "size size"],
) -> tuple[Float[Array, "size size"], Float[Array, "size"]]:
    """Unit rows u and factors c such that Σ c·uuᵀ inverts a symmetric matrix.

    It is Gaussian elimination, since LAPACK's batches can hang a CPU that runs several at once.
    """
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        factors = jnp.where(jnp.arange(size) > k, both[:, k] / both[k, k], 0)
        return both - jnp.outer(factors, both[k])

    both = jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))
    squares = (both[:, size:] ** 2).sum(1)
    return both[:, size:] / jnp.sqrt(squares)[:, None], squares / jnp.diag(both)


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
    ) -> FirthDerivatives:
        def penalised(params: Array, weight: Array) -> tuple[Array, Array]:
            return _penalised(self.likelihood(data, weight, repeats), data, params, weight, repeats)

        slopes = jax.value_and_grad(penalised, (0, 1), has_aux=True)
        (loss, information), (gradient, by_weight) = slopes(params, weight)
        return FirthDerivatives(loss, gradient, information, by_weight)


def by_information(likelihood: Objective, data: Resident, *inputs: Vector) -> FirthDerivatives:
    """Derivatives at (parameters, weights, repeats), with the information as the Hessian.

    `by_weight` is the derivative of the loss, not of the gradient. Where the information is
    singular the loss is `WORST_LOSS`, so that the line search backtracks.
    """
    found = evaluate(_LossAndDerivatives(likelihood), data, *inputs)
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
