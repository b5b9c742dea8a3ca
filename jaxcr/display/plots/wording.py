"""A table's labels, as words for legends and titles."""

from collections.abc import Hashable

import pandas as pd

from jaxcr.display.glossary import cause_name, is_unnamed
from jaxcr.display.glossary import shown as words

OUTCOMES = ("cause", "state")


def label_columns(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: table.columns.get_loc("estimate")])


def row_names(table: pd.DataFrame, columns: list[str]) -> pd.Series:
    """A short name for each row, from those of the columns that vary."""
    varying = [name for name in columns if table[name].nunique() > 1] or columns[-1:]
    parts = [[named(name, value) for value in table[name]] for name in varying]
    return pd.Series([", ".join(row) for row in zip(*parts, strict=True)] or "", table.index)


def named(column: str, value: Hashable) -> str:
    """A label in words: text speaks for itself, and a number needs its column's name."""
    if column.lower() == "cause" and is_unnamed(value):
        return cause_name(value)
    return words(value) if isinstance(value, str) else f"{column.capitalize()} {words(value)}"
