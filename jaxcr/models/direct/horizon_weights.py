"""Censoring weights, by which the rows whose state at a horizon is known stand for all.

G is the chance of being uncensored. Events leave before the censorings at their time, so that
under Kaplan–Meier's G the weighted share with a cause is the Aalen–Johansen estimate.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core import sets as risk
from jaxcr.core.numerics import AnyArray, ratio, remainder, running_sum, take
from jaxcr.core.timeline import rank_before, rank_through
from jaxcr.data.design import build
from jaxcr.data.types import Label
from jaxcr.engine.kernels import Resident
from jaxcr.engine.rowwise import RowFunction
from jaxcr.engine.shapes import once_capacity
from jaxcr.engine.singly import PulledSingly
from jaxcr.engine.stages import Computed, Stage
from jaxcr.messages import listing, warn
from jaxcr.models.curves.censoring_weights import LARGE_WEIGHT, fit_censoring
from jaxcr.models.study.requests import is_past
from jaxcr.models.study.study import Study

_LARGE_SHARE = 0.02  # of all rows, for one row to stand for
_NOTABLE_WEIGHT = 10  # below it no weight is large, however few the rows


class _Followed(NamedTuple):
    sets: risk.RiskSets  # in which censoring is the event
    design: AnyArray | None


class _Horizons(NamedTuple):
    rank: AnyArray
    group: AnyArray
    ranks: AnyArray  # (2, horizons) the last before each horizon, and the last through it
    slots: AnyArray  # (2, horizons, groups) likewise


class CensoringCurve:
    """G for the rows of a study, estimated with the study's weights in every replicate.

    It is Kaplan–Meier's within `groups` (a code for each row). With `right`, a formula's right side
    that `prepare` was told of, it is exp(−Λ(t)·r) from a Cox model with one baseline. The stages
    hold the censoring weights alone: multiply them by the study's weight, which is 0 on padding.
    """

    def __init__(
        self, study: Study, right: str | None = None, groups: np.ndarray | None = None
    ) -> None:
        if study.outcome.entry is not None and study.outcome.entry.any():
            raise ValueError(
                "Censoring weights need every row followed from time 0, so they cannot take "
                "delayed entry or (start, stop] rows. Write Surv(time, event), with one row a "
                "subject who was followed from the start."
            )
        self.study, self.right = study, right
        self.groups = groups if right is None else None
        self._group = np.zeros_like(study.event) if self.groups is None else study.pad(self.groups)
        is_censored = study.outcome.event == 0
        # Times become ranks, with each censoring half a step after the events at its time.
        time = 2.0 * study.line.exit[study.places] + 1 + is_censored
        ordered = replace(study, outcome=replace(study.outcome, entry=None, time=time))
        self._times, marks = ordered.line.times, study.pad(is_censored.astype(int), 0)
        self._model: tuple[Stage, ...] = ()
        if right is not None and is_censored.any():
            cox = fit_censoring(ordered, right, marks, study.weight)
            self._grid, self._model = cox.grid, (cox.optimum, cox.increments)
            self._data = Resident(_Followed(sets=cox.data.sets, design=cox.data.design))
            return
        if right is not None:
            build(right, study.rows.table, study.rows.counts)  # a faulty formula is still refused
        strata = None if self.groups is None else study.pad(self.groups)
        capacity = partial(once_capacity, padded_rows=study.sample.capacity)
        self._grid = risk.event_grid(ordered.line, marks > 0, strata, capacity)
        sets = risk.index_rows(ordered.line, marks, strata, self._grid)
        self._data = Resident(_Followed(sets=sets, design=None))

    @property
    def note(self) -> str:
        if self.right is not None:
            return f"Censoring weights from a Cox model of {self.right}."
        within = "" if self.groups is None else ", within groups"
        return f"Censoring weights from the Kaplan–Meier curve{within}."

    @cached_property
    def at_events(self) -> Stage:
        """For each place of the sample: 1/G(T−) if the row had an event, and 0 if censored."""
        return Computed(_at_events, self._data, self.study.weight, *self._model)

    @cached_property
    def after_events(self) -> Stage:
        """The same with 1/G(T), which is 1/G(T−) if nobody is followed past T."""
        last = self._slots_through(self._group, self.study.line.exit)
        return Computed(_after_events, (self._data, last), self.study.weight, *self._model)

    def at_horizons(self, horizons: np.ndarray) -> Stage:
        """(horizons, places): 1/G(T−) after any event by h, 1/G(h) if followed past h, or else 0.

        Where more are censored exactly at h than are followed past it, as at the planned end of a
        study, they too count as event-free, and all such rows weigh 1/G(h−). A horizon past
        follow-up is refused, and is NaN in a replicate.
        """
        study = self.study
        check_followed(study, horizons, self.groups)
        ranks = np.stack([x(study.line.times, horizons) for x in (rank_before, rank_through)])
        slots = self._slots_through(np.arange(self._group.max() + 1), ranks[..., None])
        asked = _Horizons(rank=study.line.exit, group=self._group, ranks=ranks, slots=slots)
        stage = PulledSingly(_at_horizons, (self._data, asked), study.weight, *self._model)
        self.warn_of_large(stage.value.reshape(len(horizons), -1)[:, study.places])
        return stage

    def by_row(self, times: np.ndarray) -> RowFunction:
        """For each row of the study, by time t: 1/G(min(T, t)−), or 0 if censored before t."""
        study, (sets, design) = self.study, self._data.host
        ranks = rank_before(study.line.times, times)
        slots = self._slots_through(np.arange(self._group.max() + 1)[:, None], ranks)
        until = np.where(study.event > 0, len(study.line.times), study.line.exit)
        columns = np.zeros((len(until), 0)) if design is None else design
        rows = tuple(x[study.places] for x in (until, self._group, sets.last, columns))
        parent = Computed(_summary, self._data, study.weight, *self._model)
        return RowFunction(_of_row, (ranks, slots), rows, parent, len(times))

    def warn_of_large(self, weights: np.ndarray) -> None:
        """A model, or the end of follow-up, can give one row the weight of many."""
        limit = max(_NOTABLE_WEIGHT, _LARGE_SHARE * self.study.rows.size)
        if self._model:
            limit = min(limit, LARGE_WEIGHT)
        if (largest := weights.max(initial=0)) > limit:
            otherwise = ", or a smaller model for censoring=" if self._model else ""
            warn(
                f"A row has a censoring weight of {largest:,.0f}, so the results rest on few rows. "
                f"Choose an earlier time{otherwise}."
            )

    def _slots_through(self, group: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The last slot through each rank of the study's times, its censorings included."""
        return self._grid.through(group, np.searchsorted(self._times, 2.0 * rank + 2, "right") - 1)


