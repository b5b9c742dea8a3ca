"""Newton's method on the host, which judges every fit. It compiles nothing itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxcr.core.optimizers import MAX_GROWTH, Status
from jaxcr.engine.types import Matrix, Vector

_EPSILON = float(np.finfo(float).eps)

Padding: TypeAlias = int | Bool[np.ndarray, "size"]
"""The parameters that act on nothing, so that models share programs: the last few, or a mask."""


class Derivatives(Protocol):
    """A loss and its derivatives at one point."""

    @property
    def loss(self) -> float: ...

    @property
    def gradient(self) -> Vector: ...

    @property
    def hessian(self) -> Matrix: ...


class Precision(NamedTuple):
    step: float  # a shorter one has converged
    curvature: float  # less cannot be told from none


@dataclass(frozen=True, eq=False, kw_only=True)
class Ending:
    """Where Newton's method stopped."""

    params: Vector
    status: Status
    step: Vector  # the one that it would take next
    hessian: Matrix
    derivatives: Derivatives
    precision: Precision

    @property
    def loss(self) -> float:
        return float(self.derivatives.loss)

    @property
    def converged(self) -> bool:
        is_minimum = self._spectrum[0].min() > self.precision.curvature
        return self.status == Status.CONVERGED and bool(is_minimum)

    @property
    def is_singular(self) -> bool:
        return self.flat_directions.shape[1] > 0

    @property
    def flat_directions(self) -> Float[np.ndarray, "size flat"]:
        values, vectors = self._spectrum
        return vectors[:, ~(np.abs(values) > self.precision.curvature)]

    @property
    def flattest(self) -> Vector:
        """The direction of least curvature."""
        values, vectors = self._spectrum
        return vectors[:, np.abs(values).argmin()]

    @cached_property
    def _spectrum(self) -> tuple[Vector, Matrix]:
        if not np.isfinite(self.hessian).all():
            return np.full(len(self.params), np.nan), np.eye(len(self.params))
        values, vectors = np.linalg.eigh(self.hessian)
        return values / max(1, values.max()), vectors


def newton(
    derivatives_at: Callable[[Vector], Derivatives],
    start: Vector,
    *,
    steps: int,
    precision: Precision,
    padding: Padding = 0,
) -> Ending:
    """The safeguards are those of `core.newton`."""
    inert = np.diag(padding_mask(padding, len(start)))
    point, step, status = start, np.zeros_like(start), Status.MAX_STEPS
    best: Derivatives | None = None
    with np.errstate(all="ignore"):
        for _ in range(steps):
            trial = derivatives_at(point + step)
            if best is None or _has_fallen(best, trial, step):
                best, point = trial, point + step
                step, status = _next_step(point, trial, trial.hessian + inert, precision.step)
            else:
                step, status = _retreat(point, best, trial, step)
            if status != Status.MAX_STEPS:
                break
    assert best is not None
    return Ending(
        params=point + step if status == Status.CONVERGED else point,
        status=status,
        step=step,
        hessian=best.hessian + inert,
        derivatives=best,
        precision=precision,
    )


def padding_mask(padding: Padding, size: int) -> Bool[np.ndarray, "size"]:
    return padding if isinstance(padding, np.ndarray) else np.arange(size) >= size - padding


def is_finite(found: Derivatives) -> bool:
    return bool(np.isfinite(found.loss + found.gradient.sum() + found.hessian.sum()))


def _has_fallen(best: Derivatives, trial: Derivatives, step: Vector) -> bool:
    rounding = 256 * _EPSILON * (1 + abs(best.loss))
    return is_finite(trial) and trial.loss <= best.loss + 1e-4 * best.gradient @ step + rounding


def _next_step(
    point: Vector, here: Derivatives, hessian: Matrix, tolerance: float
) -> tuple[Vector, Status]:
    if not is_finite(here):
        return np.full_like(point, np.inf), Status.NOT_FINITE
    diagonal = np.abs(np.diag(hessian))
    scale = np.where(diagonal > _EPSILON**4 * np.abs(hessian).max(), diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    values = np.maximum(np.abs(values), _EPSILON**0.85)
    step = -scale * (vectors @ ((scale * here.gradient) @ vectors / values))
    length = (np.abs(step) / (1 + np.abs(point))).max()
    gain = abs(here.gradient @ step) / (1 + abs(here.loss))
    if length <= tolerance and gain <= 100 * tolerance**2:
        return step, Status.CONVERGED
    is_flat = gain < _EPSILON**0.85 and length > _EPSILON**0.2
    step *= min(1, MAX_GROWTH * (1 + np.abs(point).max()) / np.abs(step).max())
    return step, Status.FLAT if is_flat else Status.MAX_STEPS


def _retreat(
    point: Vector, best: Derivatives, trial: Derivatives, step: Vector
) -> tuple[Vector, Status]:
    """To the minimum of the parabola through both losses and the slope."""
    slope = best.gradient @ step
    fraction = -slope / (2 * (trial.loss - best.loss - slope))
    step = (min(fraction, 0.5) if fraction > 0.1 else 0.1) * step
    is_stalled = (np.abs(step) <= _EPSILON * (1 + np.abs(point))).all()
    return step, Status.STALLED if is_stalled else Status.MAX_STEPS
