"""The K-sample log-rank test and Gray's test."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jaxcr.core.curves import Counts, count, product_limit, tie_correction
from jaxcr.core.numerics import previous, ratio, running_sum
from jaxcr.core.sets import RiskSets, one_per_row, row_weights


class ChiSquare(NamedTuple):
    """A test. With no information, `df` is 0 and the rest is NaN."""

    statistic: Array
    df: Array
    p_value: Array


def logrank_test(
    sets: RiskSets,
    group: ArrayLike,
    n_groups: int = 2,
    cause: ArrayLike = 1,
    counts: ArrayLike | None = None,
) -> ChiSquare:
    """Test that groups 0 … n_groups − 1 share a cause-specific hazard, as `survival::survdiff`.

    >>> from jaxcr.core import risk_sets
    >>> round(float(logrank_test(risk_sets([1.0, 2.0], [1, 1]), jnp.array([0, 1])).statistic), 4)
    1.0
    """
    by_group = group_counts(sets, group, n_groups, cause, counts)
    return chi_square(*logrank_score(by_group), by_group.events[:, 0].sum())


def gray_test(
    sets: RiskSets,
    group: ArrayLike,
    n_groups: int = 2,
    cause: ArrayLike = 1,
    counts: ArrayLike | None = None,
    rho: ArrayLike = 0.0,
) -> ChiSquare:
    """Gray's (1988) test that the groups share a cumulative incidence, as `cmprsk::cuminc`.

    Times are weighted by (1 − F(t−))^rho. The variance does not allow for delayed entry.

    >>> from jaxcr.core import risk_sets
    >>> round(float(gray_test(risk_sets([1.0, 2.0], [1, 1]), jnp.array([0, 1])).statistic), 4)
    1.0
    """
    if sets.first is not None:
        raise ValueError("Gray's variance does not hold with delayed entry. Use jaxcr.gray_test.")
    by_group = group_counts(sets, group, n_groups, cause, counts)
    return chi_square(*gray_score(by_group, sets.strata, rho), by_group.events[:, 0].sum())


def group_counts(sets: RiskSets, group: Any, n_groups: int, cause: Any, weights: Any) -> Counts:
    """Counts with a leading axis of groups, and the events as (this cause, any other)."""
    weight, group = row_weights(weights, sets), one_per_row(group, "group", sets)
    # A group outside the range must spoil the test, not drop out of it.
    weight = jnp.where((group >= 0) & (group < n_groups), weight, jnp.nan)
    two_causes = sets._replace(event=jnp.where(sets.event == cause, 1, 2 * (sets.event > 0)))
    return jax.vmap(lambda k: count(two_causes, 2, weight * (group == k)))(jnp.arange(n_groups))


def logrank_score(counts: Counts) -> tuple[Array, Array]:
    """Observed less expected events by group, and their hypergeometric variance."""
    events, size = counts.events[:, 0].sum(0), counts.at_risk.sum(0)
    share = ratio(counts.at_risk, size)
    spread = share * events * tie_correction(events, size)
    return (counts.events[:, 0] - events * share).sum(1), jnp.diag(spread.sum(1)) - spread @ share.T


def gray_score(counts: Counts, strata: Array | None, rho: Any) -> tuple[Array, Array]:
    """Gray's score by group and its variance. `docs/methods.md` has the formulas."""
    survival, incidence = jax.vmap(lambda group: product_limit(group, strata))(counts)
    survival_before = jax.vmap(lambda curve: previous(curve, strata, 1))(survival)
    incidence_before = jax.vmap(lambda curve: previous(curve, strata))(incidence[:, 0])
    own, competing = counts.events[:, 0], counts.events[:, 1]
    events = own.sum(0)

    cohort = ratio(counts.at_risk, survival_before)
    total = cohort.sum(0)
    pooled_step = ratio(events, total)
    pooled_left = 1 - running_sum(pooled_step, strata)
    left_before = previous(pooled_left, strata, 1)
    # The pooled curve can pass 1 once a group has ended, where a fractional power is undefined.
    base = jnp.where(rho % 1 == 0, left_before, jnp.maximum(left_before, 0))
    emphasis = jnp.where(events > 0, base, 1) ** rho
    subdistribution = cohort * (1 - incidence_before)
    score = (emphasis * (own - events * ratio(subdistribution, subdistribution.sum(0)))).sum(1)

    def later_sum(values: Array) -> Array:
        return previous(running_sum(values, strata, reverse=True), strata, reverse=True)

    def group_variance(k: Array) -> Array:
        is_own = (jnp.arange(len(cohort)) == k)[:, None]
        direct = emphasis * cohort * (is_own - ratio(cohort[k], total))
        later = jax.vmap(later_sum)(
            direct * pooled_step / jnp.where(left_before == 0, 1, left_before)
        )
        left_ratio = ratio(pooled_left, survival[k])
        own_mass = ratio(pooled_step, cohort[k]) * tie_correction(
            events, total * survival_before[k]
        )
        competing_mass = ratio(competing[k], cohort[k] ** 2)
        competing_mass *= tie_correction(competing[k], counts.at_risk[k])
        u, v = direct + (1 - left_ratio) * later, left_ratio * later
        return (own_mass * u) @ u.T + (competing_mass * v) @ v.T

    return score, jax.lax.map(group_variance, jnp.arange(len(cohort))).sum(0)


def chi_square(score: Array, variance: Array, scale: Array) -> ChiSquare:
    """scoreᵀ·variance⁻·score, with as many degrees of freedom as the variance has rank.

    `scale` is the events' squared weight, against which a variance that is all rounding shows.
    """
    epsilon, diagonal = float(jnp.finfo(variance.dtype).eps), jnp.diagonal(variance)
    groups = jnp.arange(len(diagonal))
    # The scores sum to 0, so one group is left out. The rest count alike, however small.
    kept = ~(diagonal <= epsilon**0.85 * scale) & (groups != diagonal.argmax())
    unit = kept * jnp.where(kept, diagonal, 1) ** -0.5
    # Those left out get distinct eigenvalues, since equal ones have no derivative.
    spare = jnp.where(kept, 0, len(groups) + groups)
    values, vectors = jnp.linalg.eigh(variance * unit * unit[:, None] + jnp.diag(spare))
    informative = values > epsilon**0.6
    df = informative.sum() - (~kept).sum()
    statistic = ratio((score * unit @ vectors) ** 2, jnp.where(informative, values, 0)).sum()
    is_variance = (values.min() >= -(epsilon**0.6)) & (diagonal.min() >= -(epsilon**0.6) * scale)
    statistic = jnp.where((df > 0) & is_variance, statistic, jnp.nan)
    return ChiSquare(statistic, jnp.maximum(df, 0), gammaincc(df / 2, statistic / 2))
