"""`stays`: from one row a subject to a (start, stop] row for each stay in a state."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcr.data.formulas.outcome import as_list
from jaxcr.data.refusals import refuse_keywords
from jaxcr.data.tables.columns import as_frame, combinations
from jaxcr.data.types import Label, Table
from jaxcr.decimals import TOLERANCE
from jaxcr.messages import listing, plural, unknown, warn
from jaxcr.models.study.changes import Changes, StayRows, ranked, read_changes, split
from jaxcr.models.study.registry import EventColumns, Registry

_NEVER = np.iinfo(np.int64).max
_LEAST_SLIVER = 16 * TOLERANCE  # as a share of the time. Analyses would take much less for a tie


def stays(
    data: Table,
    events: Mapping[Label, EventColumns],
    transitions: Mapping[Label, Sequence[Label]],
    *,
    id: str,
    end: str | None = None,
    changes: Changes = None,
    origin: str | None = None,
    **refused: object,
) -> pd.DataFrame:
    """Rows for `multistate` and `cox`, from one row a subject, as R's msprep and tmerge make.

    From each state, the next is the earliest event among those that may follow. An event that
    cannot follow is ignored. Events at one time all count, in an order that `transitions` allows:
    the earlier ones move back by a sliver, which is less than any gap between recorded times. A
    stay that ends at time 0 ends a sliver later. A warning counts each of these.

    Args:
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        events: For each state that can be entered, a `(time, status)` pair of columns, or one
            column of times that is missing where it never happened.
        transitions: For each state that can be left, those that may follow it. The first key is
            the initial state. Where tied events allow a choice, the first that is listed is taken.
        id: The column that names the subject.
        end: The column of the last time seen. Default: the latest time in the pairs. Every event
            is taken to be watched for until then.
        changes: Covariates that change, and split the rows. Either a table of the id, `time` and
            values that hold until the next, or `{name: column}` for a flag that is 1 after that
            column's time, or a list of these. A missing value leaves the last in force. Before
            the first, a covariate has its value in `data`, if it is there.
        origin: The column of the time or date from which each subject's time counts. Dates need
            it, and become days. Those with a time zone are read on this column's local clock.

    Returns:
        A DataFrame of the id, `start`, `stop`, the `state` during the row, the `event` that ends
        it, and the other columns. The event is the state entered, or `"censored"`, which is 0 if
        the states are numbers. Its `attrs` count the times `"moved"` and the events `"ignored"`.

    Examples:
        >>> import jaxcr
        >>> data = {"id": [1, 2], "relapse": [3, None], "last": [8, 5], "died": [1, 0]}
        >>> events = {"ill": "relapse", "dead": ("last", "died")}
        >>> moves = {"well": ["ill", "dead"], "ill": ["dead"]}
        >>> jaxcr.stays(data, events, moves, id="id").iloc[:, :5]
           id  start  stop state     event
        0   1    0.0   3.0  well       ill
        1   1    3.0   8.0   ill      dead
        2   2    0.0   5.0  well  censored
    """
    refuse_keywords(stays, refused)
    labels, followers = _read_chart(events, transitions)
    registry = Registry.of(as_frame(data), id, origin)
    happened, last = _read_times(registry, [events.get(x) for x in labels], end)
    readings = read_changes(changes, registry)
    ranks, times = ranked(np.vstack([np.zeros(len(last)), last, happened]))
    ends, when = ranks[1], ranks[2:]
    for label, own in zip(labels, when, strict=True):
        registry.refuse(
            (ends >= 0) & (own > ends),
            f"{listing([label])} comes after the end of follow-up",
            "Correct the times, or give end= a column with the last time seen. To stop follow-up "
            "early, also mark the later events as not having happened.",
        )
    pending = np.where(when < 0, _NEVER, when)
    steps = _walk(pending, np.where(ends < 0, _NEVER, ends), followers)
    is_open = np.zeros(len(last), bool)
    for step in steps:
        is_open[step.subject[step.stop == _NEVER]] = True
    remedy = "Give end= a column with the last time seen, for all who reach no final state."
    registry.refuse(is_open, "Follow-up has no end", remedy)

    recorded = ranked(np.concatenate([times, *(x.time for x in readings)]))[1]
    gap = np.diff(recorded).min() if len(recorded) > 1 else 1.0
    sliver = 10 ** np.floor(np.log10(gap / (2 * len(events))) + TOLERANCE)
    spans, n_moved = _with_lengths(steps, times, sliver, registry.subjects)
    n_ignored = _warn_of_ignored(pending, steps, labels, registry.subjects)
    table = _as_table(*split(spans, readings, registry.subjects), labels, registry)
    table.attrs = {"moved": n_moved, "ignored": n_ignored}
    return table


def _read_chart(
    events: Mapping[Label, EventColumns], transitions: Mapping[Label, Sequence[Label]]
) -> tuple[list[Label], list[list[int]]]:
    """The states, from the initial one, and for each the positions of those that may follow."""
    if not all(isinstance(x, Mapping) and x for x in (events, transitions)):
        raise ValueError(
            'events and transitions must be dicts, such as {"ill": "onset", "dead": ("last", '
            '"died")} and {"well": ["ill", "dead"], "ill": ["dead"]}.'
        )
    labels = list(dict.fromkeys([next(iter(transitions)), *events]))
    following = {x: [] if own is None else as_list(own) for x, own in transitions.items()}
    entered = [x for own in following.values() for x in own]
    for label in (*entered, *list(following)[1:]):
        if label not in events:
            raise unknown("state in events called", label, events)
    if unreached := [x for x in events if x not in entered]:
        raise ValueError(
            f"No transition leads to {listing(unreached)}. Add it to transitions, whose first key "
            "is the initial state. The time of entering that one goes in origin=."
        )
    if taken := [x for x in events if x in (0, "censored")]:
        raise ValueError(f"As an event, {listing(taken)} means censored. Rename that state.")
    return labels, [[labels.index(x) for x in following.get(own, [])] for own in labels]


def _read_times(
    registry: Registry, sources: list[EventColumns | None], end: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The events' times as (states, subjects), and each subject's last time. NaN is for none."""
    happened, seen = np.full((2, len(sources), len(registry.frame)), np.nan)
    too_soon = "negative" if registry.origin_name is None else f"before {registry.origin_name!r}"
    for k, columns in enumerate(sources):
        if columns is not None:
            happened[k], seen[k] = registry.event(columns)
            name = columns if isinstance(columns, str) else columns[0]
            registry.refuse(np.fmin(happened[k], seen[k]) < 0, f"{name!r} is {too_soon}")
    if end is None:
        return happened, np.fmax.reduce(seen)
    last = registry.since_origin(registry.frame, end)
    registry.refuse(last < 0, f"{end!r} is {too_soon}")
    return happened, last


