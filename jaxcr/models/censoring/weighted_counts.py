"""Numbers at risk and of events under time-varying IPCW weights.

A row's weight at t is a constant times exp(Λ(t)·r) for each reason, so the direct sum costs rows ×
event times. Each term of the exponential's Taylor series is positive, and factors into a function
of t and one of the row. So a few dozen ordinary risk-set sums give the numbers at risk, with a
known bound on the truncation error. Several reasons multiply their series. A reason needs none if
it has no covariate, or if people leave for it only where rows end, as at visits.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from jaxcr.core.at_risk.risk_sets import ByRow, BySlot, RiskSets, at_risk, layers_of
from jaxcr.core.at_risk.timeline import Grid
from jaxcr.core.curves import Counts, count_events
from jaxcr.core.hazards.time_varying import is_at_risk, map_slots
from jaxcr.core.numerics import AnyArray, Tree, only, previous, running_sum, take
from jaxcr.engine.fallback import quick_or_direct
from jaxcr.engine.programs.shapes import power_of_two
from jaxcr.engine.stages import Computed, Stage
from jaxcr.engine.types import Function
from jaxcr.models.censoring.model import CensoringModel
from jaxcr.models.censoring.reasons import Reason, hazard_of

_TOLERANCE = 1e-10  # the relative truncation error allowed in a row's weight, for each reason
_TERMS = np.arange(16, 200, 8)
_ROOM = (1.25, 0.5)  # a factor and a term by which a replicate's Λ·r may exceed the data's
_TERM_COST = 3  # one term costs as much as this many event times of the direct sum
_LITTLE_WORK = 2**18  # rows × event times, below which the direct sum is quick enough


class Runs(NamedTuple):
    """Runs of a subject's abutting rows. Each row starts at the weight where the last ended."""

    order: AnyArray  # (places,) by subject, and then by time
    labels: AnyArray  # (places,) in that order, a number for each unbroken run of rows


class _ReasonFactor(NamedTuple):
    """One reason's part in the weights."""

    leaving: Tree  # its `Leaving`, kept on the device
    # (layers, slots) its last slot before each event time; None if no row's weight moves within it
    before: AnyArray | None
    powers: AnyArray | None = None  # 1, 2, … for the terms of its series
    limit: float = math.inf  # the largest Λ·r for which they suffice


class Weighting(NamedTuple):
    factors: tuple[_ReasonFactor, ...]
    entered: tuple[AnyArray, ...]  # (places,) each stabiliser's last slot by the start of the run
    runs: Runs | None
    layer: AnyArray | None  # (places,) which censoring group of its curve each row is in
    direct: AnyArray | None  # the times that the direct sum visits; None for the series


