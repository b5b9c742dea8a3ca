"""Excel, Stata, SAS and Parquet, through pandas."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from jaxcr.data.files import layout, values
from jaxcr.data.files.limits import check_size, check_width
from jaxcr.messages import listing, unknown, warn

_HEAD_ROWS = 200


@contextmanager
def _engine(path: Path, extra: str = "") -> Iterator[None]:
    """The engines fail on a damaged file with exceptions of many kinds."""
    try:
        yield
    except ImportError:
        raise ImportError(f"Reading {path.suffix} files needs the extra jaxcr[{extra}].") from None
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise ValueError(
            f"{path.name!r} cannot be read. It may be damaged, or no {path.suffix} file: {reason}"
        ) from None


def _excel(path: Path, decimal: str | None, sheet: str | None) -> pd.DataFrame:
    if zipfile.is_zipfile(path):
        with _engine(path), zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, path)
    # pandas' default for the old format, xlrd, is deprecated.
    engine = "calamine" if path.suffix.lower() == ".xls" else "openpyxl"
    with _engine(path, "excel"), pd.ExcelFile(path, engine) as book:
        names = book.sheet_names
        used = [x for x in names if not pd.read_excel(book, x, header=None, nrows=_HEAD_ROWS).empty]
        chosen = used if sheet is None else [x for x in used if x == sheet]
        grid = (
            pd.read_excel(book, chosen[0], header=None, dtype=object, na_filter=False)
            if len(chosen) == 1
            else None
        )
    if sheet is not None and sheet not in names:
        raise unknown("sheet", sheet, names)
    if len(chosen) > 1:
        raise ValueError(f"Several sheets hold data: {listing(used)}. Choose one with sheet=.")
    if grid is None:
        raise ValueError("The sheet is empty.")
    head = [[str(cell) for cell in row] for row in grid.head(_HEAD_ROWS).to_numpy()]
    header = layout.header_row(head)
    body = grid.iloc[header + 1 :].reset_index(drop=True)
    table = layout.name_columns(body.where(body != ""), layout.column_names(head[header]))
    return layout.data_rows(values.convert(table, decimal, None))


def _stata(path: Path) -> pd.DataFrame:
    with _engine(path):
        table = pd.read_stata(path)
    for name, column in table.items():
        # Value labels that no row has, as for a code 99, leave a column what it was.
        if column.dtype == "category" and column.cat.categories.dtype.kind in "iuf":
            table[name] = column.to_numpy()
    return _trimmed(table)


def _sas(path: Path, encoding: str | None) -> pd.DataFrame:
    transport = path.suffix.lower() == ".xpt"
    with _engine(path):
        table = pd.read_sas(path, encoding=encoding or ("latin-1" if transport else "infer"))
    if not (table.columns.is_unique and all(table.columns)):
        raise ValueError(f"{path.name!r} is damaged: its columns lack names. Export it as CSV.")
    if transport:
        for name, column in table.items():
            if column.dtype.kind == "f":
                # pandas turns the transport format's 0 into 5.4e-79.
                table[name] = column.mask(column.abs() < 1e-78, 0.0)
            elif encoding is None and not column.map(lambda x: str(x).isascii()).all():
                warn(f"{name!r} was read as Latin-1. If it looks wrong, give the right encoding=.")
    return _trimmed(table)


def _parquet(path: Path) -> pd.DataFrame:
    with _engine(path, "parquet"):
        from pyarrow.parquet import read_metadata

        metadata = read_metadata(path)
    check_width(metadata.num_columns)
    check_size(metadata.num_rows * metadata.num_columns, path)
    check_size(
        sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups)), path
    )
    with _engine(path, "parquet"):
        table = pd.read_parquet(path)
    return _trimmed(table.reset_index(drop=table.index.names == [None]))


def _trimmed(table: pd.DataFrame) -> pd.DataFrame:
    """These formats declare their types, so text stays text. Empty text is their missing value."""
    check_width(table.shape[1])
    for name, column in table.items():
        if column.dtype != "category" and pd.api.types.infer_dtype(column) == "string":
            text = column.str.strip()
            table[name] = text.mask(text == "")
    return table


READERS: dict[str, tuple[Callable[..., pd.DataFrame], tuple[str, ...]]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), (_excel, ("decimal", "sheet"))),
    ".dta": (_stata, ()),
    **dict.fromkeys((".sas7bdat", ".xpt"), (_sas, ("encoding",))),
    **dict.fromkeys((".parquet", ".pq"), (_parquet, ())),
}
