"""Stata's files. pandas reads their values rightly, single precision and dates included."""

import warnings
from pathlib import Path

import pandas as pd

from jaxcr.data.files import typed_columns
from jaxcr.data.files.libraries import has_readstat, needs_extra, reading, readstat

_UNICODE = (b"<release>118", b"<release>119")  # older formats declare no encoding


def read(path: Path, encoding: str | None, labels: bool) -> pd.DataFrame:
    with path.open("rb") as file:
        head = file.read(40)
    is_unicode = any(release in head for release in _UNICODE)
    if is_unicode and encoding is not None:
        raise ValueError("This Stata file is Unicode, and has no use for 'encoding'. Leave it out.")
    with reading(path), pd.read_stata(path, convert_categoricals=False, iterator=True) as reader:
        table, has_labels = reader.read(), bool(reader.value_labels())
    if labels and has_labels:
        for name, known in _labels(path, table, is_unicode).items():
            if table[name].dtype.kind in "iuf":
                table[name] = typed_columns.labelled(name, table[name], known)
    return typed_columns.trimmed(table if is_unicode else typed_columns.recoded(table, encoding))


def _labels(path: Path, codes: pd.DataFrame, is_unicode: bool) -> dict[str, dict[float | str, str]]:
    """pandas shows which labels belong to a column only by applying them."""
    try:
        with warnings.catch_warnings(action="ignore"):
            shown = pd.read_stata(path)
    except ValueError:
        if not has_readstat():
            task = "Unless you give labels=False, a Stata file in which codes share a label"
            raise needs_extra(task, "stats") from None
        return readstat("read_dta", path, None if is_unicode else "ISO-8859-1")[2]
    found = {}
    for name in shown.select_dtypes("category"):
        first = ~codes[name].duplicated()
        pairs = zip(codes[name][first], shown[name][first], strict=True)
        found[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return found
