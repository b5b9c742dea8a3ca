"""The risks that a fitted or loaded model gives the scored rows, also after a refit."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxcr.core.numerics import Tree
from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.engine.rowwise import Preparing, RowFunction, Rowwise, without_repeats
from jaxcr.engine.stages import Constant
from jaxcr.engine.types import Function
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.prediction.question import Question

_FEW_PARAMETERS = 256  # up to this many, one compiled program predicts for all folds


@dataclass(frozen=True, eq=False)
class RiskModel:
    """The risks of `cause` for the rows of `frame`, as (rows, times)."""

    question: Question
    frame: pd.DataFrame
    cause: Label

    @cached_property
    def patients(self) -> Patients:
        return self.question.patients(self.frame)

    @cached_property
    def request(self) -> RowFunction:
        """Its parent holds the parameters, of which a refit gives another vector."""
        return self.question.request(self.patients)

    @cached_property
    def risks(self) -> np.ndarray:
        risks, extent = self._by_row(self._distinct[0].value), self.question.predictor.extent
        if np.isfinite(risks).all():  # otherwise score refuses
            extent.warn_of_values(self.frame)
            extent.warn_of_times(self.question.times, self.patients.strata)
        return self._checked(risks)

    def risks_from(self, parameters: np.ndarray) -> np.ndarray:
        """Every row's risks under one refit's parameters, or NaN if it failed."""
        return self._by_row(self._distinct[0].compute(parameters))

    def risks_by_fold(self, parameters: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Each row's risks under the parameters of its own fold."""
        request = self.request
        if parameters.shape[1] <= _FEW_PARAMETERS and not isinstance(request.function, Preparing):
            together = RowFunction(
                function=_InOwnFold(request.function),
                shared=request.shared,
                rows=(request.rows, fold),
                parent=Constant(parameters),
                width=request.width + parameters.shape[1],
            )
            return self._checked(self._of_cause(Rowwise(together).value))
        risks = np.empty((len(fold), len(self.question.times)))
        for k, rows in pd.Series(fold).groupby(fold).indices.items():
            own = jax.tree.map(lambda leaf, rows=rows: leaf[rows], request.rows)
            risks[rows] = self._of_cause(Rowwise(request._replace(rows=own)).compute(parameters[k]))
        return self._checked(risks)

    @cached_property
    def _distinct(self) -> tuple[Rowwise, np.ndarray | None]:
        """Make the stage of the distinct rows' risks, and say which of them each row has."""
        request, pattern = without_repeats(self.request)
        return Rowwise(request), pattern

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        risks, pattern = self._of_cause(values), self._distinct[1]
        return risks if pattern is None else risks[pattern]

    def _checked(self, risks: np.ndarray) -> np.ndarray:
        self.question.predictor.warn_of_risks(risks[:, None])
        return risks

    def _of_cause(self, values: np.ndarray) -> np.ndarray:
        (position,) = choose(self.question.outcomes, self.cause, "fitted cause")
        return self.question.shaped(values)[:, position]


@dataclass(frozen=True)
class _InOwnFold:
    function: Function

    def __call__(self, shared: Tree, row: tuple[Tree, Array], by_fold: Array) -> Array:
        return self.function(shared, row[0], by_fold[row[1]])
