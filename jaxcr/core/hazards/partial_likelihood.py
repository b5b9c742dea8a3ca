"""Partial likelihoods of the cause-specific Cox and Fine–Gray models."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcr.core.at_risk.fine_gray_weights import observation_weights
from jaxcr.core.at_risk.risk_sets import (
    ByRow,
    BySlot,
    RiskSets,
    at_exit,
    at_risk,
    has_cause,
    one_per_row,
    row_weights,
    spoil_unless_cause,
)
from jaxcr.core.hazards.efron import efron_sum
from jaxcr.core.numerics import as_floats, bin_sum, running_sum, take, unfused


class Tally(NamedTuple):
    """The part of a partial likelihood that depends on the weights alone."""

    weight: ByRow
    event_weight: ByRow  # 0 but for events of the cause
    events: BySlot  # their total weight
    ties: BySlot | None = None  # their number, for Efron's method
    tail_weight: ByRow | None = None  # weight/G(T−) after a competing event, for Fine–Gray
    tail_factor: Float[Array, "layers slots"] | None = None  # G(t−)


class RiskSums(NamedTuple):
    """The part that depends on the predictor. Risks are exp(predictor − shift)."""

    predictor: ByRow  # at the row's own time, shifted
    total: BySlot  # risk in the risk set
    tied: BySlot  # risk of the events themselves
    shift: Float[Array, "*slots"]


def cox_loglik(
    eta: ArrayLike,
    sets: RiskSets,
    cause: ArrayLike = 1,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    *,
    counts: ArrayLike | None = None,
) -> Array:
    """The cause-specific Cox log partial likelihood of any predictor `eta`, in O(n).

        Σ_k [ Σ_{i∈D_k} w_i·η_i − (W_k/d_k)·Σ_{l<d_k} log(S_k − (l/d_k)·S_{D_k}) ]

    D_k holds the d_k events at time k, of total weight W_k, and S sums w·exp(η). Breslow's method
    leaves out S_D.

    Args:
        eta: The log relative hazard of each row.
        sets: From `risk_sets`.
        cause: The event to model, from 1. Other causes censor it.
        weights: As in `survival::coxph`, where a row is one tied event whatever its weight.
        ties: `"efron"` or `"breslow"`.
        counts: Whole numbers that repeat rows. Pass bootstrap counts here.

    Returns:
        One number, in the precision of the arguments.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> sets = core.risk_sets([1.0, 2.0, 3.0], [1, 2, 1])
        >>> round(float(jnp.exp(jax.jit(core.cox_loglik)(jnp.zeros(3), sets))), 4)
        0.3333
    """
    if ties not in ("efron", "breslow"):
        raise ValueError(f'ties must be "efron" or "breslow", not {ties!r}.')
    return spoil_unless_cause(cause, loglik(*sums_of(eta, sets, cause, weights, counts, ties)))


def fine_gray_loglik(
    eta: ArrayLike, sets: RiskSets, cause: ArrayLike = 1, weights: ArrayLike | None = None
) -> Array:
    """The Fine–Gray (1999) log pseudo-likelihood of any predictor `eta`, in O(n).

    It is Breslow's partial likelihood, in which a row stays at risk after a competing event with
    the weight G(t−)/G(T−).

    Args:
        eta: The log relative subdistribution hazard of each row.
        sets: From `risk_sets`.
        cause: The event to model, from 1.
        weights: One for each row. The censoring curve G is estimated with them too.

    Returns:
        One number, in the precision of the arguments.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> sets = core.risk_sets([1.0, 2.0, 3.0], [1, 2, 1])
        >>> round(float(jnp.exp(jax.jit(core.fine_gray_loglik)(jnp.zeros(3), sets))), 4)
        0.1667
    """
    return spoil_unless_cause(cause, loglik(*sums_of(eta, sets, cause, weights, None, "fine_gray")))


def sums_of(
    eta: ArrayLike,
    sets: RiskSets,
    cause: ArrayLike,
    weights: ArrayLike | None,
    counts: ArrayLike | None,
    method: str,
) -> tuple[RiskSums, Tally]:
    """The risk sums and tally, from a user's arrays of any dtype."""
    given = [one_per_row(eta, "eta", sets), *(x for x in (weights, counts) if x is not None)]
    predictor = as_floats(*given)[0]
    repeats = row_weights(counts, sets, predictor.dtype, "counts")
    weight = row_weights(weights, sets, predictor.dtype) * repeats
    if method == "fine_gray":
        tally = fine_gray_tally(sets, cause, weight)
    else:
        tally = cox_tally(sets, cause, weight, repeats if method == "efron" else None)
    return risk_sums(predictor, sets, tally), tally


