"""Follow-up through several states, in which an event is a transition from one to another."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from jaxcr.data.formulas.outcome import MAX_CAUSES, Outcome, merged_labels
from jaxcr.data.selection import Rows
from jaxcr.data.tables.columns import column, levels, lookalikes
from jaxcr.data.types import Combine, Label
from jaxcr.messages import listing, unknown, warn
from jaxcr.models.study.histories import Histories, refuse_subjects
from jaxcr.models.study.start import Cut, FollowUp, is_after

INITIAL = "initial"


@dataclass(frozen=True, eq=False, kw_only=True)
class Chart:
    """The states and the transitions between them. The absorbing states come last."""

    column: str | None  # None if each row's state is the subject's last event
    labels: list[Label]
    n_transient: int
    merged: dict[Label, Label]  # by `combine=`
    pairs: np.ndarray  # (transitions, 2) from and to, for each event code from 1
    resets: bool = False  # whether the hazards' time runs from entry to each state

    def named_in(self, frame: pd.DataFrame) -> np.ndarray:
        """The state that each new row starts from."""
        assert self.column is not None
        if self.column not in frame or column(frame, self.column).hasnans:
            raise ValueError(
                f"newdata needs {self.column!r}, the state that each row starts from: one of "
                f"{listing(self.labels[: self.n_transient])}."
            )
        codes, named = state_labels(column(frame, self.column), self.merged)
        for label in named:
            if label not in self.labels:
                raise unknown("state", label, self.labels)
        return np.array([self.labels.index(x) for x in named])[codes]


@dataclass(frozen=True, eq=False, kw_only=True)
class States(Chart):
    """A chart, with where each row of a study is on it."""

    during: np.ndarray  # the state of each row
    is_first: np.ndarray  # whether each row is its subject's first

    def chart(self, transitions: list[int]) -> Chart:
        """The chart of the transitions at these positions, which holds no rows."""
        own = {x.name: getattr(self, x.name) for x in fields(Chart)}
        return replace(Chart(**own), pairs=self.pairs[transitions])

    def ends(self, time: np.ndarray, strata: np.ndarray | None) -> np.ndarray:
        """By stratum and state, the last of the rows' times, or −∞ if no row is there."""
        strata = np.zeros_like(self.during) if strata is None else strata
        last = np.full((strata.max() + 1, len(self.labels)), -np.inf)
        np.maximum.at(last, (strata, self.during), time)
        return last


def state_columns(subject: object, state: object) -> list[str]:
    """The column of the states, if one is named."""
    if not isinstance(subject, str):
        raise ValueError(
            "States follow each subject from row to row. Pass id=, the one column that names the "
            "subject, even if each has one row."
        )
    if state is not None and not isinstance(state, str):
        raise ValueError("state must name the column that has the state during each row.")
    return [] if state is None else [state]


def states_from(
    follow_up: FollowUp, cut: Cut | None, subjects: pd.Series, state: str | None, combine: Combine
) -> tuple[States, Outcome]:
    """`read_states`, where a subject's last event may be in a row that `start=` left out."""
    if cut is None or state is not None:
        return read_states(*follow_up, subjects, state, combine)
    whole, _ = read_states(*cut.whole, subjects, None, combine)
    during = pd.Categorical.from_codes(whole.during[cut.kept], pd.Index(whole.labels, object))
    rows = replace(follow_up.rows, table=pd.DataFrame({"state": during}))
    states, outcome = read_states(*follow_up._replace(rows=rows), subjects, "state", combine)
    return replace(states, column=None), outcome


