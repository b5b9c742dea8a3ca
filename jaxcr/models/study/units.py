"""Checks on the rows of each subject."""

import numpy as np

from jaxcr.core.timeline import timeline
from jaxcr.data.outcome import Outcome
from jaxcr.data.rows import Rows
from jaxcr.data.table import combinations, refuse_rows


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
