"""The result of `cox` and `fine_gray`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.formulas.design import Encoder
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Label, PerRow, Table
from jaxcr.display.layouts import ResultTable
from jaxcr.display.notes import Notes, added
from jaxcr.display.tables import Display, with_ratios
from jaxcr.messages import check_choice, warn
from jaxcr.models.fits.fit import Fit
from jaxcr.models.fits.terms import Labels
from jaxcr.models.hazards import contrasts, diagnostics, figures
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.hazards.predictor import StepPredictor
from jaxcr.models.hazards.state_errors import StateErrors
from jaxcr.models.hazards.tie_bias import coarseness_notes
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.prediction.question import Answer
from jaxcr.models.study.origin import origin_notes
from jaxcr.models.study.times import read_times
from jaxcr.results.definition import Variances
from jaxcr.results.estimates import Estimates
from jaxcr.results.wald_tests import quadratic_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESIDUALS = {
    "schoenfeld": diagnostics.schoenfeld,
    "score": diagnostics.score,
    "martingale": diagnostics.martingale,
    "dfbeta": diagnostics.dfbeta,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HazardFit(Fit):
    """A Cox or Fine–Gray fit, by cause and term."""

    model: HazardModel

    @cached_property
    def predictor(self) -> StepPredictor:
        """The model without its rows. It is internal."""
        return StepPredictor.of(self.model)

    def residuals(self, kind: str = "martingale") -> pd.DataFrame | pd.Series:
        """Residuals, as in R. Without `cause=` in the fit, the index starts with the cause.

        Args:
            kind: `"martingale"`; `"score"`; `"schoenfeld"`; or `"dfbeta"`, about how much each
                coefficient would fall without the row. Only dfbeta is weighted.

        Returns:
            A Series by row for martingale residuals, and otherwise a DataFrame of terms: by row,
            or for Schoenfeld's by event, indexed and sorted by time.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.residuals("dfbeta").loc["death"].abs().max().round(4).to_dict()
            {'age': 0.0006, 'sex[T.M]': 0.0064}
        """
        check_choice("kind", kind, _RESIDUALS)
        parts = [_RESIDUALS[kind](self.model, fit) for fit in self.model.converged_fits()]
        return self._by_cause(parts)

    def linear_predictor(self, newdata: Table | None = None) -> pd.Series:
        """(x − centre)ᵀβ plus any offset, as R's `predict(fit, type="lp")` has it.

        The centre is the mean of each column, or 0 for an indicator. With strata, it is the mean
        of every column in the row's stratum. An offset is less its mean in the fit, for new rows
        too. For ratios with errors, use `contrast`.

        Args:
            newdata: The rows to give it for. By default, those of the fit.

        Returns:
            A Series by row. Without `cause=` in the fit, the index starts with the cause.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.linear_predictor({"age": 80, "sex": "M"}).round(3).tolist()
            [1.014, 0.1]
        """
        frame = None if newdata is None else as_frame(newdata, "newdata")
        model = self.model
        return self._by_cause([contrasts.linear_predictor(model, x, frame) for x in model.causes])

    def contrast(
        self,
        newdata: Table,
        reference: Table | Mapping[str, Label] | pd.Series,
        *,
        times: ArrayLike | None = None,
    ) -> Estimates:
        """Log hazard ratios of each row against one pattern: (x − x₀)ᵀβ, with the fit's covariance.

        A column that one side leaves out has the other side's value. One that both leave out is
        the same in both, and must not interact with a column that differs.

        Args:
            newdata: The rows to compare.
            reference: One row, such as `{"age": 60}`.
            times: The times at which to give the ratio, if an effect in it varies with time.

        Returns:
            Estimates by row and cause, with tests. `.tidy(exponentiate=True)` gives the ratios,
            and `.plot()` the effect curve.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> effect = fit.contrast({"age": [70, 80]}, {"age": 60})
            >>> effect.tidy(exponentiate=True)["estimate"].round(2).tolist()
            [1.91, 1.14, 3.66, 1.3]
        """
        asked = None if times is None else read_times(times)
        return contrasts.contrast(self.model, self.definition, newdata, reference, asked)

    @property
    def aic(self) -> float:
        """2·(free coefficients − partial log-likelihood) of all causes. Not for robust errors."""
        self._check_likelihood("AIC")
        return 2 * self.definition.n_free - 2 * self.loglik

    def check_proportional(
        self, *, transform: str = "km", robust: bool | None = None
    ) -> ResultTable:
        """Score tests, by term and GLOBAL, that no effect drifts with a function g of time.

        For Cox this is R's `cox.zph` (Grambsch and Therneau 1994).

        Args:
            transform: g is `"km"`, 1 − Kaplan–Meier; `"identity"`; `"log"`; or `"rank"`, among the
                times at which rows end. The plot's axis of time is spaced by it.
            robust: Whether to take the variance from influence values, as weights and clusters
                require. It is the default for Fine–Gray.

        Returns:
            A DataFrame of `cause, term, statistic, df, p_value`. Its `.plot(ax, cause=, term=)`
            draws the scaled Schoenfeld residuals.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.check_proportional()["p_value"].round(3).tolist()
            [0.0, 0.299, 0.0, 0.055, 0.679, 0.149]
        """
        check_choice("transform", transform, diagnostics.TRANSFORMS)
        model = self.model
        if robust is None and self.study.robust and not model.is_fine_gray:
            warn(
                "Like R's cox.zph, this test takes the rows as independent and the weights as "
                "counts. Pass robust=True to allow for weights and clusters, or robust=False to "
                "accept that."
            )
        robust = model.is_fine_gray if robust is None else robust
        fits = model.converged_fits()
        fits = [fit for fit in fits if fit.schedule.effects] or fits
        tests = [diagnostics.drift_tests(model, fit, robust, transform) for fit in fits]
        draw = partial(figures.schoenfeld_figure, model, transform=transform)
        return ResultTable.titled(
            pd.concat(tests, ignore_index=True), "Tests of proportional hazards", draw
        )

    def compare_causes(self) -> ResultTable:
        """For each term, the Wald test that its effect is the same on every cause.

        It is that of Lunn and McNeil (1995), and needs a Cox fit of several causes. With
        `by_cause=`, it covers the terms that every cause has. It leaves out one that is
        common to all.

        Returns:
            A DataFrame of `term, statistic, df, p_value`.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.compare_causes()["p_value"].round(3).tolist()
            [0.0, 0.037]
        """
        if self.model.is_fine_gray:
            raise ValueError(
                "Subdistribution hazards cannot share an effect. Compare causes with cox."
            )
        if len(self.causes) < 2:
            raise ValueError("Comparing causes needs at least two of them. Fit without cause=.")
        fits, rows = self.model.converged_fits(), []
        starts = [part.start for part in self.model.slices]
        leader = self.model.constraints.leader
        for term in fits[0].schedule.terms():
            places = [fit.schedule.terms().get(term, np.zeros(0, int)) for fit in fits]
            names = {
                tuple(x.schedule.names[k] for k in own) for x, own in zip(fits, places, strict=True)
            }
            if len(names) > 1:
                continue  # by_cause= gives some cause another form of it, or none
            own = leader[[x + start for x, start in zip(places, starts, strict=True)]]
            pairs = np.array([pair for x in own.T for pair in pairwise(np.unique(x))])
            if not len(pairs):
                continue
            contrast = np.subtract(*np.eye(len(leader))[pairs.T])
            used = contrast.any(0)  # another term may have diverged, and have no variance
            contrast = contrast[:, used]
            variance = contrast @ self.definition.covariance[np.ix_(used, used)] @ contrast.T
            values = contrast @ self.definition.stage.value[used]
            test = quadratic_test(values, variance, self.definition.df)
            rows.append({"term": term, **test})
        if not rows:
            raise ValueError(
                "No term is in the model of every cause with effects of their own, so there is "
                "none to compare."
            )
        return ResultTable.titled(pd.DataFrame(rows), "Tests of one effect on every cause")

    def plot_residuals(
        self,
        against: PerRow,
        ax: "Axes | None" = None,
        *,
        cause: Label = None,
        data: Table | None = None,
        labels: Labels = None,
        same_scale: bool = True,
    ) -> "Axes":
        """Martingale residuals against a covariate, to see what form it should take.

        Args:
            against: A column of the data, even one inside a spline; a coefficient's name; or a
                value for each row, as a Series or an array. Rows that lack one are not drawn.
            ax: The axes to draw in, or to divide into panels. By default, a new figure.
            cause: One cause. By default, each.
            data: The table, for a column that the model leaves out. A fit keeps none of those.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether the causes' panels share the scale of the residuals.

        Returns:
            The first panel's axes.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> ax = fit.plot_residuals("hgb", data=jaxcr.datasets.mgus2())
        """
        return figures.martingale_figure(self.model, against, ax, cause, data, labels, same_scale)

    def _display(self) -> Display:
        return Display(self.definition.quantity.name, with_ratios(self.tidy()), self._notes())

    def _term_notes(self) -> Notes:
        smooth = [x for fit in self.model.causes for x in fit.schedule.notes()]
        return added((*super()._term_notes(), *smooth))

    def _by_cause(self, parts: list[pd.Series] | list[pd.DataFrame]) -> pd.Series | pd.DataFrame:
        is_single = self.definition.keys is not None
        return parts[0] if is_single else pd.concat(parts, keys=self.causes, names=["cause"])

    def _encoders(self, cause: Label) -> list[Encoder]:
        return [fit.encoder for fit in self.model.causes if cause in (None, fit.cause)]

    def _quick_variances(self, answer: Answer) -> Variances | None:
        chart = answer.question.chart
        return None if chart is None or chart.resets else StateErrors(self.model, answer)

    def _data_notes(self, patients: Patients, kind: str) -> Notes:
        study, notes = self.study, coarseness_notes(self.model)
        if study.line.entry is None:
            return notes
        groups, asked = self.model.strata, patients.strata
        if (states := study.states) is not None and kind == "cif":
            size = len(states.labels)  # each state has its own risk sets
            keys = states.during + (0 if groups is None else size * groups)
            seen, groups = np.unique(keys, return_inverse=True)
            asked = np.flatnonzero(np.isin(seen, size * asked + patients.states))
        return origin_notes(study, groups, asked, patients.first_start) + notes
