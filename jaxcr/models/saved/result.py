"""The result of `load`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.formulas.column_types import WORDS
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Label, Table
from jaxcr.display.layouts import Summarised
from jaxcr.display.tables import Display
from jaxcr.engine.stages import Constant
from jaxcr.memory import check_fits
from jaxcr.messages import check_choice, listing
from jaxcr.models.prediction.g_formula import STANDARDIZED_KINDS, GFormula, treatments_in
from jaxcr.models.prediction.predictor import Predictor
from jaxcr.models.prediction.question import Question, Starts, predict
from jaxcr.models.prediction.simulation import simulate
from jaxcr.models.saved.design import TreeCoder
from jaxcr.models.saved.outcome import SavedOutcome
from jaxcr.results.labels import as_index


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """What a file holds beside its predictor."""

    title: str
    formula: str  # for people to read. It is never parsed
    n_rows: int
    notes: list[str]
    cautions: list[str]
    outcome: SavedOutcome | None
    coder: TreeCoder
    labels: pd.DataFrame
    covariance: np.ndarray | None


@dataclass(frozen=True, eq=False, repr=False)
class SavedModel(Summarised):
    """A model from a file. It predicts as its fit did, but without errors, which need the rows."""

    contents: Contents
    predictor: Predictor

    @property
    def coef(self) -> pd.Series:
        """The coefficients, labelled as the fit's were."""
        values = np.concatenate([x.estimates for x in self.contents.coder.predictors])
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
        start: Starts = None,
    ) -> pd.DataFrame:
        """Predictions for new rows. It warns of values and times beyond the model's data.

        Args:
            newdata: The model's columns, and any strata and state, for each row to predict for.
            times: A time or a list of times. By default, those that the model was saved for.
            kind: What to predict, as in `Fit.predict`.
            start: Predict for those who are still event-free at this time, or each row at its
                own. In a model that was saved with `times`, it must be among those.

        Returns:
            A DataFrame of `row, cause, time, estimate`, with `state` for `cause` in a model of
            states. `row` is the label in the index of `newdata`.
        """
        answer = predict(self.predictor, newdata, times, kind, start)
        return answer.labels.assign(estimate=np.array(answer.stage.value))

    def standardize(
        self,
        data: Table,
        treatment: str,
        times: ArrayLike | None = None,
        kind: str = "cif",
        *,
        start: float | None = None,
    ) -> pd.DataFrame:
        """The g-formula over a new population: its mean risk had everyone had each treatment.

        Args:
            data: The population, with a row for each subject.
            treatment: A column of the model. Its levels are the model's if it is a factor or had
                two values, and otherwise those in `data`.
            times: A time or a list of times. By default, those that the model was saved for.
            kind: `"cif"` or `"conditional"`, as in `Fit.standardize`.
            start: Give the risks from this time, at which every row is taken to be event-free.

        Returns:
            A DataFrame of `group, cause, time, estimate`, with `state` for `cause` in a model of
            states. It has no errors.
        """
        check_choice("kind", kind, STANDARDIZED_KINDS)
        frame, extent = as_frame(data), self.predictor.extent
        question = Question.of(self.predictor, times, kind, start)
        rows = np.arange(len(frame))
        formula = GFormula(question, frame, treatment, Constant(np.ones(len(rows))), rows)
        groups = self._levels(frame, treatment)
        values = formula.means(groups).value
        extent.warn_of_values(frame.assign(**{treatment: [groups[k % len(groups)] for k in rows]}))
        extent.warn_of_times(
            question.times, np.concatenate([formula.under(x).strata for x in groups])
        )
        formula.doubts(groups, values)
        return question.labels("group", groups).assign(estimate=values)

    def simulate(
        self, newdata: Table, *, end: float | None = None, seed: int | np.random.Generator = 0
    ) -> pd.DataFrame:
        """Outcomes drawn from the model's risks, as in `Fit.simulate`.

        Args:
            newdata: The model's columns, and any strata and state, for each subject.
            end: The time at which to censor. By default, where the model ends.
            seed: For the draws.

        Returns:
            The rows, with a `time` and an `event`. In a model that was saved with `times`, each
            event falls at the first of those by which it had happened.
        """
        return simulate(self.predictor, newdata, end, seed)

    def _levels(self, frame: pd.DataFrame, treatment: str) -> list[Label]:
        """A population in which nobody is treated must still be compared with one that is."""
        factor = self.contents.coder.inputs.factors.get(treatment)
        if factor is not None and factor.value == ("column", treatment):
            return list(factor.levels)
        known = self.predictor.extent.ranges.get(treatment)
        if known is not None and known.is_binary:
            return [int(x) if x.is_integer() else x for x in (known.low, known.high)]
        return treatments_in(frame, treatment)[1]

    def _display(self) -> Display:
        contents, extent = self.contents, self.predictor.extent
        table = contents.labels.assign(estimate=self.coef.to_numpy())
        if contents.covariance is not None:
            table["std_error"] = np.sqrt(np.abs(np.diag(contents.covariance)))
        notes = [contents.formula, f"Saved from a fit to {contents.n_rows:,} rows."]
        for name, column in contents.coder.columns(extent.chart).items():
            held = listing(column.levels) if column.kind == "label" else WORDS[column.kind]
            if known := extent.ranges.get(name):
                held = f"{known.low:g} to {known.high:g}"
            notes.append(f"Needs {name!r}: {held}.")
        if extent.start is not None:
            notes.append(f"Its risks run from time {extent.start:g}.")
        if extent.times is not None:
            notes.append(f"It predicts only at {listing(extent.times)}.")
        return Display(contents.title, table, [*notes, *contents.notes, *contents.cautions])
