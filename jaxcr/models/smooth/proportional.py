"""The large-sample limits of Cox's and Fine–Gray's ratios, in data from a fitted model."""

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcr.core.numerics import Tree, bin_sum, ratio, remainder, running_sum, shift
from jaxcr.engine.programs.shapes import pad
from jaxcr.models.smooth.contrasts import Contrast
from jaxcr.models.smooth.model import ProfileCurves, SmoothModel, truncation

_CELLS = 128  # for every formula, so that all share one program
_QUANTILES, _EVEN_STEPS = 32, 16
_NEWTON_STEPS = 6


class RankedTimes(NamedTuple):
    times: np.ndarray  # distinct and ascending, from 0
    exit: np.ndarray  # each row's position in them
    entry: np.ndarray
    is_event: np.ndarray
    edges: np.ndarray  # of the periods that the sum over time runs through


class Comparison(NamedTuple):
    shared: Tree
    start: np.ndarray | None
    designs: tuple[np.ndarray, ...]  # each (rows, 2, columns): unexposed, then exposed
    cell: np.ndarray  # rows that are alike are pooled
    exposure: np.ndarray  # (2, rows) how far each row counts as unexposed and as exposed
    is_last: np.ndarray
    follow_up: RankedTimes


@dataclass(frozen=True)
class ProportionalRatios:
    """By kind and cause."""

    route: ProfileCurves
    one_at_a_time = True  # a replicate alone fills the processor's cache

    def __call__(self, data: Comparison, params: Array, weight: Array) -> Array:
        share = weight * data.is_last / (weight @ data.is_last)
        cell_share = bin_sum(share, data.cell, _CELLS)
        profiles = [
            jax.ops.segment_sum(share[:, None, None] * x, data.cell, _CELLS)
            * ratio(1, cell_share)[:, None, None]
            for x in data.designs
        ]

        def curves(*profile: Array) -> tuple[Array, Array]:
            start = None if data.start is None else jnp.asarray(data.start)
            edges = jnp.asarray(data.follow_up.edges)
            events, left = self.route.outflow(params, profile, data.shared, start, edges)
            events = jnp.broadcast_to(events, left[..., 1:].shape)
            return events, (left[..., :-1] + left[..., 1:]) / 2

        # (arms, kinds, causes, cells, periods)
        events, at_risk = jax.vmap(jax.vmap(curves), 0, 3)(*profiles)
        arms = (data.exposure @ share)[:, None, None, None, None]
        observed = jnp.outer(cell_share, _chance_observed(data.follow_up, weight / weight.sum()))
        events = events * arms * observed[None, None, None]
        return self.route.checked(params, _solve(events, at_risk * arms).ravel())


def _solve(events: Array, at_risk: Array) -> Array:
    """The root of the score in which each cell is a stratum, from Mantel and Haenszel's ratio."""
    exposed = ratio(at_risk[1], jnp.where(at_risk.sum(0) > 1e-100, at_risk.sum(0), 0))

    def step(log_ratio: Array, events: Array, exposed: Array) -> Array:
        raised = jnp.exp(log_ratio)[..., None, None] * exposed
        expected = raised / (1 - exposed + raised)
        score = (events[1] - events.sum(0) * expected).sum((-2, -1))
        information = (events.sum(0) * expected * (1 - expected)).sum((-2, -1))
        return log_ratio + jnp.clip(score / information, -1, 1)

    start = (events[1] * (1 - exposed)).sum((-2, -1)) / (events[0] * exposed).sum((-2, -1))
    # One Newton step from the root gives its implicit derivative.
    start, *fixed = lax.stop_gradient((jnp.log(start), events, exposed))
    root = lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: step(x, *fixed), start)
    last = step(root, events, exposed)
    return jnp.where(jnp.abs(last - root) < 1e-6, jnp.exp(last), jnp.nan)


