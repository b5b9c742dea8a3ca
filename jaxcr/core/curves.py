"""The Aalen–Johansen estimator and its two variances, each in O(n) a cause."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxcr.core.at_risk.risk_sets import (
    ByRow,
    BySlot,
    RiskSets,
    at_exit,
    at_risk,
    has_cause,
    row_weights,
)
from jaxcr.core.numerics import (
    AnyArray,
    only,
    ordered_running_sum,
    previous,
    ratio,
    remainder,
    running_sum,
    take,
)

ByCause: TypeAlias = Float[Array, "causes slots"]


class Incidence(NamedTuple):
    """Curves on the slots of the risk sets."""

    times: BySlot
    survival: BySlot
    incidence: ByCause


class Counts(NamedTuple):
    at_risk: BySlot
    events: ByCause


def aalen_johansen(
    sets: RiskSets, n_causes: int = 2, weights: ArrayLike | None = None
) -> Incidence:
    """Event-free survival and the cumulative incidence of causes 1 to `n_causes`.

        S(t) = Π_{u≤t} (1 − d(u)/Y(u))        F_j(t) = Σ_{u≤t} S(u−)·d_j(u)/Y(u)

    Args:
        sets: From `risk_sets`.
        n_causes: How many causes to report. Later ones still compete.
        weights: One for each row.

    Returns:
        `times`, `survival` and `incidence` (causes, slots), at `sets.times`, where each stratum
        has a curve of its own.

    Examples:
        >>> import jax
        >>> from jaxcr import core
        >>> sets = core.risk_sets([1.0, 1.0, 2.0, 3.0], [1, 2, 1, 0])
        >>> curves = jax.jit(core.aalen_johansen)(sets)
        >>> curves.incidence[0, 1:3].round(4).tolist()
        [0.25, 0.5]
    """
    weight = row_weights(weights, sets)
    counts = count(sets, n_causes, weight)
    others = at_exit(jnp.where(sets.event > n_causes, weight, 0), sets)
    counts = counts._replace(events=jnp.vstack([counts.events, others]))
    survival, incidence = product_limit(counts, sets.strata)
    return Incidence(times=jnp.asarray(sets.times), survival=survival, incidence=incidence[:-1])


def count(sets: RiskSets, n_causes: int, weight: ByRow) -> Counts:
    return Counts(at_risk=at_risk(weight, sets), events=count_events(sets, n_causes, weight))


def count_events(sets: RiskSets, n_causes: int, weight: ByRow) -> ByCause:
    causes = jnp.arange(1, n_causes + 1)
    return jax.vmap(lambda cause: at_exit(only(has_cause(sets, cause), weight), sets))(causes)


def product_limit(counts: Counts, strata: Int[AnyArray, "slots"] | None) -> tuple[BySlot, ByCause]:
    """Survival and incidence from the numbers at risk and of events."""
    events = counts.events.sum(0)
    surviving = ratio(remainder(counts.at_risk, events), counts.at_risk)
    ends = (events > 0) & (surviving == 0)
    log_steps = jnp.log(jnp.where(surviving > 0, surviving, 1))
    ended = running_sum(ends.astype(events.dtype), strata) > 0
    survival = jnp.where(ended, 0, jnp.exp(ordered_running_sum(log_steps, strata, 16)))
    steps = previous(survival, strata, 1)[None] * ratio(counts.events, counts.at_risk[None])
    incidence = jax.vmap(lambda row: ordered_running_sum(row, strata, 1))(steps)
    # Once nobody is left a sole cause has an incidence of exactly 1, not 1 give or take rounding.
    return survival, jnp.where(ended[None] & (incidence == incidence.sum(0)[None]), 1, incidence)


def influence_variance(sets: RiskSets, n_causes: int, weight: ByRow, squares: ByRow) -> ByCause:
    """Σ squaresᵢ·(∂F(t)/∂weightᵢ)² for every cause and slot, as `survival::survfit` has it.

    Row i's derivative is Aᵢ(t) − F(t)·Bᵢ(t). Both parts follow curves that all rows at risk share,
    less their values at entry, and stay fixed after exit. So running sums of their squares and
    products do the work of a rows × times array.
    """
    counts = count(sets, n_causes, weight)
    survival, incidence = product_limit(counts, sets.strata)
    size, events = counts.at_risk, counts.events.sum(0)
    own_jump = ratio(previous(survival, sets.strata, 1), size)
    any_jump = ratio(1, remainder(size, events))
    b = -running_sum(any_jump * ratio(events, size), sets.strata)
    failed = sets.event > 0

    def at_entry(curve: Array) -> Array:
        return jnp.zeros_like(weight) if sets.first is None else take(curve, sets.first)

    def one_cause(cause: Array, own_events: Array, curve: Array) -> Array:
        a = -running_sum(
            ratio(own_jump * own_events + curve * any_jump * events, size), sets.strata
        )
        jumps = only(failed, take(curve * any_jump, sets.last))
        jumps += only(has_cause(sets, cause), take(own_jump, sets.last))
        final_a = take(a, sets.last) - at_entry(a) + jumps
        final_b = take(b, sets.last) - at_entry(b) + only(failed, take(any_jump, sets.last))

        def exited(values: Array) -> Array:
            return running_sum(at_exit(squares * values, sets), sets.strata)

        def staying(values: Array | float) -> Array:
            spans = True if sets.first is None else sets.first < sets.last
            weighted = jnp.where(spans, squares * values, 0)
            return at_risk(weighted, sets) - at_exit(weighted, sets)

        def square_sum(total: Callable[[Array], Array], x: Array, y: Array) -> Array:
            return total(x * x) - 2 * curve * total(x * y) + curve**2 * total(y * y)

        shared = a - curve * b
        variance = square_sum(exited, final_a, final_b) + shared**2 * staying(1.0)
        if sets.first is not None:
            entry_a, entry_b = at_entry(a), at_entry(b)
            variance += square_sum(staying, entry_a, entry_b)
            variance -= 2 * shared * (staying(entry_a) - curve * staying(entry_b))
        return jnp.where((curve > 0) & (curve < 1), jnp.maximum(variance, 0), 0)

    causes = jnp.arange(1, n_causes + 1)
    return jax.lax.map(lambda x: one_cause(*x), (causes, counts.events, incidence))


def aalen_variance(sets: RiskSets, n_causes: int, weight: ByRow) -> ByCause:
    """Aalen's (1978) martingale variance for every cause and slot, as `cmprsk::cuminc` has it."""
    counts = count(sets, n_causes, weight)
    survival, incidence = product_limit(counts, sets.strata)
    step = ratio(previous(survival, sets.strata, 1), counts.at_risk)
    inverse = ratio(1, survival)

    def part(events: Array, offset: float, curve: Array) -> Array:
        """Σ_{u≤t} mass(u)·(offset + (F(u) − F(t))/S(u))², with the square multiplied out."""
        mass = step**2 * events * tie_correction(events, counts.at_risk)
        fixed = offset + curve * inverse
        sums = [running_sum(mass * x, sets.strata) for x in (fixed**2, fixed * inverse, inverse**2)]
        return sums[0] - 2 * curve * sums[1] + curve**2 * sums[2]

    def one_cause(events: Array, curve: Array) -> Array:
        return jnp.maximum(
            part(events, 1, curve) + part(counts.events.sum(0) - events, 0, curve), 0
        )

    return jax.vmap(one_cause)(counts.events, incidence)


def tie_correction(events: Array, size: Array) -> Array:
    """The hypergeometric factor 1 − (d − 1)/(Y − 1), which is 1 for a single event."""
    return jnp.where(events > 1, 1 - ratio(events - 1, size - 1), 1)
