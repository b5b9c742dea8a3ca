"""The g-formula: a population's mean prediction, had all of it had one treatment."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.data.tables.columns import column, levels, refuse_rows
from jaxcr.data.types import Label
from jaxcr.display.notes import Notes
from jaxcr.engine.rowwise import RowFunction, weighted_mean
from jaxcr.engine.stages import Stage, join
from jaxcr.messages import unknown
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.prediction.question import Question

STANDARDIZED_KINDS = ("cif", "conditional")
_MAX_TREATMENTS = 20


@dataclass(frozen=True, eq=False)
class GFormula:
    """Row i of `frame` counts with the element `places[i]` of `weight`."""

    question: Question
    frame: pd.DataFrame
    treatment: str
    weight: Stage
    places: np.ndarray

    def __post_init__(self) -> None:
        if self.treatment not in (variables := self.question.predictor.coder.variables):
            raise unknown("column in the model called", self.treatment, variables)

    def under(self, level: Label) -> Patients:
        """The population, had all of it had that level."""
        return self.question.patients(self.frame.assign(**{self.treatment: level}))

    def means(self, groups: Iterable[Label | list[Label]]) -> Stage:
        """The means by group, outcome and time. A list has a level for each cause's hazard."""
        return join(*(weighted_mean(self._request(x), self.weight, self.places) for x in groups))

    def doubts(self, levels: Iterable[Label], means: np.ndarray) -> Notes:
        """Warn of impossible means, and of rows whose curves are missing or impossible."""
        self.question.warn_of_answer(means)
        notes = (self.question.predictor.notes(self.under(x), self.question.times) for x in levels)
        return next(filter(None, notes), ())

    def _request(self, group: Label | list[Label]) -> RowFunction:
        question = self.question
        if not isinstance(group, list):
            return question.request(self.under(group))
        versions = {level: self.under(level) for level in group}
        by_cause = [versions[level] for level in group]
        return question.predictor.curves_by_cause(by_cause, question.times, question.kind)


def treatments_in(frame: pd.DataFrame, treatment: str) -> tuple[np.ndarray, list[Label]]:
    """Each row's position among the column's values, and those values."""
    codes, groups = levels(column(frame, treatment))
    remedy = "Fill it in the data, since its own values are the treatments."
    refuse_rows(codes < 0, frame.index, f"{treatment!r} is missing", remedy)
    if len(groups) > _MAX_TREATMENTS:
        raise ValueError(f"{treatment!r} has {len(groups):,} values. Cut it into a few levels.")
    return codes, groups
