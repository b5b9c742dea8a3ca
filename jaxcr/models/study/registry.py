"""A table of one row a subject, whose columns of times are read onto one axis."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from jaxcr.data.tables.columns import column, in_days, is_label, numbers, refuse_rows
from jaxcr.data.tables.dates import as_dates, looks_like_date_numbers
from jaxcr.decimals import are_equal
from jaxcr.messages import listing, warn
from jaxcr.models.study.histories import refuse_subjects

EventColumns = str | tuple[str, str]
"""A time that is missing where the event never happened, or a time and a status."""

_NUMBERS = "numbers"


@dataclass(frozen=True, eq=False)
class Registry:
    frame: pd.DataFrame
    subjects: pd.Series
    origin_name: str | None
    origin: np.ndarray  # each subject's time 0, as a number or a date
    form: str  # what the origin holds, as every other time must
    zone: tzinfo | None = None  # the origin's, on whose clock every date is read

    @classmethod
    def of(cls, frame: pd.DataFrame, id: str, origin: str | None) -> "Registry":
        if not isinstance(id, str):
            raise ValueError("id must name the one column that names the subject.")
        subjects = column(frame, id).rename(id)
        refuse_rows(subjects.isna().to_numpy(), frame.index, f"{id!r} is missing")
        remedy = "stays takes one row a subject. Give values that change over time to changes=."
        refuse_subjects(subjects.duplicated().to_numpy(), subjects, "There are two rows", remedy)
        if origin is None:
            return cls(frame, subjects, None, np.zeros(len(frame)), _NUMBERS)
        dtype = in_days(column(frame, origin)).dtype
        zone = dtype.tz if isinstance(dtype, pd.DatetimeTZDtype) else None
        zero, form = _read(frame, origin, zone)
        refuse_subjects(pd.isna(zero), subjects, f"There is no {origin!r}", "Fill it in.")
        if form == _NUMBERS and looks_like_date_numbers(pd.Series(zero)):
            warn(
                f"{origin!r} looks like dates written as digits, whose differences are not days. "
                "If it is, convert every such column with pandas.to_datetime."
            )
        return cls(frame, subjects, origin, zero, form, zone)

    def refuse(self, bad: np.ndarray, problem: str, remedy: str = "Correct the data.") -> None:
        refuse_subjects(bad, self.subjects, f"{problem} in the record", remedy)

    def since_origin(
        self, table: pd.DataFrame, name: str, owners: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """A column's times, or NaN. `owners` has each row's subject, if the table is another."""
        (times, form), zero = _read(table, name, self.zone), self.origin[owners]
        if pd.isna(times).all():
            return np.full(len(times), np.nan)
        if form != self.form and self.origin_name is None:
            raise ValueError(
                f"{name!r} holds dates. Pass origin=, the column of the date from which each "
                "subject's time counts."
            )
        if form != self.form:
            raise ValueError(
                f"{name!r} holds {form}, but {self.origin_name!r} holds {self.form}. Write every "
                "time in the same way."
            )
        if form == _NUMBERS:
            return np.where(are_equal(times, zero), 0.0, times - zero)
        return (times - zero) / np.timedelta64(1, "D")

    def event(self, columns: EventColumns) -> tuple[np.ndarray, np.ndarray]:
        """When it happened, and until when a pair says that the subject was seen. Else NaN."""
        if isinstance(columns, str):
            return self.since_origin(self.frame, columns), np.full(len(self.frame), np.nan)
        if not isinstance(columns, tuple | list) or len(columns) != 2:
            raise ValueError(
                f"Give an event as a (time, status) pair of columns, or as one column that is "
                f"missing where it never happened, not {columns!r}."
            )
        time, status = self.since_origin(self.frame, columns[0]), column(self.frame, columns[1])
        is_odd = ~status.isin([0, 1]).to_numpy(bool)
        self.refuse(
            is_odd,
            f"{columns[1]!r} is {listing(status[is_odd].unique(), 3)}",
            "A status is 1 or True where the event happened, and 0 or False elsewhere. Recode it.",
        )
        happened = status.isin([1]).to_numpy(bool)
        self.refuse(happened & np.isnan(time), f"An event has no {columns[0]!r}")
        return np.where(happened, time, np.nan), time


def _read(table: pd.DataFrame, name: str, zone: tzinfo | None) -> tuple[np.ndarray, str]:
    """A column as floats or as dates, with its gaps, and words for which it is."""
    values = in_days(column(table, name))
    has_zone = isinstance(values.dtype, pd.DatetimeTZDtype)
    if (dates := as_dates(values.astype(object) if is_label(values) else values, name)) is not None:
        if has_zone:  # by the local clock, a day is one day across daylight saving too
            dates = dates.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
        return dates.to_numpy(), "dates with a time zone" if has_zone else "dates"
    times, is_known = np.full(len(values), np.nan), values.notna().to_numpy()
    if is_known.any():
        times[is_known] = numbers(values[is_known], name)
    return times, _NUMBERS
