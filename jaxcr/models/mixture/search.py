"""Search the mixture's likelihood from several starts, and explain what was found."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxcr.core.optimizers import Status
from jaxcr.engine.kernels import Resident
from jaxcr.engine.optimum import Optimum
from jaxcr.engine.problem import Ending, Problem
from jaxcr.messages import listing
from jaxcr.models.mixture.model import MixtureModel

_MOST_STARTS = 32
_STEPS = 400
_MOST_POLISHED = 4
_SAME = 1e-3  # log-likelihood units
_WITHIN_REACH = 50  # a maximum this far below the best may still win in a replicate


class Search(NamedTuple):
    optimum: Optimum
    warning: str | None


def search(model: MixtureModel, optimizer: Any) -> Search:
    study = model.study
    problem = Problem(model.layout, Resident(model.data), study.weight)
    starts, inverses = _starts(model)
    if optimizer is None:
        params, losses, *_ = problem.explore(starts, inverses, steps=_STEPS)
        reached = np.nan_to_num(losses, nan=np.inf) * study.rows.size
        order = np.argsort(reached)
        distinct = order[np.append(True, ~(np.diff(reached[order]) < _SAME))]
        endings = [problem.newton(params[k]) for k in distinct[:_MOST_POLISHED]]
    else:
        endings = [problem.solve(start, optimizer) for start in starts]

    endings.sort(key=lambda ending: np.nan_to_num(ending.loss, nan=np.inf))
    maxima: list[Ending] = []
    for ending in endings:
        if ending.converged and not any(
            abs(ending.loss - x.loss) * study.rows.size < _SAME for x in maxima
        ):
            maxima.append(ending)
    if not maxima:
        return Search(
            Optimum(problem, endings[0]), _explain(model, endings[0], optimizer is not None)
        )
    best = maxima[0]
    rivals = [x for x in maxima[1:] if (x.loss - best.loss) * study.rows.size < _WITHIN_REACH]
    return Search(
        Optimum(problem, best, rivals), _disagreement(maxima, endings[0], study.weight.value.sum())
    )


def _disagreement(maxima: list[Ending], highest: Ending, total: float) -> str | None:
    best = maxima[0].loss
    if highest.loss < best - 1e-6:
        return (
            f"The starts disagree: one climbed to a log-likelihood of {-highest.loss * total:.2f} "
            f"without reaching a maximum, above the {-best * total:.2f} of the maximum that is "
            "reported. The likelihood may be unbounded or flat. Try simpler dists=."
        )
    if len(maxima) > 1:
        values = ", ".join(f"{-x.loss * total:.2f}" for x in maxima)
        return (
            f"The starts disagree: they reached maxima with log-likelihoods {values}. The highest "
            "is reported. Check that its curves fit the data, and try simpler dists=."
        )
    return None


def _explain(model: MixtureModel, ending: Ending, own_optimizer: bool) -> str:
    start = "The mixture did not converge, and has no covariance"
    if not np.isfinite(ending.loss) or not np.isfinite(ending.hessian).all():
        return (
            f"{start}: its likelihood or a derivative is not finite. Check dists= and extreme rows."
        )
    if own_optimizer and ending.status == Status.MAX_STEPS:
        return f"{start}: the optimizer stopped short. Tune it, or leave optimizer= at its default."
    spreads = np.concatenate(
        [
            np.append(1, 1 / np.diag(model.regressions[x.design].transform))
            for x in model.layout.blocks
        ]
    )
    reach = np.abs(model.to_coefficients()[0] @ ending.flattest) * spreads
    names = model.labels().astype(str).agg(" ".join, axis=1)[reach > 0.3 * reach.max()]
    return (
        f"{start}: the information matrix is singular, because the likelihood is flat or rises "
        f"without end along {listing(names, 6)}. Too few events or separation do this. Use simpler "
        "dists= or fewer terms."
    )


def _starts(model: MixtureModel) -> tuple[np.ndarray, np.ndarray]:
    """Shapes of both signs, with the censored rows leaning to each cause in turn."""
    blocks, n_causes = model.layout.blocks, len(model.layout.families)
    shapes = [block.start for block in blocks if block.parameter == "shape"]
    if n_causes * 2 ** len(shapes) <= _MOST_STARTS:
        choices = list(
            itertools.product(range(n_causes), itertools.product((1, -1), repeat=len(shapes)))
        )
    else:
        signs = np.random.default_rng(0).choice((1, -1), (_MOST_STARTS, len(shapes)))
        signs[:2] = [[1], [-1]]
        choices = [(k // 2 % n_causes, tuple(row)) for k, row in enumerate(signs)]
    starts, inverses = [], []
    for leaning, sign in choices:
        start, variances = _moments(model, leaning)
        start[shapes] = 0.5 * np.array(sign)
        starts.append(start)
        inverses.append(np.diag(variances))
    return np.array(starts), np.array(inverses)


def _moments(model: MixtureModel, leaning: int) -> tuple[np.ndarray, np.ndarray]:
    """Intercepts and rough variances, if most censored rows had that cause at twice their time."""
    data, n_causes = model.data, len(model.layout.families)
    time, event = np.asarray(data.time), np.asarray(data.event)
    weight = model.study.weight.value * (time > 0)
    log_time = np.log(np.where(time > 0, time, 1) * np.where(event == 0, 2, 1)) - data.origin.item()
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
    start, spread = np.zeros((2, model.layout.blocks[-1].stop))
    for cause, parameter, design, first, stop in model.layout.blocks:
        start[first] = intercepts.get(parameter, np.zeros(n_causes))[cause]
        squares = np.append(1, weight @ np.asarray(data.designs[design]) ** 2 / weight.sum())
        spread[first:stop] = (variances[parameter] / shares)[cause] / squares
    return start, spread
