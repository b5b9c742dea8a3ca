"""A note on the downward bias that heavy ties give a partial likelihood's hazards, as in R."""

import numpy as np

from jaxcr.core.at_risk.timeline import at_risk_by_time
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.study.study import Study

_NOTABLE = 0.02  # of a cumulative hazard


def coarseness_notes(model: HazardModel) -> Notes:
    study = model.study
    shortfalls = {
        x.cause: shortfall(
            study, study.event == x.code, x.likelihood.method, study.exposed_to(x.code)
        )
        for x in model.causes
    }
    if not (coarse := {cause: x for cause, x in shortfalls.items() if x > _NOTABLE}):
        return ()
    return (sentences.HEAVY_TIES(causes=list(coarse), shortfall=max(coarse.values())),)


def shortfall(
    study: Study, is_case: np.ndarray, method: str, is_exposed: np.ndarray | None = None
) -> float:
    """The approximate relative bias of one cause's cumulative hazard, if times were rounded.

    Those who fail at one time were at risk for about half of its interval, but count whole.
    Efron's method allows for that among the cause's own events, and Breslow's not at all. Fine and
    Gray's keeps the competing events at risk anyway. Rows differ in risk, which only adds to this.
    """
    line = study.line
    weight = study.weight.value * (True if is_exposed is None else study.pad(is_exposed, False))

    def by_time(ranks: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(ranks, values, len(line.times))

    at_risk = at_risk_by_time(line, weight)
    own, every = (by_time(line.exit, weight * x) for x in (is_case, study.event > 0))
    at_risk = np.where(every > 0, np.maximum(at_risk, every), 1)
    n_own = by_time(line.exit, study.mass.value * is_case)
    others = own * (1 - 1 / np.maximum(n_own, 1))  # an event is not tied with itself
    if method == "fine_gray":
        survival = np.cumprod(np.append(1, 1 - every / at_risk))[:-1]
        steps = survival * own / at_risk
        tied = others * survival / np.maximum(1 - np.cumsum(steps) + steps, 1e-12)
    else:
        tied = every - own + others * (method == "breslow")
    return float(own @ (tied / at_risk) / own.sum() / 2)