def _walk(pending: np.ndarray, ends: np.ndarray, followers: list[list[int]]) -> list[StayRows]:
    """Everyone's first stay, then the second stays, and so on. Times are ranks.

    `pending` has each event's time, as (states, subjects). Those that are used become `_NEVER`.
    """
    may_follow = np.array([np.isin(range(len(followers)), x) for x in followers]).T
    subject = np.arange(len(ends))
    state, now, steps = np.zeros_like(subject), np.zeros_like(subject), list[StayRows]()
    while len(subject):
        own = pending[:, subject]
        open_to = np.where(may_follow[:, state] & (own >= now), own, _NEVER)
        entered, soonest = open_to.argmin(0), open_to.min(0)
        moves, is_then = soonest < _NEVER, own == soonest
        if (is_tied := moves & (is_then.sum(0) > 1)).any():
            entered[is_tied] = _first_of_tied(state[is_tied], is_then[:, is_tied], followers)
        stop = np.where(moves, soonest, ends[subject])
        # An event at the last time seen leaves no stay to follow it.
        is_stay = moves | (stop > now) | (not steps)
        stay = (subject, now, stop, state, np.where(moves, entered, -1))
        steps.append(StayRows(*(x[is_stay] for x in stay)))
        pending[entered[moves], subject[moves]] = _NEVER
        goes_on = moves & may_follow[:, entered].any(0)
        subject, state, now = subject[goes_on], entered[goes_on], soonest[goes_on]
    return steps


def _first_of_tied(
    state: np.ndarray, is_tied: np.ndarray, followers: list[list[int]]
) -> np.ndarray:
    """For each subject, the next state on the path that keeps most of its tied events."""

    @functools.cache
    def longest(source: int, left: frozenset[int]) -> tuple[int, ...]:
        paths = [(x, *longest(x, left - {x})) for x in followers[source] if x in left]
        return max(paths, key=len, default=())

    pattern = combinations(pd.DataFrame(np.vstack([state, is_tied]).T))
    examples = np.unique(pattern, return_index=True)[1]
    firsts = [longest(state[k], frozenset(np.flatnonzero(is_tied[:, k])))[0] for k in examples]
    return np.array(firsts)[pattern]


