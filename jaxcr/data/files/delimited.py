"""Text files: their encoding, their separator and their header.

pandas splits the cells. Left to itself, it would be misled by a title, fill short rows, make an
index of a cell too many, and read the codes 007 and 7 as one number.
"""

import codecs
import contextlib
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from jaxcr.data.files import headers, text_columns
from jaxcr.messages import warn

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|,"  # in a draw the comma loses, since it may be the decimal mark
_HEAD_LINES = 200
_QUOTED_NAMES = re.compile(r'"[^"]*"( "[^"]*")+')
_MOMENT = re.compile(rb'"(?:\\"|[^"])*"|(\d{4}-\d\d-\d\d \d\d:\d\d:[\d.]+)')
_CODE = r'[ "]*(?:0\d|\d{16})'  # a leading zero or 16 digits, which a number would lose
# Before 3.1, which deprecates this option, pandas could misread a number's last digit.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    """Lift csv's limit on a cell, since trying a wrong separator makes one cell of a line."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


@_long_cells()
def read(
    path: Path, encoding: str | None, decimal: str | None, as_written: bool = False
) -> pd.DataFrame:
    content = _as_utf8(path.read_bytes(), encoding).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content or content.isspace():
        raise ValueError("The file is empty.")
    declared = re.match(rb'"?sep=(.)"?[^\w\n]*\n', content)
    head = _head(content)
    if declared:
        head[0] = "\n"
    separator = declared[1].decode() if declared else _separator(head, as_written)
    if separator == " " and not declared:
        content = _tidy_spaces(content)
        head = _head(content)
    lines = io.BytesIO(content)
    rows, ends = _split(head, separator)
    if _has_row_names(head, rows, separator):
        rows[0].insert(0, "")
    header = headers.header_row(rows)
    names = headers.column_names(rows[header])
    width = max(map(len, rows[header:]))
    start = sum(len(line) + 1 for line in content.split(b"\n", ends[header])[: ends[header]])

    # pandas may parse numbers if the decimal mark is a point, as it usually is between commas.
    usual = "." if separator == "," else None
    parses_numbers = (decimal or usual) == "." and not as_written
    missing = ("",) if as_written else text_columns.MISSING
    table = _cells(lines, start, separator, width, None if parses_numbers else object, missing)
    # A column in which parsing has merged codes is read again, as text.
    starts = (re.escape(x.encode()) + _CODE.encode() for x in (separator, "\n"))
    if parses_numbers and any(re.search(form, content) for form in starts):
        for column, texts in _cells(lines, start, separator, width, object, missing).items():
            if texts.nunique() > table[column].nunique() and texts.dropna().str.match(_CODE).any():
                table[column] = texts
    if table.iloc[:, len(names) :].notna().any(axis=None):
        raise ValueError(
            f"Some rows have more values than the header's {len(names)} names. Quote any value "
            f"that holds {separator!r}, and name every column (in R: row.names = FALSE)."
        )
    _check_short_rows(content, separator, ends[header], table.iloc[:, : len(names)], names)
    table = headers.name_columns(table.iloc[:, : len(names)], names)
    if as_written:
        return text_columns.as_written(table, usual)
    return headers.data_rows(text_columns.convert(table, decimal, usual))


def _head(content: bytes) -> list[str]:
    return [line.decode() for line in itertools.islice(io.BytesIO(content), _HEAD_LINES)]


def _tidy_spaces(content: bytes) -> bytes:
    """R's write.table escapes quotes with a backslash, and leaves a date with its time unquoted."""
    content = _MOMENT.sub(lambda x: x[0] if x[1] is None else b'"%s"' % x[1], content)
    return b"\n".join(line.strip(b" ") for line in content.replace(b'\\"', b'""').split(b"\n"))


def _has_row_names(head: list[str], rows: list[list[str]], separator: str) -> bool:
    """R's write.table starts each row with its name, for which the header has no cell."""
    header, body = rows[0], [row for row in rows[1:] if row]
    if len(header) < 2 or not all(header) or {len(row) for row in body} != {len(header) + 1}:
        return False
    names = [row[0] for row in body]
    if len(set(names)) < len(names) or not any(headers.trim(row[-1]) for row in body):
        return False
    if headers.is_data(header):
        return False
    # R quotes the names of rows, though they are numbers, and quotes no other number.
    quotes_all = head[1].count('"') >= 2 * len(body[0])
    if head[0].startswith('"') and head[1].startswith('"') and not quotes_all:
        return True
    # A comma or a space too many may just as well be part of a value.
    if separator in ", " or not all(map(str.isdecimal, names)):
        return False
    warn(
        "The header is one name short, so the first column was taken for R's row names. Check "
        f"that {header[0]!r} starts with {body[0][1]!r}."
    )
    return True


def _cells(
    lines: io.BytesIO,
    start: int,
    separator: str,
    width: int,
    dtype: type | None,
    missing: tuple[str, ...],
) -> pd.DataFrame:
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
                skip_blank_lines=width > 1,  # in a lone column, that is a missing value
                dtype=dtype,
                keep_default_na=False,
                na_values=missing,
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
        encoding = next((name for mark, name in _BOMS if content.startswith(mark)), None)
    # In UTF-16, every other byte of Latin text is 0.
    if encoding is None and content[:1000].count(0) > len(content[:1000]) / 8:
        encoding = (
            "utf-16-le" if content[1:1000:2].count(0) > content[:1000:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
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


def _separator(head: list[str], allows_one_column: bool) -> str:
    """The one that splits most lines into the same number of cells."""

    def agreement(separator: str) -> int:
        widths = Counter(len(row) for row in _split(head, separator)[0] if len(row) > 1)
        return max(widths.values(), default=0)

    if _QUOTED_NAMES.fullmatch(head[0].strip()):
        return " "
    best = max(_SEPARATORS, key=agreement)
    # Spaces occur in any text, so they separate only where nothing else does.
    if not any(x in head[0] for x in _SEPARATORS) and 2 * agreement(best) < agreement(" "):
        return " "
    if not agreement(best):
        if allows_one_column:
            return ","
        raise ValueError(
            "The file has no columns that commas, semicolons, tabs, bars or spaces separate."
        )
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
            (row for row in reader if len(row) < needed and any(map(headers.trim, row))), None
        )
    except csv.Error as error:
        raise ValueError(f"The file cannot be read ({error}). Is a quote open?") from None
    if short is not None:
        raise ValueError(
            f"Line {skipped + reader.line_num} has {len(short)} of {needed} values: "
            f"{separator.join(short)[:60]!r}. Complete it, or delete it if it is a note."
        )