def check_followed(study: Study, horizons: np.ndarray, groups: np.ndarray | None) -> None:
    """Refuse a horizon at which nothing is known of those who were censored last."""
    ends, anyone_left = study.follow_up_ends(groups)
    past = is_past(horizons, ends) & anyone_left[:, None]
    if past.any():
        whose = " in one of the groups" * (len(ends) > 1)
        raise ValueError(
            f"Time {horizons[past.any(0)][0]:g} is past the end of follow-up{whose}, "
            f"{ends[past.any(1)].min():g}, so nobody is known to be event-free then. Choose an "
            "earlier time, in the unit of follow-up."
        )


def one_cause(study: Study, cause: Label) -> int:
    """Its code among the study's events."""
    code, *others = study.outcome.codes(cause)
    if others:
        raise ValueError(f"cause must be one of {listing(study.outcome.causes)}.")
    return code


def _counts(sets: risk.RiskSets, weight: Array) -> tuple[Array, Array]:
    """At each slot, the weight that is censored and the weight that is followed further."""
    censored = risk.at_exit(jnp.where(sets.event == 1, weight, 0), sets)
    return censored, remainder(risk.at_risk(weight, sets), censored)


def _hazard(data: _Followed, weight: Array, *model: Array) -> tuple[Array, Array]:
    """−log G is the first, by slot, times the second, by row."""
    if data.design is not None:
        params, increments = model
        return running_sum(increments), jnp.where(weight > 0, jnp.exp(data.design @ params), 0)
    censored, staying = _counts(data.sets, weight)
    steps = jnp.log1p(ratio(censored, staying))
    return running_sum(steps, data.sets.strata), jnp.ones_like(weight)


def _inverse(known: Array, spent: Array) -> Array:
    return jnp.where(known, jnp.exp(jnp.where(known, spent, 0)), 0)


def _at_events(data: _Followed, weight: Array, *model: Array) -> Array:
    cumulative, relative = _hazard(data, weight, *model)
    return _inverse(data.sets.event != 1, take(cumulative, data.sets.last) * relative)


def _after_events(both: tuple[_Followed, Array], weight: Array, *model: Array) -> Array:
    data, through = both
    cumulative, relative = _hazard(data, weight, *model)
    return _inverse(data.sets.event != 1, take(cumulative, through) * relative)


def _at_horizons(both: tuple[_Followed, _Horizons], weight: Array, *model: Array) -> Array:
    data, (rank, group, ranks, (before, through)) = both
    cumulative, relative = _hazard(data, weight, *model)
    censored, staying = _counts(data.sets, weight)
    is_end = take(censored > staying, through)
    spent = take(cumulative, jnp.where(is_end, before, through))[:, group]
    is_by, is_before = (rank[None] <= ranks[k][:, None] for k in (1, 0))
    failed = (data.sets.event != 1)[None] & is_by
    known = failed | jnp.where(is_end[:, group], ~is_before, ~is_by)
    spent = jnp.where(failed, take(cumulative, data.sets.last)[None], spent)
    emptied = running_sum(jnp.where((censored > 0) & (staying == 0), 1.0, 0.0), data.sets.strata)
    is_lost = (take(emptied, before) > 0).any(1, keepdims=True)
    return (_inverse(known, spent * relative[None]) * jnp.where(is_lost, jnp.nan, 1.0)).ravel()


def _summary(data: _Followed, weight: Array, *model: Array) -> Array:
    """Any parameters, and then the cumulative hazard."""
    return jnp.concatenate([*model[:1], _hazard(data, weight, *model)[0]])


def _of_row(shared: tuple[Array, Array], row: tuple[Array, ...], summary: Array) -> Array:
    (ranks, slots), (until, group, last, columns) = shared, row
    spent = take(summary, len(columns) + jnp.minimum(last, slots[group]))
    return _inverse(until > ranks, spent * jnp.exp(columns @ summary[: len(columns)]))
