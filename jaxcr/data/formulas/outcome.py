"""The outcome: checked times, and events coded 0 for censored and 1, 2, … for the causes."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from jaxcr.data.formulas.expressions import FILLERS, QUOTED
from jaxcr.data.formulas.missing import gaps_in
from jaxcr.data.formulas.parsing import OutcomeArguments, evaluate
from jaxcr.data.tables.columns import (
    in_days,
    is_blank,
    is_label,
    levels,
    lookalikes,
    non_negative,
    numbers,
    places_among,
    plain,
    refuse_rows,
)
from jaxcr.data.types import Censored, Combine, Label
from jaxcr.decimals import TOLERANCE, are_equal
from jaxcr.messages import listing, unknown, warn

MAX_CAUSES = 100
_DEFAULT_CENSORED = (0, "censored")  # False equals 0
_FLAG_OF_CENSORING = re.compile(
    r"(?i)^(?!.*(?:un|no[nt])[_. ]?cens)[\w. ]*(?:cnsr|censor|cens$)[\w. ]*$"
)
# A product, a quotient, or a call that does more than fill or find gaps.
_MAY_RESCALE = re.compile(rf"[*/]|\b(?!(?:{'|'.join(FILLERS)}|isna|notna)\b)\w+\s*\(")


@dataclass(frozen=True, kw_only=True)
class Outcome:
    entry: np.ndarray | None
    time: np.ndarray  # the middle of an interval stands for it
    event: np.ndarray  # an event of unknown cause has the code after the last cause's
    causes: list[Label]  # the user's label for each code from 1
    reason: np.ndarray  # the position of a row's label in `reasons`, or -1 for an event
    reasons: list[Label]  # the labels that mean censored
    time_name: str  # for an axis
    is_in_days: bool  # as a difference of dates is. Otherwise the unit is not known
    interval: tuple[np.ndarray, np.ndarray] | None = None  # equal ends for an exact time
    lapsed: tuple[Label, ...] = ()  # the causes that `start=` left with no event

    def codes(self, cause: Label) -> list[int]:
        """The code of one cause, or of all of them for None."""
        if pd.api.types.is_scalar(cause) and cause in self.lapsed:
            raise ValueError(
                f"No event of {listing([cause])} is left after start=. Choose an earlier time."
            )
        return [position + 1 for position in choose(self.causes, cause, "cause")]


def choose(labels: Sequence[Label], label: Label, what: str) -> list[int]:
    """The position of one label, or of all of them for None."""
    if label is None:
        return list(range(len(labels)))
    if not pd.api.types.is_scalar(label):
        raise unknown(what, label, labels)
    if isinstance(label, str) and label not in labels:
        label = with_arrow(label)
    if (place := places_among([label], labels)[0]) < 0:
        raise unknown(what, label, labels)
    return [int(place)]


def with_arrow(label: str) -> str:
    """A transition as results name it, though "ill -> dead" is easier to type."""
    return re.sub(r"\s*(?:-+>|→)\s*", " → ", label)


def read_outcome(
    arguments: OutcomeArguments,
    table: pd.DataFrame,
    censored: Censored,
    combine: Combine,
    unknown_cause: Censored = None,
) -> Outcome:
    time_name, event_name = arguments.time.strip("`"), arguments.event.strip("`")
    entry, interval, entry_name = None, None, str(arguments.entry).strip("`")
    if arguments.entry is not None:
        entry = _read_entry(arguments, table)
    spans = evaluate(arguments.time, table, may_lack=arguments.right is not None)
    time, is_open = in_days(spans), np.zeros(len(table), bool)
    if arguments.right is not None:
        # With no left end, the event came at some time since entry.
        is_open = _is_open(arguments.time, table, time, -np.inf)
        if is_open.any():
            time = time.astype(object).mask(is_open, 0.0 if entry is None else entry).pipe(plain)
    time = non_negative(time, time_name)
    # (end - start) / 365.25 is a time span too, but its user means years.
    is_in_days = spans.dtype.kind == "m" and not _MAY_RESCALE.search(
        QUOTED.sub("_", arguments.time)
    )
    values = evaluate(arguments.event, table)
    event, causes, reason, reasons = _code_events(
        values, event_name, censored, combine, unknown_cause
    )
    if arguments.right is not None:
        right = _right_ends(arguments.right, table, time, event)
        refuse_rows(
            is_open & np.isinf(right),
            table.index,
            "Neither end of the interval is known",
            f"For a censored row, give the end of its follow-up as {time_name!r}.",
        )
        interval = (time, right)
        time = np.where(np.isinf(right), time, (time + right) / 2)
    if entry is not None:
        is_late = entry >= time * (1 - TOLERANCE)
        if interval is not None:
            is_late |= entry > interval[0] * (1 + TOLERANCE)
        if is_late.any():
            remedy = _remedy_for_empty(are_equal(entry, time)[is_late], event[is_late] > 0)
            refuse_rows(is_late, table.index, f"{entry_name!r} is not before {time_name!r}", remedy)
    return Outcome(
        entry=entry,
        time=time,
        event=event,
        causes=causes,
        reason=reason,
        reasons=reasons,
        time_name=f"{time_name} (days)" if is_in_days else time_name,
        is_in_days=is_in_days,
        interval=interval,
    )


def _read_entry(arguments: OutcomeArguments, table: pd.DataFrame) -> np.ndarray:
    assert arguments.entry is not None
    name = arguments.entry.strip("`")
    entry = numbers(in_days(evaluate(arguments.entry, table)), name)
    if (shift := math.ceil(-entry.min())) > 0:
        remedy = (
            f"Shift the time axis, which changes no hazard ratio: add {shift} to both times, as in "
            f"Surv({arguments.entry} + {shift}, {arguments.time} + {shift}, {arguments.event}), "
            "and to any that you ask for."
        )
        refuse_rows(entry < 0, table.index, f"{name!r} is negative", remedy)
    return entry


def _remedy_for_empty(is_empty: np.ndarray, has_event: np.ndarray) -> str:
    """For rows that end as they begin, and are then empty, or end even sooner."""
    if n_events := int((is_empty & has_event).sum()):
        return (
            f"Of these, {n_events:,} have no length but end in an event, so keep them: make each "
            "end a little later, as by half the unit of time, and start any next row of its "
            "subject then. From a table of one row a subject, jaxcr.stays builds rows that keep "
            "such events." + " Correct those that end before they start." * (not is_empty.all())
        )
    if is_empty.all():
        return "They hold no time at risk and no event, so they can be left out."
    return "Correct them."


def harm_of_dropping(
    arguments: OutcomeArguments,
    censored: Censored,
    table: pd.DataFrame,
    gaps: Mapping[str, np.ndarray],
) -> str:
    """A warning if the outcome decides which rows are incomplete, so that dropping them biases."""
    has_event = ~gaps[arguments.event]
    lacks_time = gaps[arguments.time] & has_event
    if not has_event.any() or (has_event.all() and not lacks_time.any()):
        return ""
    labels = evaluate(arguments.event, table[has_event], may_lack=True)
    codes, found = levels(labels)
    censoring = _DEFAULT_CENSORED if censored is None else as_list(censored)
    is_censored = np.array([*(x in censoring for x in found), False])[codes]
    if not has_event.all() and not is_censored.any():
        usual = [_usual_censored(isinstance(found[0], str))]
        label = next(iter(usual if censored is None else censoring), None)
        if label is None:
            return ""
        return (
            'No other row is censored, so missing="drop" would overstate every risk. If a missing '
            f"event means censored, write {_operand(arguments.event)}.fillna({label!r})."
        )
    lost = lacks_time[has_event]
    if not lost.any() or is_censored.all() or not is_censored.any():
        return ""
    remedy = f"as in {_operand(arguments.time)}.fillna(other_column)."
    if is_censored[lost].all() or lost[is_censored].all():
        which = "Only" if is_censored[lost].all() else "All"
        return (
            f'{which} censored rows lack their time, so missing="drop" would overstate every risk. '
            f"Give them the end of their follow-up, {remedy}"
        )
    if is_censored[lost].any():
        return ""
    return (
        'Only rows with an event lack their time, so missing="drop" would understate its risk. '
        f"Give them its time, {remedy}"
    )


def _usual_censored(has_text: bool) -> Label:
    return "censored" if has_text else 0


def _operand(expression: str) -> str:
    return expression if re.fullmatch(r"\w+|`[^`]*`", expression) else f"({expression})"


def _is_open(expression: str, table: pd.DataFrame, values: pd.Series, end: float) -> np.ndarray:
    return gaps_in(expression, table) | values.isna().to_numpy() | values.isin([end]).to_numpy()


def _right_ends(
    expression: str, table: pd.DataFrame, left: np.ndarray, event: np.ndarray
) -> np.ndarray:
    """Equal to `left` for an exact time, and infinite for a censored row."""
    name, values = expression.strip("`"), in_days(evaluate(expression, table, may_lack=True))
    is_missing = gaps_in(expression, table) | values.isna().to_numpy()
    refuse_rows(
        is_missing & (event > 0),
        table.index,
        f"An event has no {name!r}",
        "Give the end of its interval, or repeat the left end if the time is exact.",
    )
    right, is_finite = np.full(len(left), np.inf), ~_is_open(expression, table, values, np.inf)
    if is_finite.any():
        right[is_finite] = non_negative(values[is_finite], name)
    right = np.where(are_equal(right, left), left, right)
    refuse_rows(right < left, table.index, f"{name!r} is before the left end of its interval")
    refuse_rows(
        (event == 0) & is_finite & (right > left),
        table.index,
        f"A censored row has a finite {name!r}",
        "Make it infinite or missing. For an event whose cause is not known, use unknown=.",
    )
    return np.where(event == 0, np.inf, right)


def _code_events(
    values: pd.Series, name: str, censored: Censored, combine: Combine, unknown_cause: Censored
) -> tuple[np.ndarray, list[Label], np.ndarray, list[Label]]:
    if not is_label(values) and values.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} holds dates. The event must say which cause occurred.")
    codes, labels = levels(values)
    if len(labels) > 10 * MAX_CAUSES:
        raise _too_many(name, len(labels))
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    declared = values.cat.categories.tolist() if is_label(values) else labels
    censoring = _censoring_labels(labels, declared, name, censored)
    if censored is None:
        _warn_of_censoring_flag(labels, name)
    unclear = _unknown_labels(unknown_cause, declared, censoring, name)
    merged = _checked_merges(combine, declared, censoring + unclear, name)

    cause_of = {x: merged.get(x, x) for x in labels if x not in censoring + unclear}
    causes = list(dict.fromkeys(cause_of.values()))
    if len(causes) > MAX_CAUSES:
        raise _too_many(name, len(causes))
    if any(isinstance(x, float) for x in causes) and len(causes) > len(values) / 2:
        raise _too_many(name, len(causes))
    for candidates in (causes, *([*causes, x] for x in censoring)):
        if same := lookalikes(candidates):
            raise ValueError(
                f"The labels {listing(same)} of {name!r} differ only by case or spacing. Clean "
                "them with .str.strip().str.lower(), or list them together in combine= or "
                "censored=."
            )
    _warn_of_doubtful(causes, name)
    table = np.array([causes.index(cause_of[x]) + 1 if x in cause_of else 0 for x in labels])
    table[[x in unclear for x in labels]] = len(causes) + 1
    if not causes and table.any():
        raise ValueError(f"No event in {name!r} has a known cause. Leave out unknown=.")
    if not causes:
        # With everyone censored, curves still need a cause to be zero for.
        causes = list(dict.fromkeys(merged.get(x, x) for x in declared if x not in censoring))
        causes = causes or ["event" if isinstance(labels[0], str) or 1 in censoring else 1]
    reason = np.array([censoring.index(x) if x in censoring else -1 for x in labels], np.int16)
    return table[codes], causes, reason[codes], censoring


def _warn_of_censoring_flag(labels: list[Label], name: str) -> None:
    """CDISC's CNSR is 0 for an event, and 1 or more for each reason for censoring."""
    if _FLAG_OF_CENSORING.search(name) and all(isinstance(x, int) for x in labels):
        flags = [x for x in labels if x] or [1]
        warn(
            f"{name!r} is read as the event, with 0 for censored, but its name suggests the "
            f"reverse, as in CDISC's data. If {listing(flags)} means censored, pass "
            f"censored={flags if flags[1:] else flags[0]}. If 0 does, pass censored=0."
        )


