"""Events and person-time, as sums of the rows' weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxcr.core.at_risk.timeline import rank_before, rank_through
from jaxcr.data.formulas.outcome import Outcome
from jaxcr.display.glossary import Glossary


class Tallies(NamedTuple):
    """Each matrix has a column for each row of data, so its product with the weights gives sums."""

    events: sparse.csr_array  # by group, cause and period
    person_time: sparse.csr_array  # by group and period


def tallies_of(
    outcome: Outcome,
    groups: Int[np.ndarray, "rows"] | None = None,
    cuts: Float[np.ndarray, "cuts"] | None = None,
) -> Tallies:
    """A period holds its end and not its start. The first and the last are open."""
    size, n_causes = len(outcome.time), len(outcome.causes)
    groups = np.zeros(size, int) if groups is None else groups.astype(int)
    cuts = np.empty(0) if cuts is None else cuts
    entry = np.zeros(size) if outcome.entry is None else outcome.entry
    n_groups, n_periods = groups.max() + 1, len(cuts) + 1
    last = rank_before(cuts, outcome.time) + 1
    first = np.minimum(rank_through(cuts, entry) + 1, last)

    # A row is divided into a piece for each period that it meets.
    starts = np.append(0, np.cumsum(last - first + 1))
    row = np.repeat(np.arange(size), np.diff(starts))
    period = np.arange(len(row)) - (starts[:-1] - first)[row]
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    spans = np.minimum(outcome.time[row], edges[period + 1]) - np.maximum(entry[row], edges[period])
    time = (spans, groups[row] * n_periods + period, starts)

    (ended,) = np.nonzero(outcome.event)
    cells = (groups[ended] * n_causes + outcome.event[ended] - 1) * n_periods + last[ended]
    events = (np.ones(len(ended)), (cells, ended))
    return Tallies(
        events=sparse.csr_array(events, (n_groups * n_causes * n_periods, size)),
        person_time=sparse.csc_array(time, (n_groups * n_periods, size)).tocsr(),
    )


def person_time_unit(glossary: Glossary) -> str:
    """Such as "person-years", or "person-time" if the unit is not known."""
    return f"person-{glossary.unit or 'time'}"
