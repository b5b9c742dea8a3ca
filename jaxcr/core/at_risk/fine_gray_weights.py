"""The IPCW weights that keep a row in the Fine–Gray risk sets after a competing event."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcr.core.at_risk.risk_sets import ByRow, Censoring, at_exit, at_risk
from jaxcr.core.numerics import (
    bin_sum,
    only,
    ratio,
    remainder,
    running_sum,
    take,
    with_derivative_of,
)


def observation_weights(
    censoring: Censoring, weights: ByRow, *, crr_derivative: bool = False
) -> tuple[ByRow, Float[Array, "layers slots"]]:
    """1/G(T−) for each row, and G(t−) for each layer and event time.

    G is the Kaplan–Meier curve of censoring. With delayed entry it is multiplied by the
    product-limit distribution of entry times (Geskus 2011). Entries and censorings at one time
    cancel, and only the rest take a step, so that splitting a row changes no weight.

    `crr_derivative` leaves the values as they are, but differentiates log G(t−) as
    −Σ_{u≤t} c(u)/Y(u). That turns the sandwich into Fine and Gray's variance, ties included.
    """
    sets = censoring.sets
    size = at_risk(weights, sets)
    censored = at_exit(only(sets.event > 0, weights), sets)
    entry_steps = jnp.zeros_like(size)
    if sets.first is not None:
        entering = bin_sum(weights, sets.first, len(size))
        failing = only((sets.event == 0) & (sets.last != censoring.row_before), weights)
        staying = remainder(size, at_exit(failing, sets))
        grows, gain = remainder(entering, censored) > 0, entering - censored
        entry_steps = -_log_factor(staying, staying + only(grows, gain))
        censored = only(~grows, -gain)
    steps = _log_factor(remainder(size, censored), size)

    log_curve = running_sum(steps + entry_steps, sets.strata)
    at_rows, at_times = take(log_curve, censoring.row_before), take(log_curve, censoring.before)
    if crr_derivative:
        hazard = running_sum(ratio(censored, size), sets.strata)
        at_rows = with_derivative_of(at_rows, -take(hazard, sets.last))
        at_times = with_derivative_of(at_times, -take(hazard, censoring.through))
        if sets.first is not None:
            entered = running_sum(entry_steps, sets.strata)
            entered -= jax.lax.stop_gradient(entered)
            at_rows += take(entered, censoring.row_before)
            at_times += take(entered, censoring.before)
    return jnp.exp(-at_rows), jnp.where(_still_followed(censoring, weights), jnp.exp(at_times), 0)


def _log_factor(part: Array, whole: Array) -> Array:
    """log(part/whole). A step that empties the risk set is skipped: no weight can span it."""
    return jnp.log(jnp.where(part > 0, ratio(part, whole), 1))


def _still_followed(censoring: Censoring, weights: ByRow) -> Bool[Array, "layers slots"] | bool:
    """G is 0 after its group's last time, as in cmprsk."""
    groups = censoring.sets.row_strata
    if groups is None or censoring.group is None:
        return True
    assert censoring.rank is not None and censoring.row_rank is not None
    ranks = jnp.where(weights > 0, censoring.row_rank, -1)
    last_rank = jax.ops.segment_max(ranks, groups, len(weights))
    return take(last_rank, censoring.group) >= censoring.rank[None]
