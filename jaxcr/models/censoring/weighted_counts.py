"""Numbers at risk and of events under time-varying IPCW weights.

A row's weight at t is a constant times exp(Λ(t)·r) for each reason, so the direct sum costs rows ×
event times. Each term of the exponential's Taylor series is positive, and factors into a function
of t and one of the row. So a few dozen ordinary risk-set sums give the numbers at risk, with a
known bound on the truncation error. Several reasons multiply their series.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from jaxcr.core.at_risk.risk_sets import ByRow, BySlot, RiskSets, at_risk
from jaxcr.core.at_risk.timeline import Grid
from jaxcr.core.curves import Counts, count_events
from jaxcr.core.hazards.time_varying import is_at_risk, map_slots
from jaxcr.core.numerics import AnyArray, Tree, only, previous, running_sum, take
from jaxcr.engine.fallback import quick_or_direct
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.stages import Computed, Stage
from jaxcr.engine.types import Function
from jaxcr.messages import warn
from jaxcr.models.censoring.grouped_times import kaplan_meier
from jaxcr.models.censoring.model import LARGE_WEIGHT
from jaxcr.models.censoring.reasons import Reason, hazard_of
from jaxcr.models.study.study import Study

_TOLERANCE = 1e-10  # the relative truncation error allowed in a row's weight, for each reason
_TERMS = np.arange(16, 200, 8)
_ROOM = (1.25, 0.5)  # a factor and a term by which a replicate's Λ·r may exceed the data's
_TERM_COST = 3  # one term costs as much as this many event times of the direct sum
_LITTLE_WORK = 2**18  # rows × event times, below which the direct sum is quick enough


class _Runs(NamedTuple):
    """Runs of a subject's abutting rows. Each row starts at the weight where the last ended."""

    order: AnyArray  # (places,) by subject, and then by time
    labels: AnyArray  # (places,) in that order, a number for each unbroken run of rows


class _Factor(NamedTuple):
    """One reason's part in the weights."""

    leaving: Tree  # its `Leaving`, kept on the device
    before: AnyArray  # (slots,) its last slot before each event time
    entered: AnyArray | None  # (places,) its last slot by the start of the row's run, if late
    powers: AnyArray | None = None  # 1, 2, … for the terms of the series; None for the direct sum
    limit: float = math.inf  # the largest Λ·r for which they suffice


class Weighting(NamedTuple):
    factors: tuple[_Factor, ...]
    runs: _Runs | None


def weighted_stage(
    function: Function, reasons: Sequence[Reason], sets: RiskSets, grid: Grid
) -> Stage:
    """The stage of `function((sets, weighting), weight, *models)`, by the series if that pays."""
    study = reasons[0].study
    runs, n_rows = _runs_of(study), len(sets.last)

    def stage(factors: Sequence[_Factor], passes: int) -> Computed:
        data = Resident((sets, Weighting(tuple(factors), runs)), n_rows * passes)
        return Computed(
            function, data, study.weight, reasons[0].weight, *(x.stage for x in reasons)
        )

    factors = [_Factor(x.data, x.slots(grid.rank - 1), _entered(x, runs)) for x in reasons]
    direct, limits, quick = stage(factors, grid.size), gammaincinv(_TERMS, _TOLERANCE), []
    terms = 1
    for reason, factor in zip(reasons, factors, strict=True):
        cumulative, relative = reason.hazard
        reach = (cumulative[factor.before][sets.last] * relative)[study.places].max()
        # The series' relative truncation error is a Poisson tail probability.
        if not (enough := limits > _ROOM[0] * reach + _ROOM[1]).any():
            return direct
        powers = np.arange(1.0, _TERMS[enough][0] + 1)
        terms *= len(powers)
        quick.append(factor._replace(powers=powers, limit=float(limits[enough][0])))
    if n_rows * grid.n_used < _LITTLE_WORK or grid.n_used <= terms * _TERM_COST:
        return direct
    return quick_or_direct(stage(quick, terms), direct)


def warn_of_large(by_cause: Sequence[Sequence[Reason]]) -> None:
    """Warn of extreme weights at events. `by_cause` has the reasons for each cause's curve."""
    study = next(x for reasons in by_cause for x in reasons).study
    log_weight = np.zeros(study.sample.capacity)
    for code, reasons in enumerate(by_cause, start=1):
        log_weight = np.where(study.event == code, _log_weight_at_exit(study, reasons), log_weight)
    if (is_large := log_weight > np.log(LARGE_WEIGHT)).any():
        warn(
            f"An event has a censoring weight of {np.exp(log_weight.max()):,.0f}, so the late "
            f"risks rest on few rows. Weights pass {LARGE_WEIGHT} at time "
            f"{study.line.times[study.line.exit[is_large].min()]:g}."
        )


