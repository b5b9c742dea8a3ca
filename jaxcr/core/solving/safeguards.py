"""Step limits, line search and convergence tests for Newton and quasi-Newton methods.

Each function takes JAX or NumPy arrays, so the compiled optimizers and the engine's Newton method
on the host follow one set of rules.
"""

import enum
from typing import TypeVar

import jax
import numpy as np

Values = TypeVar("Values", jax.Array, np.ndarray)

# A step may grow the parameters this many times over, so that it cannot leap onto a plateau.
_MAX_GROWTH = 4.0


class Status(enum.IntEnum):
    """How a solver ended.

    Attributes:
        CONVERGED: At a minimum.
        MAX_STEPS: It ran out of steps.
        NOT_FINITE: The loss or its gradient was NaN or infinite.
        FLAT: The loss no longer falls but the parameters still move, as under separation.
        STALLED: No step lowers the loss.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NOT_FINITE = 2
    FLAT = 3
    STALLED = 4


def newton_step(gradient: Values, hessian: Values) -> Values:
    """The Newton step, with the Hessian's eigenvalues made positive so that it always descends."""
    xp, epsilon = gradient.__array_namespace__(), _epsilon(gradient)
    diagonal = xp.abs(xp.diagonal(hessian))
    scale = xp.where(diagonal > epsilon**4 * xp.abs(hessian).max(), diagonal, 1) ** -0.5
    values, vectors = xp.linalg.eigh(hessian * xp.outer(scale, scale))
    values = xp.maximum(xp.abs(values), epsilon**0.85)
    return -scale * (vectors @ ((scale * gradient) @ vectors / values))


def shortened(step: Values, point: Values) -> Values:
    xp = point.__array_namespace__()
    return step * xp.minimum(1, _MAX_GROWTH * (1 + xp.abs(point).max()) / xp.abs(step).max())


def status_at(
    point: Values, value: Values, gradient: Values, step: Values, tolerance: float | None
) -> Values:
    """The convergence test. MAX_STEPS means that the search should go on."""
    xp, epsilon = point.__array_namespace__(), _epsilon(point)
    tolerance = epsilon**0.4 if tolerance is None else tolerance
    length = (xp.abs(step) / (1 + xp.abs(point))).max()
    gain = xp.abs((gradient * step).sum()) / (1 + xp.abs(value))
    is_flat = (gain < epsilon**0.85) & (length > epsilon**0.2)
    # Also test the predicted gain, since a parameter's natural scale may be far below 1.
    has_converged = (length <= tolerance) & (gain <= 100 * tolerance**2)
    status = xp.where(is_flat, Status.FLAT.value, Status.MAX_STEPS.value)
    status = xp.where(has_converged, Status.CONVERGED.value, status)
    return xp.where(xp.isfinite(gain + value), status, Status.NOT_FINITE.value).astype(xp.int32)


def has_fallen(before: Values, after: Values, slope: Values) -> Values:
    """Armijo's condition on the loss, where `slope` is its derivative along the step."""
    return after <= before + 1e-4 * slope + 256 * _epsilon(slope) * (1 + abs(before))


def backtracked(point: Values, step: Values, rise: Values, slope: Values) -> tuple[Values, Values]:
    """A shorter step, to the minimum of the parabola with that rise and slope; and the status."""
    xp = point.__array_namespace__()
    fraction = -slope / (2 * (rise - slope))
    step = xp.where(fraction > 0.1, xp.minimum(fraction, 0.5), 0.1) * step
    is_stalled = (xp.abs(step) <= _epsilon(point) * (1 + xp.abs(point))).all()
    return step, xp.where(is_stalled, Status.STALLED.value, Status.MAX_STEPS.value).astype(xp.int32)


def _epsilon(values: Values) -> float:
    return float(jax.numpy.finfo(values.dtype).eps)
