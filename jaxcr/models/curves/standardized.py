"""The g-formula: a fit's predicted risks, averaged over the rows under each treatment."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.data.tables.columns import levels, refuse_rows
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.engine.rowwise import RowFunction, weighted_mean
from jaxcr.engine.stages import Linear, Stage, join
from jaxcr.models.curves.risks import Risks, Values
from jaxcr.models.study.study import Study

_MAX_TREATMENTS = 20


class Standardized(Risks):
    """`predictor(rows, times, kind)` and `quadrature(start, horizon)` come from a fit."""

    adjusted_by = "the model is right, and"

    def __init__(
        self,
        study: Study,
        treatment: str,
        causes: list[Label],
        predictor: Callable[[pd.DataFrame, np.ndarray, str], RowFunction],
        quadrature: Callable[[float, float], tuple[np.ndarray, np.ndarray]],
        start: float | None,
        kind: str,
    ) -> None:
        self.rows = study.subject_rows("standardize")
        if start is not None:
            self.rows = study.follow_up.observed_at(start)
        codes, groups = levels(study.rows.table[treatment])
        remedy = "Fill it in the data, since its own values are the treatments."
        refuse_rows(codes < 0, study.rows.table.index, f"{treatment!r} is missing", remedy)
        if len(groups) > _MAX_TREATMENTS:
            raise ValueError(f"{treatment!r} has {len(groups):,} values. Cut it into a few levels.")
        super().__init__(study, treatment, codes, groups, causes)
        self.predictor, self.quadrature, self.start = predictor, quadrature, start
        self.kind, self.conditional = kind, kind == "conditional"

    def note(self, model: str) -> Note:
        start, treatment = self.start, self.group_name
        return sentences.STANDARDIZED(
            has_start=start is not None, start=start, treatment=treatment, model=model
        )

    def incidence(self, times: np.ndarray) -> Values:
        return Values(self._mean(times, self.kind))

    def survival(self, times: np.ndarray) -> Values:
        return Values(self._mean(times, "survival"))

    def time_lost(self, horizon: float) -> Stage:
        return self._area(*self.quadrature(self.start or 0, horizon))

    def _area(self, times: np.ndarray, weights: np.ndarray) -> Stage:
        curves = sparse.eye_array(len(self.groups) * len(self.causes))
        each_time = sparse.csr_array((weights, np.arange(len(weights)), [0, len(weights)]))
        return Linear(sparse.kron(curves, each_time, "csr"), self._mean(times, self.kind))

    def _mean(self, times: np.ndarray, kind: str) -> Stage:
        weight, places = self.study.weight, self.study.places[self.rows]
        return join(*(weighted_mean(x, weight, places) for x in self._requests(times, kind)))

    def _requests(self, times: np.ndarray, kind: str) -> Iterator[RowFunction]:
        """The rows' predictions in each group."""
        return (self.predictor(self._given(level), times, kind) for level in self.groups)

    def _given(self, level: Label) -> pd.DataFrame:
        return self.study.rows.table.iloc[self.rows].assign(**{self.group_name: level})
