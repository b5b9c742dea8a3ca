"""Dates in any form as datetime64. Nothing that could mean two dates is guessed.

pandas.to_datetime guesses: 01/02/2020 is in January, even in a column with 13/04/2020 if formats
may be mixed, and the year 55 is 2055. So it serves here only where the format is known.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.tables.columns import float_type, plain
from jaxcr.messages import listing, warn

ORDERS = ("dmy", "mdy", "ymd")
_UNIT = "datetime64[us]"
_EARLIEST, _LATEST = 1800, 2150
_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    spelling: str(number)
    for number, month in enumerate([*_MONTH_NAMES.split(), "december"], 1)
    for spelling in (month, month[:3])
} | {"sept": "9"}
# Between two fields stands punctuation, or nothing if digits meet letters, as in 08Jul2014.
_GAP = r"(?:st|nd|rd|th)?(?:[-/.,年月 ]{1,3}|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_FIELD = rf"(\d{{1,4}}|{'|'.join(_MONTHS)})"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"  # weekday
    rf"{_FIELD}{_GAP}{_FIELD}{_GAP}(\d{{1,4}})[.日]?"  # day, month and year, in any order
    r"(?:(?:[t:_]|,? +)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?)?"  # time of day
    r" ?(z|utc|gmt|[-+]\d\d:?\d\d|[-+]\d\d)?"  # time zone
)
_NUMBER_FORMATS = {
    "ymd": ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%y%m%d"),
    "dmy": ("%d%m%Y", "%d%m%y"),
    "mdy": ("%m%d%Y", "%m%d%y"),
    "months": ("%Y%m", "%m%Y"),
}
_FEWEST_SHORT_NUMBERS = 5  # fewer six-digit numbers could all be dates by chance


class _Cell(NamedTuple):
    """A text that is shaped like a date."""

    readings: dict[str, datetime.datetime]  # by each order under which it is a date
    has_short_year: bool
    needs_order: bool  # unlike 2020-01-31 or 31Jan2020
    has_zone: bool


def as_dates(values: pd.Series, name: str, order: str | None = None) -> pd.Series | None:
    """A column of dates as datetime64, or None for any other column, numbers included.

    Times with a zone become UTC. `order` is one of `ORDERS` or a strftime format. With it, text
    that is no date is refused.
    """
    if values.dtype.kind in "biufcm":
        return None
    if values.dtype.kind == "M":
        values = plain(values)
        dates = values.dt.tz_convert(None) if values.dt.tz else values
        return warn_of_placeholders(dates.astype(_UNIT), name)
    codes, distinct = pd.factorize(values)
    cells = [_cleaned(cell) for cell in distinct]
    texts = [cell for cell in cells if isinstance(cell, str)]
    stamps = [cell for cell in cells if isinstance(cell, pd.Timestamp)]
    others = [x for x in cells if not isinstance(x, str | pd.Timestamp | None)]
    if order is not None and "%" in order:
        known = _by_format(texts, name, order)
    else:
        shaped = {text: cell for text in texts if (cell := _parse(text))}
        strays = others + [text for text in texts if text not in shaped]
        if not (shaped or stamps) and not (order and texts):
            return None
        if order is None and len(strays) > len(shaped) + len(stamps):
            return None
        _refuse_strays(strays, name)
        known = _by_order(shaped, stamps, name, order)
    _refuse_strays(others, name)
    found = [known[cell] if isinstance(cell, str) else cell for cell in cells]
    dates = np.array([*found, None], _UNIT)[codes]
    return warn_of_placeholders(pd.Series(dates, values.index, name=values.name), name)


def are_dates(values: pd.Series) -> np.ndarray:
    """Whether each cell is a date in some order."""

    def is_date(cell: object) -> bool:
        shaped = _parse(cell) if isinstance(cell, str) else None
        return isinstance(cell, pd.Timestamp) or bool(shaped and shaped.readings)

    codes, distinct = pd.factorize(values)
    return np.array([*(is_date(_cleaned(cell)) for cell in distinct), False])[codes]


def dates_or_gaps(values: pd.Series, name: str) -> pd.Series:
    """As `as_dates`, but a cell that is no date becomes a gap."""
    dates = as_dates(values.astype(object).where(are_dates(values)), name)
    return pd.Series(pd.NaT, values.index, _UNIT) if dates is None else dates


def looks_like_date_numbers(values: pd.Series) -> bool:
    """Whether most values are digits such as 20200131, 31012020, 202001 or 200131.

    The difference of two such numbers is no duration.
    """
    numbers = _whole_numbers(values)
    if numbers is None or not len(numbers) or numbers.max() < 100_000:
        return False
    sample = numbers[:: max(1, len(numbers) // 500)]
    if float_type(values) == np.float32:  # which rounds the first of a month to its day 00
        sample = sample + (sample % 100 == 0)
    return any(
        _number_dates(sample, form).notna().mean() >= 0.75
        for forms in _NUMBER_FORMATS.values()
        for form in forms
        if "%y" not in form or len(numbers) >= _FEWEST_SHORT_NUMBERS
    )


def from_date_numbers(values: pd.Series, name: str, order: str | None = None) -> pd.Series:
    """Digits such as 20200131 as datetime64. They are refused unless just one reading fits all."""
    numbers = _whole_numbers(values)
    if numbers is None:
        raise ValueError(f"{name!r} holds neither dates nor digits such as 20200131.")
    if float_type(values) == np.float32 and values.max() > 2**24:
        raise ValueError(
            f"{name!r} is stored in single precision, which has rounded dates such as 20200131 by "
            "a day. Export it again from its source, as a date, a long or a double."
        )
    if order is None:
        forms = [form for each in ORDERS for form in _NUMBER_FORMATS[each] if "%Y" in form]
    else:
        forms = list(_NUMBER_FORMATS.get(order, [order]))
    readings = {form: _number_dates(numbers, form) for form in forms}
    form = max(forms, key=lambda each: readings[each].count())
    dates = readings[form]
    if dates.isna().mean() > 0.5:
        raise ValueError(
            f"{name!r} holds numbers such as {listing(numbers[:1])}, which are not whole dates"
            f"{f' as {order}' if order else ''}. Give their format with "
            f"jaxcr.read(..., dates={{{name!r}: '%Y%m'}}), or '%y%m%d' and the like. Numbers that "
            "count days can be subtracted as they are."
        )
    _refuse_strays(numbers[dates.isna()].tolist(), name)
    for other in readings.values():
        if other.notna().all() and (differ := other != dates).any():
            raise _ambiguous(name, str(numbers[differ][0]))
    if "%y" in form:
        dates = pd.Series([_in_the_past(date) for date in dates], dtype=_UNIT)
        _warn_of_century(name, dates.tolist())
    positions = pd.Index(numbers).get_indexer(pd.to_numeric(values.astype(object)))
    found = np.append(dates.to_numpy(_UNIT), np.datetime64("NaT", "us"))[positions]
    return pd.Series(found, values.index, name=values.name)


def _whole_numbers(values: pd.Series) -> np.ndarray | None:
    """The distinct values, if all are whole numbers or their digits."""
    if values.dtype.kind in "bcmM":
        return None
    distinct = pd.to_numeric(np.asarray(values.dropna().unique()), errors="coerce")
    if distinct.dtype.kind not in "iuf" or not (np.abs(distinct) < 1e15).all():
        return None
    return None if (distinct % 1).any() else pd.unique(distinct.astype(np.int64))


def _number_dates(numbers: np.ndarray, form: str) -> pd.Series:
    width = len(form) + 2 * form.count("%Y")
    digits = pd.Series(numbers).astype(str).str.zfill(width)
    dates = pd.to_datetime(digits, format=form, errors="coerce").astype(_UNIT)
    # The parser also takes fields of one digit, so that 2020131 would pass.
    return dates.where(dates.dt.year.between(_EARLIEST, _LATEST) & (digits.str.len() == width))


def _cleaned(cell: object) -> object:
    if isinstance(cell, str):
        return " ".join(cell.split()) or None
    if isinstance(cell, pd.Period):
        return cell.start_time
    if isinstance(cell, datetime.date | np.datetime64):
        stamp = pd.Timestamp(cell)
        return stamp.tz_convert(None) if stamp.tz else stamp
    return cell


def _parse(text: str) -> _Cell | None:
    match = _DATE.fullmatch(text.casefold())
    if match is None:
        return None
    *fields, hour, minute, second, half, zone = match.groups("")
    hours = int(hour or 0)
    if hours > (12 if half else 24) or int(minute or 0) > 59:
        return None
    clock = datetime.timedelta(
        hours=hours % 12 + 12 * (half == "pm") if half else hours,
        minutes=int(minute or 0),
        seconds=float(second.replace(",", ".") or 0),
    )
    if zone[:1] in ("+", "-"):
        offset = datetime.timedelta(hours=int(zone[1:3]), minutes=int(zone[3:].strip(":") or 0))
        clock += offset if zone[0] == "-" else -offset
    has_short_year = not any(len(x) == 4 and x.isdecimal() for x in fields)
    readings, is_shaped = {}, False
    for order in ORDERS:
        year, month, day = (fields[order.index(part)] for part in "ymd")
        month = _MONTHS.get(month, month)
        if (year + day).isdecimal() and len(year) == (2 if has_short_year else 4):
            is_shaped = True
            try:
                date = datetime.datetime(int(year) + 2000 * has_short_year, int(month), int(day))
                readings[order] = (_in_the_past(date) if has_short_year else date) + clock
            except (ValueError, OverflowError):
                continue
    is_clear = not has_short_year and (len(fields[0]) == 4 or not "".join(fields).isdecimal())
    if not is_shaped or (has_short_year and not readings):
        return None
    return _Cell(
        readings=readings,
        has_short_year=has_short_year,
        needs_order=not is_clear,
        has_zone=bool(zone),
    )


def _by_order(
    cells: dict[str, _Cell], stamps: list[pd.Timestamp], name: str, order: str | None
) -> dict[str, datetime.datetime]:
    """Each text's date, with one order for the whole column. `stamps` are its typed dates."""
    _refuse_strays([text for text, cell in cells.items() if not cell.readings], name)
    zoned = {cell.has_zone: text for text, cell in cells.items()}
    if len(zoned) == 2:
        raise ValueError(
            f"In {name!r}, {zoned[True]!r} has a time zone and {zoned[False]!r} has none. Write "
            "them in one way."
        )
    doubtful = {text: cell.readings for text, cell in cells.items() if cell.needs_order}
    clear = {x: min(cell.readings.values()) for x, cell in cells.items() if not cell.needs_order}
    if not doubtful:
        return clear
    short = next((text for text, cell in cells.items() if cell.has_short_year), None)
    if order is None and short:
        raise ValueError(f"In {name!r}, {short!r} has a year of two digits. {_ask(name)}")
    if others := [*clear.values(), *stamps]:
        mixed = f"{name!r} mixes dates such as {next(iter(doubtful))!r} and {others[0]:%Y-%m-%d}."
        if all(x.day <= 12 for x in others) and all(len(x) == 1 for x in doubtful.values()):
            raise ValueError(
                f"{mixed} A spreadsheet may have swapped day and month in the second kind. Check "
                "them, and write all in one way."
            )
        if order is None:
            raise ValueError(f"{mixed} {_ask(name)}")
    if order is None:
        order = _shown_order(doubtful, name)
    _refuse_strays([x for x, readings in doubtful.items() if order not in readings], name, order)
    settled = {text: readings[order] for text, readings in doubtful.items()}
    if short:
        _warn_of_century(name, list(settled.values()))
    return clear | settled


