"""The strata of new rows."""

import numpy as np
import pandas as pd

from jaxcr.data.design import check_known
from jaxcr.data.table import refuse_rows, select
from jaxcr.models.study.study import Study


def strata_of(study: Study, names: list[str], frame: pd.DataFrame) -> np.ndarray:
    """For each new row, the code that `study.codes(names)` gives to its like."""
    codes = study.codes(names)
    if codes is None:
        return np.zeros(len(frame), int)
    known = study.rows.table[names].iloc[np.unique(codes, return_index=True)[1]]
    table = select(frame, names)
    for name, values in table.items():
        check_known(values, known[name].unique().tolist(), str(name))
    found = pd.MultiIndex.from_frame(known.astype(object)).get_indexer(
        pd.MultiIndex.from_frame(table.astype(object))
    )
    refuse_rows(found < 0, frame.index, "The fit has no such stratum", "Use its own combinations.")
    return found
