"""A column's type: decided once, kept with the fit, and imposed on new rows."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Literal
from jaxcr.data.formulas.expressions import read_expression
from jaxcr.data.formulas.scope import bare_column
from jaxcr.data.tables.columns import (
    column,
    in_days,
    is_label,
    levels,
    numbers,
    places_among,
    plain,
    refuse_rows,
    stored_column,
)
from jaxcr.data.tables.dates import (
    as_dates,
    dates_or_gaps,
    from_date_numbers,
    looks_like_date_numbers,
    warn_of_placeholders,
)
from jaxcr.data.types import Label
from jaxcr.messages import listing, warn

KINDS = ("number", "label", "date", "instant", "duration")
WORDS = {
    "number": "a number",
    "date": "a date without a time zone",
    "instant": "a date and time with its zone",
    "duration": "a time span or a number of days",
}
_DAY = np.timedelta64(1, "D")
_ZONED_TEXT = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$"


@dataclass(frozen=True)
class ColumnType:
    """How a model held one column. Fits, loaded models and `jaxcr predict` read new rows by it."""

    kind: str  # one of `KINDS`. An instant is a date with a time zone
    levels: Sequence[Label] = ()
    dtype: np.dtype | pd.api.extensions.ExtensionDtype | None = None  # which only a fit knows

    @classmethod
    def of(cls, values: pd.Series) -> "ColumnType":
        """The type of a plain column."""
        if is_label(values):
            return cls("label", values.dtype.categories.tolist(), values.dtype)
        kinds = {"m": "duration", "M": "instant" if _has_zone(values) else "date"}
        return cls(kinds.get(values.dtype.kind, "number"), (), values.dtype)

    def read(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """A new column as floats: numbers, days, days since 1970, or positions among the levels.

        A cell that is missing, or cannot be read so, is NaN.
        """
        values = column(frame, name)
        if self.kind == "label":
            codes, found = levels(values)
            places = places_among(found, self.levels)
            if (places < 0).any():  # a file holds intervals and dates as text and numbers
                again = places_among([*map(as_literal, found)], self.levels)
                places = np.where(places < 0, again, places)
            return np.append(np.where(places < 0, np.nan, places), np.nan)[codes]
        if not values.notna().any():
            return np.full(len(values), np.nan)
        if self.kind in ("date", "instant"):
            return _days(self._dates(frame, name).to_numpy())
        if is_label(values):
            read = pd.to_numeric(values.dtype.categories.astype(object), errors="coerce")
            return np.append(read.to_numpy(float), np.nan)[values.array.codes]
        if values.dtype.kind not in ("biufm" if self.kind == "duration" else "biuf"):
            raise self._mismatch(values, name)
        return in_days(values).to_numpy(float, na_value=np.nan)

    def impose(self, frame: pd.DataFrame, name: str) -> pd.Series:
        """A new column as the fit would have held it. Gaps stay gaps, and bad cells are refused."""
        values, dtype = column(frame, name), self.dtype
        assert dtype is not None
        if values.dtype == dtype and self.kind != "label":
            return values
        is_given = values.notna().to_numpy()
        if self.kind == "number" and is_given.any():
            return self._as_numbers(values, name, is_given)
        read = self.read(frame, name)
        is_unread = np.isnan(read) & is_given
        if self.kind == "label":
            if is_unread.any():
                raise _unseen(name, levels(values[is_unread])[1], self.levels)
            codes = np.nan_to_num(read, nan=-1).astype(int)
            return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), values.index)
        if self.kind == "number":
            return pd.Series(read, values.index, "boolean" if dtype.kind == "b" else float)
        refuse_rows(is_unread, values.index, self.fault(name))
        if self.kind == "duration":
            return pd.Series(pd.to_timedelta(read, "D"), values.index)
        dates = (
            self._dates(frame, name) if is_given.any() else pd.Series(read, values.index, "M8[us]")
        )
        return dates.dt.tz_localize("UTC").dt.tz_convert(getattr(dtype, "tz", None))

    def fault(self, name: str) -> str:
        """What is wrong with a cell that `read` could not read."""
        if self.kind == "label":
            return f"{name!r} has a level that the model has not seen"
        return f"{name!r} is not {'a date' if self.kind == 'date' else WORDS[self.kind]}"

    def _as_numbers(self, values: pd.Series, name: str, is_given: np.ndarray) -> pd.Series:
        """Whole numbers and booleans keep the fit's type, which names levels and allows `~`."""
        assert self.dtype is not None
        known = values if is_given.all() else plain(values[is_given])
        is_plain = not is_label(known) and known.dtype.kind in "biuf"
        found = known.to_numpy() if is_plain else numbers(known, name)
        with np.errstate(invalid="ignore"):
            held = found.astype(self.dtype.type)
        # A mean, such as 0.4 for a boolean, stays what it is.
        held = pd.Series(held if (held == found).all() else found, np.flatnonzero(is_given))
        if not is_given.all():
            held = held.astype("boolean") if held.dtype.kind == "b" else held
            held = held.reindex(range(len(values)))
        return held.set_axis(values.index)

    def _dates(self, frame: pd.DataFrame, name: str) -> pd.Series:
        """As datetime64 without a zone. Instants are in UTC."""
        values, is_instant = column(frame, name), self.kind == "instant"
        if values.dtype.kind == "M" and _has_zone(values) == is_instant:
            return as_dates(values, name)
        if is_instant and is_label(values):
            texts = values.dtype.categories.astype(str)
            texts = texts.where(texts.str.contains(_ZONED_TEXT))
            instants = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
            found = instants.tz_convert(None).array.take(values.array.codes, allow_fill=True)
            return pd.Series(found, values.index)
        if not is_instant and _holds_digits(frame, name):
            return from_date_numbers(stored_column(frame, name), name)
        if not is_instant and values.dtype.kind == "O":
            dates = dates_or_gaps(values, name)
            if dates.notna().any() or pd.to_numeric(values.astype(object), "coerce").isna().all():
                return dates
        raise self._mismatch(values, name)

    def _mismatch(self, values: pd.Series, name: str) -> ValueError:
        if self.kind == "date" and values.dtype.kind in "iufO":
            return ValueError(
                f"{name!r} must hold dates, as in the fit, but holds numbers such as "
                f"{listing(values.dropna()[:1])}. They may be serial dates, whose day 0 differs "
                "between spreadsheets, Stata and R. Format the column as dates where it was made, "
                "or write them as 2020-01-31."
            )
        return ValueError(
            f"{name!r} must be {WORDS[self.kind]}, as in the fit, but has the type {values.dtype}. "
            "Convert it."
        )


