"""The calibration intercept and slope, by least squares of pseudo-values."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.numerics import Tree, only
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Computed, Linear, Stage
from jaxcr.engine.types import Function
from jaxcr.models.direct import cloglog
from jaxcr.scoring.measures import Horizon


def pseudo_values(horizon: Horizon) -> Stage:
    """The derivative of the number of cases, Σ w·Y/G, in each row's weight.

    Under Kaplan–Meier's G these are the infinitesimal jackknife's pseudo-values of the
    Aalen–Johansen estimate. A model of censoring is held fixed, which leaves Y/G.
    """
    inverse = horizon.inverse
    assert isinstance(inverse, Computed)
    return Computed(_Pseudo(inverse.function), (inverse.data, horizon.is_case), *inverse.parents)


def intercept(z: np.ndarray, weight: Stage, pseudo: Stage) -> Stage | None:
    """The a of risk = 1 − exp(−exp(a + z)), or None if it has no finite estimate."""
    start = _overall(weight, pseudo) - cloglog.link(
        np.average(-np.expm1(-np.exp(z)), weights=weight.value)
    )
    optimum = _least_squares(np.zeros_like(z), z, start, weight, pseudo)
    return Linear(np.array([[1.0, 0.0]]), optimum) if optimum.converged else None


def slope(z: np.ndarray, weight: Stage, pseudo: Stage) -> Stage | None:
    """The b of risk = 1 − exp(−exp(a + b·z)), or None if it has no finite estimate."""
    centred = z - np.average(z, weights=weight.value)
    spread = np.sqrt(np.average(centred**2, weights=weight.value))
    if not np.ptp(z):
        return None
    start = _overall(weight, pseudo)
    optimum = _least_squares(centred / spread, np.zeros_like(z), start, weight, pseudo)
    return Linear(np.array([[0.0, 1 / spread]]), optimum) if optimum.converged else None


def _overall(weight: Stage, pseudo: Stage) -> np.ndarray:
    return cloglog.link(np.clip(np.average(pseudo.value, weights=weight.value), 1e-9, 1 - 1e-9))


def _least_squares(
    column: np.ndarray, offset: np.ndarray, start: np.ndarray, weight: Stage, pseudo: Stage
) -> Optimum:
    """A column of zeros is padding, so that both fits share their programs."""
    data = Resident((column, offset))
    problem = Problem(_SquaredError(), data, weight, pseudo, padding=int(not column.any()))
    return Optimum(
        problem,
        problem.minimise(np.array([start, 0.0])),
        name="the calibration intercept or slope",
        remedy='Score a time with more cases, or pass scheme="bayesian", which leaves out no row.',
    )


@dataclass(frozen=True)
class _Pseudo:
    inverse: Function

    def __call__(self, data: tuple[Tree, Array], weight: Array, *models: Array) -> Array:
        censoring, is_case = data
        return jax.grad(lambda w: w @ only(is_case, self.inverse(censoring, w, *models)))(weight)


@dataclass(frozen=True)
class _SquaredError:
    convex = True  # only near its minimum, but Newton's method descends anyway and checks its end

    def __call__(
        self, data: tuple[Array, Array], weight: Array, pseudo: Array
    ) -> Callable[[Array], Array]:
        column, offset = data
        share = weight / jax.lax.stop_gradient(weight.sum())
        return lambda x: share @ jnp.square(pseudo - cloglog.risk(x[0] + x[1] * column + offset))
