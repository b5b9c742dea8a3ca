"""Inverse probability of censoring weights (IPCW) for outcomes at a fixed horizon."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.at_risk.risk_sets import ByRow, BySlot
from jaxcr.core.at_risk.timeline import rank_before, rank_through
from jaxcr.core.numerics import AnyArray, Tree, running_sum, take
from jaxcr.engine.rowwise import RowFunction
from jaxcr.engine.stages import Computed, ComputedPerOutput, Stage, join
from jaxcr.messages import warn
from jaxcr.models.censoring.grouped_times import Leaving, counts, kaplan_meier
from jaxcr.models.censoring.model import LARGE_WEIGHT, CensoringModel
from jaxcr.models.censoring.reasons import Reason, hazard_of
from jaxcr.models.study.times import check_common_origin, check_followed

_LARGE_SHARE = 0.02  # warn if one row's weight exceeds this share of all rows
_NOTABLE_WEIGHT = 10  # but never warn of a weight below this


class _HorizonIndex(NamedTuple):
    """Axes of length 2 hold the last rank or slot before the horizon, and at or before it."""

    rank: AnyArray  # (places,)
    group: AnyArray
    is_event: AnyArray
    ranks: AnyArray  # (2,)
    overall: Tree  # the `Leaving` of all censoring, kept on the device
    overall_slots: AnyArray  # (2, groups)
    modelled: tuple[Tree, ...]  # the `Leaving` of each of the model's reasons
    slots: tuple[AnyArray, ...]


class HorizonWeights:
    """Stages of IPCW weights. Multiply them by the study's weight, which is 0 on padding.

    A stage omits any model under which nobody has yet left, so its failure does no harm.
    """

    def __init__(self, model: CensoringModel) -> None:
        self.model, self.study = model, model.study
        check_common_origin(self.study, "Censoring weights at a horizon")

    def modelled_before(self, time: float) -> list[Reason]:
        """The model's reasons that act on G(time−)."""
        return self._modelled(rank_before(self.study.line.times, np.array(time)))

    def at_events(self, until: float) -> Stage:
        """For each padded row, 1/G(T−) if the row had an event by then, and otherwise 0."""
        modelled = self.modelled_before(until)
        is_known = (self.study.event > 0) & self.study.ended_by(until)
        data = (tuple(x.data for x in modelled or [self.model.overall]), is_known)
        return Computed(_at_events, data, *self._parents(modelled))

    def at_horizon(self, horizon: float) -> Stage:
        """For each padded row: 1/G(T−) after any event by h, 1/G(h) if followed past h, or else 0.

        Where more are censored exactly at h than are followed past it, as at the planned end of a
        study, they too count as event-free, and all such rows weigh 1/G(h−). A horizon past
        follow-up is refused, and is NaN in a replicate.
        """
        study, overall = self.study, self.model.overall
        check_followed(study, np.array([horizon]), self.model.groups)
        ranks = np.array(
            [x(study.line.times, np.array(horizon)) for x in (rank_before, rank_through)]
        )
        modelled = self._modelled(ranks[1])
        data = _HorizonIndex(
            rank=study.line.exit,
            group=overall.group,
            is_event=study.event > 0,
            ranks=ranks,
            overall=overall.data,
            overall_slots=_slots_by_group(overall, ranks).T,
            modelled=tuple(x.data for x in modelled),
            slots=tuple(_slots_by_group(x, ranks).T for x in modelled),
        )
        stage = ComputedPerOutput(_at_horizon, data, *self._parents(modelled))
        self.warn_of_large(stage.value[study.places])
        return stage

    def by_row(self, times: np.ndarray) -> RowFunction:
        """For each row of the study, by time t: 1/G(min(T, t)−), or 0 if censored before t."""
        study, overall, modelled = self.study, self.model.overall, self.modelled_before(times.max())
        ranks = rank_before(study.line.times, times)
        until = np.where(study.event > 0, len(study.line.times), study.line.exit)[study.places]
        stages = [x.stage for x in modelled or [overall]]
        shared, rows, start = [], [], 0
        for reason, stage in zip(modelled or [overall], stages, strict=True):
            design, last = reason.leaving.design, reason.leaving.stayers.last
            columns = np.zeros((len(last), 0)) if design is None else design
            shared.append((np.int32(start), _slots_by_group(reason, ranks)))
            rows.append(tuple(x[study.places] for x in (last, reason.group, columns)))
            start += len(stage.value)
        own = (until, tuple(rows))
        return RowFunction(_of_row, (ranks, tuple(shared)), own, join(*stages), len(times))

    def warn_of_large(self, weights: np.ndarray) -> None:
        """Warn of extreme weights, from a model of censoring or a horizon late in follow-up."""
        limit = max(_NOTABLE_WEIGHT, _LARGE_SHARE * self.study.rows.size)
        if has_model := self.model.has_covariates:
            limit = min(limit, LARGE_WEIGHT)
        if (largest := weights.max(initial=0)) > limit:
            otherwise = ", or a smaller model for censoring=" if has_model else ""
            warn(
                f"A row has a censoring weight of {largest:,.0f}, so the results rest on few rows. "
                f"Choose an earlier time{otherwise}."
            )

    def _modelled(self, through: np.ndarray) -> list[Reason]:
        return [x for x in self.model.reasons() if x.first_rank <= through]

    def _parents(self, modelled: Sequence[Reason]) -> list[Stage]:
        return [self.model.weight, *(x.stage for x in modelled)]


