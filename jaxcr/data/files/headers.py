"""Find the table in a grid of cells: below any title, without empty rows and columns."""

import re
import unicodedata
from collections import Counter

import pandas as pd

from jaxcr.data.files.limits import check_width
from jaxcr.data.files.typed_columns import whole_as_integers
from jaxcr.messages import listing

_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\s*([:(].*)?", re.IGNORECASE)


def trim(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b\x1a").strip()


def header_row(rows: list[list[str]]) -> int:
    """The first row that is about as full as the data beneath it. A title fills few cells."""
    filled = [sum(map(bool, map(trim, row))) for row in rows]
    if not any(filled):
        raise ValueError("The file is empty.")
    check_width(max(filled))
    counts = Counter(count for count in filled if count)
    # The commonest number of cells, where a row of one cell counts a quarter as much as others.
    usual = max(counts, key=lambda count: (counts[count] * min(count, 2) ** 2, count))
    # A column of row names has no heading, so such a header is one cell short.
    header = next(
        number
        for number, (row, count) in enumerate(zip(rows, filled, strict=True))
        if count >= usual
        or (count >= max(usual - 1, 2) and not trim(row[0]))
        or count > usual * 0.75
    )
    is_short_above = header > 0 and filled[header - 1] == usual - 1 > 1
    if is_short_above and _NUMBER.fullmatch(trim(rows[header][0])):
        raise ValueError(
            f"The header has {usual - 1} names for {usual} values. Quote any value that holds the "
            "separator, and name every column (in R: row.names = FALSE)."
        )
    return header


def is_data(names: list[str]) -> bool:
    """Whether half or more of a supposed header's cells are numbers."""
    return sum(bool(_NUMBER.fullmatch(name)) for name in names) >= sum(map(bool, names)) / 2


def column_names(cells: list[str]) -> list[str]:
    names = [trim(cell) for cell in cells]
    if is_data(names):
        raise ValueError(
            f"The first row, {listing(names, 5)}, holds data. Add a row that names every "
            "column (in R: row.names = FALSE)."
        )
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"Several columns are called {listing(twice)}. Give each its own name.")
    return names


def name_columns(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Empty columns that have no name are dropped."""
    keep = [bool(name) or table.iloc[:, k].notna().any() for k, name in enumerate(names)]
    named = table.set_axis([name or f"column {k + 1}" for k, name in enumerate(names)], axis=1)
    return named.loc[:, keep]


def data_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Empty rows are dropped. A repeated header, a total or a note is refused."""
    filled = table.notna().any(axis=1)
    if not filled.all():
        table = table[filled].reset_index(drop=True).infer_objects()
        table = pd.DataFrame({name: whole_as_integers(x) for name, x in table.items()})
    refuse_summary(table, is_lone_text_a_note=table.shape[1] > 2)
    return table


def refuse_summary(table: pd.DataFrame, is_lone_text_a_note: bool = False) -> None:
    if len(table) < 2:
        return
    if all(x.dtype.kind == "O" and (x == name).any() for name, x in table.items()):
        raise ValueError("The header is repeated among the rows. Delete its copies.")
    last = table.iloc[-1].dropna()
    first = last.iloc[0]
    is_unique = isinstance(first, str) and (table[last.index[0]] == first).sum() == 1
    if is_unique and (_SUMMARY.fullmatch(first) or (len(last) == 1 and is_lone_text_a_note)):
        raise ValueError(
            f"The last row, {first[:60]!r}, is a total or a note, not data. Delete it."
        )
