"""Designs and groups that count each spell once, so that split rows move no knot or median.

A spell is a run of one subject's rows in which no covariate changes.
"""

from collections.abc import Collection

import numpy as np

from jaxcr.data.formulas.design import Encoder, build
from jaxcr.data.formulas.groups import read_groups
from jaxcr.data.formulas.parsing import columns_read, factors
from jaxcr.models.study.study import Study


def design_of(
    study: Study, right: str, *, strata: Collection[str] = (), takes_offsets: bool = False
) -> tuple[Encoder, np.ndarray]:
    """The encoder, and the matrix of every row."""
    counts, starts = study.rows.counts, _starts(study)
    if starts is not None:
        counts = starts * (1.0 if counts is None else counts)
    if (filled := study.rows.filled) is not None:
        read = [x for x in columns_read(factors(right), study.covariates) if x in filled]
        counts = ~filled[read].to_numpy(bool).any(1) * (1.0 if counts is None else counts)
    return build(right, study.rows.table, counts, strata=strata, takes_offsets=takes_offsets)


def groups_of(study: Study) -> tuple[np.ndarray, list[object]]:
    """The group of every row, and each group's label."""
    table, counts, starts = study.rows.table, study.rows.counts, _starts(study)
    if starts is None or study.histories is None:
        return read_groups(study.right, table, counts)
    order = study.histories.order
    first = order[starts[order]]
    codes, labels = read_groups(
        study.right, table.iloc[first], None if counts is None else counts[first]
    )
    by_row = np.empty(len(table), codes.dtype)
    by_row[order] = codes[starts[order].cumsum() - 1]
    return by_row, labels


def _starts(study: Study) -> np.ndarray | None:
    """Which rows begin a spell, or None if all do."""
    if study.histories is None:
        return None
    starts = np.any([study.histories.previous < 0, *study.changing.values()], 0)
    if study.rows.filled is not None:
        starts |= np.any([study.histories.changes(x) for x in study.rows.filled.to_numpy().T], 0)
    return None if starts.all() else starts
