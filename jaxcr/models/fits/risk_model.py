"""A fit as a predictor of one cause's risk, which can be refitted for validation."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.engine.resampling.refits import refit
from jaxcr.engine.resampling.replication import Replicates
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.engine.stages import Constant
from jaxcr.engine.types import Function, Tree
from jaxcr.models.fits.fit import Fit
from jaxcr.models.mixture.result import MixtureFit

_SMALL_STATE = 256  # for states up to this length, one compiled program predicts for all folds


def bare_columns(fit: Fit) -> list[str]:
    """The columns that a prediction needs outside the formula's terms, such as strata."""
    read = {name for encoder in fit._encoders(None) for name in encoder.variables}
    return [name for name in dict.fromkeys(fit._variables) if name not in read]


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskModel:
    """The risks of `cause` that a fit gives to the rows of `frame`, as (rows, times)."""

    fit: Fit
    frame: pd.DataFrame
    times: np.ndarray
    cause: Label
    start: float | None = None

    @cached_property
    def risks(self) -> np.ndarray:
        risks = self._of_cause(self._every_row.value)
        if np.isfinite(risks).all():  # otherwise score refuses
            self.fit._warn_outside(self.frame, self.times)
        return self._checked(risks)

    def refit(self, mass: np.ndarray) -> Replicates:
        """Refit for each row of `mass`. Each gives a state: the vector that predictions read."""
        if isinstance(self.fit, MixtureFit) and self.fit.candidates is not None:
            raise ValueError(
                'dists="auto" chose the families from the outcomes of all rows, and a refit cannot '
                "choose again, so validation would flatter the model. Name the families in dists=, "
                "or score this fit on new data."
            )
        return refit(self._row_function.parent, mass)

    def risks_from(self, state: np.ndarray) -> np.ndarray:
        """Every row's risks under one refit's state, or NaN if it failed."""
        return self._of_cause(self._every_row.compute(state))

    def risks_by_fold(self, states: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Each row's risks under the state of its own fold."""
        request = self._row_function
        if states.shape[1] <= _SMALL_STATE and not hasattr(request.function, "prepare"):
            together = RowFunction(
                function=_InOwnFold(request.function),
                shared=request.shared,
                rows=(request.rows, fold),
                parent=Constant(states),
                width=request.width + states.shape[1],
            )
            return self._checked(self._of_cause(Rowwise(together).value))
        risks = np.empty((len(fold), len(self.times)))
        for k, rows in pd.Series(fold).groupby(fold).indices.items():
            own = jax.tree.map(lambda leaf, rows=rows: leaf[rows], request.rows)
            risks[rows] = self._of_cause(Rowwise(request._replace(rows=own)).compute(states[k]))
        return self._checked(risks)

    @cached_property
    def _row_function(self) -> RowFunction:
        self.fit._check_kind("cif", self.start)
        return self.fit._predictor(self.frame, self.times, "cif", self.start)

    @cached_property
    def _every_row(self) -> Rowwise:
        return Rowwise(self._row_function)

    def _checked(self, risks: np.ndarray) -> np.ndarray:
        self.fit._check_incidence(risks[:, None])
        return risks

    def _of_cause(self, values: np.ndarray) -> np.ndarray:
        (position,) = choose(self.fit.causes, self.cause, "fitted cause")
        return values.reshape(-1, len(self.fit.causes), len(self.times))[:, position]


@dataclass(frozen=True)
class _InOwnFold:
    function: Function

    def __call__(self, shared: Tree, row: tuple[Tree, Array], states: Array) -> Array:
        return self.function(shared, row[0], states[row[1]])
