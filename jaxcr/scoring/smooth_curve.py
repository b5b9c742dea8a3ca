"""The smooth calibration curve: observed risk as a spline in z = log(−log(1 − predicted risk))."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcr.core.numerics import AnyArray, only, running_sum
from jaxcr.data.conditioning import whiten
from jaxcr.data.formulas.splines import ns
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Computed, Constant, Linear, Stage
from jaxcr.models.direct import cloglog
from jaxcr.models.direct.regression import Deviance
from jaxcr.models.hazards.model import fit_hazards
from jaxcr.models.hazards.tie_bias import shortfall
from jaxcr.scoring.measures import Horizon

_COARSE = 0.01  # the share of the hazard that ties may cost Fine–Gray's curve
_CENTILES = (0.5, 0.9)


class Curve(NamedTuple):
    knots: np.ndarray  # with the two on the boundary; one alone if z is constant
    coefficients: Stage  # of `design`, on the complementary log-log scale

    def design(self, z: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(z)), _basis(z, self.knots)])

    def distances(self, risk: np.ndarray, weight: Stage, repeats: Stage) -> list[Stage]:
        """The ICI; then E50, E90 and Emax."""
        rows = Resident(_CurveRows(design=self.design(cloglog.link(risk)), risk=risk))
        return [
            Computed(_mean_distance, rows, self.coefficients, weight),
            Computed(_ranked_distances, rows, self.coefficients, weight, repeats),
        ]


class _CurveRows(NamedTuple):
    design: AnyArray
    risk: AnyArray


def unfit_for_fine_gray(horizon: Horizon) -> str | None:
    """Why Fine–Gray's curve would be biased, if it would."""
    if horizon.inverse is not horizon.marginal:
        return "censoring depends on covariates"
    if shortfall(horizon.study, horizon.is_case, "fine_gray") > _COARSE:
        return "times are heavily tied"
    return None


def place_knots(z: np.ndarray, copies: np.ndarray, df: int) -> np.ndarray:
    """Those of `ns(z, df)`. Where ties would merge them, at quantiles of the distinct values."""
    values, which = np.unique(z, return_inverse=True)
    totals = np.bincount(which, copies)
    ends = np.cumsum(totals)
    positions = np.column_stack([ends - totals, ends - 1]).ravel()
    shares = np.linspace(0, 1, min(df, len(values) - 1) + 1)
    knots = np.interp(shares * (ends[-1] - 1), positions, np.repeat(values, 2))
    are_apart = (np.diff(np.searchsorted(values, knots, "right")) > 0).all()
    return knots if are_apart else np.quantile(values, shares)


def fit_curve(horizon: Horizon, z: np.ndarray, knots: np.ndarray, weight: Stage) -> Curve | None:
    """From the padded rows' z. It is None if the spline has no finite estimate."""
    basis = _basis(z[horizon.study.places], knots)
    is_direct = basis.empty or unfit_for_fine_gray(horizon)
    try:
        coefficients = (_direct if is_direct else _fine_gray)(horizon, basis, weight)
    except ValueError:  # the basis is collinear, at least among the rows at risk
        return None
    return None if coefficients is None else Curve(knots, coefficients)


def _basis(z: np.ndarray, knots: np.ndarray) -> pd.DataFrame:
    if len(knots) == 1:
        return pd.DataFrame(np.zeros((len(z), 0)))
    return ns(z, _state={"knots": knots}).add_prefix("basis")


def _fine_gray(horizon: Horizon, basis: pd.DataFrame, weight: Stage) -> Stage | None:
    """Later events are ignored, so hazards need be proportional only up to the horizon."""
    study = horizon.study
    study = replace(study, rows=replace(study.rows, table=basis), histories=None)
    events = np.where(horizon.is_case, 1, 2 * ((study.event > 0) & ~horizon.has_cause))
    right = " + ".join(basis.columns)
    (fit,) = fit_hazards(study, right, events, {1: "scored"}, weight, "fine_gray").causes
    if not fit.optimum.converged:
        return None
    assert isinstance(fit.optimum, Optimum)
    optimum = _named(fit.optimum)
    is_used = np.zeros((1, fit.grid.size))
    is_used[0, fit.grid.used] = 1
    parts = (Linear(is_used, fit.increments), Linear(fit.transform, optimum))
    return Computed(_with_baseline, fit.centre[0], *parts)


def _direct(horizon: Horizon, basis: pd.DataFrame, weight: Stage) -> Stage | None:
    """The same model at the horizon alone: a regression of Y, with censoring weights."""
    design, coordinates = whiten(basis.to_numpy(), list(basis.columns), step=4, intercept=True)
    size = len(horizon.is_case)
    data = Resident((horizon.study.pad(design, 0), np.zeros(size), horizon.is_case.astype(float)))
    known = Computed(_product, (), weight, horizon.inverse)
    problem = Problem(
        Deviance("cloglog"), data, known, Constant(np.ones(size)), padding=coordinates.padding
    )
    optimum = _named(Optimum(problem, problem.minimise(np.zeros(design.shape[1]))))
    return Linear(coordinates.with_intercept, optimum) if optimum.converged else None


def _named(optimum: Optimum) -> Optimum:
    """With the words for a replicate that fails."""
    text, remedy = "the calibration curve did not converge.", 'Lower df, or pass scheme="bayesian".'
    optimum.findings = tuple(x._replace(text=text, remedy=remedy) for x in optimum.findings)
    return optimum


def _product(_: tuple[()], first: Array, second: Array) -> Array:
    return first * second


def _with_baseline(centre: Array, hazard: Array, slopes: Array) -> Array:
    return jnp.concatenate([jnp.log(hazard) - centre @ slopes, slopes])


def _distance(rows: _CurveRows, coefficients: Array) -> Array:
    return jnp.abs(cloglog.risk(jnp.dot(rows.design, coefficients)) - rows.risk)


def _mean_distance(rows: _CurveRows, coefficients: Array, weight: Array) -> Array:
    return (weight @ _distance(rows, coefficients) / weight.sum())[None]


def _ranked_distances(
    rows: _CurveRows, coefficients: Array, weight: Array, repeats: Array
) -> Array:
    """With weights scaled to sum to n, a centile is the mean over a window of weight 1.

    For equal weights that is the usual interpolation, R's type 7.
    """
    distance, size = _distance(rows, coefficients), only(weight > 0, repeats).sum()
    ordered, own = jax.lax.sort((distance, weight * size / weight.sum()), num_keys=1)
    ends, starts = running_sum(own), (size - 1) * jnp.array(_CENTILES)[:, None]
    inside = jnp.diff(jnp.clip(ends[None] - starts, 0, 1), prepend=0.0)
    return jax.lax.stop_gradient(jnp.append(inside @ ordered, only(weight > 0, distance).max()))
