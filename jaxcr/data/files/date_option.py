"""`read`'s `dates=`: which columns become dates, and in which order they are written."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import pandas as pd

from jaxcr.data.tables.dates import ORDERS, as_dates, from_date_numbers
from jaxcr.messages import listing, unknown

Dates: TypeAlias = bool | str | Iterable[str] | Mapping[str, str | None] | None


def with_dates(table: pd.DataFrame, dates: Dates) -> pd.DataFrame:
    if dates is None or dates is False:
        return table
    if dates is True:
        orders = dict.fromkeys(_date_columns(table))
    elif isinstance(dates, str):
        is_order = dates not in table and _order(dates)
        orders = dict.fromkeys(_date_columns(table), dates) if is_order else {dates: None}
    elif isinstance(dates, Iterable):
        orders = dict(dates) if isinstance(dates, Mapping) else dict.fromkeys(dates)
    else:
        raise ValueError(
            f"dates= takes columns' names, or a dict of them to orders, not {dates!r}."
        )
    for name, given in orders.items():
        if name not in table:
            raise unknown("column", name, table.columns)
        order = _order(given)
        if given is not None and order is None:
            raise ValueError(
                f"The order of {name!r} must be {listing(ORDERS)} or a format such as '%d/%m/%Y', "
                f"not {given!r}."
            )
        found = as_dates(table[name], name, order)
        table[name] = from_date_numbers(table[name], name, order) if found is None else found
    return table


def _order(given: object) -> str | None:
    """A strftime format, or the order that "DMY", "dd/mm/yyyy" and the like stand for."""
    if not isinstance(given, str):
        return None
    if "%" in given:
        return given
    letters = "".join(dict.fromkeys(re.sub(r"[-/. ]", "", given.lower())))
    return letters if letters in ORDERS else None


def _date_columns(table: pd.DataFrame) -> list[str]:
    names = [name for name, column in table.items() if _holds_dates(column)]
    if not names:
        raise ValueError("No column is written as dates. Name the columns in dates=.")
    return names


def _holds_dates(column: pd.Series) -> bool:
    try:
        return as_dates(column, str(column.name)) is not None
    except ValueError:  # dates, but doubtful ones
        return True