def _with_lengths(
    steps: list[StayRows], times: np.ndarray, sliver: float, subjects: pd.Series
) -> tuple[StayRows, int]:
    """The stays in order, on the axis of time, and how many ends moved to give each a length."""
    # Nothing can move back from 0, so that time moves on by as many slivers as any subject needs.
    zero = sliver * sum(bool((x.stop == 0).any()) for x in steps)
    later, stops = np.full(len(subjects), np.inf), list[np.ndarray]()
    for step in reversed(steps):
        bound = np.minimum(later - sliver, later * (1 - _LEAST_SLIVER))[step.subject]
        later[step.subject] = np.minimum(np.where(step.stop == 0, zero, times[step.stop]), bound)
        stops.insert(0, later[step.subject])
    order = np.argsort(np.concatenate([x.subject for x in steps]), kind="stable")
    spans = StayRows(*(np.concatenate(x)[order] for x in zip(*steps, strict=True)))
    stop, recorded = np.concatenate(stops)[order], times[spans.stop]
    for is_moved, what in [
        (stop < recorded, "shared a time with the next event, and moved back"),
        (stop > recorded, "ended at time 0, and moved on"),
    ]:
        if is_moved.any():
            warn(
                f"The end of {plural(int(is_moved.sum()), 'stay')} "
                f"({_whose(subjects, spans.subject[is_moved])}) {what} by at most "
                f"{np.abs(stop - recorded)[is_moved].max():.3g}, so that every stay has a length."
            )
    start = np.where(np.diff(spans.subject, prepend=-1) == 0, np.roll(stop, 1), 0.0)
    return spans._replace(start=start, stop=stop), int((stop != recorded).sum())


def _warn_of_ignored(
    pending: np.ndarray, steps: list[StayRows], labels: list[Label], subjects: pd.Series
) -> int:
    state, subject = np.nonzero(pending < _NEVER)
    if not len(state):
        return 0
    time, is_tied = pending[state, subject], np.zeros(len(state), bool)
    for step in steps:
        kept = np.full(len(subjects), -1)
        kept[step.subject] = np.where(step.entered < 0, -1, step.stop)
        is_tied |= kept[subject] == time
    counts = [
        f"{size:,} of {listing([labels[k]])} ({_whose(subjects, subject[state == k])})"
        for k, size in zip(*np.unique(state, return_counts=True), strict=True)
    ]
    ties = (
        f" Of these, {is_tied.sum():,} shared a time with an event that was kept. Where either "
        "could be, it is the first that transitions lists."
    )
    warn(
        "Events that cannot follow the state that their subject was in are ignored: "
        f"{'; '.join(counts)}. To keep them, add their transitions.{ties * bool(is_tied.any())}"
    )
    return len(state)


def _whose(subjects: pd.Series, positions: np.ndarray) -> str:
    return f"{subjects.name} {listing(subjects.iloc[pd.unique(positions)], 3)}"


def _as_table(
    spans: StayRows, covariates: dict[str, pd.Series], labels: list[Label], registry: Registry
) -> pd.DataFrame:
    id, frame = registry.subjects.name, registry.frame
    endings = ["censored" if any(isinstance(x, str) for x in labels) else 0, *labels]
    is_used = np.append(True, np.bincount(spans.entered + 1, minlength=len(endings))[1:] > 0)
    own = {
        "start": spans.start,
        "stop": spans.stop,
        "state": pd.Categorical.from_codes(spans.state, labels).remove_unused_categories(),
        "event": pd.Categorical.from_codes(
            (is_used.cumsum() - 1)[spans.entered + 1], pd.Index(endings)[is_used]
        ),
    }
    if taken := [x for x in (id, *covariates) if x in own]:
        raise ValueError(f"The result has its own column {listing(taken)}. Rename the other.")
    if renamed := {x: f"{x}_in_data" for x in own if x in frame}:
        warn(f"The column {listing(renamed)} of data is kept as {listing(renamed.values())}.")
    others = frame.drop(columns=[id, *covariates], errors="ignore").rename(columns=renamed)
    first = pd.DataFrame({id: frame[id].array.take(spans.subject)} | own | covariates)
    return pd.concat([first, others.take(spans.subject).reset_index(drop=True)], axis=1)
