"""The independent units of a study: rows, clusters or subjects."""

import numpy as np
import pandas as pd

from jaxcr.core.timeline import timeline
from jaxcr.data.outcome import Outcome
from jaxcr.data.rows import Rows
from jaxcr.data.source import Source
from jaxcr.data.table import combinations, refuse_rows, select
from jaxcr.engine.sample import Sample


def sample_of(
    frame: pd.DataFrame,
    source: Source,
    positions: np.ndarray,
    counts: np.ndarray | None,
    clusters: list[str],
    subjects: list[str],
) -> Sample:
    if not clusters and not subjects:
        return Sample(source, positions, counts, None, counts)
    labels = select(frame, clusters or subjects).iloc[positions]
    refuse_rows(labels.isna().any(axis=1).to_numpy(), labels.index, "The cluster is missing")
    units = combinations(labels)
    if not units.any():
        raise ValueError("There is only one cluster, so no error can be estimated. Drop cluster=.")
    unit_counts = None
    if counts is not None and not clusters:
        unit_counts = counts[np.unique(units, return_index=True)[1]]
        refuse_rows(unit_counts[units] != counts, labels.index, "counts changes within an id")
    return Sample(source, positions, counts, units, unit_counts)


def check_subjects(rows: Rows, outcome: Outcome, subjects: list[str], clusters: list[str]) -> bool:
    """Refuse rows that cannot be one person's history, and say whether an event recurs."""
    subject = combinations(rows.table[subjects])
    order = np.lexsort((outcome.time, subject))
    follows, index = np.diff(subject[order]) == 0, rows.table.index[order[1:]]
    line = timeline(outcome.time, outcome.entry)
    entry = np.full(len(order), -1) if line.entry is None else line.entry
    refuse_rows(
        follows & (entry[order[1:]] < line.exit[order[:-1]]),
        index,
        "Intervals of one id overlap",
        "Give each subject disjoint rows, as Surv(start, stop, event), or use cluster=.",
    )
    if clusters:
        moved = np.diff(combinations(rows.table[clusters])[order]) != 0
        refuse_rows(follows & moved, index, "An id changes its cluster")
    return bool(np.bincount(subject, outcome.event > 0).max() > 1)
