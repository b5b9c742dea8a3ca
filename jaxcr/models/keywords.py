"""Why a function refuses a keyword that another one takes."""

from typing import Any

from jaxcr.messages import unknown

_WHY_NOT = {
    "cause": "it covers all causes together",
    "ties": "only the Cox model has a choice of methods for ties",
    "id": "covariates that change within a subject are valid only in cox; cluster= links rows",
    "strata": "it has no baseline to stratify; put that column on the formula's right side",
    "censoring_groups": "only fine_gray estimates a censoring curve by group",
    "censoring": "only cuminc takes censoring weights; censored= names the censoring label",
    "time_varying": "it has no proportional hazards to relax",
    "optimizer": "it fits no model",
    "conditional": "only cuminc has it; fits have predict(kind='conditional')",
    "variance": "only cuminc has a choice of variance",
    "rho": "only gray_test weights its times",
    **dict.fromkeys(("dists", "probability", "scale", "shape"), "only the mixture is parametric"),
}


def refuse_keywords(function: Any, keywords: dict[str, Any]) -> None:
    for name in keywords:
        if name in _WHY_NOT:
            raise TypeError(f"{function.__name__} does not take {name}=: {_WHY_NOT[name]}.")
        raise TypeError(str(unknown("keyword", name, function.__kwdefaults__)))