def _shown_order(readings: dict[str, dict[str, datetime.datetime]], name: str) -> str:
    """The order that dates such as 31/01/2020 reveal, since they have only one reading."""
    shown = {min(each): text for text, each in readings.items() if len(each) == 1}
    if len(shown) > 1:
        raise ValueError(
            f"In {name!r}, {shown['dmy']!r} has the day first and {shown['mdy']!r} the month. "
            "Correct the dates that are not in the order of the rest, which jaxcr.read(..., "
            f"dates={{{name!r}: 'dmy'}}) or 'mdy' lists."
        )
    if shown:
        return min(shown)
    for text, each in readings.items():
        if each["dmy"] != each["mdy"]:
            raise _ambiguous(name, text)
    return "dmy"


def _by_format(texts: list[str], name: str, form: str) -> dict[str, datetime.datetime]:
    parsed = pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_convert(None)
    _refuse_strays([x for x, bad in zip(texts, parsed.isna(), strict=True) if bad], name, form)
    dates = list(parsed)
    if "%y" in form and dates:
        dates = [_in_the_past(date) for date in dates]
        _warn_of_century(name, dates)
    return dict(zip(texts, dates, strict=True))


def _in_the_past(date: datetime.datetime) -> datetime.datetime:
    """The last year with the same two digits that has begun."""
    now = datetime.date.today().year
    return date.replace(year=now - (now - date.year) % 100)


