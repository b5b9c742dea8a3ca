"""`read`: a user's file as a DataFrame."""

import codecs
import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from jaxcr.data.files import archives, delimited, excel_parquet, r, sas, spss, stata
from jaxcr.data.files.date_option import Dates, with_dates
from jaxcr.data.files.limits import check_size
from jaxcr.data.tables.columns import lookalikes
from jaxcr.data.tables.dates import warn_of_placeholders
from jaxcr.messages import listing, warn

_MOST_LABELS = 1000
# Each reader, with the options that it takes.
_READERS: dict[str, tuple[Callable[..., pd.DataFrame], tuple[str, ...]]] = {
    **dict.fromkeys(
        (".csv", ".tsv", ".tab", ".txt", ".dat"), (delimited.read, ("encoding", "decimal"))
    ),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), (excel_parquet.excel, ("decimal", "sheet"))),
    **dict.fromkeys((".parquet", ".pq"), (excel_parquet.parquet, ())),
    ".dta": (stata.read, ("encoding", "labels")),
    ".sas7bdat": (sas.read_data_set, ("encoding",)),
    ".xpt": (sas.read_transport, ("encoding", "sheet")),
    **dict.fromkeys((".sav", ".zsav"), (spss.read, ("encoding", "labels"))),
    **dict.fromkeys((".rds", ".rdata", ".rda"), (r.read, ("encoding", "sheet", "labels"))),
}


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: bool = True,
    dates: Dates = None,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, Stata, SAS, SPSS or R file. Nothing in it is ever evaluated.

    The encoding, separator, header line and number format are detected. Where the file could mean
    two things, a message says which argument settles it.

    Args:
        path: The file. Its extension gives the format, and may be followed by `.gz`, `.bz2`, `.xz`
            or `.zip`.
        encoding: The encoding of its text, such as `"cp1252"`.
        decimal: The decimal mark of a text or Excel file, `"."` or `","`.
        sheet: Which table to read from a workbook, a SAS transport library, an R workspace or a
            zip archive that holds several.
        labels: Whether Stata's and SPSS's value labels replace their codes. They do so only in a
            column whose every code has one. `False` keeps the codes.
        dates: Which columns of text or digits to turn into dates: a name, a list of names, or a
            dict from names to `"dmy"`, `"mdy"`, `"ymd"` or a `strftime` format. `True`, or an
            order alone, takes every column of text that is written as dates.

    Returns:
        The table, with a row for each of the file's and an index from 0.

    Examples:
        >>> import pathlib, tempfile
        >>> import jaxcr
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "trial.csv")
        ...     _ = path.write_text("start;dose\\n01/02/2020;1,5\\n03/04/2020;2,5\\n")
        ...     jaxcr.read(path, dates={"start": "dmy"})
               start  dose
        0 2020-02-01   1.5
        1 2020-04-03   2.5
    """
    table = _opened(path, encoding, decimal, sheet, labels, as_written=False)
    for name, values in table.items():
        if values.dtype.kind == "M" or pd.api.types.infer_dtype(values) in ("date", "datetime"):
            warn_of_placeholders(values, str(name))
    table = with_dates(table, dates)
    _warn_of_lookalikes(table)
    return table


def read_as_written(
    path: str, encoding: str | None, decimal: str | None, sheet: str | None, labels: bool
) -> pd.DataFrame:
    """As `read`, but the cells of a text or Excel file are left as they are, so 007 stays 007."""
    return _opened(path, encoding, decimal, sheet, labels, as_written=True)


def _opened(
    path: str | os.PathLike[str],
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
    labels: bool,
    as_written: bool,
) -> pd.DataFrame:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if not isinstance(labels, bool):
        raise ValueError(f"labels must be True or False, not {labels!r}.")
    _check_encoding(encoding)
    check_size(path.stat().st_size, path)
    if path.suffix.lower() in archives.SUFFIXES:
        with archives.unpacked(path, sheet, _READERS) as (inner, sheet):
            table = _table(
                inner, labels, as_written, encoding=encoding, decimal=decimal, sheet=sheet
            )
    else:
        table = _table(path, labels, as_written, encoding=encoding, decimal=decimal, sheet=sheet)
    if table.empty:
        raise ValueError(f"{path.name!r} has no rows of data.")
    return table


def _check_encoding(encoding: str | None) -> None:
    try:
        "".encode(codecs.lookup(encoding or "utf-8").name)  # this also refuses codecs such as hex
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None


def _table(path: Path, labels: bool, as_written: bool, **given: str | None) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise ValueError(
            f"Cannot read {path.name!r}. Known: {listing(_READERS, 20)}, also packed as "
            f"{listing(archives.SUFFIXES)}."
        )
    reader, takes = _READERS[suffix]
    if unused := [name for name, value in given.items() if value is not None and name not in takes]:
        raise ValueError(f"A {suffix} file has no use for {listing(unused)}. Leave it out.")
    options = {**given, "labels": labels}
    # The formats that take a decimal mark are those whose cells are text.
    more = {"as_written": as_written} if "decimal" in takes else {}
    return reader(path, **{name: options[name] for name in takes}, **more)


def _warn_of_lookalikes(table: pd.DataFrame) -> None:
    for name, values in table.items():
        if pd.api.types.infer_dtype(values) not in ("string", "categorical"):
            continue
        labels = values.dropna().unique()
        if len(labels) <= _MOST_LABELS and (same := lookalikes(labels)):
            warn(
                f"In {name!r}, {listing(same)} differ only by case or spacing. They are kept apart."
            )