def _warn_of_doubtful(causes: list[Label], name: str) -> None:
    """A sole cause 0 is not doubtful: some standards flag the censored with 1."""
    doubtful = [x for x in causes if x == "censored" or is_blank(x) or (x == 0 and len(causes) > 1)]
    if doubtful:
        warn(
            f"{listing(doubtful)} in {name!r} counts as a cause. If it is none, add it to "
            "censored=, or correct it."
        )


def _too_many(name: str, count: int) -> ValueError:
    return ValueError(
        f"{name!r} has {count:,} distinct values, too many for causes (the limit is {MAX_CAUSES}). "
        "Check that the order is Surv(time, event), or merge labels with combine=."
    )


def _censoring_labels(
    labels: list[Label], declared: list[Label], name: str, censored: Censored
) -> list[Label]:
    has_text = any(isinstance(x, str) for x in labels)
    if censored is None:
        if has_text and not any(x in _DEFAULT_CENSORED for x in declared):
            raise ValueError(
                f"Which label of {name!r} means censored? It has {listing(labels, 20)}. Pass it as "
                "censored=, or censored=[] if nobody is."
            )
        return [x for x in _DEFAULT_CENSORED if x in declared]
    chosen = as_list(censored)
    for label in chosen:
        if label in declared or label == _usual_censored(has_text):
            continue
        error = unknown(f"censored label in {name!r} called", label, labels)
        # A subset or a resample may well lack one label of several.
        if not any(x in declared for x in chosen):
            raise ValueError(f"{error} Pass censored=[] if nobody is censored.")
        warn(str(error))
    return chosen