def _warn_of_century(name: str, dates: list[datetime.datetime]) -> None:
    warn(f"The two-digit years in {name!r} were read as {min(dates).year} to {max(dates).year}.")


def warn_of_placeholders(dates: pd.Series, name: str) -> pd.Series:
    """Registries write 9999-12-31 for a date that has not come."""
    known = dates.dropna()
    for date in (known.max(), known.min()) if len(known) else ():
        if date.year < _EARLIEST or date.year > _LATEST:
            day = f"{date.year:04}-{date.month:02}-{date.day:02}"
            warn(
                f"{name!r} holds the date {day}. If it is a slip or stands for no date, correct it."
            )
            break
    return dates


def _refuse_strays(strays: Sequence[object], name: str, order: str | None = None) -> None:
    if strays:
        raise ValueError(
            f"In {name!r}, {listing(strays, 3)} cannot be read as a date"
            f"{f' ({order})' if order else ''}. Correct or empty such cells, or give the column's "
            f"format with jaxcr.read(..., dates={{{name!r}: '%d/%m/%Y'}})."
        )


def _ambiguous(name: str, text: str) -> ValueError:
    return ValueError(
        f"In {name!r}, day and month cannot be told apart, as in {text!r}. {_ask(name)}"
    )


def _ask(name: str) -> str:
    return (
        f"Give the order, 'dmy', 'mdy' or 'ymd', with jaxcr.read(..., dates={{{name!r}: 'dmy'}})."
    )
