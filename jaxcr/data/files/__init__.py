"""`read`: a user's file as a DataFrame."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcr.data.files import binary, delimited
from jaxcr.data.files.limits import check_size
from jaxcr.data.table import lookalikes
from jaxcr.messages import listing, warn

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat")
_MOST_LABELS = 1000


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SAS or Parquet file. Nothing in it is ever evaluated.

    The encoding, separator, header line and number format are detected. Where the file could mean
    two things, a message says which of `encoding`, `decimal` ("." or ",") and `sheet` settles it.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    check_size(path.stat().st_size, path)
    suffix = path.suffix.lower()
    given = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    if suffix in _TEXT:
        reader: Any = delimited.read
        options: tuple[str, ...] = ("encoding", "decimal")
    elif suffix in binary.READERS:
        reader, options = binary.READERS[suffix]
    else:
        raise ValueError(
            f"Cannot read {path.name!r}. Known: {listing([*_TEXT, *binary.READERS], 20)}."
        )
    if unused := [
        name for name, value in given.items() if value is not None and name not in options
    ]:
        raise ValueError(f"A {suffix} file has no use for {listing(unused)}. Leave it out.")
    table = reader(path, *(given[name] for name in options))
    if table.empty:
        raise ValueError(f"{path.name!r} has no rows of data.")
    for name, values in table.items():
        labels = (
            values.dropna().unique()
            if pd.api.types.infer_dtype(values) in ("string", "categorical")
            else ()
        )
        if len(labels) <= _MOST_LABELS and (same := lookalikes(labels)):
            warn(
                f"In {name!r}, {listing(same)} differ only by case or spacing. They are kept apart."
            )
    return table
