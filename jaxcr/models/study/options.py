"""The keywords that analyses share, and why a function refuses one that another takes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from jaxcr.data.types import Censored, Columns, Combine, PerRow
from jaxcr.messages import unknown
from jaxcr.results.population import Weights

_WHY_NOT = {
    "cause": "it covers all causes together",
    "ties": "only the Cox model has a choice of methods for ties",
    "id": "it needs one row a subject; cluster= links rows",
    "by_cause": "only cox has it; fit each cause with cause= and its own formula",
    "strata": "it has no baseline to stratify; put that column on the formula's right side",
    "censoring_groups": "only fine_gray and risk_regression estimate a censoring curve by group",
    "censoring": "it takes no model of censoring; censored= names the censoring label",
    "time_varying": "it has no proportional hazards to relax",
    "penalty": "only cox and fine_gray take one",
    "optimizer": "it fits no model",
    "conditional": "only cuminc has it; fits have predict(kind='conditional')",
    "variance": "only cuminc has a choice of variance",
    "unknown": "it needs every event's cause. Fit a mixture, or let that label be a cause",
    "rho": "only gray_test weights its times",
    **dict.fromkeys(
        ("dists", "probability", "scale", "shape", "prior"), "only the mixture is parametric"
    ),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The shared keywords, as the user gave them."""

    censored: Censored = None
    combine: Combine = None
    weights: Weights = None
    counts: PerRow = None
    cluster: Columns = None
    missing: str = "raise"
    id: Columns = None
    unknown: Censored = None


def refuse_keywords(function: Callable[..., object], keywords: Iterable[str]) -> None:
    for name in keywords:
        if name in _WHY_NOT:
            raise TypeError(f"{function.__name__} does not take {name}=: {_WHY_NOT[name]}.")
        raise TypeError(str(unknown("keyword", name, function.__kwdefaults__ or ())))