def _slots_by_group(reason: Reason, ranks: np.ndarray) -> np.ndarray:
    return reason.slots(ranks, np.arange(reason.group.max() + 1)[:, None])


def _hazards(
    reasons: Sequence[Leaving], weight: ByRow, models: Sequence[Array]
) -> list[tuple[BySlot, ByRow | float]]:
    if not models:
        return [(kaplan_meier(x, weight), 1.0) for x in reasons]
    return [hazard_of(x, weight, model) for x, model in zip(reasons, models, strict=True)]


def _weight_if_known(known: AnyArray, log_weight: Array | float) -> Array:
    return jnp.where(known, jnp.exp(jnp.where(known, log_weight, 0)), 0)


def _at_events(data: tuple[Sequence[Leaving], Array], weight: ByRow, *models: Array) -> ByRow:
    reasons, is_known = data
    each = zip(reasons, _hazards(reasons, weight, models), strict=True)
    log_weight = sum(take(hazard, x.stayers.last) * r for x, (hazard, r) in each)
    return _weight_if_known(is_known, log_weight)


def _at_horizon(data: _HorizonIndex, weight: ByRow, *models: Array) -> ByRow:
    (censored, staying), (before, through) = counts(data.overall, weight), data.overall_slots
    is_study_end = take(censored > staying, through) & (through > before)
    g_is_zero = jnp.where((censored > 0) & (staying == 0), 1.0, 0.0)
    is_too_late = (take(running_sum(g_is_zero, data.overall.stayers.strata), before) > 0).any()

    failed = data.is_event & (data.rank <= data.ranks[1])
    cutoff = jnp.where(is_study_end, data.ranks[0], data.ranks[1])
    known = failed | (data.rank > take(cutoff, data.group))
    reasons, slots = data.modelled or [data.overall], data.slots or [data.overall_slots]
    log_weight, ends_then = jnp.zeros_like(weight), take(is_study_end, data.group)
    for x, own, (hazard, r) in zip(reasons, slots, _hazards(reasons, weight, models), strict=True):
        group = 0 if x.stayers.row_strata is None else x.stayers.row_strata
        at_horizon = jnp.where(ends_then, take(own[0], group), take(own[1], group))
        log_weight += take(hazard, jnp.where(failed, x.stayers.last, at_horizon)) * r
    return _weight_if_known(known, log_weight) * jnp.where(is_too_late, jnp.nan, 1.0)


def _of_row(shared: tuple[Array, Tree], row: tuple[Array, Tree], models: Array) -> Array:
    """`models` has, from each reason's start, any parameters and then the cumulative hazard."""
    (ranks, reasons), (until, own) = shared, row
    log_weight = jnp.zeros(len(ranks))
    for (start, slots), (last, group, columns) in zip(reasons, own, strict=True):
        params = take(models, start + jnp.arange(len(columns), dtype=jnp.int32))
        hazard = take(models, start + len(columns) + jnp.minimum(last, slots[group]))
        log_weight += hazard * jnp.exp(columns @ params)
    return _weight_if_known(until > ranks, log_weight)
