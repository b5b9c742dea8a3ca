"""Risks that another tool predicted."""

import numpy as np
import pandas as pd

from jaxcr.data.table import refuse_rows
from jaxcr.data.types import Label

_ROUNDING = 1e-6  # of single precision, by which a risk may pass 0 or 1


def read_risks(name: Label, given: object, frame: pd.DataFrame, n_times: int) -> np.ndarray:
    """A copy, with NaN where a risk is missing."""
    given = _in_row_order(name, given, frame)
    try:
        risks = np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name!r} must be a fit, or an array of risks with a row for each row of the data, "
            f"but its type is {type(given).__name__}. Give several models as a dict of names."
        ) from None
    shape = (len(frame), n_times)
    if risks.shape != shape and (risks.shape, n_times) != (shape[:1], 1):
        raise ValueError(
            f"The risks of {name!r} must have a row for each row of the data and a column for each "
            f"time, {shape}, but have the shape {risks.shape}."
        )
    risks = risks.reshape(shape)
    refuse_rows(
        np.fmax.reduce(np.abs(risks - 0.5), 1) > 0.5 + _ROUNDING,
        frame.index,
        f"The risk of {name!r} is not between 0 and 1",
        "Give the cumulative incidence of the cause, not a percentage or a linear predictor.",
    )
    return np.clip(risks, 0, 1)


def _in_row_order(name: Label, given: object, frame: pd.DataFrame) -> object:
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    table = pd.DataFrame(given)
    if not table.index.equals(frame.index):
        if not (table.index.is_unique and frame.index.isin(table.index).all()):
            raise ValueError(
                f"The risks of {name!r} are labelled, but their index does not match the data's. "
                "Align the two, or pass .to_numpy() if they are in row order."
            )
        table = table.reindex(frame.index)
    return table.to_numpy(na_value=np.nan)
