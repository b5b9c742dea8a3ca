"""Columns of the formats that declare their types: value labels, dates and encodings."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxcr.data.files.limits import check_width
from jaxcr.messages import listing, warn

SECONDS_A_DAY = 86_400


def trimmed(table: pd.DataFrame) -> pd.DataFrame:
    """Strip the spaces from text. Empty text is these formats' missing value."""
    check_width(table.shape[1])
    for name, column in table.items():
        if _is_text(column):
            text = column.str.strip()
            table[name] = text.mask(text == "")
    return table


def whole_as_integers(column: pd.Series) -> pd.Series:
    is_whole = column.dtype.kind == "f" and ((column.abs() < 2**53) & (column % 1 == 0)).all()
    return column.astype(np.int64) if is_whole else column


def since(origin: str, counts: pd.Series, seconds_each: int = 1) -> pd.Series:
    """Seconds or days since `origin` as dates. Counts too large for dates stay numbers."""
    if counts.dtype.kind not in "iuf" or (counts.abs() > 1e12 / seconds_each).any():
        return counts
    steps = (counts.astype(float) * seconds_each * 1000).round().to_numpy()
    return pd.Series(np.datetime64(origin, "us") + steps.astype("timedelta64[ms]"), counts.index)


def labelled(name: str, codes: pd.Series, labels: Mapping[float | str, str]) -> pd.Series:
    """The labels, in the order of their codes, if every code in the column has one."""
    present = sorted(codes.dropna().unique().tolist())
    # Until text is recoded, a byte of a UTF-8 letter can pass for another kind of space.
    used = {code: label for code in present if (label := labels.get(code, "").strip(" "))}
    if not used:
        return codes
    if len(used) < len(present):
        shown = {f"{x:g}" if isinstance(x, float) else x: label for x, label in used.items()}
        warn(
            f"{name!r} keeps its codes, because only some have labels: "
            f"{listing(f'{code} = {label}' for code, label in shown.items())}. Recode any that "
            f"mean missing, and write C({name}) if it is a factor."
        )
        return codes
    levels = pd.Index(used.values())
    if levels.has_duplicates:
        warn(
            f"In {name!r}, several codes share the label {levels[levels.duplicated()][0]!r}, and "
            "are now one level. jaxcr.read(..., labels=False) keeps the codes."
        )
    return codes.map(used).astype(pd.CategoricalDtype(levels.unique(), ordered=True))


def recoded(table: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    """The true text of a file that does not declare its encoding, and was read as Latin-1."""
    texts = {name: x for name, x in table.items() if _is_text(x) or x.dtype == "category"}
    found = [*table.columns, *(x for each in texts.values() for x in each.dropna().unique())]
    foreign = [x.encode("latin-1") for x in found if not x.isascii()]
    if not foreign:
        return table
    decode = _decoder(foreign, encoding)
    for name, column in texts.items():
        table[name] = column.map(decode, na_action="ignore")
    return table.rename(columns=decode)


def _decoder(foreign: list[bytes], encoding: str | None) -> Callable[[str], str]:
    try:
        b" ".join(foreign).decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise ValueError(f"The text is not in {encoding}. Give the right encoding=.") from None
        encoding = "cp1252"
        warn(
            f"The text was read as cp1252 (Western European). If "
            f"{foreign[0].decode(encoding, 'replace')!r} looks wrong, give the right encoding=."
        )
    return lambda text: text.encode("latin-1").decode(encoding or "utf-8", "replace")


def _is_text(column: pd.Series) -> bool:
    return column.dtype != "category" and pd.api.types.infer_dtype(column) == "string"
