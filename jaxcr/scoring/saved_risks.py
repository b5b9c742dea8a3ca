"""Loaded models in `score`. They lend their outcome as fits do, but have no rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.messages import listing
from jaxcr.models.saved.result import Contents
from jaxcr.models.study.options import Options
from jaxcr.models.study.study import Study

_REMEDY = 'Name the outcome, as in outcome="Surv(time, event)", with any censored= and combine=.'


class Saved(NamedTuple):
    """What to score, once the loaded models have had their say."""

    frame: pd.DataFrame
    outcome: str | None
    options: Options
    shown: str | None  # the outcome in the file's own words, if it came from there
    gaps: dict[str, np.ndarray]  # NaN in the rows that lack a covariate


def read_saved(
    saved: Mapping[Label, Contents],
    studies: list[Study],
    frame: pd.DataFrame,
    outcome: str | None,
    options: Options,
) -> Saved:
    """`studies` are those of any fits that are scored too."""
    if not saved:
        return Saved(frame, outcome, options, None, {})
    gaps = {}
    for name, model in saved.items():
        rows, _ = model.coder.read(frame)
        # Rows that end before the start may lack covariates. The study knows which those are.
        rows.refuse(allows_gaps=options.missing == "drop" or options.start is not None)
        if rows.is_bad.any():
            gaps[f"the covariates of {name}"] = np.where(rows.is_bad, np.nan, 0)

    formulas = [*(x.formula for x in saved.values()), *(x.formula for x in studies)]
    lefts = {_squeezed(x): x.partition("~")[0].strip() for x in formulas}
    if outcome is None and len(lefts) > 1:
        raise ValueError(f"The models have the outcomes {listing(lefts.values())}. {_REMEDY}")
    first = next(iter(saved.values()))
    if studies or (outcome is not None and _squeezed(str(outcome)) != _squeezed(first.formula)):
        return Saved(frame, outcome, options, None, gaps)
    if outcome is not None and (first.outcome is None or options.censored is not None):
        return Saved(frame, outcome, options, None, gaps)
    shown = lefts[_squeezed(first.formula)]
    return Saved(*_with_outcome(first, frame, options), shown, gaps)


def _squeezed(formula: str) -> str:
    return "".join(formula.partition("~")[0].split())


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
