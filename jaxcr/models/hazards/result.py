"""The result of `cox` and `fine_gray`."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcr.display.tables import Display, PlottableTable, with_ratios
from jaxcr.engine.rowwise import RowFunction
from jaxcr.messages import check_choice, warn
from jaxcr.models.fit import Fit
from jaxcr.models.hazards import baseline, diagnostics, figures
from jaxcr.models.hazards.model import HazardModel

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

    model: HazardModel

    def residuals(self, kind: str = "martingale") -> pd.DataFrame | pd.Series:
        """Unweighted residuals, as in R. Without `cause=`, the index starts with the cause.

        "martingale" is a Series and "score" a DataFrame of terms, both by row. "schoenfeld" has a
        row for each event, indexed and sorted by time.
        """
        check_choice("kind", kind, _RESIDUALS)
        parts = [_RESIDUALS[kind](self.model, fit) for fit in self.model.converged_fits()]
        is_single = self.definition.keys is not None
        return parts[0] if is_single else pd.concat(parts, keys=self.causes, names=["cause"])

    def check_proportional(self, *, robust: bool | None = None) -> pd.DataFrame:
        """Score tests, by term and GLOBAL, that no effect drifts with 1 − Kaplan–Meier.

        For Cox this is R's `cox.zph`. `robust=True`, the default for Fine–Gray, takes the variance
        from influence values instead, as weights and clusters require. The table's `.plot()` draws
        the scaled Schoenfeld residuals.
        """
        model = self.model
        if robust is None and self.study.robust and not model.is_fine_gray:
            warn(
                "Like R's cox.zph, this test takes the rows as independent and the weights as "
                "counts. Pass robust=True to allow for weights and clusters, or robust=False to "
                "accept that."
            )
        robust = model.is_fine_gray if robust is None else robust
        tests = [diagnostics.drift_tests(model, fit, robust) for fit in self.model.converged_fits()]
        return PlottableTable.of(
            pd.concat(tests, ignore_index=True), partial(figures.schoenfeld_figure, model)
        )

    def compare_causes(self) -> pd.DataFrame:
        """For each term, the Lunn–McNeil Wald test that its effect is the same on every cause."""
        if self.model.is_fine_gray:
            raise ValueError(
                "Subdistribution hazards cannot share an effect. Compare causes with cox."
            )
        if len(self.causes) < 2:
            raise ValueError("Comparing causes needs at least two of them. Fit without cause=.")
        n_causes = len(self.model.converged_fits())
        differences = np.diff(np.eye(n_causes), axis=0)
        identity, rows = np.eye(len(self.model.schedule.effects)), []
        for term, own in self.model.schedule.terms().items():
            contrast = np.kron(differences, identity[own])
            variance = contrast @ self.definition.covariance @ contrast.T
            rows.append(
                {
                    "term": term,
                    **diagnostics.quadratic_test(contrast @ self.definition.stage.value, variance),
                }
            )
        return pd.DataFrame(rows)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """A forest plot of the hazard ratios."""
        return figures.forest(self.model, self.tidy(level, exponentiate=True), ax)

    def plot_residuals(
        self, against: str, ax: "Axes | None" = None, *, cause: Any = None
    ) -> "Axes":
        """Martingale residuals against a column of the model, to check its functional form."""
        return figures.martingale_figure(self.model, against, ax, cause)

    def _display(self) -> Display:
        return Display(
            self.definition.quantity.name, with_ratios(self.tidy()), self.definition.notes
        )

    @property
    def _variables(self) -> list[str]:
        return [*self.model.encoder.variables, *self.model.strata_names]

    def _check_kind(self, kind: str) -> None:
        if kind in ("hazard", "subhazard"):
            raise ValueError(
                f"This model's baseline is a step function, so it has no {kind}. Use "
                'kind="cumulative_hazard", or fit a mixture.'
            )
        if self.model.is_fine_gray:
            if kind in ("survival", "conditional"):
                raise ValueError(
                    f"Fine–Gray models each incidence alone, and cannot give {kind!r}. Use cox or "
                    "mixture."
                )
        elif kind in ("cif", "survival") and len(self.causes) < len(self.study.outcome.causes):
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
        self._check_kind(kind)
        return baseline.step_predictor(self.model, frame, times, kind)

    def _quadrature(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        times = baseline.event_times(self.model)
        times = np.append(times[times < horizon], horizon)
        return times, np.diff(times, append=horizon)
