"""What all three regression models offer."""

import contextlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.messages import check_choice, unknown
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.separable import Separable
from jaxcr.models.curves.standardized import Standardized
from jaxcr.models.fits import extent, outline, terms
from jaxcr.models.fits.jackknifed import JackknifedFit
from jaxcr.models.states.result import curves_at
from jaxcr.models.states.standardized import StandardizedStates
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import check_result_size, read_times, since, start_within
from jaxcr.results.caveats import with_caveats
from jaxcr.results.confidence import COMPLEMENT_LOG_LOG, LOG, LOG_LOG
from jaxcr.results.definition import Coefficients, Definition, Quantity
from jaxcr.results.estimates import Estimates, TermPlaces
from jaxcr.results.labels import label_array, label_grid
from jaxcr.results.paper import Terms
from jaxcr.results.wald_tests import quadratic_test

_KINDS = {
    "cif": ("Predicted cumulative incidence", LOG_LOG),
    "survival": ("Predicted event-free survival", LOG_LOG),
    "conditional": ("Predicted conditional risk (competing events removed)", COMPLEMENT_LOG_LOG),
    "cumulative_hazard": ("Predicted cumulative hazard", LOG),
    "hazard": ("Predicted cause-specific hazard", LOG),
    "subhazard": ("Predicted subdistribution hazard", LOG),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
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
    model: object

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
        self, newdata: Table, times: ArrayLike, kind: str = "cif", *, start: float | None = None
    ) -> Estimates:
        """Predictions for new rows, with errors that allow for every part of the fit.

        | kind | Cox | Fine–Gray | mixture |
        |---|---|---|---|
        | `"cif"`, the cumulative incidence | if every cause is fitted | yes | yes |
        | `"survival"`, free of every cause | if every cause is fitted | | yes |
        | `"conditional"`, with competing events removed | yes | | yes |
        | `"cumulative_hazard"` | cause-specific | subdistribution | cause-specific |
        | `"hazard"`, `"subhazard"` | | | yes |

        A Cox fit with `state=` gives, for `"cif"`, the probability of each state, by row, state and
        time. Each row starts from the state that its column of that name holds.

        Args:
            newdata: The model's columns, and any strata, for each row to predict for.
            times: A time or a list of times.
            kind: What to predict, from the table above.
            start: Predict for those event-free at this time: F(t | s) = (F(t) − F(s))/S(s), for
                which Fine–Gray needs every cause. By default, the fit's own origin.

        Returns:
            Estimates by row, cause and time. `row` is the label in the index of `newdata`.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.predict({"age": 70, "sex": "F"}, 120).estimate.round(3).tolist()
            [0.426, 0.074]
        """
        check_choice("kind", kind, _KINDS)
        name, causes = "cause", ["any"] if kind == "survival" else self.causes
        quantity = Quantity(*_KINDS[kind])
        if kind == "cif" and (states := self.study.states) is not None:
            kind, name, causes = "states", "state", states.labels
            quantity = Quantity("Predicted probability of each state", LOG_LOG)
        start = start_within(self.study, start)
        self._check_kind(kind, start)
        frame, times = as_frame(newdata, "newdata"), read_times(times, start=start)
        check_result_size(rows=len(frame), causes=len(causes), times=len(times))
        stage = Rowwise(self._predictor(frame, times, kind, start))
        self._warn_outside(frame, times)
        if kind == "cif":
            self._check_incidence(stage.value.reshape(len(frame), len(causes), -1))
        return Estimates(
            Definition(
                labels=label_grid(row=label_array(frame.index), **{name: causes}, time=times),
                stage=with_caveats(stage, sentences.MARKOV()) if kind == "states" else stage,
                sample=self.definition.sample,
                quantity=replace(quantity, name=since(quantity.name, start)),
                notes=self._risk_notes(frame, start),
                columns={"time": self.study.outcome.time_name},
                patterns=self._patterns(frame),
            )
        )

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
        from jaxcr.models.saved import writing  # it imports every model

        kinds, states, rows = [], self.study.states, self.study.rows.table
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for kind in _KINDS:
                with contextlib.suppress(ValueError):
                    self._check_kind("states" if states and kind == "cif" else kind)
                    kinds.append(kind)
            # Later states are always empty at first, which is no fault of the model.
            notes = self._risk_notes(rows[states.is_first] if states else rows)
        cautions = [str(x.message) for x in caught if x.category is UserWarning]
        cautions += ["The fit did not converge."] * (not self.converged)
        source = writing.Source(
            self.model,
            self.study,
            self.definition,
            self.causes,
            kinds,
            worded(x for x in notes if x.kind != sentences.WARNED),
            list(dict.fromkeys(cautions)),
            self._ranges,
        )
        writing.save(source, path, times)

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
            separable: A cause of a Cox fit. Each pair of levels is then a group: the first acts on
                that cause's hazard, and the second on the others' (Stensrud et al. 2022). Their
                contrasts are the separable direct and indirect effects.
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
        check_choice("kind", kind, ("cif", "conditional"))
        if separable is not None and kind != "cif":
            raise ValueError(
                'kind="conditional" removes the competing hazards that separable= sets. Use one.'
            )
        by_cause = None if separable is None else self._predictor_by_cause()
        if kind == "cif" and separable is None and self.study.states is not None:
            kind = "states"
        risks = standardized(self, treatment, start, kind=kind)
        if kind == "states":
            risks = StandardizedStates(risks)
        if by_cause is not None:
            risks = Separable(risks, separable, partial(by_cause, start=risks.start))
        rows, start = self.study.rows.table.iloc[risks.rows], risks.start
        note = risks.note(self.definition.quantity.name)
        notes = (note, *self.study.notes(), *self._risk_notes(rows, start))
        curves = curves_at(risks, read_times(times, start=start), notes)
        if kind == "cif":
            values = curves.definition.stage.value
            self._check_incidence(values.reshape(len(risks.groups), len(self.causes), -1))
        return cast(Curves, curves)  # a union would trouble every caller's type checker

    def test_terms(self) -> ResultTable:
        """Joint Wald tests that all of a term's coefficients are zero: βᵀ·V⁻¹·β against χ².

        V is the fit's own covariance, so the tests are robust where its errors are. `GLOBAL` covers
        every term of a cause. A term's time-varying coefficients are tested with it. In a mixture,
        a term is tested in all of the cause's parameters at once, and the first cause has no
        probability of its own. Beside an interaction, a main effect is that at the other
        variable's reference level, or at 0.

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
        return terms.places(self.definition.labels, {x: self._encoders(x) for x in self.causes})

    def _terms(self) -> Terms:
        tests = None if self.definition.is_shrunken else self.test_terms
        return Terms(self._outline, tests, notes=self._term_notes)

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
                "whose tests are robust."
            )

    @property
    def _variables(self) -> list[str]:
        raise NotImplementedError

    def _patterns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The covariates that label the lines in a plot of predictions."""
        states = self.study.states
        names = dict.fromkeys([*self._variables, *([states.column] if states else [])])
        patterns = frame[[name for name in names if name in frame]].copy()
        return patterns.rename(columns={states.column: "from"}) if states else patterns

    @cached_property
    def _ranges(self) -> dict[str, extent.Range]:
        names = dict.fromkeys(name for x in self._encoders(None) for name in x.variables)
        return extent.ranges_of(self.study.rows.table, names)

    def _ends(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The end of each stratum's follow-up, and each row's stratum."""
        return self.study.line.times[-1:], np.zeros(1, int)

    def _warn_outside(self, frame: pd.DataFrame, times: np.ndarray) -> None:
        extent.warn_of_values(self._ranges, frame)
        extent.warn_of_times(times, *self._ends(frame))

    def _check_kind(self, kind: str, start: float | None = None) -> None:
        """Refuse a kind of prediction that the model cannot give, or not from that time."""

    def _risk_notes(self, frame: pd.DataFrame, start: float | None = None) -> Notes:
        """What a reader of these rows' risks must know, such as where they start."""
        return ()

    def _check_incidence(self, incidence: np.ndarray) -> None:
        """Warn of impossible risks, given as (rows, causes, times)."""

    def _predictor(
        self, frame: pd.DataFrame, times: np.ndarray, kind: str, start: float | None = None
    ) -> RowFunction:
        """`start` is checked by `start_within`, and no time is before it. None is the fit's own."""
        raise NotImplementedError

    def _predictor_by_cause(self) -> Callable[..., RowFunction]:
        """Like `_predictor`, with a frame of the same rows for each cause."""
        raise ValueError(
            "separable= sets each cause's hazard apart, so it needs a model of each. Use cox."
        )

    def _quadrature(self, start: float, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """Times and weights that integrate a predicted curve from the start to the horizon."""
        raise NotImplementedError


def encoders_of(fit: Fit) -> list[Encoder]:
    """How all the fit's right sides were coded."""
    return fit._encoders(None)


def standardized(
    fit: Fit,
    treatment: str,
    start: float | None = None,
    over: Study | None = None,
    kind: str = "cif",
) -> Standardized:
    """The g-formula's risks, for `Fit.standardize` and `doubly_robust`.

    They are averaged `over` some of the fit's rows, if those are given.
    """
    start = start_within(fit.study, start)
    fit._check_kind(kind, start)
    if treatment not in fit._variables:
        raise unknown("column in the model called", treatment, fit._variables)
    return Standardized(
        over or fit.study,
        treatment,
        fit.causes,
        partial(fit._predictor, start=start),
        fit._quadrature,
        start,
        kind,
    )
