"""The result of `load`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.data.files.strict_json import Literal
from jaxcr.data.formulas.column_types import WORDS, ColumnType
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.trees.rows import TreeRows
from jaxcr.data.types import Table
from jaxcr.display.layouts import Summarised
from jaxcr.display.tables import Display
from jaxcr.engine.rowwise import Rowwise
from jaxcr.memory import check_fits
from jaxcr.messages import listing, plural, warn
from jaxcr.models.fits import extent
from jaxcr.models.saved.outcome import SavedOutcome
from jaxcr.models.saved.predictors import Design, Patients, Rule
from jaxcr.models.study.start import read_start
from jaxcr.models.study.times import check_result_size, is_past, read_times
from jaxcr.results.labels import as_index, label_array, label_grid


class Question(NamedTuple):
    """What is asked of a model, once checked."""

    times: np.ndarray
    kind: str
    start: float | None
    label: str  # "cause" or "state"
    outcomes: Sequence[Literal]


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """The inside of a `SavedModel`, which `score` and `jaxcr predict` share."""

    title: str
    formula: str  # for people to read. It is never parsed
    n_rows: int
    kinds: list[str]
    start: float | None
    times: np.ndarray | None  # the only ones that it knows
    notes: list[str]
    cautions: list[str]
    outcome: SavedOutcome | None
    ranges: Mapping[str, extent.Range]
    design: Design
    rule: Rule
    labels: pd.DataFrame
    covariance: np.ndarray | None

    def question(self, times: ArrayLike | None, kind: str, start: float | None) -> Question:
        if not isinstance(kind, str) or kind not in self.kinds:
            raise ValueError(
                f"This model cannot give {kind!r}, and nor could its fit. Choose kind= from "
                f"{listing(self.kinds)}."
            )
        start = self.start if (asked := read_start(start)) is None else asked
        if (start or 0) < (self.start or 0):
            raise ValueError(
                f"The model was fitted from time {self.start:g}, so it knows nothing of time "
                f"{start:g}. Leave out start=."
            )
        if times is None and self.times is None:
            raise ValueError("Give times=: this model was saved for every time.")
        times = read_times(self.times if times is None else times, start=start)
        is_later = (start or 0) > (self.start or 0)
        if start is not None and start != self.start:
            self.rule.check_start(start, is_later)
        if self.times is not None:
            wanted = np.append(times, [start] * is_later)
            nearest = np.searchsorted(self.times * (1 + TIME_TOLERANCE), wanted)
            known = self.times[np.minimum(nearest, len(self.times) - 1)]
            if (is_other := ~np.isclose(wanted, known, TIME_TOLERANCE, 0)).any():
                raise ValueError(
                    f"This model holds only the times {listing(self.times)}, and not "
                    f"{wanted[is_other][0]:g}. Ask for those, or get a model that was saved for it."
                )
        if kind == "cif" and self.rule.states is not None:
            return Question(times, kind, start, "state", self.rule.states)
        causes = ["any"] if kind == "survival" else self.design.causes
        return Question(times, kind, start, "cause", causes)

    def read(self, frame: pd.DataFrame, question: Question) -> tuple[TreeRows, Patients]:
        """`TreeRows` marks those that cannot be predicted."""
        rows, matrix = self.design.read(frame)
        return rows, Patients(matrix, *self.rule.place(rows, frame, question.kind))

    def columns_for(self, question: Question) -> dict[str, ColumnType]:
        states = self.rule.state.columns if question.label == "state" else {}
        return {**self.design.inputs.columns, **states}

    def is_past(self, patients: Patients, question: Question) -> np.ndarray:
        """Whether some time is past the follow-up of each row's stratum."""
        return is_past(question.times.max(keepdims=True), self.rule.ends)[patients.strata, 0]

    def warn_of_times(self, patients: Patients, question: Question) -> None:
        extent.warn_of_times(question.times, self.rule.ends, patients.strata, self.times is None)

    def values(self, patients: Patients, question: Question) -> np.ndarray:
        """As (rows, causes or states, times)."""
        times, kind, start, _, outcomes = question
        shape = (len(patients.matrix), len(outcomes), len(times))
        check_result_size(rows=shape[0], causes=shape[1], times=shape[2])
        if not shape[0]:
            return np.empty(shape)
        return Rowwise(self.rule.request(patients, times, kind, start)).value.reshape(shape)


@dataclass(frozen=True, eq=False, repr=False)
class SavedModel(Summarised):
    """A model from a file. It predicts as its fit did, but without errors, which need the rows."""

    contents: Contents

    @property
    def coef(self) -> pd.Series:
        """The coefficients, labelled as the fit's were."""
        values = np.concatenate([x.estimates for x in self.contents.design.predictors])
        return pd.Series(values, as_index(self.contents.labels), name="coef")

    @property
    def vcov(self) -> pd.DataFrame:
        """Their covariance matrix. It is NaN where the fit had none, as under an elastic net."""
        index, known = as_index(self.contents.labels), self.contents.covariance
        check_fits(8 * len(index) ** 2, "The covariance matrix", "Use coef alone.")
        return pd.DataFrame(np.nan if known is None else known, index, index, copy=True)

    def predict(
        self,
        newdata: Table,
        times: ArrayLike | None = None,
        kind: str = "cif",
        start: float | None = None,
    ) -> pd.DataFrame:
        """Predictions for new rows. It warns of values and times beyond the model's data.

        Args:
            newdata: The model's columns, and any strata and state, for each row to predict for.
            times: A time or a list of times. By default, those that the model was saved for.
            kind: What to predict, as in `Fit.predict`.
            start: Predict for those who are still event-free at this time. In a model that was
                saved with `times`, it must be one of those.

        Returns:
            A DataFrame of `row, cause, time, estimate`, with `state` for `cause` in a model of
            states. `row` is the label in the index of `newdata`.
        """
        contents, frame = self.contents, as_frame(newdata, "newdata")
        question = contents.question(times, kind, start)
        rows, patients = contents.read(frame, question)
        rows.refuse()
        extent.warn_of_values(contents.ranges, frame)
        contents.warn_of_times(patients, question)
        values = contents.values(patients, question)
        if (is_lost := np.isnan(values).any((1, 2)) & ~contents.is_past(patients, question)).any():
            warn(
                f"The model gives no prediction at some time for {plural(is_lost.sum(), 'row')} "
                f"(index {listing(frame.index[is_lost][:5])}), as where it leaves nobody like them "
                "event-free at the start."
            )
        if kind == "cif":
            contents.rule.check_incidence(values)
        outcomes = {question.label: question.outcomes}
        table = label_grid(row=label_array(frame.index), **outcomes, time=question.times)
        table["estimate"] = values.ravel()
        return table

    def _display(self) -> Display:
        contents = self.contents
        table = contents.labels.assign(estimate=self.coef.to_numpy())
        if contents.covariance is not None:
            table["std_error"] = np.sqrt(np.abs(np.diag(contents.covariance)))
        notes = [contents.formula, f"Saved from a fit to {contents.n_rows:,} rows."]
        needed = {**contents.design.inputs.columns, **contents.rule.state.columns}
        for name, column in needed.items():
            held = listing(column.levels) if column.kind == "label" else WORDS[column.kind]
            if known := contents.ranges.get(name):
                held = f"{known.low:g} to {known.high:g}"
            notes.append(f"Needs {name!r}: {held}.")
        if contents.start is not None:
            notes.append(f"Its risks run from time {contents.start:g}.")
        if contents.times is not None:
            notes.append(f"It predicts only at {listing(contents.times)}.")
        return Display(contents.title, table, [*notes, *contents.notes, *contents.cautions])
