"""What all three regression models offer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.data.table import as_frame, levels
from jaxcr.inference.estimates import Estimates, Quantity, label_array, label_grid
from jaxcr.inference.intervals import COMPLEMENT_LOG_LOG, LOG, LOG_LOG
from jaxcr.inference.rowwise import RowFunction, Rowwise, weighted_mean
from jaxcr.inference.stages import Linear, Stage, join
from jaxcr.inference.variance import covariance
from jaxcr.messages import check_choice, unknown
from jaxcr.models.curves import Curves, curves_at
from jaxcr.models.requests import check_result_size, read_times
from jaxcr.models.risks import Risks, Values
from jaxcr.models.study import Study

_KINDS = {
    "cif": ("Predicted cumulative incidence", LOG_LOG),
    "survival": ("Predicted event-free survival", LOG_LOG),
    "conditional": ("Predicted conditional risk (competing events removed)", COMPLEMENT_LOG_LOG),
    "cumulative_hazard": ("Predicted cumulative hazard", LOG),
    "hazard": ("Predicted cause-specific hazard", LOG),
    "subhazard": ("Predicted subdistribution hazard", LOG),
}
_MAX_TREATMENTS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """A fitted model. Its estimates are the coefficients."""

    converged: bool
    loglik: float
    _study: Study
    _causes: list[Any]
    _model_covariance: np.ndarray | None  # None where errors are robust

    @property
    def n(self) -> int:
        """The number of rows used, with counts as repeats."""
        return self._study.rows.size

    @property
    def coef(self) -> pd.Series:
        return self.estimate.rename("coef")

    @property
    def se(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._index, name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance, self._index, self._index, copy=True)

    def predict(self, newdata: Any, times: Any, kind: str = "cif") -> Estimates:
        """Estimates by row, cause and time. `row` is the label in the index of `newdata`.

        `kind` is "cif", "survival", "conditional" or "cumulative_hazard", and for the mixture also
        "hazard" or "subhazard".
        """
        check_choice("kind", kind, _KINDS)
        self._check_kind(kind)
        frame, times = as_frame(newdata, "newdata"), read_times(times)
        causes = ["any"] if kind == "survival" else self._causes
        check_result_size(rows=len(frame), causes=len(causes), times=len(times))
        stage = Rowwise(self._predictor(frame, times, kind))
        if kind == "cif":
            self._check_incidence(stage.value.reshape(len(frame), len(causes), -1))
        return Estimates(
            _labels=label_grid(row=label_array(frame.index), cause=causes, time=times),
            _stage=stage,
            _sample=self._sample,
            _quantity=Quantity(*_KINDS[kind]),
        )

    def standardize(self, treatment: str, times: Any) -> Curves:
        """The g-formula: the mean predicted risk had everyone had each level of `treatment`."""
        self._check_kind("cif")
        if treatment not in self._variables:
            raise unknown("column in the model called", treatment, self._variables)
        risks = _Standardized(self, treatment)
        note = (
            f"Standardized over the rows' covariates, by {treatment}. Model: {self._quantity.name}."
        )
        curves = curves_at(risks, read_times(times), (note, *self._study.notes()))
        self._check_incidence(curves._stage.value.reshape(len(risks.groups), len(self._causes), -1))
        return curves

    @cached_property
    def _covariance(self) -> np.ndarray:
        known = self._model_covariance
        return covariance(self._stage, self._sample) if known is None else known

    def _variance(self, rows: np.ndarray) -> np.ndarray:
        return np.diag(self._covariance)[rows]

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


class _Standardized(Risks):
    def __init__(self, fit: Fit, treatment: str) -> None:
        study = fit._study
        if study.episodes:
            raise ValueError(
                "standardize needs one row a subject, since covariates that change with time have "
                "no single value to predict from. Fit a model of baseline covariates."
            )
        codes, groups = levels(study.rows.table[treatment])
        if len(groups) > _MAX_TREATMENTS:
            raise ValueError(f"{treatment!r} has {len(groups):,} values. Cut it into a few levels.")
        super().__init__(study, treatment, codes, groups, fit._causes)
        self.fit = fit

    def incidence(self, times: np.ndarray) -> Values:
        return Values(self._mean(times, "cif"))

    def survival(self, times: np.ndarray) -> Values:
        self.fit._check_kind("survival")
        return Values(self._mean(times, "survival"))

    def time_lost(self, horizon: float) -> Stage:
        times, weights = self.fit._quadrature(horizon)
        curves = sparse.eye_array(len(self.groups) * len(self.causes))
        each_time = sparse.csr_array((weights, np.arange(len(weights)), [0, len(weights)]))
        return Linear(sparse.kron(curves, each_time, "csr"), self._mean(times, "cif"))

    def _mean(self, times: np.ndarray, kind: str) -> Stage:
        study, means = self.study, []
        for level in self.groups:
            frame = study.rows.table.assign(**{self.group_name: level})
            means.append(
                weighted_mean(self.fit._predictor(frame, times, kind), study.weight, study.places)
            )
        return join(*means)
