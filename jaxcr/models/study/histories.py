"""Follow-up that comes in several rows a subject."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import Timeline, timeline
from jaxcr.data.formulas.outcome import Outcome
from jaxcr.data.formulas.parsing import OutcomeArguments
from jaxcr.data.selection import Rows
from jaxcr.data.tables.columns import combinations, refuse_rows
from jaxcr.decimals import are_one_level
from jaxcr.messages import listing, plural, warn
from jaxcr.models.study.options import Options
from jaxcr.results.population import EstimatedWeights

_ENOUGH_JOINS = 5  # fewer could be chance


class Histories(NamedTuple):
    """How rows make up subjects. Each array has an element for each row."""

    order: np.ndarray  # the rows by subject, and then by time
    previous: np.ndarray  # the subject's row before this one, or -1
    joins: np.ndarray  # whether it starts where that one ended
    overlaps: np.ndarray  # whether it starts before that

    @property
    def subject(self) -> np.ndarray:
        """Codes from 0, in the subjects' order."""
        codes = np.empty(len(self.order), int)
        codes[self.order] = np.cumsum(self.previous[self.order] < 0) - 1
        return codes

    @property
    def is_continued(self) -> np.ndarray:
        """Whether the subject's next row starts where this one ends."""
        return np.isin(np.arange(len(self.order)), self.previous[self.joins])

    def changes(self, values: np.ndarray) -> np.ndarray:
        return (self.previous >= 0) & (values != values[self.previous])

    def changes_in(self, column: pd.Series) -> np.ndarray:
        """As `changes`, where a gap equals a gap, and rounding error is no change."""
        found = self.changes(pd.factorize(column)[0])
        if column.dtype.kind == "f":
            values = column.to_numpy()
            found[found] = ~are_one_level(values[found], values[self.previous[found]])
        return found

    def follows_event(self, outcome: Outcome) -> np.ndarray:
        return (self.previous >= 0) & (outcome.event[self.previous] > 0)


def in_sequence(labels: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows by label and then by rank, and each row's previous one of its label, or -1."""
    order = np.argsort(labels.astype(np.int64) * (np.ptp(rank) + 1) + rank, kind="stable")
    previous = np.full(len(order), -1)
    previous[order[1:]] = np.where(np.diff(labels[order]) == 0, order[:-1], -1)
    return order, previous


def link(labels: np.ndarray, line: Timeline) -> Histories:
    order, previous = in_sequence(labels, line.exit)
    entry = np.full(len(order), -1) if line.entry is None else line.entry
    gaps = np.where(previous < 0, 1, entry - line.exit[previous])
    return Histories(order=order, previous=previous, joins=gaps == 0, overlaps=gaps < 0)


def read_histories(
    rows: Rows, outcome: Outcome, subjects: list[str], clusters: list[str]
) -> Histories | None:
    """None if each subject has one row. Without an id, clusters that never overlap are subjects."""
    if not subjects and (not clusters or outcome.entry is None):
        return None
    found = link(
        combinations(rows.table[subjects or clusters]), timeline(outcome.time, outcome.entry)
    )
    if not subjects:
        return found if found.joins.any() and not found.overlaps.any() else None
    refuse_subjects(
        found.overlaps,
        rows.table[subjects[0]],
        "Intervals overlap in the follow-up",
        "Give each subject disjoint rows, as Surv(start, stop, event). If the rows are different "
        "people's, id= must name the person, and cluster= their group.",
    )
    if clusters:
        moved = found.changes(combinations(rows.table[clusters]))
        refuse_rows(moved, rows.table.index, "An id changes its cluster")
    return found if (found.previous >= 0).any() else None


def check_periods(options: Options, arguments: OutcomeArguments, strata: list[str]) -> None:
    """Person-periods without their starts would all be at risk from 0, unless each is a stratum."""
    weights = options.weights
    if not isinstance(weights, EstimatedWeights) or (period := weights.period) is None:
        return
    name = period if period.isidentifier() else f"`{period}`"
    message = (
        f"These weights are for each period of a subject, but Surv({arguments.time}, "
        f"{arguments.event}) puts every row at risk from time 0. Give each row its start too, as "
        f"in Surv({name}, {arguments.time}, {arguments.event}), and pass the weights' id= here."
    )
    if options.id is None and options.cluster is None:
        raise ValueError(message)
    if period not in strata:
        warn(message)


def refuse_subjects(bad: np.ndarray, subjects: pd.Series, problem: str, remedy: str) -> None:
    """Name the subjects of the bad rows."""
    if bad.any():
        whose = subjects[bad].unique().tolist()
        named = f"{plural(len(whose), 'subject')} ({subjects.name} {listing(whose[:5])})"
        raise ValueError(f"{problem} of {named}. {remedy}")


def late_entries_are_splits(line: Timeline, outcome: Outcome, share: float = 1) -> bool:
    """Whether that share of late entries match censorings, and most censorings then are matched."""
    if line.entry is None:
        return False
    entering = np.bincount(line.entry[line.entry > 0], minlength=len(line.times))
    censored = np.bincount(line.exit[outcome.event == 0], minlength=len(line.times))
    enough = max(_ENOUGH_JOINS, censored[entering > 0].sum() / 2)
    return bool(np.minimum(entering, censored).sum() >= max(enough, share * entering.sum()))


def refuse_unlinked(
    line: Timeline, outcome: Outcome, covariates: pd.DataFrame, what: str, *, warily: bool = False
) -> None:
    """Refuse what looks like split follow-up with no id: `what` would count splits as exits.

    `warily` also refuses splits that are mixed with delayed entry, though ties can look like that.
    """
    if line.entry is not None and (
        late_entries_are_splits(line, outcome, 0.5 if warily else 1)
        or _patterns_are_subjects(line, combinations(covariates))
    ):
        raise ValueError(
            "Late rows start just where censored ones end, as when follow-up is split, and "
            f"{what} needs to know whose they are. Pass id=, the column that names each "
            "subject, even if each has one row."
        )


def _patterns_are_subjects(line: Timeline, patterns: np.ndarray) -> bool:
    """Whether rows with equal covariates never overlap and often abut, as one subject's do."""
    found = link(patterns, line)
    return bool(found.joins.sum() >= _ENOUGH_JOINS and not found.overlaps.any())
