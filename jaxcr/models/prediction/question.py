"""A checked request for predictions, through which every use of a `Predictor` goes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.selection import per_row
from jaxcr.data.tables.columns import as_frame, non_negative, refuse_rows
from jaxcr.data.types import Label, PerRow, Table
from jaxcr.display.notes import Notes
from jaxcr.display.sentences import OWN_STARTS, warned
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.engine.stages import Stage, pick
from jaxcr.messages import check_choice, listing, plural, warn
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.prediction.predictor import KINDS, OF_STATES, Predictor
from jaxcr.models.study.start import is_after, read_start
from jaxcr.models.study.states import Chart
from jaxcr.models.study.times import check_result_size, read_times
from jaxcr.results.labels import label_array, label_grid

Starts: TypeAlias = float | PerRow
"""One time for all rows, or one for each."""


@dataclass(frozen=True, eq=False)
class Question:
    """What is asked of a model. `Question.of` checks that the model can answer it."""

    predictor: Predictor
    times: np.ndarray
    kind: str
    start: float | None  # by default, the model's own

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        times: ArrayLike | None,
        kind: str = "cif",
        start: float | None = None,
    ) -> Self:
        extent = predictor.extent
        check_choice("kind", kind, KINDS)
        start = extent.start_within(read_start(start))
        if kind in extent.refusals:
            raise ValueError(extent.refusals[kind])
        predictor.check(kind, start)
        if times is None and extent.times is None:
            raise ValueError("Give times=: this model predicts at every time.")
        times = read_times(extent.times if times is None else times, start=start)
        extent.check_known(np.append(times, [start] * extent.has_events_by(start)))
        return cls(predictor, times, kind, start)

    @property
    def chart(self) -> Chart | None:
        """The states, if the answer is their probabilities."""
        return self.predictor.extent.chart if self.kind in OF_STATES else None

    @property
    def outcomes(self) -> Sequence[Label]:
        """The labels of the answer's middle axis."""
        if self.chart is not None:
            return self.chart.labels
        return ["any"] if self.kind == "survival" else self.predictor.extent.causes

    def labels(self, name: str, values: Sequence[Label] | pd.Index) -> pd.DataFrame:
        """The labels of an answer whose first axis has that name and those values."""
        axis = "cause" if self.chart is None else "state"
        return label_grid(**{name: label_array(values), axis: self.outcomes}, time=self.times)

    def patients(self, frame: pd.DataFrame, starts: np.ndarray | None = None) -> Patients:
        """The rows as numbers. Without their own `starts`, all have the question's."""
        patients = self.started(self.predictor.coder.code(frame, self.chart), starts)
        if self.chart is not None:
            self.predictor.extent.check_states(patients, self.times, frame.index)
        return patients

    def started(self, patients: Patients, starts: np.ndarray | None = None) -> Patients:
        if starts is None and self.start is not None:
            starts = np.full(len(patients.matrix), self.start)
        return patients._replace(starts=starts)

    def request(self, patients: Patients) -> RowFunction:
        return self.predictor.curves(patients, self.times, self.kind)

    def stage(self, patients: Patients) -> Stage:
        """Every row's answer, end to end."""
        shape = {"rows": len(patients.matrix), "causes": len(self.outcomes)}
        check_result_size(**shape, times=len(self.times))
        return Rowwise(self.request(patients))

    def values(self, patients: Patients) -> np.ndarray:
        """The answer as (rows, outcomes, times)."""
        return self.shaped(self.stage(patients).value if len(patients.matrix) else np.empty(0))

    def shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, len(self.outcomes), len(self.times))

    def warn_of_answer(self, values: np.ndarray) -> None:
        if self.kind == "cif":
            self.predictor.warn_of_risks(self.shaped(values))


class Answer(NamedTuple):
    """Predictions by row, outcome and time, before they become a result or a table."""

    question: Question  # its start is None where the rows have their own
    frame: pd.DataFrame
    patients: Patients
    stage: Stage
    notes: Notes

    @property
    def labels(self) -> pd.DataFrame:
        return self.question.labels("row", self.frame.index)


def predict(
    predictor: Predictor, newdata: Table, times: ArrayLike | None, kind: str, start: Starts
) -> Answer:
    """Predict for new rows, and warn of whatever lies outside the model's data."""
    frame, extent = as_frame(newdata, "newdata"), predictor.extent
    start, starts = read_starts(predictor, start, frame, kind)
    question = Question.of(predictor, times, kind, start)
    patients = question.patients(frame, starts)
    stage, notes = question.stage(patients), predictor.notes(patients, question.times)
    extent.warn_of_values(frame)
    extent.warn_of_times(question.times, patients.strata)
    is_lost = np.isnan(question.shaped(stage.value)).any((1, 2))
    if not notes and (is_lost := is_lost & ~extent.is_past(question.times, patients.strata)).any():
        warn(
            f"The model gives no prediction at some time for {plural(is_lost.sum(), 'row')} "
            f"(index {listing(frame.index[is_lost][:5])}), as where it leaves nobody like them "
            "event-free at the start."
        )
    if starts is not None:
        question, notes = replace(question, start=None), (OWN_STARTS(), *notes)
        stage, early = _blank_before(starts, question, stage)
        notes += early
    question.warn_of_answer(stage.value)
    return Answer(question, frame, patients, stage, notes)


def read_starts(
    predictor: Predictor, start: Starts, frame: pd.DataFrame, kind: str
) -> tuple[float | None, np.ndarray | None]:
    """The earliest start, and each row's if they differ."""
    if start is None or not (isinstance(start, str) or np.ndim(start)):
        return read_start(start), None
    given = per_row(start, "start", frame)
    refuse_rows(given.isna().to_numpy(), frame.index, "start is missing", "Fill it in.")
    starts = non_negative(given, "start")
    if not np.ptp(starts):
        return float(starts[0]), None
    check_choice("kind", kind, KINDS)
    predictor.check(kind, float(starts.max()))
    predictor.extent.check_known(starts[is_after(starts, predictor.extent.start or 0)])
    return float(starts.min()), starts


def _blank_before(starts: np.ndarray, question: Question, stage: Stage) -> tuple[Stage, Notes]:
    """A risk by a time before a row's start is 0, which would pass for a prediction."""
    is_early = is_after(starts[:, None], question.times)
    if not is_early.any():
        return stage, ()
    places = question.shaped(np.arange(len(stage.value)))
    note = warned(
        f"For {plural(int(is_early.any(1).sum()), 'row')} some time is before the row's start, so "
        "the prediction there is NaN. Times keep their axis, and do not count from the start."
    )
    return pick(stage, np.where(is_early[:, None], -1, places)), (note,)
