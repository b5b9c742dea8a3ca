"""Newton's method on the host, which decides whether a fit converged. It compiles nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxcr.core.solving.safeguards import (
    Status,
    backtracked,
    has_fallen,
    newton_step,
    shortened,
    status_at,
)
from jaxcr.engine.types import Matrix, Vector

Padding: TypeAlias = int | Bool[np.ndarray, "size"]
"""Unused parameters, added so that models share programs: a count of the last, or a mask."""


class Derivatives(Protocol):
    """Newton's method reads a loss and these derivatives at each point."""

    @property
    def loss(self) -> float: ...

    @property
    def gradient(self) -> Vector: ...

    @property
    def hessian(self) -> Matrix: ...


class Precision(NamedTuple):
    """A precision says what counts as 0, which depends on how exact the derivatives are."""

    step: float  # a shorter Newton step means convergence
    curvature: float  # a smaller relative eigenvalue of the Hessian counts as 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Ending:
    """An ending says where Newton's method stopped, and whether that is a minimum."""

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
        """Return the direction of least curvature."""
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
    """Take Newton steps from `start`, backtracking where the loss rises, for at most `steps`."""
    inert = np.diag(padding_mask(padding, len(start)))
    point, step, status = start, np.zeros_like(start), Status.MAX_STEPS
    best: Derivatives | None = None
    with np.errstate(all="ignore"):
        for _ in range(steps):
            trial = derivatives_at(point + step)
            if best is None or _is_better(trial, best, step):
                best, point = trial, point + step
                step, status = _next_step(point, trial, trial.hessian + inert, precision.step)
            else:
                rise, slope = np.asarray(trial.loss - best.loss), best.gradient @ step
                step, code = backtracked(point, step, rise, slope)
                status = Status(int(code))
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


def _is_better(trial: Derivatives, best: Derivatives, step: Vector) -> bool:
    before, after = np.asarray(best.loss), np.asarray(trial.loss)
    return is_finite(trial) and bool(has_fallen(before, after, best.gradient @ step))


def _next_step(
    point: Vector, here: Derivatives, hessian: Matrix, tolerance: float
) -> tuple[Vector, Status]:
    if not is_finite(here):
        return np.full_like(point, np.inf), Status.NOT_FINITE
    step = newton_step(here.gradient, hessian)
    status = Status(int(status_at(point, np.asarray(here.loss), here.gradient, step, tolerance)))
    return step if status == Status.CONVERGED else shortened(step, point), status
