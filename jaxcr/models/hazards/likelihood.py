"""The partial likelihood of one cause, as the objective of a fit."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcr.core import partial, varying
from jaxcr.core.sets import RiskSets, blank_empty_strata
from jaxcr.core.sorted_score import SortedRows, score_function, sort_rows
from jaxcr.engine.kernels import Resident
from jaxcr.engine.problem import Problem
from jaxcr.engine.stages import Stage
from jaxcr.models.hazards.closed_form import FineGrayDerivatives


class Varying(NamedTuple):
    """From parameters to each column's coefficient in each period, or at each slot."""

    transform: Array  # (effects, effects) parameters to coefficients
    multipliers: Array  # (periods or slots, effects)
    loadings: Array  # (effects, columns of the design)
    period: Array | None  # (slots,)


class HazardData(NamedTuple):
    design: Array
    sets: RiskSets  # the cause is event 1, and every other cause is event 2
    varying: Varying | None


@dataclass(frozen=True)
class PartialLikelihood:
    method: str  # "efron", "breslow" or "fine_gray"
    convex = True

    def __call__(self, data: HazardData, weight: Array, repeats: Array) -> Callable[[Array], Array]:
        """Minus the log-likelihood for each event."""
        tally = self.tally(data, weight, repeats)
        events = jax.lax.stop_gradient(tally.events.sum())
        return lambda params: -partial.loglik(risk_sums(data, params, tally), tally) / events

    def tally(self, data: HazardData, weight: Array, repeats: Array) -> partial.Tally:
        if self.method == "fine_gray":
            return partial.fine_gray_tally(data.sets, 1, weight, crr_derivative=True)
        return partial.cox_tally(data.sets, 1, weight, repeats if self.method == "efron" else None)


@dataclass(frozen=True)
class _SortedScore:
    """Only its gradient is the likelihood's, which is all that BFGS reads of a convex loss."""

    efron: bool
    convex = True

    def __call__(self, rows: SortedRows, weight: Array, repeats: Array) -> Callable[[Array], Array]:
        score = score_function(rows, weight, repeats if self.efron else None)
        return lambda params: -(params * score(jax.lax.stop_gradient(params))).sum()


def problem_for(
    method: str, data: Resident, weight: Stage, repeats: Stage, rank: np.ndarray
) -> Problem:
    """A plain model also gets its hand-derived routes. Rows are sorted on first use."""
    design, sets, plan = data.host
    groups = None if sets.censoring is None else sets.censoring.group
    shortcut, closed_form = None, None
    if all(x is None for x in (plan, sets.strata, sets.first, groups)):
        shortcut = functools.partial(_sorted, method, data.host, rank)
        if method == "fine_gray":
            closed_form = functools.partial(FineGrayDerivatives, design, sets)
    objective = PartialLikelihood(method)
    return Problem(objective, data, weight, repeats, shortcut=shortcut, closed_form=closed_form)


def _sorted(method: str, data: HazardData, rank: np.ndarray) -> tuple[_SortedScore, Resident]:
    return _SortedScore(method == "efron"), Resident(
        sort_rows(np.asarray(data.design), data.sets, rank)
    )


@dataclass(frozen=True)
class AtOptimum:
    """`function(data, params, tally, *more)` as a function of the fit's stages."""

    likelihood: PartialLikelihood
    function: Callable[..., Array]

    def __call__(self, data: tuple, params: Array, weight: Array, repeats: Array) -> Array:
        hazard_data, *more = data
        return self.function(
            hazard_data, params, self.likelihood.tally(hazard_data, weight, repeats), *more
        )


def risk_sums(data: HazardData, params: Array, tally: partial.Tally) -> partial.RiskSums:
    design, sets, plan = data
    if plan is None:
        return partial.risk_sums(design @ params, sets, tally)
    coefficients = (plan.multipliers * (plan.transform @ params)[None]) @ plan.loadings
    if plan.period is None:
        return varying.smooth_sums(design, coefficients, sets, tally)
    return varying.piecewise_sums(design, coefficients, plan.period, sets, tally)


def hazard_increments(data: HazardData, params: Array, tally: partial.Tally) -> Array:
    sums = risk_sums(data, params, tally)
    increments = partial.hazard_increments(sums, tally) * jax.numpy.exp(-sums.shift)
    return blank_empty_strata(increments, tally.weight, data.sets)
