"""A fit as a rule from covariates to the risk of one cause, which can be fitted again."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from jaxcr.data.outcome import choose
from jaxcr.data.types import Label
from jaxcr.engine.refits import refit
from jaxcr.engine.replication import Replicates
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.models.fit import Fit
from jaxcr.models.mixture.result import MixtureFit

_ALL = slice(None)
_CHEAP_WIDTH = 16  # below it, every row costs less than sending some of them anew


def columns_read(fit: Fit) -> list[str]:
    """Those that a prediction needs."""
    return list(dict.fromkeys(fit._variables))


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskModel:
    """The risks of `cause` that a fit gives to the rows of `frame`, as (rows, times)."""

    fit: Fit
    frame: pd.DataFrame
    times: np.ndarray
    cause: Label

    @cached_property
    def risks(self) -> np.ndarray:
        return self._of_cause(self._every_row.value)

    def refit(self, mass: np.ndarray) -> Replicates:
        """The fit's state for each row of `mass`, which `risks_from` takes."""
        if isinstance(self.fit, MixtureFit) and self.fit.candidates is not None:
            raise ValueError(
                'dists="auto" chose the families from the outcomes of all rows, and a refit cannot '
                "choose again, so validation would flatter the model. Name the families in dists=, "
                "or score this fit on new data."
            )
        return refit(self._request.parent, mass)

    def risks_from(self, state: np.ndarray, rows: np.ndarray | slice = _ALL) -> np.ndarray:
        """For some rows or for all. They are NaN where the refit failed."""
        if isinstance(rows, slice) or self._request.width <= _CHEAP_WIDTH:
            return self._of_cause(self._every_row.compute(state))[rows]
        own = jax.tree.map(lambda leaf: leaf[rows], self._request.rows)
        return self._of_cause(Rowwise(self._request._replace(rows=own)).compute(state))

    @cached_property
    def _request(self) -> RowFunction:
        self.fit._check_kind("cif")
        return self.fit._predictor(self.frame, self.times, "cif")

    @cached_property
    def _every_row(self) -> Rowwise:
        return Rowwise(self._request)

    def _of_cause(self, values: np.ndarray) -> np.ndarray:
        (position,) = choose(self.fit.causes, self.cause, "fitted cause")
        return values.reshape(-1, len(self.fit.causes), len(self.times))[:, position]
