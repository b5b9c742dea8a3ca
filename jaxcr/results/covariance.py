"""`vcov` and `influence`, for any estimates. Both are NaN wherever `tidy` has no error."""

import numpy as np
import pandas as pd

from jaxcr.engine.variance import influence_by_unit
from jaxcr.memory import check_fits
from jaxcr.results.definition import Definition

_FEWER = "Take it of fewer estimates, as with .at(times)."


def covariance_table(definition: Definition) -> pd.DataFrame:
    """The errors of `tidy`, with the correlations of the quantity that its limits are formed on.

    By the delta method, an increasing function of a quantity has its correlations, and a
    decreasing one, such as a number needed to treat, has them with the sign changed.
    """
    size = len(definition.labels)
    check_fits(32 * size**2, f"The covariance of {size:,} estimates", _FEWER)
    errors = _errors(definition, "covariance") * definition.directions
    rows, matrix = np.flatnonzero(errors**2 > 0), np.outer(errors, errors)
    matrix[np.ix_(rows, rows)] *= definition.correlations(rows)
    return pd.DataFrame(matrix, definition.index, definition.index)


def influence_table(definition: Definition) -> pd.DataFrame:
    sample, size = definition.sample, len(definition.labels)
    check_fits(16 * size * sample.n_units, f"The influence values of {size:,} estimates", _FEWER)
    rows = np.flatnonzero(np.isfinite(_errors(definition, "influence values")))
    values = np.full((size, sample.n_units), np.nan)
    values[rows] = influence_by_unit(definition.stage, sample, rows)
    return pd.DataFrame(values.T, sample.names, definition.index)


def _errors(definition: Definition, what: str) -> np.ndarray:
    if definition.is_shrunken:
        raise ValueError(
            f"An elastic net shrinks and selects, so what rests on it has no {what}. "
            ".bootstrap() shows how much the estimates vary."
        )
    rows = definition.every_row
    return np.where(definition.is_zero_ratio(rows), np.nan, np.sqrt(definition.variance(rows)))