class CurveWeights:
    """The censoring weights of curves. `codes` has each row's curve, and `sets` its risk sets."""

    def __init__(
        self, model: CensoringModel, codes: np.ndarray, sets: RiskSets, grid: Grid
    ) -> None:
        self.model, self.study, self.codes = model, model.study, codes
        self._sets, self._grid = sets, grid
        groups = None if model.groups is None else self.study.pad(model.groups)
        layer, self._group_at = layers_of(self.study.pad(codes), groups, grid)
        self._layer = np.asarray(layer) if len(self._group_at) > 1 else None
        self._stabilisers = dict[Reason, tuple[Stage, np.ndarray] | None]()

    def reasons(self, cause: int | None = None) -> list[Reason]:
        """Those of the model, less any that weights all rows of a curve alike."""
        return [x for x in self.model.reasons(cause) if x.side or self._layer is not None]

    @cached_property
    def runs(self) -> Runs | None:
        study = self.study
        if (histories := study.histories) is None:
            return None
        unused = np.flatnonzero(study.pad(np.zeros(len(study.places), bool), True))
        order = np.append(study.places[histories.order], unused).astype(np.int32)
        return Runs(order, np.cumsum(~study.pad(histories.joins, False)[order], dtype=np.int32))

    def stage(self, function: Function, reasons: Sequence[Reason]) -> Stage:
        """The stage of `function((sets, weighting), weight, *models)`, by the series if it pays."""
        sets, grid, n_rows = self._sets, self._grid, len(self._sets.last)
        stabilisers = [x for x in map(self._stabiliser, reasons) if x is not None]
        parents = [*(x.stage for x in reasons), *(curve for curve, _ in stabilisers)]
        entered = tuple(slots for _, slots in stabilisers)

        def stage(factors: Sequence[_ReasonFactor], times: AnyArray | None) -> Computed:
            weighting = Weighting(tuple(factors), entered, self.runs, self._layer, times)
            return Computed(function, (sets, weighting), self.study.weight, *parents)

        factors = [_ReasonFactor(x.data, self._before(x)) for x in reasons]
        if all(x.before is None for x in factors):
            return stage(factors, None)
        # Large data have room for far more slots than tied times fill.
        n_slots = min(grid.size, max(_LITTLE_WORK * 32 // n_rows, power_of_two(grid.n_used + 1)))
        direct = stage(factors, np.asarray(sets.times)[:n_slots])
        quick = [self._with_series(*both) for both in zip(reasons, factors, strict=True)]
        if not (usable := [x for x in quick if x is not None]) or len(usable) < len(quick):
            return direct
        terms = math.prod(len(x.powers) for x in usable if x.powers is not None)
        terms *= len(self._group_at)
        if n_rows * grid.n_used < _LITTLE_WORK or grid.n_used <= terms * _TERM_COST:
            return direct
        return quick_or_direct(stage(usable, None), direct)

    def _before(self, reason: Reason) -> np.ndarray | None:
        first, places = reason.leaving.stayers.first, self.study.places
        if first is not None:
            inside = reason.slots(self.study.line.exit - 1, reason.group) != first
            if not inside[places].any():
                return None
        return reason.slots(self._grid.rank[None] - 1, self._group_at)

    def _with_series(self, reason: Reason, factor: _ReasonFactor) -> _ReasonFactor | None:
        """With as many terms as it needs, or None if that is too many."""
        if factor.before is None or reason.side is None:
            return factor
        (cumulative, relative), layer = reason.hazard, 0 if self._layer is None else self._layer
        reach = (cumulative[factor.before[layer, self._sets.last]] * relative)[self.study.places]
        # The series' relative truncation error is a Poisson tail probability.
        limits = gammaincinv(_TERMS, _TOLERANCE)
        if not (enough := limits > _ROOM[0] * reach.max() + _ROOM[1]).any():
            return None
        powers = np.arange(1.0, _TERMS[enough][0] + 1)
        return factor._replace(powers=powers, limit=float(limits[enough][0]))

    def _stabiliser(self, reason: Reason) -> tuple[Stage, np.ndarray] | None:
        """Kaplan–Meier's −log G, and where late entrants read it.

        Without it a null model would upweight early entrants. It must not differ between the
        censoring groups of one curve, or it would change their shares among the late entrants.
        """
        entry, runs, places = self.study.line.entry, self.runs, self.study.places
        if entry is not None and reason not in self._stabilisers:
            entry = entry.copy()
            if runs is not None:
                starts = np.flatnonzero(np.diff(runs.labels, prepend=0))
                entry[runs.order] = entry[runs.order[starts]][runs.labels - 1]
            self._stabilisers[reason] = None
            if entry[places].max() >= reason.first_rank:
                plain = reason.without_covariates(keeps_groups=self._layer is None)
                self._stabilisers[reason] = plain.stage, plain.slots(entry, plain.group)
        return self._stabilisers.get(reason)


class _Moving(NamedTuple):
    """A factor that moves within rows: the log of its weight is `hazard` times `relative`."""

    hazard: Array  # (layers, slots)
    relative: ByRow
    factor: _ReasonFactor


def count(
    sets: RiskSets, n_causes: int, data: Weighting, weight: ByRow, *models: Array
) -> tuple[Counts, Array | bool]:
    """Counts with each row weighted by 1/G(t− | z), and whether the series was accurate."""
    start, moving = _at_entry(data, weight, models)
    layer = 0 if data.layer is None else data.layer

    def hazards(slots: AnyArray) -> list[ByRow]:
        return [
            take(x.hazard.ravel(), layer * len(sets.times) + slots) * x.relative for x in moving
        ]

    def weighted(included: AnyArray, slots: AnyArray) -> ByRow:
        return only(included, weight) * jnp.exp(only(included, sum(hazards(slots), start)))

    events = count_events(sets, n_causes, weighted(sets.event > 0, sets.last))
    if data.direct is not None:
        visited = sets._replace(times=data.direct)
        (size,) = map_slots(lambda k: (weighted(is_at_risk(k, sets), k).sum(),), visited)
        return Counts(at_risk=jnp.pad(size, (0, len(sets.times) - len(size))), events=events), True
    base = weight * jnp.exp(start)
    if not moving:
        return Counts(at_risk=at_risk(base, sets), events=events), True

    def of_layer(k: Array | int) -> BySlot:
        own = [(x.hazard[k], x.relative, x.factor.powers) for x in moving]
        size = _by_series(sets, [x for x in own if x[2] is not None], only(layer == k, base))
        return size * jnp.exp(sum((x[0] for x in own if x[2] is None), jnp.zeros_like(size)))

    layers = jnp.arange(len(moving[0].hazard), dtype=jnp.int32)
    if data.layer is None:
        size = of_layer(0)
    else:
        size = jax.lax.map(jax.checkpoint(of_layer), layers).sum(0)
    holds = [own.max() <= x.factor.limit for own, x in zip(hazards(sets.last), moving, strict=True)]
    return Counts(at_risk=size, events=events), jnp.stack(holds).all() & jnp.isfinite(size.sum())


def _at_entry(
    data: Weighting, weight: ByRow, models: Sequence[Array]
) -> tuple[ByRow, list[_Moving]]:
    """What to add to Λ(t)·r, of the factors that move, for the log of each row's weight."""
    start, accrued, moving = jnp.zeros_like(weight), jnp.zeros_like(weight), []
    for factor, model in zip(data.factors, models, strict=False):
        cumulative, relative = hazard_of(factor.leaving, weight, model)
        relative, stayers = only(weight > 0, relative), factor.leaving.stayers
        if stayers.first is not None:
            at_entry = take(cumulative, stayers.first)
            accrued += (take(cumulative, stayers.last) - at_entry) * relative
            start -= 0 if factor.before is None else at_entry * relative
        if factor.before is not None:
            moving.append(_Moving(take(cumulative, factor.before), relative, factor))
    if (runs := data.runs) is not None:
        earlier = previous(running_sum(take(accrued, runs.order), runs.labels), runs.labels)
        start = start.at[runs.order].add(earlier)
    for slots, curve in zip(data.entered, models[len(data.factors) :], strict=True):
        start += take(curve, slots)
    return start, moving


def _by_series(sets: RiskSets, series: Sequence[tuple[BySlot, ByRow, Tree]], base: ByRow) -> BySlot:
    """Σ base·Π exp(hazard·relative) over each risk set."""
    if not series:
        return at_risk(base, sets)
    (hazard, relative, powers), *others = series
    summed = partial(_by_series, sets, others)
    if others:  # or autodiff would store a row vector for every product of terms
        summed = jax.checkpoint(summed)  # type: ignore[assignment]
    scale = jax.lax.stop_gradient(jnp.maximum(hazard.max(), 1e-100))
    relative, hazard = relative * scale, hazard / scale

    def add_term(sofar: tuple[Array, ...], power: Array) -> tuple[tuple[Array, ...], None]:
        total, by_row, by_slot = sofar
        total += by_slot * summed(by_row)
        return (total, by_row * relative * (1 / power), by_slot * hazard), None

    first: tuple[Array, ...] = (jnp.zeros_like(hazard), base, jnp.ones_like(hazard))
    return jax.lax.scan(add_term, first, jnp.asarray(powers))[0][0]
