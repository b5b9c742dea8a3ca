"""The augmented IPW (AIPW) curves of `doubly_robust`: weighted risks plus a model's correction."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcr.core.at_risk.timeline import rank_through
from jaxcr.core.numerics import AnyArray, Tree, bin_sum, ratio
from jaxcr.data.types import Label
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.rowwise import RowFunction, prepared, tabulated, weighted_mean, weighted_means
from jaxcr.engine.stages import Computed, Linear, Stage, join, pick
from jaxcr.engine.types import Function
from jaxcr.models.censoring.horizons import HorizonWeights
from jaxcr.models.curves.risks import Risks, Values
from jaxcr.models.prediction.predictor import Predictor
from jaxcr.models.prediction.question import Question
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import is_past

# The censoring augmentation treats a row's remaining risk as constant on this many equal intervals,
# because the exact integral would cost rows × censoring times.
_PIECES = 8
_NODES = 32  # midpoints at which the small, smooth corrections are integrated for time lost
_TIMES_AT_ONCE = 32


class Arms(NamedTuple):
    name: str
    codes: np.ndarray
    labels: list[Label]
    column: str  # the treatment's, in the outcome model
    settings: list[Label]  # each arm's value in it


class _Cells(NamedTuple):
    """What each row adds to a (groups, causes, times) table, which is then cumulated over time."""

    group: AnyArray
    cell: AnyArray
    amount: AnyArray
    largest: AnyArray  # each cell's upper bound, in the table's shape


class Augmented(Risks):
    """AIPW risks. `weight` reweights each arm to the target `population`.

    The censoring augmentation needs event-free survival, so it needs whole curves of every cause.
    """

    def __init__(
        self,
        study: Study,
        model: Predictor,
        arms: Arms,
        *,
        weight: Stage,
        population: Stage,
        curve: HorizonWeights,
    ) -> None:
        super().__init__(study, arms.name, arms.codes, arms.labels, list(model.extent.causes))
        self.origin = self.start or 0.0
        self.model, self.column, self.settings = model, arms.column, arms.settings
        self.weight, self.population, self.curve = weight, population, curve
        self.models_survival = model.extent.has_every_cause and model.extent.times is None
        self.ends, _ = self.study.follow_up_ends(arms.codes)

    def incidence(self, times: np.ndarray) -> Values:
        distinct, position = np.unique(times, return_inverse=True)
        # Times before the first censoring get their own stage, so that they survive a replicate in
        # which the censoring model fails.
        n_models = np.array([len(self.curve.modelled_before(time)) for time in distinct])
        parts = [self._incidence(distinct[n_models == n]) for n in np.unique(n_models)]
        curves = len(self.groups) * len(self.causes)
        sizes = np.cumsum([len(part.value) for part in parts])
        cells = np.hstack(
            [x.reshape(curves, -1) for x in np.split(np.arange(sizes[-1]), sizes[:-1])]
        )
        return Values(self._nan_past_follow_up(join(*parts), cells[:, position], times))

    def survival(self, times: np.ndarray) -> Values:
        if len(self.causes) < len(self.study.outcome.causes):
            raise ValueError("Event-free survival needs every cause. Fit the outcome to them all.")
        sums = sparse.kron(np.ones((1, len(self.causes))), sparse.eye_array(len(times)))
        by_group = sparse.kron(sparse.eye_array(len(self.groups)), sums)
        left = Linear(-by_group, self.incidence(times).stage, offset=1.0)
        return Values(Computed(_at_least, np.float64(0), left))

    def time_lost(self, horizon: float) -> Stage:
        study, end = self.study, np.array([horizon])
        lost = self.events_by(end[0]) * np.maximum(end - study.line.times[study.line.exit], 0)
        curves = sparse.eye_array(len(self.groups) * len(self.causes))
        span = end - self.origin
        area = sparse.kron(curves, np.full((1, _NODES), span[0] / _NODES))
        nodes = self._partway(end, (np.arange(_NODES) + 0.5) / _NODES)
        correction = Linear(area, self._corrections(nodes))
        stage = self._corrected(np.zeros_like(study.event), lost, span, correction, horizon)
        return self._nan_past_follow_up(stage, np.arange(len(stage.value)), end)

    def events_by(self, time: float) -> np.ndarray:
        """For each padded row, whether it has an event of one of the model's causes by then."""
        return self.study.ended_by(time) & (self._cause_of_row >= 0)

    @cached_property
    def _cause_of_row(self) -> np.ndarray:
        own = [self.causes.index(x) if x in self.causes else -1 for x in self.study.outcome.causes]
        return np.array([-1, *own])[self.study.event]

    def _partway(self, times: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Those shares of the way from the origin to each time."""
        return self.origin + np.outer(times - self.origin, shares).ravel()

    def _incidence(self, times: np.ndarray) -> Stage:
        """At ascending times."""
        step = np.searchsorted(rank_through(self.study.line.times, times), self.study.line.exit)
        events, largest = self.events_by(times[-1]), np.ones(len(times))
        return self._corrected(step, events, largest, self._corrections(times), times[-1])

    def _nan_past_follow_up(self, stage: Stage, cells: np.ndarray, times: np.ndarray) -> Stage:
        cells = cells.reshape(len(self.groups), len(self.causes), -1)
        return pick(stage, np.where(is_past(times, self.ends)[:, None], -1, cells))

    def _corrected(
        self,
        step: np.ndarray,
        amount: np.ndarray,
        largest: np.ndarray,
        correction: Stage,
        until: float,
    ) -> Stage:
        """Each row adds its `amount`, weighted, to its arm and cause from its `step` on."""
        shape = (len(self.groups), len(self.causes), len(largest))
        group = self.study.pad(self.codes)
        cells = _Cells(
            group=group,
            cell=np.ravel_multi_index((group, self._cause_of_row, step), shape, "clip"),
            amount=amount.astype(float),
            largest=np.ones(shape) * largest,
        )
        inverse = self.curve.at_events(until)
        return Computed(_corrected_shares, cells, self.weight, inverse, correction)

    def _corrections(self, times: np.ndarray) -> Stage:
        """By arm, cause and time. Blocks of times keep each time's influence values cheap."""
        if len(times) <= _TIMES_AT_ONCE:
            return self._correction_block(times)
        # Pad each block with the last time, so that all blocks share one compiled program.
        size = _TIMES_AT_ONCE - 1
        blocks = [
            self._correction_block(pad(times[first : first + size], size + 1, times[-1]))
            for first in range(0, len(times), size)
        ]
        curves = len(self.groups) * len(self.causes)
        cells = np.arange(len(blocks) * curves * (size + 1)).reshape(len(blocks), curves, -1)
        return pick(join(*blocks), np.hstack(list(cells[..., :size]))[:, : len(times)])

    def _correction_block(self, times: np.ndarray) -> Stage:
        """The mean prediction in the target population, less the weighted mean in the arm."""
        study, everyone, arms = self.study, [], []
        for code, setting in enumerate(self.settings):
            # A prediction of NaN, past follow-up, would spoil the errors at other times.
            within = np.minimum(times, self.ends[code])
            question = Question.of(self.model, within, start=self.start)
            patients = question.patients(study.rows.table.assign(**{self.column: setting}))
            predictor = question.request(patients)
            everyone.append(weighted_mean(predictor, self.population, study.places))
            if self.models_survival:
                middles = np.append((np.arange(_PIECES) + 0.5) / _PIECES, 1)
                edges = np.arange(_PIECES + 1) / _PIECES
                predictor = _net_of_censoring(
                    tabulated(self.model.curves(patients, self._partway(within, middles), "cif")),
                    self.curve.by_row(self._partway(within, edges)),
                )
            own = self.codes == code
            arms.append((predictor.of_rows(own), study.places[own]))
        weighted = weighted_means(arms, self.weight)
        identity = sparse.eye_array(len(self.groups) * len(self.causes) * len(times))
        return Linear(sparse.hstack([identity, -identity]), *everyone, *weighted)


def _net_of_censoring(risks: RowFunction, weights: RowFunction) -> RowFunction:
    return RowFunction(
        function=_NetOfCensoring(risks.function, weights.function, len(risks.parent.value)),
        shared=(risks.shared, weights.shared),
        rows=(risks.rows, weights.rows),
        parent=join(risks.parent, weights.parent),
        width=risks.width + weights.width,
        shortcut=partial(_with_fast_path, risks, weights.width),
    )


def _with_fast_path(risks: RowFunction, width: int, request: RowFunction) -> RowFunction | None:
    """The same row function with the outcome model's fast path, if it has one."""
    quick = risks.shortcut and risks.shortcut(risks._replace(rows=request.rows[0]))
    if quick is None:
        return None
    assert isinstance(request.function, _NetOfCensoring)
    return request._replace(
        function=replace(request.function, risks=quick.function),
        shared=(quick.shared, request.shared[1]),
        width=quick.width + width,
        shortcut=None,
    )


@dataclass(frozen=True)
class _NetOfCensoring:
    """A row's predicted risk F(t), plus the censoring augmentation Σ (F(t) − F(u))/S(u)·Δw(u).

    w is the row's IPCW weight. So a row censored at u keeps its predicted risk from u to t.
    """

    risks: Function
    weights: Function
    size: int  # how much of the parents' vector belongs to `risks`

    def prepare(self, shared: Tree, parents: Array) -> tuple[Tree, Array]:
        own, rest = jnp.split(parents, [self.size])
        return prepared(self.risks, shared[0], own), rest

    def __call__(self, shared: Tree, row: Tree, parents: tuple[Tree, Array]) -> Array:
        weight = self.weights(shared[1], row[1], parents[1]).reshape(1, -1, _PIECES + 1)
        risk = self.risks(shared[0], row[0], parents[0]).reshape(-1, *weight.shape[1:])
        so_far, final = risk[..., :-1], risk[..., -1:]
        remaining = jnp.minimum(ratio(final - so_far, 1 - so_far.sum(0, keepdims=True)), 1)
        net = final[..., 0] + (remaining * jnp.diff(weight)).sum(-1)
        return jnp.where(jnp.isinf(risk).any(), jnp.inf, net)  # inf signals a failed fast path


def _corrected_shares(
    cells: _Cells, weight: Array, inverse_censoring: Array, correction: Array
) -> Array:
    shape = cells.largest.shape
    sums = bin_sum(weight * inverse_censoring * cells.amount, cells.cell, cells.largest.size)
    totals = bin_sum(weight, cells.group, shape[0])
    shares = jnp.cumsum(sums.reshape(shape), 2) / totals[:, None, None]
    correction = correction.reshape(shape)
    corrected = jnp.clip(shares + correction, 0, cells.largest)
    return jnp.where(shares == 0, 0 * correction, corrected).ravel()


def _at_least(least: Array, values: Array) -> Array:
    return jnp.where(values < least, least, values)
