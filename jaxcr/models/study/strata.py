"""The strata of new rows."""

import numpy as np
import pandas as pd

from jaxcr.data.formulas.column_types import ColumnType, positions_among
from jaxcr.data.tables.columns import levels, refuse_rows
from jaxcr.models.study.study import Study


def strata_of(study: Study, names: list[str], frame: pd.DataFrame) -> np.ndarray:
    """Each new row's stratum, coded as by `study.codes(names)`."""
    codes = study.codes(names)
    if codes is None:
        return np.zeros(len(frame), int)
    known = study.rows.table[names].iloc[np.unique(codes, return_index=True)[1]]
    own, new = [], []
    for name in names:
        positions, labels = levels(known[name])
        own.append(positions)
        values = ColumnType.of(known[name]).impose(frame, name)
        new.append(positions_among(values, labels, name))
    found = pd.MultiIndex.from_arrays(own).get_indexer(pd.MultiIndex.from_arrays(new))
    refuse_rows(found < 0, frame.index, "The fit has no such stratum", "Use its own combinations.")
    return found