def _log_weight_at_exit(study: Study, reasons: Sequence[Reason]) -> np.ndarray:
    """−log G for each padded row, at the end of its run."""
    log_weight = np.zeros(study.sample.capacity)
    for reason in reasons:
        (cumulative, relative), stayers = reason.hazard, reason.leaving.stayers
        entered = 0 if stayers.first is None else cumulative[stayers.first]
        log_weight += (cumulative[stayers.last] - entered) * relative
    if (runs := _runs_of(study)) is not None:
        log_weight[runs.order] = np.bincount(runs.labels, log_weight[runs.order])[runs.labels]
    return log_weight


def _runs_of(study: Study) -> _Runs | None:
    if (histories := study.histories) is None:
        return None
    order = study.places[histories.order]
    order = np.append(order, np.setdiff1d(np.arange(study.sample.capacity), order))
    return _Runs(order=order, labels=np.cumsum(~study.pad(histories.joins, False)[order]))


def _entered(reason: Reason, runs: _Runs | None) -> np.ndarray | None:
    if (first := reason.leaving.stayers.first) is None:
        return None
    entered = np.array(first)
    if runs is not None:
        entered[runs.order] = entered[runs.order[np.searchsorted(runs.labels, runs.labels)]]
    return entered if entered[reason.study.places].any() else None


def count(
    sets: RiskSets,
    n_causes: int,
    data: Weighting,
    weight: ByRow,
    fitted_with: ByRow,
    *models: Array,
) -> tuple[Counts, Array | bool]:
    """Counts with each row weighted by 1/G(t− | z), and whether the series was accurate."""
    start, at_slots, relatives = jnp.zeros_like(weight), [], []
    for factor, model in zip(data.factors, models, strict=True):
        cumulative, relative = hazard_of(factor.leaving, weight, model)
        relative = only(weight > 0, relative)
        start += _at_entry(factor, data.runs, cumulative, relative, fitted_with)
        at_slots.append(take(cumulative, factor.before))
        relatives.append(relative)

    def hazards(slots: AnyArray) -> list[ByRow]:
        return [take(x, slots) * r for x, r in zip(at_slots, relatives, strict=True)]

    def weighted(included: AnyArray, slots: AnyArray) -> ByRow:
        return only(included, weight) * jnp.exp(only(included, sum(hazards(slots), start)))

    events = count_events(sets, n_causes, weighted(sets.event > 0, sets.last))
    if data.factors[0].powers is None:
        (size,) = map_slots(lambda k: (weighted(is_at_risk(k, sets), k).sum(),), sets)
        return Counts(at_risk=size, events=events), True
    series = list(zip(at_slots, relatives, (x.powers for x in data.factors), strict=True))
    size = _by_series(sets, series, weight * jnp.exp(start))
    holds = [own.max() <= x.limit for own, x in zip(hazards(sets.last), data.factors, strict=True)]
    return Counts(at_risk=size, events=events), jnp.stack(holds).all() & jnp.isfinite(size.sum())


def _at_entry(
    factor: _Factor, runs: _Runs | None, cumulative: BySlot, relative: ByRow, weight: ByRow
) -> ByRow | float:
    """What to add to Λ(t)·r for the log of each row's weight."""
    stayers = factor.leaving.stayers
    if stayers.first is None:
        return 0.0
    start = -take(cumulative, stayers.first) * relative
    if runs is not None:
        accrued = take(take(cumulative, stayers.last) * relative + start, runs.order)
        start = start.at[runs.order].add(previous(running_sum(accrued, runs.labels), runs.labels))
    if factor.entered is None:
        return start
    # Stabilise by Kaplan–Meier's G at entry, or a null model would upweight early entrants.
    return start + take(kaplan_meier(factor.leaving, weight), factor.entered)


def _by_series(sets: RiskSets, series: Sequence[tuple[BySlot, ByRow, Tree]], base: ByRow) -> BySlot:
    """Σ base·Π exp(hazard·relative) over each risk set."""
    (hazard, relative, powers), *others = series
    # Without the checkpoint, autodiff would store a row vector for every product of terms.
    summed = jax.checkpoint(partial(_by_series, sets, others)) if others else None
    scale = jax.lax.stop_gradient(jnp.maximum(hazard.max(), 1e-100))
    relative, hazard = relative * scale, hazard / scale

    def add_term(sofar: tuple[Array, ...], power: Array) -> tuple[tuple[Array, ...], None]:
        total, by_row, by_slot = sofar
        total += by_slot * (summed(by_row) if summed else at_risk(by_row, sets))
        return (total, by_row * relative * (1 / power), by_slot * hazard), None

    first: tuple[Array, ...] = (jnp.zeros_like(hazard), base, jnp.ones_like(hazard))
    return jax.lax.scan(add_term, first, jnp.asarray(powers))[0][0]
