"""What the readers of binary files share: other libraries' failures, and a choice of table."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from jaxcr.data.files.limits import check_size, check_width
from jaxcr.messages import listing, unknown

_ICONV_NAMES = {
    "mac-roman": "macintosh",
    "mac-cyrillic": "maccyrillic",
    "mac-latin2": "mac-centraleurope",
    "shift_jis": "shift_jis",
    "utf-8-sig": "utf-8",
}


class UnreadableError(ValueError):
    """A library could not make sense of the file."""


@contextmanager
def reading(path: Path, extra: str = "") -> Iterator[None]:
    """Turn whatever a library raises into one clear error. `extra` is what installs it."""
    try:
        yield
    except ImportError:
        raise needs_extra(f"Reading {path.suffix} files", extra) from None
    except MemoryError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200]
        if re.search("encoding|character set|codec", reason):
            raise UnreadableError(
                f"The text of {path.name!r} cannot be decoded ({reason}). Give the right encoding=."
            ) from None
        raise UnreadableError(
            f"{path.name!r} cannot be read. It may be damaged, or no {path.suffix} file: {reason}"
        ) from None


def needs_extra(task: str, extra: str) -> ImportError:
    return ImportError(f'{task} needs the extra jaxcr[{extra}]: pip install "jaxcr[{extra}]".')


def has_readstat() -> bool:
    try:
        import pyreadstat  # noqa: F401
    except ImportError:
        return False
    return True


def readstat(
    function: str, path: Path, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, str], dict[str, dict[float | str, str]]]:
    """The table with its codes and its dates as numbers, the columns' formats, and the labels."""
    options = {"encoding": _iconv_name(encoding)} if encoding else {}
    with reading(path, "stats"):
        import pyreadstat

        reader = getattr(pyreadstat, function)
        _, about = reader(path, metadataonly=True, **options)
    check_width(about.number_columns)
    check_size(8 * (about.number_rows or 0) * about.number_columns, path)
    with reading(path, "stats"):
        table, about = reader(path, disable_datetime_conversion=True, **options)
    formats = {name: form or "" for name, form in about.original_variable_types.items()}
    return table, formats, about.variable_value_labels


def _iconv_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name
    return _ICONV_NAMES.get(name) or name.replace("iso2022", "iso-2022").replace("_", "-")


def choose(names: Sequence[str], sheet: str | None, path: Path) -> str:
    if not names:
        raise ValueError(f"{path.name!r} holds no table.")
    if sheet is None and len(names) > 1:
        raise ValueError(
            f"{path.name!r} holds several tables: {listing(names)}. Choose one with sheet=."
        )
    if sheet is None:
        return names[0]
    # SAS ignores the case of names.
    same = [x for x in names if x == sheet] or [x for x in names if x.lower() == sheet.lower()]
    if len(same) != 1:
        raise unknown("table", sheet, names)
    return same[0]
