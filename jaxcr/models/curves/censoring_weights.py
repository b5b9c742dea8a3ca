"""Inverse probability of censoring weights, which change with time.

A row's weight at t is exp(Λ(t)·r) times a constant of its own. The series of that exponential has
only positive terms, each a product of a function of t and one of the row. So a few dozen ordinary
sums over the risk sets give the numbers at risk, with a known bound on what is left out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from jaxcr.core.curves import Counts, count_events
from jaxcr.core.numerics import AnyArray, only, previous, running_sum, take
from jaxcr.core.sets import RiskSets, at_risk
from jaxcr.core.timeline import Grid
from jaxcr.core.varying import is_at_risk, map_slots
from jaxcr.data.design import build
from jaxcr.engine.fallback import quick_or_direct
from jaxcr.engine.kernels import Resident
from jaxcr.engine.stages import Computed, Stage
from jaxcr.engine.types import Function
from jaxcr.messages import warn
from jaxcr.models.hazards.model import CauseFit, fit_hazards
from jaxcr.models.study.study import Study

LARGE_WEIGHT = 50  # above it any weight from a model is large
_LEFT_OUT = 1e-10  # of any row's weight
_TERMS = np.arange(16, 200, 8)
_ROOM = (1.25, 0.5)  # a factor and a term by which a replicate's Λ·r may exceed the data's
_TERM_COST = 3  # in event times of the direct sum
_LITTLE_WORK = 2**18  # rows × event times, below which the direct sum is quick enough


class Chains(NamedTuple):
    """Rows that carry on from another, and so start with the weight at which that one ended."""

    order: AnyArray  # (n,) by subject, and then by time
    runs: AnyArray  # (n,) in that order, a number for each unbroken run of rows
    last: AnyArray  # (n,) the censoring model's last slot at or before each exit


class CensoringData(NamedTuple):
    design: AnyArray
    before: AnyArray  # (slots,) the censoring model's last slot before each event time
    entered: AnyArray | None  # (n,) its last slot at or before each entry
    chains: Chains | None
    powers: AnyArray | None = None  # 1, 2, … for the terms of the series; None for the direct sum
    limit: float | None = None  # the largest Λ·r for which they suffice


class CensoringModel(NamedTuple):
    data: CensoringData
    params: Stage
    increments: Stage

    def stage(self, function: Function, sets: RiskSets, weight: Stage) -> Stage:
        """`function((sets, data), weight, params, increments)`, which calls `count`."""
        n_rows, n_times = len(sets.last), np.isfinite(sets.times).sum()

        def with_data(data: CensoringData, passes: int) -> Computed:
            resident = Resident((sets, data), n_rows * passes)
            return Computed(function, resident, weight, self.params, self.increments)

        direct = with_data(self.data, len(sets.times))
        spent = np.cumsum(self.increments.value)[self.data.before][sets.last]
        reach = (spent * np.exp(self.data.design @ self.params.value))[weight.value > 0].max()
        # What the series leaves out is the tail of a Poisson distribution.
        limits = gammaincinv(_TERMS, _LEFT_OUT)
        enough = (limits > _ROOM[0] * reach + _ROOM[1]) & (n_times > _TERMS * _TERM_COST)
        if n_rows * n_times < _LITTLE_WORK or not enough.any():
            return direct
        terms, limit = int(_TERMS[enough][0]), float(limits[enough][0])
        quick = self.data._replace(powers=np.arange(1.0, terms + 1), limit=limit)
        return quick_or_direct(with_data(quick, terms), direct)


def fit_censoring(study: Study, right: str, marks: np.ndarray, weight: Stage) -> CauseFit:
    """The Cox model whose events are the `marks`. It is an error if that fails."""
    model = fit_hazards(study, right, marks, {1: "censoring"}, weight, "breslow")
    if model.failures:
        raise ValueError(f"The model for censoring= failed. {model.failures[0]}")
    return model.causes[0]


def fit(study: Study, right: str, grid: Grid) -> CensoringModel | None:
    """An unweighted Cox model of censoring, with one baseline. None if nobody is censored."""
    study.refuse_unlinked_rows("censoring=")
    is_censored, histories = study.outcome.event == 0, study.histories
    if histories is not None:
        is_censored &= ~histories.is_continued
    if not is_censored.any():
        build(right, study.rows.table, study.rows.counts)
        return None
    marks = study.pad(is_censored.astype(int), 0)
    cox = fit_censoring(study, right, marks, study.mass)
    design, sets = cox.data.design, cox.data.sets

    cumulative, risk = np.cumsum(cox.increments.value), np.exp(design @ cox.optimum.value)
    ends = cox.grid.through(np.zeros_like(study.line.exit), study.line.exit - (study.event > 0))
    spent = (cumulative[ends] - (0 if sets.first is None else cumulative[sets.first])) * risk
    chains = None
    if histories is not None:
        order = study.places[histories.order]
        order = np.append(order, np.setdiff1d(np.arange(len(design)), order))
        joins = histories.joins & ~histories.follows_event(study.outcome)
        runs = np.cumsum(~study.pad(joins, False)[order])
        chains = Chains(order=order, runs=runs, last=sets.last)
        spent[order] = np.bincount(runs, spent[order])[runs]
    if (largest := np.exp(spent[study.event > 0].max(initial=0))) > LARGE_WEIGHT:
        warn(
            f"An event has a censoring weight of {largest:,.0f}, so the late risks rest on few "
            "rows."
        )
    before = cox.grid.through(np.zeros_like(grid.rank), grid.rank - 1)
    data = CensoringData(design=design, before=before, entered=sets.first, chains=chains)
    return CensoringModel(data=data, params=cox.optimum, increments=cox.increments)


def count(
    sets: RiskSets,
    n_causes: int,
    weight: Array,
    data: CensoringData,
    params: Array,
    increments: Array,
) -> tuple[Counts, Array | bool]:
    """Numbers at risk and of events, each row weighted by 1/G(t− | z), and whether they hold."""
    risk = only(weight > 0, jnp.exp(only(weight > 0, data.design @ params)))
    cumulative = running_sum(increments)
    at_slots = take(cumulative, data.before)
    start = jnp.zeros_like(risk) if data.entered is None else -take(cumulative, data.entered) * risk
    if (chains := data.chains) is not None:
        spent = take(take(cumulative, chains.last) * risk + start, chains.order)
        start = start.at[chains.order].add(previous(running_sum(spent, chains.runs), chains.runs))

    def weighted(included: AnyArray, hazard: Array) -> Array:
        return only(included, weight) * jnp.exp(only(included, hazard * risk + start))

    own = take(at_slots, sets.last)
    events = count_events(sets, n_causes, weighted(sets.event > 0, own))
    if data.powers is None or data.limit is None:
        (size,) = map_slots(lambda k: (weighted(is_at_risk(k, sets), at_slots[k]).sum(),), sets)
        return Counts(at_risk=size, events=events), True
    size = _by_series(weight * jnp.exp(start), risk, at_slots, data.powers, sets)
    holds = ((own * risk).max() <= data.limit) & jnp.isfinite(size.sum())
    return Counts(at_risk=size, events=events), holds


def _by_series(base: Array, risk: Array, hazard: Array, powers: AnyArray, sets: RiskSets) -> Array:
    """Σ base·exp(hazard·risk) over each risk set."""
    scale = jax.lax.stop_gradient(jnp.maximum(hazard.max(), 1e-100))
    risk, hazard = risk * scale, hazard / scale

    def add_term(sofar: tuple[Array, ...], power: Array) -> tuple[tuple[Array, ...], None]:
        total, by_row, by_slot = sofar
        total += by_slot * at_risk(by_row, sets)
        return (total, by_row * risk * (1 / power), by_slot * hazard), None

    first: tuple[Array, ...] = (jnp.zeros_like(hazard), base, jnp.ones_like(hazard))
    return jax.lax.scan(add_term, first, jnp.asarray(powers))[0][0]
