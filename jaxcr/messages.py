"""Wording that errors and warnings share."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

# A cached property puts a frame of functools between the package's own.
_INSIDE = (str(Path(__file__).with_name("_"))[:-1], functools.__file__)


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the call is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 10) -> str:
    items = list(values)
    shown = ", ".join(repr(x.item() if isinstance(x, np.generic) else x) for x in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(what: str, name: object, known: Iterable[object]) -> ValueError:
    """The error for a name that is not among the known ones, with the nearest of them."""
    known = list(known)
    by_text = {str(each).casefold(): each for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_text, n=3)
    hint = f" Did you mean {listing(by_text[text] for text in nearest)}?" if nearest else ""
    return ValueError(f"There is no {what} {listing([name])}.{hint} Known: {listing(known, 20)}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
