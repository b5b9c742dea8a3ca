"""`start=`: the rows that are left after a time, and their outcome from then on."""

from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE, timeline
from jaxcr.data.formulas.outcome import Outcome, harm_of_dropping, read_outcome
from jaxcr.data.formulas.parsing import OutcomeArguments
from jaxcr.data.selection import Rows, column_names, read_columns, select_rows
from jaxcr.data.tables.columns import column, levels, refuse_rows
from jaxcr.decimals import widened
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.models.study.histories import Histories, read_histories, refuse_unlinked
from jaxcr.models.study.options import Options


def read_start(start: object, name: str = "start") -> float | None:
    if start is None:
        return None
    if isinstance(start, bool) or not isinstance(start, Real) or not 0 <= float(start) < np.inf:
        raise ValueError(
            f"{name} must be one time, 0 or more, in the unit of follow-up, not {start!r}. Times "
            "of entry that differ by row go in the formula: Surv(entry, time, event)."
        )
    return float(widened(start))


def is_after(times: np.ndarray, start: np.ndarray | float) -> np.ndarray:
    """Whether each time is later, by more than rounding."""
    return times > start * (1 + TIME_TOLERANCE)


def later_origin(time: float) -> str:
    """The time is rounded up, so that those who enter at it are at risk from the printed one."""
    rounded = Context(6, ROUND_CEILING).create_decimal(f"{time:.12g}")
    return f"For risks from a later time, pass start={float(rounded):g}."


class FollowUp(NamedTuple):
    """Rows with their outcome and subjects, whatever their covariates and weights."""

    rows: Rows
    outcome: Outcome
    histories: Histories | None

    def after(self, start: float) -> np.ndarray:
        """The rows that end after that time."""
        outcome = self.outcome
        is_later = is_after(outcome.time, start)
        if outcome.interval is not None:
            left, right = outcome.interval
            is_later = is_after(np.where(outcome.event > 0, right, left), start)
            refuse_rows(
                is_later & (left < start * (1 - TIME_TOLERANCE)),
                self.rows.table.index,
                f"The event may have come before start={start:g} or after it",
                "Choose a time of visit, or fit all of follow-up and give start= to predict.",
            )
        self.check_followed(start)
        return np.flatnonzero(is_later)

    def check_followed(self, start: float) -> None:
        if not is_after(end := self.outcome.time.max(), start):
            raise ValueError(
                f"No row is followed after time {start:g}: the last ends at {end:g}. Choose an "
                "earlier time, in the unit of follow-up."
            )

    def observed_at(self, start: float) -> np.ndarray:
        """The rows that are in force just after that time: one for each subject then observed."""
        rows, entry = self.after(start), self.outcome.entry
        if entry is None:
            return rows
        if (is_late := is_after(entry[rows], start)).all():
            raise ValueError(
                f"Nobody is under observation just after time {start:g}: the next entry is at "
                f"{entry[rows].min():g}. Choose a later time, in the unit of follow-up."
            )
        return rows[~is_late]

    def last_of(self, rows: np.ndarray) -> np.ndarray:
        """For each of these rows, the one that ends its subject's unbroken follow-up."""
        if (histories := self.histories) is None:
            return rows
        order = histories.order
        ends = np.flatnonzero(~histories.is_continued[order])
        return order[ends[np.searchsorted(ends, np.argsort(order)[rows])]]

    def outcome_from(
        self, start: float, rows: np.ndarray, last: np.ndarray | None = None
    ) -> Outcome:
        """That of these rows, which enter no sooner than `start` and end as the `last` ones do.

        A cause with no event left in them is a cause no more.
        """
        whole, last = self.outcome, rows if last is None else last
        by_row = {k: x[last] for k, x in vars(whole).items() if isinstance(x, np.ndarray)}
        entry = np.zeros(len(rows)) if whole.entry is None else whole.entry[rows]
        by_row["entry"] = np.where(is_after(entry, start), entry, start)
        occurs = np.bincount(by_row["event"], minlength=len(whole.causes) + 2) > 0
        occurs[1:-1] |= not occurs[1:-1].any()
        by_row["event"] = np.append(0, occurs[1:].cumsum())[by_row["event"]]
        interval = whole.interval and (
            np.maximum(whole.interval[0][last], start),
            whole.interval[1][last],
        )
        causes = [x for x, is_kept in zip(whole.causes, occurs[1:-1], strict=True) if is_kept]
        lapsed = tuple(x for x in whole.causes if x not in causes)
        return replace(whole, **by_row, causes=causes, lapsed=lapsed, interval=interval)

    def refuse_past_events(self, what: str, had_event: np.ndarray | bool = False) -> None:
        """`had_event` marks the rows whose subject had one in a row that is not among these."""
        follows = self.histories is not None and self.histories.follows_event(self.outcome)
        refuse_rows(
            np.zeros(len(self.rows.positions), bool) | follows | had_event,
            self.rows.table.index,
            "Follow-up goes on after a subject's event",
            f"{what} is about the first event: drop the later rows. To follow people from "
            "state to state, use multistate, or cox with state=.",
        )

    def refuse_unlinked(self, start: float, covariates: pd.DataFrame, what: str) -> None:
        """Refuse rows that seem split after that time, with no id. `covariates` has every row."""
        if self.histories is None and self.outcome.entry is not None:
            rows = self.after(start)
            outcome = self.outcome_from(start, rows)
            line = timeline(outcome.time, outcome.entry)
            refuse_unlinked(line, outcome, covariates.iloc[rows], what, warily=True)