def _chance_observed(follow_up: RankedTimes, share: Array) -> Array:
    """Each period's mean of Y(t)/S(t−), which without delayed entry is the censoring curve."""
    size = len(follow_up.times)
    later = [running_sum(bin_sum(share, x, size), reverse=True) for x in follow_up[1:3]]
    at_risk = remainder(*later)
    events = bin_sum(share * follow_up.is_event, follow_up.exit, size)
    surviving = ratio(remainder(at_risk, events), at_risk)
    before = jnp.exp(shift(running_sum(jnp.log(jnp.where(surviving > 0, surviving, 1)))))
    area = running_sum(at_risk / before * (follow_up.times - shift(jnp.asarray(follow_up.times))))
    return ratio(
        jnp.diff(jnp.interp(follow_up.edges, follow_up.times, area)), jnp.diff(follow_up.edges)
    )


def compared(
    model: SmoothModel,
    params: np.ndarray,
    contrast: Contrast,
    designs: list[tuple[np.ndarray, ...]],
) -> Comparison:
    """`designs` holds the padded matrices of the unexposed, and then those of the exposed."""
    study = model.study
    weight = (study.weight.value * model.is_last)[study.places]
    predictors = [
        x for own in designs for x in model.likeness([y[study.places] for y in own], params)
    ]
    cell, is_counted = np.zeros(len(weight), np.int32), weight > 0
    cell[is_counted] = _pool(np.column_stack(predictors)[is_counted], weight[is_counted])
    return Comparison(
        shared=model.shared(study.line.times[-1]),
        start=truncation(model.start),
        designs=tuple(np.stack(pair, 1) for pair in zip(*designs, strict=True)),
        cell=study.pad(cell, 0),
        exposure=np.stack([study.pad(x, 0) for x in contrast.exposure]),
        is_last=model.is_last,
        follow_up=_follow_up(model, weight),
    )


def _pool(predictors: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Cluster rows by repeatedly splitting the most varied cell at its mean."""

    def entry(rows: np.ndarray) -> tuple[float, int, np.ndarray, np.ndarray]:
        centred = predictors[rows] - np.average(predictors[rows], 0, weight[rows])[None]
        squares = weight[rows] @ centred**2
        is_above = centred[:, squares.argmax()] > 1e-9
        return -squares.sum() * (0 < is_above.sum() < len(rows)), int(rows[0]), rows, is_above

    cells = [entry(np.arange(len(weight)))]
    while len(cells) < _CELLS and cells[0][0] < 0:
        _, _, rows, is_above = heapq.heappop(cells)
        for part in (rows[is_above], rows[~is_above]):
            heapq.heappush(cells, entry(part))
    cell = np.empty(len(weight), np.int32)
    for number, (_, _, rows, _) in enumerate(cells):
        cell[rows] = number
    return cell


def _follow_up(model: SmoothModel, weight: np.ndarray) -> RankedTimes:
    study, line = model.study, model.study.line
    start, end = max(0 if line.entry is None else line.times[0], model.start or 0), line.times[-1]
    # Avoid round quantile levels, at which rounding error would choose between two times.
    shares = (np.arange(_QUANTILES) + 0.5437) / _QUANTILES
    quantiles = np.quantile(study.outcome.time, shares, method="inverted_cdf", weights=weight)
    size = study.sample.capacity * (1 if line.entry is None else 2)
    entry = np.zeros_like(line.exit) if line.entry is None else line.entry + 1
    # A cause that was not fitted counts as censoring.
    unfitted = np.setdiff1d(np.arange(len(study.outcome.causes)) + 1, model.codes)
    return RankedTimes(
        times=pad(np.append(0, line.times), size, end),
        exit=(line.exit + 1).astype(np.int32),
        entry=entry.astype(np.int32),
        is_event=((study.event > 0) & ~np.isin(study.event, unfitted)).astype(float),
        edges=np.sort(np.append(quantiles, np.linspace(start, end, _EVEN_STEPS + 1))),
    )
