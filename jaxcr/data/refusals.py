"""Why a function refuses a keyword that another takes, and what to do instead."""

import inspect
from collections.abc import Callable, Iterable

from jaxcr.messages import unknown

_WHY_NOT = {
    "cause": "it covers all causes together",
    "ties": "only the Cox model has a choice of methods for ties",
    **dict.fromkeys(("by_cause", "common"), "only cox, mixture and parametric have it"),
    "state": "only multistate and cox follow people between states",
    "clock": "only cox has hazards that can run from entry to a state",
    "robust": "only cox has a choice of model-based errors",
    "strata": "it has no baseline to stratify",
    "censoring_groups": "it estimates no curve of censoring for groups that you name",
    "censoring": "it takes no model of censoring",
    "time_varying": "it has no proportional hazards to relax",
    "penalty": "only cox and fine_gray take one",
    "optimizer": "it has no search that another optimizer could take over",
    "conditional": "only cuminc has it; fits have predict(kind='conditional')",
    "variance": "only cuminc has a choice of variance",
    "unknown": "it needs every event's cause. Fit a mixture, or let that label be a cause",
    "rho": "only gray_test weights its times",
    "probability": "only the mixture has a probability for each cause",
    **dict.fromkeys(
        ("dists", "scale", "shape", "fixed", "prior"), "only mixture and parametric have it"
    ),
}
# A remedy is given only by a function that has the arguments that it needs.
_REMEDIES = [
    ("by_cause", {"formula", "cause"}, "fit each cause with cause= and its own formula"),
    ("fixed", {"formula", "penalty"}, "offset(0.5 * x) in the formula fixes the effect of x"),
    ("prior", {"penalty"}, "penalty= shrinks the effects"),
    ("strata", {"by"}, "by= gives each group a column"),
    ("strata", {"formula"}, "put that column on the formula's right side"),
    ("censoring", {"censoring_groups"}, "censoring_groups= gives each group its own curve"),
    ("censoring", {"censored"}, "censored= names the censoring label"),
]

_OF_ROWS = ("weights", "counts", "cluster", "id", "missing")
_OF_FOLLOW_UP = ("start", "cause", "censored", "combine", "strata", "censoring", "censoring_groups")
_OF_FITS = ("ties", "by_cause", "common", "time_varying", "penalty", "optimizer")
_NO_FOLLOW_UP = dict.fromkeys(_OF_FOLLOW_UP, "it reads no follow-up")
_OWN_REASONS = {
    "benefit_risk": dict.fromkeys(
        _OF_ROWS + _OF_FOLLOW_UP, "it follows the estimates that it is given"
    ),
    "doubly_robust": dict.fromkeys(
        (*_OF_ROWS, *_OF_FITS, "start", "cause", "censored", "combine", "strata"),
        "it follows the fit's",
    ),
    "estimate": _NO_FOLLOW_UP
    | {
        "id": "its statistic knows no subjects; cluster= links their rows",
        "missing": "its statistic reads the columns itself; drop incomplete rows from the table",
    },
    "iptw": _NO_FOLLOW_UP
    | {
        "weights": "its model takes no sampling weights. Multiply its result by them, or give "
        "frequencies to counts=",
        "cluster": "give the clusters to the analysis, whose errors cover the weights' model",
    },
    "landmarks": {
        "start": "each landmark is a start",
        **dict.fromkeys(
            ("weights", "counts", "cluster", "strata", "censoring", "censoring_groups"),
            "it only builds a table. Name that column in the formula, and give it to the analysis",
        ),
        **dict.fromkeys(("cause", "combine"), "it keeps every label. Give this to the analysis"),
    },
    "match": _NO_FOLLOW_UP
    | dict.fromkeys(
        ("weights", "counts", "cluster", "id"), "it pairs single people; give it one row for each"
    ),
    "rates": dict.fromkeys(
        ("censoring", "censoring_groups"),
        "a rate needs no curve of censoring. weights= can carry weights for dropout",
    ),
    "multistate": dict.fromkeys(
        ("censoring", "censoring_groups"),
        "it fits no model of censoring. weights= may change between a subject's rows, so it can "
        "carry weights for censoring",
    ),
    "stays": dict.fromkeys(
        (*_OF_ROWS, *_OF_FOLLOW_UP, "state"), "it only builds a table. Give this to the analysis"
    ),
    "pseudo_values": {
        "weights": "the jackknife leaves out one person at a time. counts= takes frequencies",
        "cluster": "the values have no errors. Give the clusters to the regression on them",
        **dict.fromkeys(
            ("censoring", "censoring_groups"),
            "put what censoring depends on in the formula, or use risk_regression",
        ),
    },
}


def refuse_keywords(function: Callable[..., object], keywords: Iterable[str]) -> None:
    for name in keywords:
        own = inspect.signature(function).parameters
        reason = _OWN_REASONS.get(function.__name__, {}).get(name)
        if reason is None and name in _WHY_NOT:
            remedies = [text for key, needs, text in _REMEDIES if key == name and needs <= set(own)]
            reason = "; ".join([_WHY_NOT[name], *remedies[:1]])
        if reason is None:
            known = [x.name for x in own.values() if x.kind is x.KEYWORD_ONLY]
            raise TypeError(str(unknown("keyword", name, known)))
        raise TypeError(f"{function.__name__} does not take {name}=: {reason}.")
