"""Inverse probability of censoring weights, which change with time, in O(n) memory."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.curves import Counts, count_events
from jaxcr.core.numerics import AnyArray, running_sum, take
from jaxcr.core.sets import RiskSets
from jaxcr.core.timeline import Grid
from jaxcr.core.varying import is_at_risk, map_slots
from jaxcr.data.design import build
from jaxcr.engine.stages import Stage
from jaxcr.messages import warn
from jaxcr.models.hazards.model import fit_hazards
from jaxcr.models.study.study import Study

_LARGE_WEIGHT = 50


class CensoringData(NamedTuple):
    design: Array
    before: Array  # (slots,) the censoring model's last slot before each event time
    entered: AnyArray | None  # (n,) its last slot at or before each entry


def fit(study: Study, right: str, grid: Grid) -> tuple[CensoringData, tuple[Stage, Stage]] | None:
    """An unweighted Cox model of censoring, with one baseline. None if nobody is censored."""
    if study.outcome.event.all():
        build(right, study.rows.table, study.rows.counts)
        return None
    is_censored = study.pad((study.outcome.event == 0).astype(int), 0)
    model = fit_hazards(study, right, is_censored, {1: "censoring"}, study.mass, "breslow")
    if model.failures:
        raise ValueError(f"The model for censoring= failed. {model.failures[0]}")
    (cox,) = model.causes
    before: Any = cox.grid.through(np.zeros_like(grid.rank), grid.rank - 1)
    data = CensoringData(cox.data.design, before, cox.data.sets.first)

    cumulative = np.cumsum(cox.increments.value)
    spent = cumulative[cox.grid.through(np.zeros_like(study.line.exit), study.line.exit - 1)]
    spent -= 0 if data.entered is None else cumulative[data.entered]
    largest = np.exp(
        (spent * np.exp(data.design @ cox.optimum.value))[study.event > 0].max(initial=0)
    )
    if largest > _LARGE_WEIGHT:
        warn(
            f"An event has a censoring weight of {largest:,.0f}, so the late risks rest on few "
            "rows."
        )
    return data, (cox.optimum, cox.increments)


def count(
    sets: RiskSets,
    n_causes: int,
    weight: Array,
    data: CensoringData,
    params: Array,
    increments: Array,
) -> Counts:
    """Numbers at risk and of events, each row weighted by 1/G(t− | z). O(n) an event time."""
    risk, cumulative = jnp.exp(data.design @ params), running_sum(increments)
    at_slots = take(cumulative, data.before)
    at_entry = 0 if data.entered is None else take(cumulative, data.entered)

    def weighted(included: AnyArray, hazard: Array) -> Array:
        included &= weight > 0
        return jnp.where(included, weight, 0) * jnp.exp(
            jnp.where(included, (hazard - at_entry) * risk, 0)
        )

    (at_risk,) = map_slots(lambda k: (weighted(is_at_risk(k, sets), at_slots[k]).sum(),), sets)
    return Counts(
        at_risk, count_events(sets, n_causes, weighted(sets.event > 0, take(at_slots, sets.last)))
    )
