"""What the commands share about the files that they read and write."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from jaxcr.data.files.date_option import with_dates


def check_output(path: Path, flag: str, others: Mapping[str, str | Path | None]) -> None:
    """Before any work. `others` are the files that it must not be, by any name or link."""
    if path.is_dir() or not path.parent.is_dir():
        raise OSError(f"Cannot write {path}: {flag} needs a file in a folder that exists.")
    for what, name in others.items():
        if name is not None and _is_same(path, Path(name).expanduser()):
            raise OSError(f"{flag} would overwrite the {what}, {path}. Choose another name.")


def _is_same(first: Path, second: Path) -> bool:
    both_exist = first.exists() and second.exists()
    return first.samefile(second) if both_exist else first.resolve() == second.resolve()


def column_names(texts: list[str], data: pd.DataFrame) -> list[str] | None:
    """Split at commas, unless the whole text is a column's name."""
    names = [[x] if x in data else [name.strip() for name in x.split(",")] for x in texts]
    return list(dict.fromkeys(name for each in names for name in each)) or None


def dated(data: pd.DataFrame, texts: list[str]) -> pd.DataFrame:
    """Each text is COLUMNS=ORDER, COLUMNS or ORDER. The most specific is applied first."""
    for text in sorted(texts, key=lambda x: ("=" not in x, x not in data and "," not in x)):
        columns, _, order = (text, "", "") if text in data else text.partition("=")
        names = column_names([columns], data) or []
        is_alone = not order and (len(names) == 1 or "%" in text)
        data = with_dates(data, text if is_alone else dict.fromkeys(names, order or None))
    return data