def cox_tally(
    sets: RiskSets, cause: ArrayLike, weight: ByRow, counts: ByRow | None = None
) -> Tally:
    """`weight` includes any counts. `counts` asks for Efron's method."""
    event_weight = jnp.where(has_cause(sets, cause), weight, 0)
    ties = None
    if counts is not None:
        ties = lax.stop_gradient(at_exit(jnp.where(event_weight > 0, counts, 0), sets))
    return Tally(
        weight=weight, event_weight=event_weight, events=at_exit(event_weight, sets), ties=ties
    )


def fine_gray_tally(
    sets: RiskSets, cause: ArrayLike, weight: ByRow, *, crr_derivative: bool = False
) -> Tally:
    assert sets.censoring is not None
    inverse, factor = observation_weights(sets.censoring, weight, crr_derivative=crr_derivative)
    competing = (sets.event > 0) & ~has_cause(sets, cause)
    tail_weight = jnp.where(competing, weight * inverse, 0)
    return cox_tally(sets, cause, weight)._replace(tail_weight=tail_weight, tail_factor=factor)


def risk_sums(eta: ByRow, sets: RiskSets, tally: Tally) -> RiskSums:
    # Shift so that the largest log risk is at most this, leaving most of the range for small ones.
    headroom = 0.8 * math.log(jnp.finfo(eta.dtype).max)
    row_shift, slot_shift = (
        x - jnp.clip(x, 0, headroom) for x in _largest_predictor(eta, sets, tally.weight)
    )
    predictor = eta - row_shift
    # Only rows of no weight can lie above that, and they must not overflow.
    risk = jnp.exp(jnp.where(predictor > headroom + 1, 0, predictor))
    total = risk_totals(risk, sets, tally)
    tied = unfused(at_exit(tally.event_weight * risk, sets))
    return RiskSums(predictor=predictor, total=total, tied=tied, shift=slot_shift)


def risk_totals(risk: ByRow, sets: RiskSets, tally: Tally) -> BySlot:
    """The weighted sum over each risk set, with Fine and Gray's tails if the tally has them."""
    total = at_risk(tally.weight * risk, sets)
    if tally.tail_weight is not None and tally.tail_factor is not None:
        assert sets.censoring is not None
        factor = tally.tail_factor
        starts = bin_sum(tally.tail_weight * risk, sets.censoring.tail, factor.size)
        tails = jax.vmap(lambda layer: running_sum(layer, sets.strata))(
            starts.reshape(factor.shape)
        )
        total += (factor * tails).sum(0)
    return total


def _largest_predictor(eta: ByRow, sets: RiskSets, weight: Array) -> tuple[Array, Array]:
    """The largest predictor of each stratum, by row and by slot."""
    present = jnp.where(weight > 0, lax.stop_gradient(eta), -jnp.inf)
    if sets.row_strata is None or sets.strata is None:
        largest = jnp.nan_to_num(present.max(), neginf=0)
        return largest, largest
    largest = jnp.nan_to_num(jax.ops.segment_max(present, sets.row_strata, len(eta)), neginf=0)
    return take(largest, sets.row_strata), take(largest, jnp.maximum(sets.strata, 0))


def log_denominators(sums: RiskSums, tally: Tally) -> BySlot:
    """log of each risk set's total, averaged over Efron's steps. An empty one gives 0."""
    return _log_denominators(sums.total, sums.tied, tally.events, tally.ties)


@jax.jit  # so that it and its derivatives are traced once for every design
def _log_denominators(total: BySlot, tied: BySlot, events: BySlot, ties: BySlot | None) -> BySlot:
    # Slots without events keep their total: the derivative in a zero-weight event needs it.
    is_empty = (events == 0) & (total < math.sqrt(jnp.finfo(total.dtype).tiny))
    total = jnp.where(is_empty, 1, total)
    # Rescale the total to 1, since the Hessian squares it and could overflow.
    known = lax.stop_gradient(total)
    scale = 1 / known
    total *= scale
    log_total = jnp.log(known) + jnp.log(total)
    if ties is None:
        return log_total
    ties = jnp.maximum(ties, 1)
    return log_total + efron_sum(tied * scale / total / ties, ties) / ties


def loglik(sums: RiskSums, tally: Tally) -> Array:
    return (tally.event_weight * sums.predictor).sum() - (
        tally.events * log_denominators(sums, tally)
    ).sum()


def hazard_increments(sums: RiskSums, tally: Tally) -> BySlot:
    """Steps of the cumulative hazard, at a predictor of `sums.shift`: Breslow's or Efron's."""

    def log_risk_totals(total: Array) -> Array:
        return (tally.events * log_denominators(sums._replace(total=total), tally)).sum()

    return jax.grad(log_risk_totals)(sums.total)