def read_follow_up(arguments: OutcomeArguments, frame: pd.DataFrame, options: Options) -> FollowUp:
    """All of follow-up is read and checked before it is cut, but none of its covariates.

    A covariate that is measured at the start is often missing in the rows that end before it.
    """
    subjects, clusters = column_names(options.id, "id"), column_names(options.cluster, "cluster")
    if subjects or arguments.entry is None:  # clusters matter only where they may link rows
        clusters = []
    rows = select_rows(
        frame,
        subjects or clusters,
        options.missing,
        expressions=arguments.required,
        optional=arguments.ends,
        times=arguments.times,
        caution=partial(harm_of_dropping, arguments, options.censored),
    )
    outcome = read_outcome(
        arguments, rows.table, options.censored, options.combine, options.unknown
    )
    return FollowUp(rows, outcome, read_histories(rows, outcome, subjects, clusters))


@dataclass(frozen=True, eq=False, kw_only=True)
class Cut:
    """The part of follow-up that an analysis from `start` takes."""

    start: float
    whole: FollowUp
    kept: np.ndarray  # the rows of `whole` that it takes
    last: np.ndarray  # for each, the row that gives its exit: itself, or its subject's last
    note: Note

    @property
    def positions(self) -> np.ndarray:
        return self.whole.rows.positions[self.kept]

    @property
    def outcome(self) -> Outcome:
        return self.whole.outcome_from(self.start, self.kept, self.last)

    @property
    def had_event(self) -> np.ndarray:
        """For each row, whether its subject had an event by the start."""
        outcome, histories = self.whole.outcome, self.whole.histories
        if histories is None:
            return np.zeros(len(self.kept), bool)
        is_early, subject = ~is_after(outcome.time, self.start), histories.subject
        return np.bincount(subject, is_early & (outcome.event > 0))[subject[self.kept]] > 0

    def refuse_changing_censoring(
        self, table: pd.DataFrame, positions: np.ndarray, names: list[str], horizon: float
    ) -> None:
        """With one row a subject, a model of censoring would see only the values at the start.

        `table` has the data's rows at those `positions`. A later gap is taken for no change.
        """
        whole = self.whole
        if whole.histories is None or whole.outcome.entry is None:
            return
        first = np.full(len(whole.rows.positions), -1)
        first[self.last] = self.kept
        first = first[whole.last_of(np.arange(len(first)))]
        is_read = (first >= 0) & is_after(whole.outcome.time, self.start)
        is_read &= is_after(np.asarray(horizon), whole.outcome.entry)
        places = pd.Index(positions).get_indexer(whole.rows.positions)
        for name in names:
            codes = np.append(levels(column(table, name))[0], -1)[places]
            refuse_rows(
                is_read & (codes >= 0) & (codes != codes[first]),
                whole.rows.table.index,
                f"{name!r} changes within a subject",
                f"These censoring weights read only its value at time {self.start:g}, so they "
                "would not allow for leaving that follows a change. Use cuminc with censoring=, "
                "whose weights do. If only that first value matters, put it in each row.",
            )

    def within(self, rows: Rows) -> "Cut":
        """Without the rows that are incomplete or have no weight."""
        used = np.searchsorted(self.positions, rows.positions)
        return replace(self, kept=self.kept[used], last=self.last[used])


def cut_at(
    arguments: OutcomeArguments,
    frame: pd.DataFrame,
    options: Options,
    covariates: list[str],
    one_row_each: str | None,
    has_states: bool = False,
) -> Cut | None:
    """None without `start=`. `one_row_each` and `has_states` are as for `prepare`."""
    if (start := read_start(options.start)) is None:
        return None
    whole = read_follow_up(arguments, frame, options)
    kept = last = whole.after(start)
    n_after, histories = len(kept), whole.histories
    if one_row_each is not None:
        whole.refuse_past_events(one_row_each)
        if options.id is None:
            known = read_columns(frame, [], covariates).iloc[whole.rows.positions]
            whole.refuse_unlinked(start, known, one_row_each)
        kept = whole.observed_at(start)
        last = whole.last_of(kept)
    note = sentences.FROM_START(
        start=start,
        has_states=has_states or bool(histories and histories.follows_event(whole.outcome).any()),
        n_before=len(whole.rows.positions) - n_after,
        leaves_later_entries=n_after > len(kept),
    )
    return Cut(start=start, whole=whole, kept=kept, last=last, note=note)
