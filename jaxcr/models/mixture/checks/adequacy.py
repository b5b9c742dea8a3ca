"""How well a fitted mixture follows its data, and how much of it lies outside them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcr.core.at_risk.timeline import at_risk_by_time
from jaxcr.core.numerics import Tree
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.models.mixture.layout import Layout
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.mixture.quantities import Prediction
from jaxcr.models.smooth.model import truncation

_PERIODS, _ROWS_A_PERIOD = 10, 96
_NEVER = 1e300
_LARGE_GAP, _MANY_ERRORS = 0.05, 4.0


class Gap(NamedTuple):
    """Between the fitted incidence and Aalen–Johansen's, both from `start`."""

    cause: int  # from 0
    start: float
    time: float
    fitted: float
    observed: float
    error: float


class Adequacy(NamedTuple):
    gap: Gap | None  # the largest, if it is large both in itself and in errors
    # Each cause's mean fitted risk:
    eventual: np.ndarray
    at_end: np.ndarray  # of follow-up
    at_entry: dict[float, np.ndarray]  # the first entry, and that by which a hundredth had entered


def assess(model: MixtureModel, params: np.ndarray) -> Adequacy:
    """Each period's fitted risk is that of the rows then at risk, as Aalen–Johansen's is.

    So censoring that depends on the covariates, and delayed entry, part the two curves little.
    """
    study, outcome = model.study, model.study.outcome
    start, is_last = model.start or 0.0, model.data.is_last[study.places]
    weight = study.weight.value[study.places] * (outcome.time > start)
    entry = np.maximum(np.zeros_like(weight) if outcome.entry is None else outcome.entry, start)
    levels = np.linspace(0, 0.95, _PERIODS + 1)
    events = weight * (outcome.event > 0)
    edges = np.quantile(
        outcome.time, levels, method="inverted_cdf", weights=events if events.any() else weight
    )
    edges[0] = edges[1] if (entry == start).mean() < 0.1 else start
    periods = [(a, b, (entry <= a) & (a < outcome.time)) for a, b in pairwise(edges)]
    entries = np.quantile(entry, [0, 0.01], method="inverted_cdf", weights=weight).tolist()
    periods += [(start, x, is_last) for x in (_NEVER, outcome.time.max(), *entries)]

    order = np.argsort(_ranking(model, params), kind="stable")
    chosen = np.concatenate([_representatives(order, weight * x[2]) for x in periods])
    times = np.repeat([x[:2] for x in periods], _ROWS_A_PERIOD, 0).astype(float)
    rows = tuple(x[study.places[chosen]] for x in model.data.designs)
    data = Resident((model.data.origin, truncation(start), times, rows))
    incidence = evaluate(_IncidenceAtPeriodEnds(model.layout_at(params)), data, params)
    free = np.maximum(1 - incidence[..., 0].sum(1, keepdims=True), 1e-12)
    risks = (np.diff(incidence)[..., 0] / free).reshape(len(periods), _ROWS_A_PERIOD, -1).mean(1)

    is_complete = model.data.intervals is None and not model.layout.has_unknown
    gap = _largest_gap(model, edges, risks[:_PERIODS]) if is_complete else None
    eventual, at_end, *at_entry = risks[_PERIODS:]
    return Adequacy(gap, eventual, at_end, dict(zip(entries, at_entry, strict=True)))


@dataclass(frozen=True)
class _IncidenceAtPeriodEnds:
    layout: Layout

    def __call__(self, data: Tree, params: Array) -> Array:
        origin, start, times, rows = data
        incidence = Prediction(self.layout, "cif")
        return jax.vmap(lambda ends, row: incidence((origin, ends), (row, start), params))(
            times, rows
        )


def _ranking(model: MixtureModel, params: np.ndarray) -> np.ndarray:
    """The linear predictor with the largest variance, by which rows are ordered for sampling."""
    predictors = [
        (model.data.designs[x.design] @ params[x.start + 1 : x.stop])[model.study.places]
        for x in model.layout.blocks
    ]
    return max(predictors, key=np.var)


def _representatives(order: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Rows at even steps of the cumulative weight, which spares large data a pass over all."""
    cumulative = np.cumsum(weight[order])
    levels = (np.arange(_ROWS_A_PERIOD) + 0.5) / _ROWS_A_PERIOD
    return order[np.searchsorted(cumulative, levels * cumulative[-1])]


def _largest_gap(model: MixtureModel, edges: np.ndarray, risks: np.ndarray) -> Gap | None:
    free = np.cumprod(np.append(1, 1 - risks.sum(1)))[:-1]
    fitted = np.cumsum(free[:, None] * risks, 0)
    observed, error = _aalen_johansen(model, edges)
    gaps = np.abs(fitted - observed)
    gaps = np.where(gaps > np.maximum(_LARGE_GAP, _MANY_ERRORS * error), gaps, 0)
    at = np.unravel_index(gaps.argmax(), gaps.shape)
    if not gaps.any():
        return None
    return Gap(int(at[1]), edges[0], edges[at[0] + 1], fitted[at], observed[at], error[at])


def _aalen_johansen(model: MixtureModel, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the first edge to each other, with rough errors. NumPy compiles nothing."""
    study, line = model.study, model.study.line
    weight, size = study.weight.value, len(line.times)

    def by_cause(values: np.ndarray) -> np.ndarray:
        codes = range(1, len(model.layout.families) + 1)
        sums = [np.bincount(line.exit, values * (study.event == x), size) for x in codes]
        return np.column_stack(sums) * (line.times > edges[0])[:, None]

    at_risk = np.maximum(at_risk_by_time(line, weight), 1e-12 * weight.max())[:, None]
    hazards = by_cause(weight) / at_risk
    free = np.cumprod(np.append(1, 1 - hazards.sum(1)))[:-1, None]
    squares = by_cause(weight**2 / np.maximum(study.repeats.value, 1))
    ends = np.searchsorted(line.times, edges[1:], "right") - 1
    incidence = np.cumsum(free * hazards, 0)[ends]
    variance = np.cumsum(squares * (free / at_risk) ** 2, 0)[ends]
    # Without the second term an incidence near 0 or 1 would seem exact.
    return incidence, np.sqrt(variance * np.maximum(1 - incidence, 0.25) + 1 / study.rows.size**2)
