"""The result of `cox` and `fine_gray`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcr.data.outcome import choose
from jaxcr.inference.rowwise import RowFunction
from jaxcr.messages import check_choice, warn
from jaxcr.models import baseline, diagnostics
from jaxcr.models.fit import Fit
from jaxcr.models.hazard_model import CauseFit, HazardModel
from jaxcr.report.tables import Display, PlottableTable, with_ratios

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESIDUALS = {
    "schoenfeld": diagnostics.schoenfeld,
    "score": diagnostics.score,
    "martingale": diagnostics.martingale,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HazardFit(Fit):
    """A Cox or Fine–Gray fit, by cause and term."""

    _model: HazardModel
    _single: bool  # whether `cause=` was given

    def residuals(self, kind: str = "martingale") -> pd.DataFrame | pd.Series:
        """Unweighted residuals, as in R. Without `cause=`, the index starts with the cause.

        "martingale" is a Series and "score" a DataFrame of terms, both by row. "schoenfeld" has a
        row for each event, indexed and sorted by time.
        """
        check_choice("kind", kind, _RESIDUALS)
        parts = [_RESIDUALS[kind](self._model, fit) for fit in self._converged_fits()]
        return parts[0] if self._single else pd.concat(parts, keys=self._causes, names=["cause"])

    def check_proportional(self, *, robust: bool | None = None) -> pd.DataFrame:
        """Score tests, by term and GLOBAL, that no effect drifts with 1 − Kaplan–Meier.

        For Cox this is R's `cox.zph`. `robust=True`, the default for Fine–Gray, takes the variance
        from influence values instead, as weights and clusters require. The table's `.plot()` draws
        the scaled Schoenfeld residuals.
        """
        model = self._model
        if robust is None and self._study.robust and not model.is_fine_gray:
            warn(
                "Like R's cox.zph, this test takes the rows as independent and the weights as "
                "counts. Pass robust=True to allow for weights and clusters, or robust=False to "
                "accept that."
            )
        robust = model.is_fine_gray if robust is None else robust
        tests = [diagnostics.drift_tests(model, fit, robust) for fit in self._converged_fits()]
        return PlottableTable.of(pd.concat(tests, ignore_index=True), self._plot_schoenfeld)

    def compare_causes(self) -> pd.DataFrame:
        """For each term, the Lunn–McNeil Wald test that its effect is the same on every cause."""
        if self._model.is_fine_gray:
            raise ValueError(
                "Subdistribution hazards cannot share an effect. Compare causes with cox."
            )
        if len(self._causes) < 2:
            raise ValueError("Comparing causes needs at least two of them. Fit without cause=.")
        n_causes = len(self._converged_fits())
        differences = np.diff(np.eye(n_causes), axis=0)
        identity, rows = np.eye(len(self._model.schedule.effects)), []
        for term, own in self._model.schedule.terms().items():
            contrast = np.kron(differences, identity[own])
            variance = contrast @ self._covariance @ contrast.T
            rows.append(
                {"term": term, **diagnostics.quadratic_test(contrast @ self._stage.value, variance)}
            )
        return pd.DataFrame(rows)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """A forest plot of the hazard ratios."""
        from jaxcr.report.plots import estimates as draw

        name = f"{'Subdistribution' if self._model.is_fine_gray else 'Cause-specific'} hazard ratio"
        return draw.forest(self.tidy(level, exponentiate=True), draw.Axis(name, 1.0, True), ax)

    def plot_residuals(
        self, against: str, ax: "Axes | None" = None, *, cause: Any = None
    ) -> "Axes":
        """Martingale residuals against a column of the model, to check its functional form."""
        from jaxcr.report.plots import residuals as draw

        choose(self._model.encoder.columns, against, "column of the model called")
        values = self._model.encoder.encode_own(self._study.rows.table)
        values = values[:, self._model.encoder.columns.index(against)]
        panels = [
            draw.Panel(
                f"Cause: {fit.cause}",
                values,
                diagnostics.martingale(self._model, fit).to_numpy(),
                0.0,
            )
            for fit in self._converged_fits(cause)
        ]
        return draw.scatter(panels, against, "Martingale residual", ax)

    def _plot_schoenfeld(
        self, ax: "Axes | None" = None, *, cause: Any = None, term: Any = None
    ) -> "Axes":
        from jaxcr.report.plots import residuals as draw

        model, panels = self._model, []
        names = model.schedule.names
        chosen = model.schedule.terms().get(term)
        for fit in self._converged_fits(cause):
            times, scaled, coefficients = diagnostics.scaled_schoenfeld(model, fit)
            panels += [
                draw.Panel(f"{names[j]}, cause: {fit.cause}", times, scaled[:, j], coefficients[j])
                for j in (choose(names, term, "term") if chosen is None else chosen)
            ]
        return draw.scatter(panels, self._study.outcome.time_name, "Log hazard ratio", ax)

    def _converged_fits(self, cause: Any = None) -> list[CauseFit]:
        fits = [self._model.causes[position] for position in choose(self._causes, cause, "cause")]
        if not all(fit.optimum.converged for fit in fits):
            raise ValueError(f"Diagnostics need a converged fit. {self._model.failures[0]}")
        return fits

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._labels["term"]) if self._single else super()._index

    def _display(self) -> Display:
        return Display(self._quantity.name, with_ratios(self.tidy()), self._notes)

    @property
    def _variables(self) -> list[str]:
        return [*self._model.encoder.variables, *self._model.strata_names]

    def _check_kind(self, kind: str) -> None:
        if kind in ("hazard", "subhazard"):
            raise ValueError(
                f"This model's baseline is a step function, so it has no {kind}. Use "
                'kind="cumulative_hazard", or fit a mixture.'
            )
        if self._model.is_fine_gray:
            if kind in ("survival", "conditional"):
                raise ValueError(
                    f"Fine–Gray models each incidence alone, and cannot give {kind!r}. Use cox or "
                    "mixture."
                )
        elif kind in ("cif", "survival") and len(self._causes) < len(self._study.outcome.causes):
            raise ValueError(
                f"{kind!r} depends on the hazard of every cause. Fit cox without cause=, or ask "
                'for kind="conditional".'
            )

    def _check_incidence(self, incidence: np.ndarray) -> None:
        total = np.nan_to_num(incidence).sum(1).max()
        if total > 1 + 1e-9:
            warn(
                f"The predicted incidences sum to as much as {total:.3f}: Fine–Gray fits each "
                "cause alone, so nothing holds their sum below 1. Use cox or mixture for coherent "
                "risks."
            )

    def _predictor(self, frame: pd.DataFrame, times: np.ndarray, kind: str) -> RowFunction:
        return baseline.step_predictor(self._model, frame, times, kind)

    def _quadrature(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        times = baseline.event_times(self._model)
        times = np.append(times[times < horizon], horizon)
        return times, np.diff(times, append=horizon)
