"""`Fit`: the coefficients of a model, and all that its predictor offers."""

import os
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.formulas.design import Encoder
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Label, Table
from jaxcr.display import sentences
from jaxcr.display.glossary import Labels
from jaxcr.display.layouts import ResultTable
from jaxcr.display.notes import Notes, worded
from jaxcr.display.tables import Display, p_value
from jaxcr.messages import check_choice
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.separable import Separable
from jaxcr.models.curves.standardized import Standardized
from jaxcr.models.fits import outline, terms
from jaxcr.models.fits.jackknifed import JackknifedFit
from jaxcr.models.prediction.coding import FormulaCoder, Patients
from jaxcr.models.prediction.g_formula import STANDARDIZED_KINDS
from jaxcr.models.prediction.predictor import Predictor
from jaxcr.models.prediction.question import Answer, Question, Starts, predict
from jaxcr.models.prediction.simulation import simulate
from jaxcr.models.saved import writing
from jaxcr.models.states.result import curves_at
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import since
from jaxcr.results.caveats import with_caveats
from jaxcr.results.definition import Coefficients, Definition, Variances
from jaxcr.results.estimates import Estimates
from jaxcr.results.terms import TermPlaces, Terms
from jaxcr.results.wald_tests import quadratic_test


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates, ABC):
    """A fitted model. Its estimates are the coefficients.

    Attributes:
        converged: Whether every cause's fit did. One that did not is warned of, and the terms that
            it could not settle have no errors.
        loglik: The log-likelihood, or the partial one summed over the causes.
    """

    definition: Coefficients
    converged: bool
    loglik: float
    study: Study
    causes: list[Label]

    @property
    @abstractmethod
    def predictor(self) -> Predictor:
        """The model without its rows. It is internal."""

    @property
    def n(self) -> int:
        """The number of rows used, with counts as repeats."""
        return self.study.rows.size

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by cause and term, or by term if `cause=` was given."""
        return self.estimate.rename("coef")

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(
            np.sqrt(np.diag(self.definition.covariance)), self.definition.index, name="se"
        )

    @property
    def vcov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(
            self.definition.covariance, self.definition.index, self.definition.index, copy=True
        )

    def predict(
        self,
        newdata: Table,
        times: ArrayLike | None = None,
        kind: str = "cif",
        *,
        start: Starts = None,
    ) -> Estimates:
        """Predictions for new rows, with errors that allow for every part of the fit.

        | kind | Cox | Fine–Gray | mixture, parametric |
        |---|---|---|---|
        | `"cif"`, the cumulative incidence | if every cause is fitted | yes | yes |
        | `"survival"`, free of every cause | if every cause is fitted | | yes |
        | `"conditional"`, with competing events removed | yes | | yes |
        | `"cumulative_hazard"` | cause-specific | subdistribution | cause-specific |
        | `"hazard"`, `"subhazard"` | | | yes |

        A parametric fit of one cause has no `"cif"`, `"survival"` or `"subhazard"`.
        A Cox fit with `state=` gives, for `"cif"`, the probability of each state, by row, state and
        time. Each row starts from the state that its column of that name holds.

        Args:
            newdata: The model's columns, and any strata, for each row to predict for.
            times: A time or a list of times. A risk regression needs none, and gives only the
                `"cif"` at its own.
            kind: What to predict, from the table above.
            start: Predict for those event-free at this time: F(t | s) = (F(t) − F(s))/S(s), for
                which Fine–Gray needs every cause. By default, the fit's own origin. A column's
                name, a Series or an array gives each row its own time, before which it gets NaN.

        Returns:
            Estimates by row, cause and time. `row` is the label in the index of `newdata`.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.predict({"age": 70, "sex": "F"}, 120).estimate.round(3).tolist()
            [0.426, 0.074]
        """
        answer = predict(self.predictor, newdata, times, kind, start)
        question, quantity = answer.question, self.predictor.quantity(kind)
        notes = (*risk_notes(self, answer.patients, kind), *answer.notes)
        notes += (sentences.MARKOV(resets=question.chart.resets),) if question.chart else ()
        return Estimates(
            Definition(
                labels=answer.labels,
                stage=with_caveats(answer.stage, *notes),
                sample=self.definition.sample,
                quick_variances=self._quick_variances(answer),
                quantity=replace(quantity, name=since(quantity.name, question.start)),
                columns={"time": self.study.outcome.time_name},
                patterns=self._patterns(answer.frame, answer.patients),
            )
        )

    def simulate(
        self, newdata: Table, *, end: float | None = None, seed: int | np.random.Generator = 0
    ) -> pd.DataFrame:
        """Draw an outcome for each row from the model's risks, with the coefficients held fixed.

        Cox and Fine–Gray models give events at their own event times, and a risk regression at its
        one time. A model of only some causes censors the rows that get none of them at the end.

        Args:
            newdata: The model's columns, and any strata and state, for each subject.
            end: The time at which to censor. By default, the end of the fit's follow-up, past which
                only a model with smooth curves goes.
            seed: For the draws.

        Returns:
            The rows, with a `time` and an `event`, which is `"censored"`, or 0 among numbers, for
            none. A fit with `state=` gives a row for each stay, with its state and `entry` too.

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2()
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", data)
            >>> fit.simulate(data[["age", "sex"]], end=120)["event"].value_counts().to_dict()
            {'death': 739, 'censored': 556, 'progression': 89}
        """
        drawn = simulate(self.predictor, newdata, end, seed)
        # The warnings of a prediction hold for draws from it too.
        patients = self.predictor.coder.code(as_frame(newdata), self.predictor.extent.chart)
        risk_notes(self, patients, "cif")
        return drawn

    def save(self, path: str | os.PathLike[str], *, times: ArrayLike | None = None) -> None:
        """Write the model as JSON, with no row of the data, for `jaxcr.load` and `jaxcr predict`.

        The file holds no code, so a term that calls your own function is refused. A write that
        fails leaves any older file whole.

        Args:
            path: The file to write.
            times: Keep only what predicts at these times, which leaves out the times of the events.

        Examples:
            >>> import pathlib, tempfile
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(pathlib.Path(folder, "model.json"), times=[60, 120])
        """
        predictor, states = self.predictor, self.study.states
        # Later states are always empty at first, which is no fault of the model.
        rows = self.study.rows.table[states.is_first] if states else self.study.rows.table
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            notes = risk_notes(self, predictor.coder.code(rows, predictor.extent.chart), "cif")
        cautions = [str(x.message) for x in caught if x.category is UserWarning]
        cautions += ["The fit did not converge."] * (not self.converged)
        said = worded(x for x in notes if x.kind != sentences.WARNED)
        fitted = writing.Fitted(predictor, self.study, self.definition, said, cautions)
        writing.save(fitted, path, times)

    def standardize(
        self,
        treatment: str,
        times: ArrayLike,
        kind: str = "cif",
        *,
        separable: Label = None,
        start: float | None = None,
    ) -> Curves:
        """The g-formula: the mean predicted risk had everyone had each level of a column.

        Args:
            treatment: A column of the model, with up to 20 values.
            times: A time or a list of times.
            kind: `"cif"`, whose contrast is the total effect, or `"conditional"`, with competing
                events removed, whose contrast is the direct effect (Young et al. 2020).
            separable: A cause of a Cox or parametric fit. Each pair of levels is then a group: the
                first acts on that cause's hazard, and the second on the others' (Stensrud et al.
                2022). Their contrasts are the separable direct and indirect effects.
            start: Average the risks from this time over the subjects who are under observation
                just after it, the same ones for every level. By default, the fit's `start`.

        Returns:
            Curves with a group for each level, which `contrast` compares. A Cox fit with `state=`
            gives `StateCurves`, in which each subject starts from their own state.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.standardize("sex", 120).estimate.round(3).tolist()
            [0.466, 0.069, 0.581, 0.059]
        """
        check_choice("kind", kind, STANDARDIZED_KINDS)
        question = Question.of(self.predictor, times, kind, start)
        if separable is None:
            risks = Standardized(self.study, question, treatment)
        else:
            risks = Separable(self.study, question, treatment, separable)
        notes = (
            risks.note(self.definition.quantity.name),
            *self.study.notes(),
            *risk_notes(self, question.patients(risks.formula.frame), kind),
        )
        curves = curves_at(risks, question.times, notes)
        if doubts := risks.formula.doubts(risks.levels, curves.definition.stage.value):
            curves = replace(curves, definition=replace(curves.definition, notes=notes + doubts))
        return cast(Curves, curves)  # a union would trouble every caller's type checker

    def test_terms(self) -> ResultTable:
        """Joint Wald tests that all of a term's coefficients are zero: βᵀ·V⁻¹·β against χ².

        V is the fit's own covariance, so the tests are robust where its errors are. `GLOBAL` covers
        every term of a cause. A term's time-varying coefficients are tested with it. In a mixture,
        a term is tested in all of the cause's parameters at once, and the first cause has no
        probability of its own. A fixed coefficient is left out. Beside an interaction, a main
        effect is that at the other variable's reference level, or at 0.

        Returns:
            A DataFrame of `cause, term, statistic, df, p_value`.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.test_terms()["statistic"].round(1).tolist()[:3]
            [320.6, 31.8, 331.7]
        """
        definition, rows = self.definition, []
        for cause, term, own in self._term_places():
            variance = definition.covariance[np.ix_(own, own)]
            test = quadratic_test(definition.stage.value[own], variance, definition.df)
            rows.append({"cause": cause, "term": term, **test})
        table = pd.DataFrame(rows, columns=["cause", "term", "statistic", "df", "p_value"])
        return ResultTable.titled(table, "Joint Wald tests of each term")

    def _term_places(self) -> TermPlaces:
        encoders = {x: self._encoders(x) for x in self.causes}
        return terms.places(self.definition.labels, encoders, self.definition.is_fixed)

    def _terms(self) -> Terms:
        return Terms(
            outline=self._outline,
            tests=None if self.definition.is_shrunken else self.test_terms,
            notes=self._term_notes,
            places=self._term_places,
            residual_df=self._residual_df,
            encoders=self._encoders(None),
            converged=self.converged,
            start=self.study.start,
        )

    def _residual_df(self) -> np.ndarray:
        study, causes = self.study, self.definition.labels["cause"].tolist()
        events = dict(zip(study.outcome.causes, study.event_counts()[1:], strict=False))
        return np.array([events[x] - causes.count(x) for x in causes])

    def _term_notes(self) -> Notes:
        """What a reader of the coefficients must know, and one of predictions need not."""
        return terms.interaction_notes(self._encoders(None))

    def _outline(
        self, table: pd.DataFrame, labels: Labels, *, for_table: bool, counted: bool
    ) -> pd.DataFrame:
        return outline.fit_lines(
            table, self._encoders, labels, for_table, self.study if counted else None
        )

    def _jackknifed(self, definition: Definition) -> Estimates:
        assert isinstance(definition, Coefficients)
        return JackknifedFit(definition, replace(self, definition=definition))

    def _display(self) -> Display:
        shown = super()._display()
        return shown._replace(notes=self._notes())

    def _notes(self) -> tuple[str, ...]:
        """The definition's, then the reference levels and the global tests."""
        tests = self.test_terms().dropna()
        name = "Hotelling's T²" if self.definition.is_jackknifed else "χ²"
        results = [
            f"Global Wald test for {x.cause}: {name} = {x.statistic:.2f} on {x.df} df, p "
            + f"= {p_value(x.p_value)}.".replace("= <", "< ")
            for x in tests[tests["term"] == "GLOBAL"].itertuples()
        ]
        return (
            *worded((*self.definition.all_notes, *self._term_notes())),
            *terms.references(self._encoders(None)),
            *results,
        )

    def _check_likelihood(self, what: str) -> None:
        """Refuse what needs the log-likelihood to be a true one."""
        if self.definition.model_covariance is None:
            raise ValueError(
                f"{what} needs a true likelihood, which a fit with robust errors lacks: one with "
                "weights, clusters or several events a subject, or of Fine–Gray. Use test_terms(), "
                "whose tests are robust. If a Cox model's subjects only have several events, "
                "robust=False takes those as independent."
            )

    def _encoders(self, cause: Label) -> list[Encoder]:
        coder = self.predictor.coder
        assert isinstance(coder, FormulaCoder)
        return list(coder.encoders)

    def _patterns(self, frame: pd.DataFrame, patients: Patients) -> pd.DataFrame:
        """What tells the rows of a prediction apart, in its printout and its plot."""
        patterns = frame[self.predictor.coder.variables].copy()
        if (chart := self.predictor.extent.chart) is not None and chart.column in frame:
            patterns = patterns.drop(columns=chart.column, errors="ignore")
            patterns["from"] = frame[chart.column].array
        if patients.starts is not None and np.ptp(patients.starts):
            patterns["start"] = patients.starts
        return patterns

    def _quick_variances(self, answer: Answer) -> Variances | None:
        """Return a quicker route to the variances of predictions, if the family has one."""
        return None

    def _data_notes(self, patients: Patients, kind: str) -> Notes:
        """What the fit's own rows say against this prediction, such as that few were at risk."""
        return ()


def encoders_of(fit: Fit) -> list[Encoder]:
    """How all the fit's right sides were coded."""
    return fit._encoders(None)


def risk_notes(fit: Fit, patients: Patients, kind: str) -> Notes:
    """What a reader of these rows' predictions must know of the fit's data. Some of it warns."""
    changing = [x for x in fit.predictor.coder.variables if x in fit.study.changing]
    notes = (sentences.CHANGING_COVARIATES(names=changing),) if changing else ()
    return (*fit._data_notes(patients, kind), *notes)