def read_states(
    rows: Rows,
    outcome: Outcome,
    histories: Histories | None,
    subjects: pd.Series,
    state: str | None,
    combine: Combine,
) -> tuple[States, Outcome]:
    """The states, and the outcome with transitions for causes. `subjects` has every row's id."""
    own = subjects.iloc[rows.positions]
    previous = np.full(len(own), -1) if histories is None else histories.previous
    if histories is not None:
        remedy = (
            "Each row must start where the subject's last one stopped, so add the missing "
            "interval. If nothing is known of it, give the later rows an id of their own, name "
            "their state with state=, and pass the subject as cluster=."
        )
        if len(own) < len(subjects):
            remedy += " A row that is incomplete, or has a weight of 0, counts as absent."
        refuse_subjects(
            (previous >= 0) & ~histories.joins, own, "There is a gap in the follow-up", remedy
        )
    merged = merged_labels(combine)
    if state is None:
        _refuse_lost_beginnings(rows, outcome, previous, subjects)
        labels: list[Label] = list(dict.fromkeys([INITIAL, *outcome.causes]))
        entered = _entered(outcome, labels)
        during = _carried_forward(entered, histories, labels.index(INITIAL))
    else:
        codes, named = state_labels(rows.table[state], merged)
        labels = list(dict.fromkeys([*named, *outcome.causes]))
        if same := lookalikes(labels):
            raise ValueError(
                f"The states {listing(same)} differ only by case, spacing or type. Write each the "
                f"same way in {state!r} and in the event."
            )
        entered, during = _entered(outcome, labels), np.array([*map(labels.index, named)])[codes]
        expected = np.where(entered < 0, during, entered)[previous]
        if (is_wrong := (previous >= 0) & (during != expected)).any():
            first = is_wrong.argmax()
            clash = ""
            if both := [x for x in named if x in outcome.reasons]:
                clash = (
                    f" As an event, {listing(both)} means censored. To enter that state, give "
                    "censoring another label, and pass it as censored=."
                )
            refuse_subjects(
                is_wrong,
                own,
                f"{state!r} contradicts the last event",
                f"One row is in {listing([labels[during[first]]])}, where the row before it left "
                f"the subject in {listing([labels[expected[first]]])}. A row's state is that "
                f"during it, and its event is the state entered at its end, or else censored."
                + clash,
            )
    # States that subjects start in, then the others that they pass through, then absorbing ones.
    positions = np.arange(len(labels))
    is_first, is_transient = (np.isin(positions, x) for x in (during[previous < 0], during))
    order = np.lexsort((~is_first, ~is_transient))
    labels, place = [labels[k] for k in order], order.argsort()
    during, moves = place[during], entered >= 0
    keys, transition = np.unique(
        during[moves] * len(labels) + place[entered[moves]], return_inverse=True
    )
    if not len(keys):
        raise ValueError("Every row is censored, so nobody moves between states.")
    if max(len(keys), len(labels)) > MAX_CAUSES:
        raise ValueError(
            f"There are {len(labels):,} states and {len(keys):,} transitions, and the limit is "
            f"{MAX_CAUSES}. Merge states with combine=."
        )
    pairs, event = np.column_stack(np.divmod(keys, len(labels))), np.zeros_like(outcome.event)
    event[moves] = transition + 1
    states = States(
        column=state,
        labels=labels,
        n_transient=int(is_transient.sum()),
        merged=merged,
        pairs=pairs,
        during=during,
        is_first=previous < 0,
    )
    names: list[Label] = [f"{labels[a]} → {labels[b]}" for a, b in pairs]
    return states, replace(outcome, event=event, causes=names)


def with_clock_reset(states: States, follow_up: FollowUp) -> tuple[States, Outcome]:
    """The same rows, with times since the stay began. A stay may be split into several rows."""
    _, outcome, histories = follow_up
    states, entry = replace(states, resets=True), outcome.entry
    if entry is None:
        return states, outcome
    if is_after(firsts := entry[states.is_first], firsts.min()).any():
        warn(
            "Subjects' first rows start at different times. With the clock reset, each is taken "
            "to enter their first state then, which is wrong for any who were in it already."
        )
    began = entry.copy()
    if histories is not None:
        order = histories.order
        begins = (states.is_first | histories.follows_event(outcome))[order]
        began[order] = entry[order][begins][begins.cumsum() - 1]
    since = entry - began
    return states, replace(outcome, entry=since if since.any() else None, time=outcome.time - began)


def state_labels(values: pd.Series, merged: dict[Label, Label]) -> tuple[np.ndarray, list[Label]]:
    """Codes, and the label of each as an event would have it."""
    codes, found = levels(values)
    found = [int(x) if isinstance(x, float) and x.is_integer() else x for x in found]
    return codes, [merged.get(x, x) for x in found]


def _entered(outcome: Outcome, labels: list[Label]) -> np.ndarray:
    """The state that each row ends by entering, or -1."""
    return np.array([-1, *map(labels.index, outcome.causes)])[outcome.event]


def _carried_forward(entered: np.ndarray, histories: Histories | None, initial: int) -> np.ndarray:
    """Each row's state, as the subject's last event before it."""
    during = np.full(len(entered), initial)
    if histories is not None:
        before = histories.previous[histories.order]
        known = np.where(before < 0, initial, entered[before])
        latest = np.maximum.accumulate(np.where(known >= 0, np.arange(len(known)), 0))
        during[histories.order] = known[latest]
    return during


def _refuse_lost_beginnings(
    rows: Rows, outcome: Outcome, previous: np.ndarray, subjects: pd.Series
) -> None:
    """A subject whose first rows were left out would pass for a late entrant with no event yet."""
    if outcome.entry is None or len(previous) == len(subjects):
        return
    own, left_out = subjects.iloc[rows.positions], np.delete(subjects.to_numpy(), rows.positions)
    refuse_subjects(
        (previous < 0) & (outcome.entry > outcome.entry.min()) & own.isin(left_out).to_numpy(),
        own,
        "Rows that are incomplete or have no weight may hide the last event",
        "Pass state=, the column of the state during each row.",
    )
