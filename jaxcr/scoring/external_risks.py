"""Risks that another tool predicted."""

import numpy as np
import pandas as pd

from jaxcr.data.tables.columns import as_array, plain, refuse_rows
from jaxcr.data.types import Label
from jaxcr.decimals import are_equal, widened
from jaxcr.messages import listing

_ROUNDING = 1e-6  # a float32 risk may pass 0 or 1 by this much


def read_risks(name: Label, given: object, frame: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """A copy, with NaN where a risk is missing."""
    columns, n_times = _columns_of(name, given, times), len(times)
    given = _in_row_order(name, given, frame)
    try:
        risks = widened(as_array(given)).astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name!r} must be a fit, or an array of risks with a row for each row of the data, "
            f"but its type is {type(given).__name__}. Give several models as a dict of names."
        ) from None
    if columns is not None and risks.ndim == 2:
        risks = risks[:, columns]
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


def _columns_of(name: Label, given: object, times: np.ndarray) -> np.ndarray | None:
    """The column for each time, or None if the columns are not labelled by time."""
    if (labels := _time_labels(given)) is None:
        return None
    is_same = are_equal(times[:, None], labels)
    if (is_same.sum(1) != 1).any():
        raise ValueError(
            f"The risks of {name!r} are labelled with the times {listing(labels)}, but need one "
            f"column for each of {listing(times)}. Give those of the one cause at these times, or "
            "pass .to_numpy() if the labels are not times and the columns are in that order."
        )
    return is_same.argmax(1)


def _time_labels(given: object) -> np.ndarray | None:
    if isinstance(given, pd.Series):
        # One column of a pivot. Times are floats, where a whole number may name a cause.
        return np.array([given.name]) if isinstance(given.name, float) else None
    labels = getattr(given, "column_names", None) if not isinstance(given, pd.DataFrame) else None
    if labels is None and (labels := getattr(given, "columns", None)) is None:
        return None
    labels = pd.Index(labels) if isinstance(labels, list) else labels
    labels = labels.get_level_values("time" if "time" in labels.names else -1)
    values = pd.to_numeric(labels.astype(str), errors="coerce").to_numpy(float)
    is_default = labels.name != "time" and np.array_equal(values, np.arange(len(values)))
    return None if is_default or labels.name == "cause" or np.isnan(values).any() else values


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
    return np.column_stack([plain(x).to_numpy(na_value=np.nan) for _, x in table.items()])
