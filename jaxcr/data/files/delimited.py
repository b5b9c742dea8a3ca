"""Text files: their encoding, their separator and their header."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcr.data.files import layout, values
from jaxcr.messages import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|,"  # in a draw the comma loses, since it may be the decimal mark
_HEAD_LINES = 200
_CODE = r'[ "]*(?:0\d|\d{16})'  # as a number, it could become equal to another code
# Before 3.1, which deprecates this option, pandas could misread a number's last digit.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read(path: Path, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    content = _as_utf8(path.read_bytes(), encoding).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content or content.isspace():
        raise ValueError("The file is empty.")
    declared = re.match(rb'"?sep=(.)"?[^\w\n]*\n', content)
    lines = io.BytesIO(content)
    head = [line.decode() for line in itertools.islice(lines, _HEAD_LINES)]
    if declared:
        head[0] = "\n"
    separator = declared[1].decode() if declared else _separator(head)
    rows, ends = _split(head, separator)
    header = layout.header_row(rows)
    names = layout.column_names(rows[header])
    width = max(map(len, rows[header:]))
    start = sum(len(line) + 1 for line in content.split(b"\n", ends[header])[: ends[header]])

    # Only where the comma separates can a point be taken for the decimal mark unseen.
    usual = "." if separator == "," else None
    parses_numbers = (decimal or usual) == "."
    table = _cells(lines, start, separator, width, None if parses_numbers else object)
    starts = (re.escape(x.encode()) + _CODE.encode() for x in (separator, "\n"))
    if parses_numbers and any(re.search(form, content) for form in starts):
        for column, texts in _cells(lines, start, separator, width, object).items():
            if texts.nunique() > table[column].nunique() and texts.dropna().str.match(_CODE).any():
                table[column] = texts
    if table.iloc[:, len(names) :].notna().any(axis=None):
        raise ValueError(
            f"Some rows have more values than the header's {len(names)} names. Quote any value "
            f"that holds {separator!r}, and name every column (in R: row.names = FALSE)."
        )
    _check_short_rows(content, separator, ends[header], table.iloc[:, : len(names)], names)
    table = layout.name_columns(table.iloc[:, : len(names)], names)
    return layout.data_rows(values.convert(table, decimal, usual))


def _cells(lines: io.BytesIO, start: int, separator: str, width: int, dtype: Any) -> pd.DataFrame:
    lines.seek(start)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                lines,
                sep=separator,
                names=range(width),
                index_col=False,
                skipinitialspace=separator != "\t",
                dtype=dtype,
                keep_default_na=False,
                na_values=values.MISSING,
                low_memory=False,
                **_EXACT_FLOATS,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise ValueError(
            f"The rows below the header do not line up ({str(error).strip()}). Quote any value "
            f"that holds {separator!r}, and close every quote."
        ) from None


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b")):
        raise ValueError(
            "This is a workbook, an archive or Parquet, not text. Correct its extension."
        )
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:1000].count(0) > len(content[:1000]) / 8:
        encoding = (
            "utf-16-le" if content[1:1000:2].count(0) > content[:1000:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The file is not text in {encoding}. Give the right encoding=."
            ) from None
        text = content.decode("cp1252", "replace")
        sample = text[max(0, error.start - 12) : error.start + 12]
        warn(
            f"The file is not UTF-8, and was read as cp1252 (Western European). If {sample!r} "
            "looks wrong, give the right encoding=."
        )
    if "\0" in text:
        raise ValueError("The file holds null characters, so it is damaged or is not text.")
    return text.lstrip("\ufeff").encode()


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """Rows of cells, and how many lines have been read at the end of each."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        pairs = [(row, reader.line_num) for row in reader]
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be read ({error}). Is a quote open?"
        ) from None
    return [row for row, _ in pairs], [end for _, end in pairs]


def _separator(head: list[str]) -> str:
    """The one that splits most lines into the same number of cells."""

    def agreement(separator: str) -> int:
        widths = Counter(len(row) for row in _split(head, separator)[0] if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    if not agreement(best):
        raise ValueError("The file has no columns that commas, semicolons, tabs or bars separate.")
    return best


def _check_short_rows(
    content: bytes, separator: str, skipped: int, table: pd.DataFrame, names: list[str]
) -> None:
    """pandas fills a short row in silence, though its values may stand in the wrong columns."""
    needed = max(k for k, name in enumerate(names) if name) + 1
    if table.iloc[:, needed - 1].notna().all():
        return
    lines = (line.decode() for line in itertools.islice(io.BytesIO(content), skipped, None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        short = next(
            (row for row in reader if len(row) < needed and any(map(layout.trim, row))), None
        )
    except csv.Error as error:
        raise ValueError(f"The file cannot be read ({error}). Is a quote open?") from None
    if short is not None:
        raise ValueError(
            f"Line {skipped + reader.line_num} has {len(short)} of {needed} values: "
            f"{separator.join(short)[:60]!r}. Complete it, or delete it if it is a note."
        )
