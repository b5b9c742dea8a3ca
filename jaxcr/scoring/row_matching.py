"""Whether a model is being scored on rows that it was fitted to."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcr.data.tables.columns import column
from jaxcr.models.study.study import Study

_MOSTLY_DISTINCT = 0.9
_BEYOND_CHANCE = 0.5  # the share of the smaller table's rows that must match


def find_rows(study: Study, frame: pd.DataFrame, may_swap: bool) -> np.ndarray | None:
    """Each row's position in the table that the study read, or None if these are other rows.

    The rows may be reordered, or a subset. One that the study dropped may get -1. They are matched
    on index and values, or failing that on values alone. Rows with equal values can then be
    confused, so they must have had equal weights and counts, unless `may_swap` says that the
    confusion would change no score.
    """
    if is_own_table(study, frame):
        return np.arange(len(frame))
    table = study.rows.table
    if not all(x in frame for x in table):
        return None
    pairs = [(known, column(frame, name)) for name, known in table.items()]
    for keyword, name in study.named.items():
        if name in frame:
            pairs.append((pd.Series(getattr(study.rows, keyword)), column(frame, name)))
    # The study may have read its dates from text.
    pairs = [x for x in pairs if (x[0].dtype.kind == "M") == (x[1].dtype.kind == "M")]
    if not pairs:
        return None
    ours, theirs = (_hashes(columns) for columns in zip(*pairs, strict=True))
    by_value = _paired(ours, theirs)
    row = _paired(_hashed_with(ours, table.index), _hashed_with(theirs, frame.index))
    n_found = int((by_value >= 0).sum())
    is_whole = n_found == len(table)
    if len(frame) - n_found > study.sample.source.size - len(table):
        return None
    if not (is_whole or n_found > _BEYOND_CHANCE * len(frame)):
        return None
    if (row >= 0).sum() < n_found:
        if not is_whole and ours.nunique() < _MOSTLY_DISTINCT * len(ours):
            return None
        if not (may_swap and is_whole) and _equal_rows_differ(study, ours):
            return None
        row = by_value
    return np.where(row < 0, -1, study.rows.positions[row])


def _paired(ours: pd.Series, theirs: pd.Series) -> np.ndarray:
    """For each of `theirs`, the position of an equal hash in `ours`, or -1. None is used twice."""
    keys = (_hashed_with(x, pd.Index(x.groupby(x.to_numpy()).cumcount())) for x in (ours, theirs))
    return pd.Index(next(keys)).get_indexer(next(keys))


def _equal_rows_differ(study: Study, hashes: pd.Series) -> bool:
    given = (x for x in (study.rows.weights, study.rows.counts) if x is not None)
    return any(pd.Series(x).groupby(hashes.to_numpy()).nunique().max() > 1 for x in given)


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
    known = first.notna().to_numpy()
    return np.array_equal(known, second.notna()) and np.array_equal(
        first.to_numpy()[known], second.to_numpy()[known]
    )


def share_seen(fitted: Study, scored: Study) -> float:
    """The share of the scored rows that were in the fit, or 0 if the matches could be chance.

    Rows are matched on their values, and on their index too where many have equal values.
    """
    tables = (fitted.rows.table, scored.rows.table)
    names = [x for x in tables[0] if x in tables[1]]
    ours, theirs = (
        _hashes([pd.Series(x.outcome.time), *(x.rows.table[name] for name in names)])
        for x in (fitted, scored)
    )
    if len(ours) == len(theirs) and ours.sum() == theirs.sum():
        return 1.0
    if ours.nunique() < _MOSTLY_DISTINCT * len(ours):
        ours, theirs = _hashed_with(ours, tables[0].index), _hashed_with(theirs, tables[1].index)
    is_seen = theirs.isin(ours)
    is_chance = theirs[is_seen].nunique() < _BEYOND_CHANCE * min(ours.nunique(), theirs.nunique())
    return 0.0 if is_chance else float(is_seen.mean())


def _hashes(columns: Iterable[pd.Series]) -> pd.Series:
    values = dict(
        enumerate((x.astype(float) if x.dtype.kind in "biuf" else x).array for x in columns)
    )
    return pd.util.hash_pandas_object(pd.DataFrame(values, copy=False), index=False)


def _hashed_with(hashes: pd.Series, labels: pd.Index) -> pd.Series:
    return pd.util.hash_pandas_object(hashes.set_axis(labels))
