"""Where searches of the mixture's likelihood begin."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxcr.models.mixture.model import MixtureModel

MOST_STARTS = 32


class Starts(NamedTuple):
    params: np.ndarray  # (starts, size)
    inverses: np.ndarray  # (starts, size, size) guesses at the inverse Hessian

    def joined(self, other: "Starts") -> "Starts":
        return Starts(*map(np.concatenate, zip(self, other, strict=True)))


def spread_out(model: MixtureModel, shapes: list[int], most: int = MOST_STARTS) -> Starts:
    """Starts with each sign of each Q in `shapes`, and most censored rows given to each cause."""
    n_causes = len(model.layout.families)
    if n_causes * 2 ** len(shapes) <= most:
        choices = list(
            itertools.product(range(n_causes), itertools.product((1, -1), repeat=len(shapes)))
        )
    else:
        signs = np.random.default_rng(0).choice((1, -1), (most, len(shapes)))
        signs[:2] = [[1], [-1]]
        choices = [(k // 2 % n_causes, tuple(row)) for k, row in enumerate(signs)]
    moments = [_moments(model, leaning) for leaning in range(n_causes)]
    params = np.array([moments[leaning][0] for leaning, _ in choices])
    params[:, shapes] = 0.5 * np.array([sign for _, sign in choices])
    return _restrained(model, params, np.array([np.diag(moments[x][1]) for x, _ in choices]))


def from_point(model: MixtureModel, params: np.ndarray) -> Starts:
    return _restrained(model, params[None], np.diag(_moments(model, 0)[1])[None])


def _restrained(model: MixtureModel, params: np.ndarray, inverses: np.ndarray) -> Starts:
    if model.restraint is None:
        return Starts(params, inverses)
    subspace = model.restraint.subspace
    return Starts(subspace.nearest(params), subspace.curvature(inverses))


def _moments(model: MixtureModel, leaning: int) -> tuple[np.ndarray, np.ndarray]:
    """Intercepts and rough variances, if most censored rows had that cause at twice their time."""
    data, n_causes = model.data, len(model.layout.families)
    time, event = model.study.pad(model.study.outcome.time), model.study.event
    weight = model.study.weight.value * (time > 0)
    log_time = np.log(np.where(time > 0, time, 1) * np.where(event == 0, 2, 1)) - data.origin
    shares, locations, scales = np.empty((3, n_causes))
    for j in range(n_causes):
        own = weight * ((event == j + 1) + (event == 0) * (0.8 * (j == leaning) + 0.2 / n_causes))
        shares[j], locations[j] = own.sum() / weight.sum(), np.average(log_time, weights=own)
        scales[j] = max(np.average((log_time - locations[j]) ** 2, weights=own) ** 0.5, 0.05)

    intercepts = {
        "probability": np.log(shares / shares[0]),
        "location": locations,
        "log_scale": np.log(scales),
    }
    variances = {
        "probability": 1 + shares / shares[0],
        "location": scales**2,
        "log_scale": 0.5,
        "shape": 4.0,
    }
    start, spread = np.zeros((2, model.layout.size))
    for cause, parameter, design, first, stop in model.layout.blocks:
        start[first] = intercepts.get(parameter, np.zeros(n_causes))[cause]
        squares = np.append(1, weight @ data.designs[design] ** 2 / weight.sum())
        squares[~np.isin(np.arange(first, stop), model.places)] = np.inf
        spread[first:stop] = (variances[parameter] / shares)[cause] / squares
    return start, spread