def _unknown_labels(
    given: Censored, declared: list[Label], censoring: list[Label], name: str
) -> list[Label]:
    chosen = [] if given is None else as_list(given)
    for label in chosen:
        if label in censoring:
            raise ValueError(f"{label!r} cannot mean both censored and an unknown cause.")
        if label not in declared:
            raise unknown(f"label for unknown= in {name!r} called", label, declared)
    return chosen


def _checked_merges(
    combine: Combine, declared: list[Label], censoring: list[Label], name: str
) -> dict[Label, Label]:
    if combine is None:
        return {}
    if not isinstance(combine, Mapping):
        raise ValueError(f"combine must be a dict such as {{'any': [1, 2]}}, not {combine!r}.")
    merged = {}
    for cause, parts in combine.items():
        for label in as_list(parts):
            if label not in declared:
                raise unknown(f"label to combine in {name!r} called", label, declared)
            if label in censoring or label in merged:
                raise ValueError(f"combine lists {label!r}, which is censored or listed already.")
            merged[label] = cause
    if clash := [x for x in combine if x in declared and x not in merged]:
        raise ValueError(f"combine names a cause {listing(clash)}, which is another label already.")
    return merged


def merged_labels(combine: Combine) -> dict[Label, Label]:
    """What each label in a `combine=` that has been checked becomes."""
    return {x: cause for cause, parts in (combine or {}).items() for x in as_list(parts)}


def as_list(labels: Censored) -> list[Label]:
    return list(cast(Iterable[Label], labels if pd.api.types.is_list_like(labels) else [labels]))
