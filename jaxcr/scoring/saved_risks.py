"""Loaded models in `score`. They lend their start and outcome as fits do, but have no rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.messages import listing
from jaxcr.models.fits.extent import warn_of_values
from jaxcr.models.fits.fit import Fit
from jaxcr.models.saved.result import Contents, SavedModel
from jaxcr.models.study.options import Options

_REMEDY = 'Name the outcome, as in outcome="Surv(time, event)", with any censored= and combine=.'


class Saved(NamedTuple):
    """What to score, once the loaded models have had their say."""

    frame: pd.DataFrame
    outcome: str | None
    options: Options
    shown: str | None  # the outcome in the file's own words, if it came from there
    risks: dict[Label, np.ndarray]
    gaps: dict[str, np.ndarray]  # NaN in the rows that lack a covariate


def read_saved(
    models: Mapping[Label, object],
    frame: pd.DataFrame,
    times: np.ndarray,
    cause: Label,
    outcome: str | None,
    options: Options,
) -> Saved:
    saved = {name: x.contents for name, x in models.items() if isinstance(x, SavedModel)}
    if not saved:
        return Saved(frame, outcome, options, None, {}, {})
    studies = [x.study for x in models.values() if isinstance(x, Fit)]
    if options.start is None:
        starts = [*(x.start for x in saved.values()), *(x.start for x in studies)]
        if len(set(starts)) > 1:
            raise ValueError(
                f"The models differ in start=: {listing(dict.fromkeys(starts))}. Give score one "
                "time for them all."
            )
        options = replace(options, start=starts[0])
    risks, gaps = {}, {}
    for name, model in saved.items():
        risks[name], is_bad = _risks(model, frame, times, cause, options)
        if is_bad.any():
            gaps[f"the covariates of {name}"] = np.where(is_bad, np.nan, 0)

    formulas = [*(x.formula for x in saved.values()), *(x.formula for x in studies)]
    lefts = {_squeezed(x): x.partition("~")[0].strip() for x in formulas}
    if outcome is None and len(lefts) > 1:
        raise ValueError(f"The models have the outcomes {listing(lefts.values())}. {_REMEDY}")
    first = next(iter(saved.values()))
    if studies or (outcome is not None and _squeezed(str(outcome)) != _squeezed(first.formula)):
        return Saved(frame, outcome, options, None, risks, gaps)
    if outcome is not None and (first.outcome is None or options.censored is not None):
        return Saved(frame, outcome, options, None, risks, gaps)
    shown = lefts[_squeezed(first.formula)]
    return Saved(*_with_outcome(first, frame, options), shown, risks, gaps)


def _squeezed(formula: str) -> str:
    return "".join(formula.partition("~")[0].split())


def _risks(
    model: Contents, frame: pd.DataFrame, times: np.ndarray, cause: Label, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    if model.rule.states is not None:
        raise ValueError("score needs the risk of a first event, and this is a model of states.")
    (position,) = choose(model.design.causes, cause, "fitted cause")
    question = model.question(times, "cif", options.start)
    rows, patients = model.read(frame, question)
    # Rows that end before the start may lack covariates. The study knows which those are.
    rows.refuse(allows_gaps=options.missing == "drop" or options.start is not None)
    patients = patients.take(~rows.is_bad)
    warn_of_values(model.ranges, frame)
    risks = np.full((len(frame), len(times)), np.nan)
    risks[~rows.is_bad] = model.values(patients, question)[:, position]
    if np.isfinite(risks[~rows.is_bad]).all():  # otherwise score refuses
        model.warn_of_times(patients, question)
    model.rule.check_incidence(risks[:, None])
    return risks, rows.is_bad


def _with_outcome(
    model: Contents, frame: pd.DataFrame, options: Options
) -> tuple[pd.DataFrame, str, Options]:
    """As plain columns, since no expression of the file may reach a formula."""
    if model.outcome is None:
        raise ValueError(f"The model's file does not say how to read its outcome. {_REMEDY}")
    try:
        columns = model.outcome.read(frame)
    except ValueError as error:
        raise ValueError(f"{error} Or else: {_REMEDY}") from None
    present = [*columns.values()][-1].dropna().unique().tolist()
    by_cause: dict[Label, list[Label]] = {}
    for label, cause in model.outcome.causes.items():
        if label in present:
            by_cause.setdefault(cause, []).append(label)
    censored = by_cause.pop(None, [])
    if options.censored is None:
        new = [x for x in present if x not in model.outcome.causes]
        if new and not (censored and set(censored) <= {0, "censored"}):
            raise ValueError(
                f"The model never saw the outcome {listing(new)}, which may be a cause or a "
                "censoring. Pass censored= with every label that means censored."
            )
        options = replace(options, censored=censored)
    if options.combine is None:
        options = replace(options, combine={k: x for k, x in by_cause.items() if x != [k]} or None)
    left = ", ".join(f"`{name}`" for name in columns)
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values.array
    return frame, f"Surv({left})", options
