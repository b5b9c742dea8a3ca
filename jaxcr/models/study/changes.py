"""Covariates that change, and the rows that they split."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import starts_a_time
from jaxcr.data.tables.columns import as_frame, column, stored_column
from jaxcr.data.types import Table
from jaxcr.messages import listing, plural, warn
from jaxcr.models.study.histories import refuse_subjects
from jaxcr.models.study.registry import EventColumns, Registry

_Source = Table | Mapping[str, EventColumns]
Changes = _Source | Sequence[_Source] | None


class StayRows(NamedTuple):
    """(start, stop] rows, in order of subject and then of time. States are codes."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    state: np.ndarray
    entered: np.ndarray  # -1 where the row ends with no event


class Readings(NamedTuple):
    """Values that each hold from a time until the subject's next."""

    subject: np.ndarray
    time: np.ndarray
    values: dict[str, pd.Series]
    at_first: dict[str, pd.Series]  # by subject, for those covariates that have a value before any


def read_changes(changes: Changes, registry: Registry) -> list[Readings]:
    found = []
    for source in changes if isinstance(changes, list | tuple) else [changes]:
        if isinstance(source, Mapping) and not {registry.subjects.name, "time"} & {*source}:
            flags = cast(Mapping[str, EventColumns], source)
            found += [_flag(name, columns, registry) for name, columns in flags.items()]
        elif source is not None:
            found.append(_table(as_frame(source, "changes"), registry))
    names = pd.Index([name for each in found for name in each.values])
    if len(twice := names[names.duplicated()]):
        raise ValueError(f"changes gives {listing(twice)} twice. Join those tables, or rename one.")
    return found


def _flag(name: str, columns: EventColumns, registry: Registry) -> Readings:
    time = registry.event(columns)[0]
    subject = np.flatnonzero(~np.isnan(time))
    ones, zeros = pd.Series(np.ones(len(subject), int)), pd.Series(np.zeros(len(time), int))
    return Readings(subject, time[subject], {name: ones}, {name: zeros})


def _table(table: pd.DataFrame, registry: Registry) -> Readings:
    id = registry.subjects.name
    names = [x for x in table.columns if x not in (id, "time")]
    if id not in table or "time" not in table or not names:
        raise ValueError(
            f"A table of changes needs the columns {id!r} and 'time', and one for each covariate. "
            f"It has {listing(table.columns)}."
        )
    ids = column(table, id).rename(id)
    subject = pd.Index(registry.subjects).get_indexer(pd.Index(ids))
    if (is_stray := subject < 0).any():
        message = (
            f"changes has {plural(int(is_stray.sum()), 'row')} whose {id!r} is not in data, such "
            f"as {listing(ids[is_stray].unique()[:3])}."
        )
        if is_stray.all():
            raise ValueError(f"{message} Write the ids in the same way in both tables.")
        warn(f"{message} They are not used.")
        table, ids, subject = table[~is_stray], ids[~is_stray], subject[~is_stray]
    time = registry.since_origin(table, "time", subject)
    refuse_subjects(np.isnan(time), ids, "There is no 'time' for a change", "Fill it in.")
    at_first = {x: stored_column(registry.frame, x) for x in names if x in registry.frame}
    return Readings(subject, time, {x: stored_column(table, x) for x in names}, at_first)


def ranked(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time's rank, or -1 for NaN, and the distinct times. Analyses tie the same ones."""
    codes, distinct = pd.factorize(times.ravel(), sort=True)
    is_new = starts_a_time(distinct)
    return np.append(is_new.cumsum() - 1, -1)[codes].reshape(times.shape), distinct[is_new]


def split(
    spans: StayRows, changes: list[Readings], subjects: pd.Series
) -> tuple[StayRows, dict[str, pd.Series]]:
    """The rows, cut at each reading, and the covariates that are in force during each.

    A subject and a time's rank make one sortable key, so that all subjects are searched at once.
    """
    if not changes:
        return spans, {}
    parts = [spans.start, spans.stop, *(x.time for x in changes)]
    ranks, times = ranked(np.concatenate(parts))
    owners = np.concatenate([spans.subject, spans.subject, *(x.subject for x in changes)])
    starts, stops, *keys = np.split(owners * len(times) + ranks, np.cumsum([*map(len, parts)])[:-1])
    cuts = np.sort(np.concatenate([starts, *keys]))
    cuts = cuts[np.diff(cuts, prepend=-1) > 0]
    row = np.searchsorted(starts, cuts, "right") - 1
    is_inside = (row >= 0) & (cuts < stops[row])
    cuts, row = cuts[is_inside], row[is_inside]
    is_last = np.diff(row, append=-1) != 0
    pieces = StayRows(
        subject=spans.subject[row],
        start=times[cuts % len(times)],
        stop=times[np.where(is_last, stops[row], np.roll(cuts, -1)) % len(times)],
        state=spans.state[row],
        entered=np.where(is_last, spans.entered[row], -1),
    )
    covariates = {}
    for readings, own in zip(changes, keys, strict=True):
        order = np.argsort(own, kind="stable")
        for name, values in readings.values.items():
            known = order[values.notna().to_numpy()[order]]  # a gap leaves the last value in force
            codes = pd.factorize(values)[0][known]
            refuse_subjects(
                (np.diff(own[known]) == 0) & (np.diff(codes) != 0),
                subjects.iloc[readings.subject[known[1:]]],
                f"{name!r} has two values at one time in the changes",
                "Keep one, or give them different times.",
            )
            latest = np.append(known, -1)[np.searchsorted(own[known], cuts, "right") - 1]
            latest[np.append(readings.subject, -1)[latest] != pieces.subject] = -1
            covariates[name] = _in_force(values, latest, readings.at_first.get(name), pieces)
    return pieces, covariates


def _in_force(
    values: pd.Series, latest: np.ndarray, at_first: pd.Series | None, pieces: StayRows
) -> pd.Series:
    """The value of each row's latest reading. Before any, it is the subject's first, or a gap."""
    if at_first is not None:
        latest = np.where(latest < 0, len(values) + pieces.subject, latest)
        values = pd.concat([values, at_first])
    return pd.Series(values.array.take(latest, allow_fill=True))
