"""The K-sample log-rank test and Gray's test."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcr.core.at_risk.risk_sets import (
    RiskSets,
    has_cause,
    one_per_row,
    row_weights,
    spoil_unless_cause,
)
from jaxcr.core.curves import Counts, count, product_limit, tie_correction
from jaxcr.core.numerics import AnyArray, only, previous, ratio, running_sum

Score: TypeAlias = tuple[Float[Array, "groups"], Float[Array, "groups groups"]]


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

    Args:
        sets: From `risk_sets`. Its strata stratify the test.
        group: Each row's group, from 0.
        n_groups: How many there are.
        cause: The event to test, from 1.
        counts: Whole numbers that repeat rows.

    Returns:
        `statistic`, `df` and `p_value`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> sets = core.risk_sets([1.0, 2.0], [1, 1])
        >>> round(float(jax.jit(core.logrank_test)(sets, jnp.array([0, 1])).statistic), 4)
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

    The variance does not allow for delayed entry.

    Args:
        sets: From `risk_sets`. Its strata stratify the test.
        group: Each row's group, from 0.
        n_groups: How many there are.
        cause: The event to test, from 1.
        counts: Whole numbers that repeat rows.
        rho: Times are weighted by (1 − F(t−))^rho.

    Returns:
        `statistic`, `df` and `p_value`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> sets = core.risk_sets([1.0, 2.0], [1, 1])
        >>> round(float(jax.jit(core.gray_test)(sets, jnp.array([0, 1])).statistic), 4)
        1.0
    """
    if sets.first is not None:
        raise ValueError("Gray's variance does not hold with delayed entry. Use jaxcr.gray_test.")
    by_group = group_counts(sets, group, n_groups, cause, counts)
    return chi_square(*gray_score(by_group, sets.strata, rho), by_group.events[:, 0].sum())


def group_counts(
    sets: RiskSets, group: ArrayLike, n_groups: int, cause: ArrayLike, weights: ArrayLike | None
) -> Counts:
    """Counts with a leading axis of groups, and the events as (this cause, any other)."""
    weight = spoil_unless_cause(cause, row_weights(weights, sets, name="counts"))
    code = one_per_row(group, "group", sets).astype(weight.dtype)
    # A group outside the range must spoil the test, not drop out of it.
    weight = jnp.where((code >= 0) & (code < n_groups) & (code % 1 == 0), weight, jnp.nan)
    two_causes = sets._replace(event=jnp.where(has_cause(sets, cause), 1, only(sets.event > 0, 2)))
    members = code[None] == jnp.arange(n_groups, dtype=code.dtype)[:, None]
    return jax.vmap(lambda own: count(two_causes, 2, weight * own.astype(weight.dtype)))(members)


def logrank_score(counts: Counts) -> Score:
    """Observed less expected events by group, and their hypergeometric variance."""
    events, size = counts.events[:, 0].sum(0)[None], counts.at_risk.sum(0)[None]
    share = ratio(counts.at_risk, size)
    spread = share * events * tie_correction(events, size)
    return (counts.events[:, 0] - events * share).sum(1), jnp.diag(spread.sum(1)) - spread @ share.T


def gray_score(counts: Counts, strata: AnyArray | None, rho: ArrayLike) -> Score:
    """Gray's score by group and its variance. `docs/methods.md` has the formulas."""
    survival, incidence = jax.vmap(lambda group: product_limit(group, strata))(counts)
    survival_before = jax.vmap(lambda curve: previous(curve, strata, 1))(survival)
    incidence_before = jax.vmap(lambda curve: previous(curve, strata))(incidence[:, 0])
    own, competing = counts.events[:, 0], counts.events[:, 1]
    events, rho = own.sum(0), jnp.asarray(rho).astype(own.dtype)

    cohort = ratio(counts.at_risk, survival_before)
    total = cohort.sum(0)
    pooled_step = ratio(events, total)
    pooled_left = 1 - running_sum(pooled_step, strata)
    left_before = previous(pooled_left, strata, 1)
    # The pooled curve can pass 1 once a group has ended, where a fractional power is undefined.
    base = jnp.where(rho % 1 == 0, left_before, jnp.maximum(left_before, 0))
    emphasis = jnp.where(events > 0, base, 1) ** rho
    subdistribution = cohort * (1 - incidence_before)
    score = (own - events[None] * ratio(subdistribution, subdistribution.sum(0)[None])) @ emphasis

    def later_sum(values: Array) -> Array:
        return previous(running_sum(values, strata, reverse=True), strata, reverse=True)

    def group_variance(k: Array) -> Array:
        is_own = (jnp.arange(len(cohort)) == k).astype(cohort.dtype)[:, None]
        direct = emphasis[None] * cohort * (is_own - ratio(cohort[k], total)[None])
        later = jax.vmap(later_sum)(
            direct * (pooled_step / jnp.where(left_before == 0, 1, left_before))[None]
        )
        left_ratio = ratio(pooled_left, survival[k])[None]
        own_mass = ratio(pooled_step, cohort[k]) * tie_correction(
            events, total * survival_before[k]
        )
        competing_mass = ratio(competing[k], cohort[k] ** 2)
        competing_mass *= tie_correction(competing[k], counts.at_risk[k])
        u, v = direct + (1 - left_ratio) * later, left_ratio * later
        return (own_mass[None] * u) @ u.T + (competing_mass[None] * v) @ v.T

    return score, jax.lax.map(group_variance, jnp.arange(len(cohort))).sum(0)


def chi_square(
    score: Float[AnyArray, "groups"], variance: Float[AnyArray, "groups groups"], scale: ArrayLike
) -> ChiSquare:
    """scoreᵀ·variance⁻·score, with as many degrees of freedom as the variance has rank.

    `scale` is the events' squared weight: a variance that is negligible beside it counts as 0.
    NumPy arrays are handled in NumPy, which compiles nothing.
    """
    xp, special = (
        (np, scipy.special) if isinstance(variance, np.ndarray) else (jnp, jax.scipy.special)
    )
    epsilon, diagonal = float(np.finfo(variance.dtype).eps), xp.diagonal(variance)
    groups = xp.arange(len(diagonal))
    # The scores sum to 0, so one group is left out. The rest are scaled to unit variance.
    kept = ~(diagonal <= epsilon**0.85 * scale) & (groups != diagonal.argmax())
    unit = xp.where(kept, xp.where(kept, diagonal, 1) ** -0.5, 0)
    # Those left out get distinct eigenvalues, since equal ones have no derivative.
    spare = xp.where(kept, 0, len(groups) + groups).astype(variance.dtype)
    scaled = variance * unit[None] * unit[:, None] + xp.diag(spare)
    values, vectors = xp.linalg.eigh(xp.nan_to_num((scaled + scaled.T) / 2))
    informative = values > epsilon**0.6
    df = informative.sum() - (~kept).sum()
    squares = xp.where(informative, (score * unit @ vectors) ** 2, 0)
    statistic = (squares / xp.where(informative, values, 1)).sum()
    is_variance = (values.min() >= -(epsilon**0.6)) & (diagonal.min() >= -(epsilon**0.6) * scale)
    statistic = xp.where((df > 0) & is_variance & xp.isfinite(scaled).all(), statistic, np.nan)
    p_value = special.gammaincc(df.astype(statistic.dtype) / 2, statistic / 2)
    return ChiSquare(statistic=statistic, df=xp.maximum(df, 0), p_value=p_value)
