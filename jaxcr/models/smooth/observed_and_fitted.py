"""A model's mean incidence beside Aalen–Johansen's, by group."""

import numpy as np
import pandas as pd

from jaxcr.data.tables.columns import levels, plain, refuse_rows
from jaxcr.data.types import PerRow
from jaxcr.engine.rowwise import weighted_mean
from jaxcr.engine.stages import join
from jaxcr.messages import unknown
from jaxcr.models.curves.aalen_johansen import cuminc
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.risks import Risks, Values, risks_at
from jaxcr.models.prediction.predictor import Predictor
from jaxcr.models.prediction.question import Question
from jaxcr.models.smooth.model import last_rows
from jaxcr.models.study.study import Study

_POINTS = 80
_CENSORED = "(no event)"


def observed_and_fitted(study: Study, predictor: Predictor, by: PerRow) -> tuple[Curves, Curves]:
    outcome = study.outcome
    is_inexact = outcome.interval and np.not_equal(*outcome.interval)[outcome.event > 0].any()
    if is_inexact or outcome.event.max() > len(outcome.causes):
        raise ValueError(
            "Aalen–Johansen curves need each event's time and cause, so there are none to draw "
            "beside this fit. Plot .predict() or .standardize() instead."
        )
    groups = _groups(study, by)
    events = pd.Categorical.from_codes(outcome.event, pd.Index([_CENSORED, *outcome.causes]))
    columns = {"entry": outcome.entry, outcome.time_name: outcome.time, " event": events}
    columns = {name: x for name, x in columns.items() if x is not None}
    left = ", ".join(f"`{name}`" for name in columns)
    observed = cuminc(
        f"Surv({left}) ~ {1 if by is None else f'`{groups.name}`'}",
        pd.DataFrame(columns | {str(groups.name): groups.array}),
        censored=_CENSORED,
        weights=study.rows.weights,
        counts=study.rows.counts,
        start=study.start,
    )
    # Closer together early on, where incidence can rise steeply.
    start = study.start or 0
    times = start + (outcome.time.max() - start) * np.linspace(0, 1, _POINTS + 1)[1:] ** 2
    return observed, Curves(risks_at(_MeanByGroup(study, groups, predictor), times, ()))


def _groups(study: Study, by: PerRow) -> pd.Series:
    table = study.rows.table
    if by is None:
        return pd.Series("all", table.index, name="group")
    if isinstance(by, str):
        if by not in table:
            problem = unknown("column in the model called", by, table.columns)
            raise ValueError(f"{problem} A fit keeps no other: pass by=data[{by!r}].")
        return table[by]
    if isinstance(by, pd.Series) and by.index.is_unique:
        values = by.reindex(table.index)
    elif np.ndim(by) == 1 and np.size(by) in (len(table), len(table) + study.rows.n_missing):
        rows = slice(None) if np.size(by) == len(table) else study.rows.positions
        values = pd.Series(np.asarray(by)[rows], table.index)
    else:
        raise ValueError(
            "by must be a column of the model, or hold a value for each row of the data."
        )
    values = plain(values).rename(getattr(by, "name", None) or "group")
    refuse_rows(values.isna().to_numpy(), values.index, "by is missing")
    return values


class _MeanByGroup(Risks):
    def __init__(self, study: Study, groups: pd.Series, predictor: Predictor) -> None:
        super().__init__(study, str(groups.name), *levels(groups), study.outcome.causes)
        self.predictor, self.is_last = predictor, last_rows(study)

    def incidence(self, times: np.ndarray) -> Values:
        study, question, means = self.study, Question.of(self.predictor, times), []
        for code in range(len(self.groups)):
            rows = np.flatnonzero((self.codes == code) & self.is_last)
            request = question.request(question.patients(study.rows.table.iloc[rows]))
            means.append(weighted_mean(request, study.weight, study.places[rows]))
        return Values(join(*means))