def as_literal(value: object) -> Literal | None:
    """A label or a constant as JSON holds it. Dates and time spans are in days."""
    if value is None or pd.isna(value):
        return None
    if isinstance(value, datetime.date | np.datetime64):
        date = pd.Timestamp(value)
        return float(_days((date.tz_convert(None) if date.tz else date).to_datetime64()))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(value).to_timedelta64() / _DAY)
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float) else str(value)


def _days(dates: np.ndarray | np.datetime64) -> np.ndarray:
    return (dates.astype("datetime64[us]") - np.datetime64(0, "us")) / _DAY


def _has_zone(values: pd.Series) -> bool:
    return getattr(values.dtype, "tz", None) is not None


def positions_among(values: pd.Series, known: Sequence[Label], name: str) -> np.ndarray:
    """Where each value stands among the fit's levels. A gap or another level is refused."""
    refuse_rows(np.asarray(values.array.isna()), values.index, f"{name!r} is missing")
    codes, found = levels(values)
    if ((places := places_among(found, known)) < 0).any():
        raise _unseen(name, [x for x, k in zip(found, places, strict=True) if k < 0], known)
    return places[codes]


def _unseen(name: str, found: Sequence[Label], known: Sequence[Label]) -> ValueError:
    return ValueError(
        f"{name!r} has the level {listing(found)}, which the fit has not seen. "
        f"Its levels are {listing(known, 20)}."
    )


def date_columns(
    frame: pd.DataFrame, expressions: Iterable[str], times: Iterable[str]
) -> dict[str, pd.Series]:
    """As datetime64, the columns of dates in other forms that a formula subtracts or compares.

    `times` are the expressions that give follow-up. There, digits such as 20200131 are dates too.
    """
    found: dict[str, pd.Series] = {}
    times, checked = list(times), set[str]()
    for expression in dict.fromkeys([*times, *expressions]):
        if (name := bare_column(expression, frame.columns)) is not None:
            if expression in times and _holds_digits(frame, name):
                warn(
                    f"{name!r} looks like dates written as digits, such as 20200131, and is used "
                    "as a number. For days of follow-up, write Surv(end - start, event)."
                )
            continue
        syntax = read_expression(expression)
        for name in {x.path[0] for x in syntax.references}.intersection(frame.columns) - checked:
            checked.add(name)
            values = column(frame, name)
            if values.dtype.kind == "M":
                warn_of_placeholders(values, name)
        for name in dict.fromkeys(syntax.subtracted + syntax.compared):
            if name in found or name not in frame.columns:
                continue
            values, is_subtracted = column(frame, name), name in syntax.subtracted
            if is_subtracted and _holds_digits(frame, name):
                if expression in times:
                    found[name] = from_date_numbers(stored_column(frame, name), name)
                else:
                    warn(
                        f"{name!r} looks like dates written as digits, such as 20200131, so "
                        f"{expression} is not in days. Convert it with "
                        'pandas.to_datetime(column, format="%Y%m%d").'
                    )
            elif _may_hold_dates(values, is_subtracted):
                dates = as_dates(values, name)
                if dates is not None:
                    found[name] = dates
    return found


def _holds_digits(frame: pd.DataFrame, name: str) -> bool:
    """Whether it looks like dates such as 20200131. Small numbers are ruled out quickly."""
    values = stored_column(frame, name)
    is_number = values.dtype.kind in "iuf"
    is_small = is_number and not (values.to_numpy(float, na_value=np.nan) >= 100_000).any()
    return not is_small and looks_like_date_numbers(values)


def _may_hold_dates(values: pd.Series, is_subtracted: bool) -> bool:
    """In another type than datetime64. Ordered categories are compared in their own order."""
    if is_label(values):
        return is_subtracted or not values.dtype.ordered
    return values.dtype.kind == "O"
