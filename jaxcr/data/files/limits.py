"""Limits that lie well above real use, so that a wrong file is refused at once."""

from pathlib import Path

MAX_BYTES = 4 * 10**9
MAX_COLUMNS = 20_000


def check_size(n_bytes: int, path: Path) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"{path.name!r} holds more than the limit of {MAX_BYTES / 1e9:g} GB. "
            "Load the columns that you need yourself, and pass the DataFrame."
        )


def check_width(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The file has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. It should have "
            "a row for each subject: is it transposed?"
        )
