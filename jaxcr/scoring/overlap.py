"""Whether a model is being scored on rows that it was fitted to."""

import numpy as np
import pandas as pd

from jaxcr.data.table import column
from jaxcr.models.study.study import Study

_MOSTLY_DISTINCT = 0.9
_BEYOND_CHANCE = 0.5  # of the smaller table's rows


def is_own_table(study: Study, frame: pd.DataFrame) -> bool:
    """Whether the study read these very values, at the same positions."""
    table, positions = study.rows.table, study.rows.positions
    if len(frame) != study.sample.source.size or not all(x in frame for x in table):
        return False
    for name, known in table.items():
        given = column(frame, name)
        if len(positions) < len(frame):
            given = given.iloc[positions]
        # The study may have read its dates from text.
        if (known.dtype.kind == "M") == (given.dtype.kind == "M") and not _same(known, given):
            return False
    return True


def _same(first: pd.Series, second: pd.Series) -> bool:
    if first.dtype == second.dtype and first.array.equals(second.array):
        return True
    return np.array_equal(first.to_numpy(), second.to_numpy())


def share_seen(fitted: Study, scored: Study) -> float:
    """The share of the scored rows that the fit also had, in any order, and 0 if that is chance.

    Rows are known by their values, and also by their labels where many are alike.
    """
    tables = (fitted.rows.table, scored.rows.table)
    names = [x for x in tables[0] if x in tables[1]]
    ours, theirs = (_hashes(x, y[names]) for x, y in zip((fitted, scored), tables, strict=True))
    if len(ours) == len(theirs) and ours.sum() == theirs.sum():
        return 1.0
    if ours.nunique() < _MOSTLY_DISTINCT * len(ours):
        ours, theirs = (
            pd.util.hash_pandas_object(x.set_axis(y.index))
            for x, y in zip((ours, theirs), tables, strict=True)
        )
    is_seen = theirs.isin(ours)
    is_chance = theirs[is_seen].nunique() < _BEYOND_CHANCE * min(ours.nunique(), theirs.nunique())
    return 0.0 if is_chance else float(is_seen.mean())


def _hashes(study: Study, table: pd.DataFrame) -> pd.Series:
    columns = [x.astype(float) if x.dtype.kind in "biuf" else x for _, x in table.items()]
    values = dict(enumerate([study.outcome.time, *(x.array for x in columns)]))
    return pd.util.hash_pandas_object(pd.DataFrame(values, copy=False), index=False)
