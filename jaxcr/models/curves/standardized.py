"""The g-formula: a fit's predicted risks, averaged over the rows under each treatment."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note, Notes
from jaxcr.engine.stages import Linear, Stage
from jaxcr.models.curves.outcomes import STATES
from jaxcr.models.curves.risks import Risks, Values, counted_from_zero
from jaxcr.models.prediction.g_formula import GFormula, treatments_in
from jaxcr.models.prediction.predictor import quadrature
from jaxcr.models.prediction.question import Question
from jaxcr.models.study.start import is_after
from jaxcr.models.study.study import Study


class Standardized(Risks):
    """The mean over a study's subjects, or over those under observation at the question's start."""

    adjusted_by = "the model is right, and"

    def __init__(self, study: Study, question: Question, treatment: str) -> None:
        rows, table = study.subject_rows("standardize"), study.rows.table
        if question.start is not None:
            rows = study.follow_up.observed_at(question.start)
        frame, places = table.iloc[rows], study.places[rows]
        self.formula = GFormula(question, frame, treatment, study.weight, places)
        codes, self.levels = treatments_in(table, treatment)
        super().__init__(study, treatment, codes, self.levels, list(question.outcomes))
        self.start, self.conditional = question.start, question.kind == "conditional"
        # What each group is given: a level, or a list with one for each cause's hazard.
        self.settings: list[Label | list[Label]] = list(self.levels)
        if question.chart is not None:
            self.axis = STATES
            _check_common_origin(study, rows, question.start)

    @property
    def assumptions(self) -> Notes:
        chart = self.formula.question.chart
        return super().assumptions if chart is None else (sentences.MARKOV(resets=chart.resets),)

    def note(self, model: str) -> Note:
        start, treatment = self.start, self.group_name
        return sentences.STANDARDIZED(
            has_start=start is not None, start=start, treatment=treatment, model=model
        )

    def incidence(self, times: np.ndarray) -> Values:
        return Values(self.asked(times, self.formula.question.kind).means(self.settings))

    def survival(self, times: np.ndarray) -> Values:
        return Values(self.asked(times, "survival").means(self.settings))

    def time_lost(self, horizon: float) -> Stage:
        if (chart := self.formula.question.chart) is not None and chart.resets:
            # Such curves step at every sum of event times, so the model gives their area itself.
            formula = self.asked(np.array([horizon]), "cif")
            formula = replace(formula, question=replace(formula.question, kind="area"))
            return formula.means(self.settings)
        times, weights = quadrature(self.formula.question.predictor, self.start or 0, horizon)
        curves = sparse.eye_array(len(self.groups) * len(self.causes))
        each_time = sparse.csr_array((weights, np.arange(len(weights)), [0, len(weights)]))
        area = Linear(sparse.kron(curves, each_time, "csr"), self.incidence(times).stage)
        return counted_from_zero(area, self)

    def asked(self, times: np.ndarray, kind: str) -> GFormula:
        """The same population, with another question."""
        question = Question.of(self.formula.question.predictor, times, kind, self.start)
        return replace(self.formula, question=question)


def _check_common_origin(study: Study, rows: np.ndarray, start: float | None) -> None:
    entry, origin = study.outcome.entry, study.origin if start is None else start
    is_late = entry is not None and is_after(entry[rows], origin).any()
    if is_late and study.states is not None and np.ptp(study.states.during[rows]):
        raise ValueError(
            "Subjects enter at different times and in different states, so they have no common "
            "origin. Pass start=, to average over those who are followed then, each from their "
            "state at that time."
        )
