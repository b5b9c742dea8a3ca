"""A formula's right side as groups to compare."""

import numpy as np
import pandas as pd

from jaxcr.data.formulas.covariate_checks import warn_of_odd_labels
from jaxcr.data.formulas.parsing import evaluate, factors, refuse_offsets
from jaxcr.data.tables.columns import combinations, is_label, levels

MAX_GROUPS = 1000
_MAX_FRACTIONAL_VALUES = 20


def read_groups(
    right: str, table: pd.DataFrame, counts: np.ndarray | None = None
) -> tuple[np.ndarray, list[object]]:
    """A code from 0 for each row, and each group's label."""
    refuse_offsets(right)
    columns = {
        name.strip("`"): evaluate(name, table, counts=counts).array for name in factors(right)
    }
    if not columns:
        return np.zeros(len(table), np.int64), ["all"]
    grouping = pd.DataFrame(columns)
    codes = combinations(grouping)
    for name, values in grouping.items():
        if (
            values.dtype.kind == "f"
            and (values % 1).any()
            and values.nunique() > _MAX_FRACTIONAL_VALUES
        ):
            raise ValueError(f"{name!r} is continuous, not a group. Cut it up with pandas.cut.")
    if codes.max() >= MAX_GROUPS:
        raise ValueError(
            f"{right!r} makes {codes.max() + 1:,} groups, and the limit is {MAX_GROUPS:,}. Group "
            "by a column with fewer values."
        )
    for name, values in grouping.items():
        if is_label(values):
            warn_of_odd_labels(levels(values)[1], name)
        elif values.dtype.kind == "f":  # one label for decimals that differ only by rounding
            own, found = levels(values)
            grouping[name] = np.array(found)[own]
    first_rows = grouping.iloc[np.unique(codes, return_index=True)[1]]
    if len(columns) == 1:
        return codes, first_rows.iloc[:, 0].tolist()
    records = first_rows.to_dict("records")
    return codes, [", ".join(f"{name}={value}" for name, value in row.items()) for row in records]
