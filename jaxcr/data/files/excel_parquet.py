"""Excel and Parquet, through pandas."""

import zipfile
from pathlib import Path

import pandas as pd

from jaxcr.data.files import headers, text_columns, typed_columns
from jaxcr.data.files.libraries import reading
from jaxcr.data.files.limits import check_size, check_width
from jaxcr.messages import listing, unknown

_HEAD_ROWS = 200


def excel(
    path: Path, decimal: str | None, sheet: str | None, as_written: bool = False
) -> pd.DataFrame:
    if zipfile.is_zipfile(path):
        with reading(path), zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, path)
    # pandas' default for the old format, xlrd, is deprecated.
    library = "calamine" if path.suffix.lower() == ".xls" else "openpyxl"
    with reading(path, "excel"), pd.ExcelFile(path, library) as book:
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
    header = headers.header_row(head)
    body = grid.iloc[header + 1 :].reset_index(drop=True)
    table = headers.name_columns(body.where(body != ""), headers.column_names(head[header]))
    if as_written:
        return text_columns.as_written(table, None)
    return headers.data_rows(text_columns.convert(table, decimal, None))


def parquet(path: Path) -> pd.DataFrame:
    with reading(path, "parquet"):
        from pyarrow.parquet import read_metadata

        metadata = read_metadata(path)
    check_width(metadata.num_columns)
    check_size(metadata.num_rows * metadata.num_columns, path)
    check_size(
        sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups)), path
    )
    with reading(path, "parquet"):
        table = pd.read_parquet(path)
        # A missing value turns integers into floats, in which long ids lose their last digits.
        if long := [
            name for name, x in table.items() if x.dtype == float and x.abs().max() >= 2**53
        ]:
            exact = pd.read_parquet(path, columns=long, dtype_backend="numpy_nullable")
            for name in exact.select_dtypes("integer"):
                table[name] = exact[name].array
    return typed_columns.trimmed(table.reset_index(drop=table.index.names == [None]))
