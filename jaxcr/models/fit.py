"""What all three regression models offer."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.table import as_frame
from jaxcr.data.types import Label, Table
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.messages import check_choice, unknown
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.risks import risks_at
from jaxcr.models.curves.standardized import Standardized
from jaxcr.models.study.requests import check_result_size, read_times
from jaxcr.models.study.study import Study
from jaxcr.results.definition import Coefficients, Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.intervals import COMPLEMENT_LOG_LOG, LOG, LOG_LOG
from jaxcr.results.labels import label_array, label_grid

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
    """A fitted model. Its estimates are the coefficients."""

    definition: Coefficients
    converged: bool
    loglik: float
    study: Study
    causes: list[Label]

    @property
    def n(self) -> int:
        """The number of rows used, with counts as repeats."""
        return self.study.rows.size

    @property
    def coef(self) -> pd.Series:
        return self.estimate.rename("coef")

    @property
    def se(self) -> pd.Series:
        return pd.Series(
            np.sqrt(np.diag(self.definition.covariance)), self.definition.index, name="se"
        )

    @property
    def vcov(self) -> pd.DataFrame:
        return pd.DataFrame(
            self.definition.covariance, self.definition.index, self.definition.index, copy=True
        )

    def predict(self, newdata: Table, times: ArrayLike, kind: str = "cif") -> Estimates:
        """Estimates by row, cause and time. `row` is the label in the index of `newdata`.

        `kind` is "cif", "survival", "conditional" or "cumulative_hazard", and for the mixture also
        "hazard" or "subhazard".
        """
        check_choice("kind", kind, _KINDS)
        self._check_kind(kind)
        frame, times = as_frame(newdata, "newdata"), read_times(times)
        causes = ["any"] if kind == "survival" else self.causes
        check_result_size(rows=len(frame), causes=len(causes), times=len(times))
        stage = Rowwise(self._predictor(frame, times, kind))
        if kind == "cif":
            self._check_incidence(stage.value.reshape(len(frame), len(causes), -1))
        return Estimates(
            Definition(
                labels=label_grid(row=label_array(frame.index), cause=causes, time=times),
                stage=stage,
                sample=self.definition.sample,
                quantity=Quantity(*_KINDS[kind]),
            )
        )

    def standardize(self, treatment: str, times: ArrayLike) -> Curves:
        """The g-formula: the mean predicted risk had everyone had each level of `treatment`."""
        self._check_kind("cif")
        if treatment not in self._variables:
            raise unknown("column in the model called", treatment, self._variables)
        risks = Standardized(self.study, treatment, self.causes, self._predictor, self._quadrature)
        model = self.definition.quantity.name
        note = f"Standardized over the rows' covariates, by {treatment}. Model: {model}."
        curves = Curves(risks_at(risks, read_times(times), (note, *self.study.notes())))
        self._check_incidence(
            curves.definition.stage.value.reshape(len(risks.groups), len(self.causes), -1)
        )
        return curves

    @property
    def _variables(self) -> list[str]:
        raise NotImplementedError

    def _check_kind(self, kind: str) -> None:
        """Refuse a kind of prediction that the model cannot give."""

    def _check_incidence(self, incidence: np.ndarray) -> None:
        """Warn of impossible risks, given as (rows, causes, times)."""

    def _predictor(self, frame: pd.DataFrame, times: np.ndarray, kind: str) -> RowFunction:
        raise NotImplementedError

    def _quadrature(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """Times and weights that integrate a predicted curve from 0 to the horizon."""
        raise NotImplementedError
