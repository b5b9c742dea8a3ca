"""The partial likelihood of one cause, as the objective of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcr.core.at_risk.risk_sets import RiskSets, blank_empty_strata
from jaxcr.core.hazards import partial_likelihood, time_varying
from jaxcr.core.hazards.time_interpolation import Skeleton
from jaxcr.core.numerics import AnyArray, Tree, only


class Varying(NamedTuple):
    """From parameters to each column's coefficient in each period, or at each slot."""

    transform: AnyArray  # (effects, parameters)
    multipliers: AnyArray  # (periods or slots, effects)
    loadings: AnyArray  # (effects, columns of the design)
    period: AnyArray | None = None  # (slots,) where there are only cut points
    functions: AnyArray | None = None  # (effects, functions of time) 1 where it has that one
    skeleton: Skeleton | None = None


class HazardData(NamedTuple):
    design: AnyArray  # it may end in columns of zeros, whose parameters can be left out
    sets: RiskSets  # the cause is event 1, and every other cause is event 2
    offset: AnyArray | None = None
    varying: Varying | None = None


@dataclass(frozen=True)
class PartialLikelihood:
    method: str  # "efron", "breslow" or "fine_gray"
    convex = True

    def __call__(self, data: HazardData, weight: Array, repeats: Array) -> Callable[[Array], Array]:
        """Minus the log-likelihood, divided by the events' total weight."""
        tally = self.tally(data, weight, repeats)
        events = jax.lax.stop_gradient(tally.events.sum())
        return lambda params: (
            -partial_likelihood.loglik(risk_sums(data, params, tally), tally) / events
        )

    def tally(self, data: HazardData, weight: Array, repeats: Array) -> partial_likelihood.Tally:
        if self.method == "fine_gray":
            return partial_likelihood.fine_gray_tally(data.sets, 1, weight, crr_derivative=True)
        return partial_likelihood.cox_tally(
            data.sets, 1, weight, repeats if self.method == "efron" else None
        )


@dataclass(frozen=True)
class AtOptimum:
    """`function(data, params, tally, *more)` as a function of the fit's stages."""

    likelihood: PartialLikelihood
    function: Callable[..., Array]

    def __call__(self, data: Tree, params: Array, weight: Array, repeats: Array) -> Array:
        hazard_data, *more = data
        return self.function(
            hazard_data, params, self.likelihood.tally(hazard_data, weight, repeats), *more
        )


def risk_sums(
    data: HazardData, params: Array, tally: partial_likelihood.Tally
) -> partial_likelihood.RiskSums:
    design, sets, plan = data.design, data.sets, data.varying
    offset = 0.0 if data.offset is None else jnp.asarray(data.offset)
    if plan is None:
        return partial_likelihood.risk_sums(
            jnp.dot(design[:, : len(params)], params) + offset, sets, tally
        )
    effects = jnp.dot(plan.transform, params)
    coefficients = (effects[None] * plan.multipliers) @ plan.loadings
    if plan.period is not None:
        return time_varying.piecewise_sums(design, offset, coefficients, plan.period, sets, tally)
    if plan.skeleton is None:
        return time_varying.smooth_sums(design, offset, coefficients, sets, tally)
    sums = time_varying.interpolated_sums(design, offset, coefficients, plan.skeleton, sets, tally)
    slopes = only(tally.weight[:, None] > 0, jnp.abs(slopes_in_time(data, effects)))
    holds = (slopes.max(0) <= plan.skeleton.limits).all()
    return sums._replace(total=sums.total * jnp.where(holds, 1.0, jnp.nan))


def slopes_in_time(data: HazardData, effects: AnyArray) -> AnyArray:
    """(rows, functions): what multiplies each function of time in each row's predictor."""
    assert data.varying is not None and data.varying.functions is not None
    return data.design @ (data.varying.loadings.T @ (effects[:, None] * data.varying.functions))


def hazard_increments(data: HazardData, params: Array, tally: partial_likelihood.Tally) -> Array:
    """The baseline hazard's steps at a predictor of 0, or infinities if interpolation fails."""
    sums = risk_sums(data, params, tally)
    increments = partial_likelihood.hazard_increments(sums, tally) * jnp.exp(-sums.shift)
    if data.varying is not None and data.varying.skeleton is not None:
        increments = jnp.where(jnp.isfinite(sums.total).all(), increments, jnp.inf)
    return blank_empty_strata(increments, tally.weight, data.sets)


class StepSlopes(NamedTuple):
    """The derivatives of the baseline's steps, where no effect varies in time.

    A slot's step depends on the rows through three sums: the risks of those at risk, and the
    risks and the weights of its events.
    """

    weight: AnyArray  # (rows,)
    risk: AnyArray  # (rows,) times the weight
    by_sums: AnyArray  # (3, slots) in that order
    by_params: AnyArray  # (slots, parameters)


def step_slopes(data: HazardData, params: Array, tally: partial_likelihood.Tally) -> StepSlopes:
    def summed(params: Array) -> tuple[Array, partial_likelihood.RiskSums]:
        sums = risk_sums(data, params, tally)
        return jnp.stack([sums.total, sums.tied, tally.events]), sums

    def steps(three: Array) -> Array:
        own = sums._replace(total=three[0], tied=three[1]), tally._replace(events=three[2])
        return (partial_likelihood.hazard_increments(*own) * jnp.exp(-sums.shift)).sum()

    moved, sums = jax.jacfwd(summed, has_aux=True)(params)
    by_sums = jax.grad(steps)(jnp.stack([sums.total, sums.tied, tally.events]))
    return StepSlopes(
        weight=tally.weight,
        risk=only(tally.weight > 0, tally.weight * jnp.exp(sums.predictor)),
        by_sums=by_sums,
        by_params=(by_sums[..., None] * moved).sum(0),
    )
