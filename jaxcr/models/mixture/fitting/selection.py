"""`dists="auto"`: a family for each cause by AIC, with every trial in one compiled program."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.core.mixture.families import FAMILIES, Family
from jaxcr.core.solving.optimizers import Status
from jaxcr.models.mixture.fitting import search, starts
from jaxcr.models.mixture.layout import Block
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.smooth.choices import Sides, by_cause

_FRESH_STARTS = 8
_LEAST_GAIN = 1e-3  # in AIC


class Trial(NamedTuple):
    params: np.ndarray
    loglik: float  # NaN if no search converged
    n_parameters: int
    prior: str | None

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik


class Selection(NamedTuple):
    families: list[Family]
    params: np.ndarray  # of the model with those families
    candidates: pd.DataFrame


def select_families(model: MixtureModel, sides: Sides, prior: str | None) -> Selection:
    """From generalized gammas, change one cause's family at a time for as long as AIC falls."""
    _check_open(model)
    trials: dict[tuple[int, ...], Trial] = {}
    current = (0,) * len(model.layout.families)
    trials[current] = _try(model, current, None, prior)
    choices = _choices(model, sides)

    def neighbours(cause: int) -> list[tuple[int, ...]]:
        return [(*current[:cause], x, *current[cause + 1 :]) for x in choices[cause]]

    def score(switches: tuple[int, ...]) -> float:
        aic = np.nan_to_num(trials[switches].aic, nan=np.inf)
        return aic - _LEAST_GAIN * (switches == current)

    before = None
    while current != before:
        before = current
        for cause in choices:
            for switches in neighbours(cause):
                if switches not in trials:
                    trials[switches] = _try(model, switches, trials[current].params, prior)
            current = min([current, *neighbours(cause)], key=score)

    rows = [
        {
            "cause": model.study.outcome.causes[cause],
            "dist": _families(model, switches)[cause].name,
            "parameters": trials[switches].n_parameters,
            "loglik": trials[switches].loglik,
            "aic": trials[switches].aic,
            "prior": trials[switches].prior or "none",
            "chosen": switches == current,
        }
        for cause in choices
        for switches in neighbours(cause)
    ]
    families = _families(model, current)
    params = trials[current].params[_is_free(model, current)]
    return Selection(families=families, params=params, candidates=pd.DataFrame(rows))


def _check_open(model: MixtureModel) -> None:
    """A cause that is still to choose may come to have no scale or no shape."""
    constraints, labels = model.constraints, model.constraints.labels
    still = [x for x, own in zip(model.names, model.layout.families, strict=True) if own.members]
    may_go = labels["cause"].isin(still) & labels["parameter"].isin(["log_scale", "shape"])
    if constraints.log_prior is not None or not constraints.is_own[may_go].all():
        raise ValueError(
            'dists="auto" chooses whether there is a scale and a shape, so it takes no function '
            "as prior=, and neither of those in fixed= or common=. Name the families in dists=."
        )


def _choices(model: MixtureModel, sides: Sides) -> dict[int, list[int]]:
    """For each cause that is open, the families that have every parameter given covariates."""
    causes = model.study.outcome.causes
    scales, shapes = (by_cause(x, "", causes, "1") for x in (sides.scale, sides.shape))
    choices = {}
    for cause, each in enumerate(model.layout.families):
        needed = 3 if shapes[cause].strip() != "1" else 2 if scales[cause].strip() != "1" else 1
        if each.members:
            choices[cause] = [k for k, x in enumerate(each.members) if x.n_parameters >= needed]
    return choices


def _families(model: MixtureModel, switches: tuple[int, ...]) -> list[Family]:
    pairs = zip(model.layout.families, switches, strict=True)
    return [each.members[switch] if each.members else each for each, switch in pairs]


def _is_free(model: MixtureModel, switches: tuple[int, ...]) -> np.ndarray:
    def acts(block: Block) -> bool:
        needed = {"log_scale": 2, "shape": 3}.get(block.parameter, 1)
        return _families(model, switches)[block.cause].n_parameters >= needed

    return np.concatenate([np.full(x.stop - x.start, acts(x)) for x in model.layout.blocks])


def _try(
    model: MixtureModel, switches: tuple[int, ...], nearby: np.ndarray | None, prior: str | None
) -> Trial:
    is_free = _is_free(model, switches)
    shapes = [x for x in model.shapes if is_free[x]]
    if nearby is None:
        begin = starts.spread_out(model, shapes)
    else:
        begin = starts.from_point(model, nearby * is_free)
        if not search.is_costly(model, _FRESH_STARTS * len(FAMILIES)):
            begin = begin.joined(starts.spread_out(model, shapes, _FRESH_STARTS))
    plain, weak = map(model.problem, search.settings_for(prior, switches))
    used = "weak" if prior == "weak" else None
    reached = search.explore(model, weak if used else plain, begin, may_prune=True)
    is_maximum = reached.status == Status.CONVERGED
    if prior == "auto" and not (
        is_maximum[0] and search.has_proper_shapes(model, reached.params[0])
    ):
        used, reached = "weak", search.explore(model, weak, begin, may_prune=True)
        is_maximum = reached.status == Status.CONVERGED
    params = reached.params[is_maximum.argmax()]
    loglik = search.loglik(model, params, switches) if is_maximum.any() else np.nan
    return Trial(
        params=params,
        loglik=loglik,
        n_parameters=int((is_free[model.places] & model.constraints.is_free).sum()),
        prior=used,
    )
