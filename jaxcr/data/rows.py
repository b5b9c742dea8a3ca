"""Which rows an analysis uses, and what each of them weighs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.table import non_negative, plain, refuse_rows, select
from jaxcr.messages import check_choice, plural, warn


@dataclass(frozen=True)
class Rows:
    table: pd.DataFrame  # the columns in use, plain, under the user's index
    positions: np.ndarray  # in the user's data
    weights: np.ndarray | None
    counts: np.ndarray | None
    n_missing: int

    @property
    def size(self) -> int:
        """The number of rows, with counts as repeats."""
        return len(self.table) if self.counts is None else int(self.counts.sum())


def select_rows(
    frame: pd.DataFrame,
    columns: Iterable[Any],
    missing: str,
    weights: Any = None,
    counts: Any = None,
    *,
    optional: Iterable[str] = (),
) -> Rows:
    """The complete rows. A row whose weight or count is 0 is absent, and is left out too.

    The `optional` columns are kept as well, and may have gaps.
    """
    check_choice("missing", missing, ("raise", "drop"))
    required = dict.fromkeys(columns)
    table = select(frame, required | dict.fromkeys(optional))
    given = {"weights": weights, "counts": counts}
    extras = {role: _per_row(x, role, frame) for role, x in given.items() if x is not None}
    present = np.ones(len(frame), bool)
    for values in extras.values():
        present &= (values != 0).to_numpy()

    named = [
        *((x, table[x]) for x in required),
        *((values.name, values) for values in extras.values()),
    ]
    gaps = {
        name: gap for name, values in named if (gap := values.isna().to_numpy() & present).any()
    }
    incomplete = np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0)
    if gaps:
        where = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
        amount = f"{incomplete.sum():,} of {plural(len(frame), 'row')}"
        if missing == "raise":
            raise ValueError(
                f'{amount} have missing values, in {where}. Fill them in, or pass missing="drop".'
            )
        warn(f"Dropped {amount} with missing values, in {where}.")

    positions = np.flatnonzero(present & ~incomplete)
    if not len(positions):
        raise ValueError("No row is left: each has a missing value, or a weight or count of 0.")
    kept = {role: non_negative(x.iloc[positions], str(x.name)) for role, x in extras.items()}
    table = table.iloc[positions] if len(positions) < len(frame) else table
    if "counts" in kept:
        problem = f"{extras['counts'].name!r} is not a whole number"
        refuse_rows(kept["counts"] % 1 != 0, table.index, problem, "Pass fractions as weights=.")
    return Rows(table, positions, kept.get("weights"), kept.get("counts"), int(incomplete.sum()))


def _per_row(given: Any, role: str, frame: pd.DataFrame) -> pd.Series:
    """From a column's name, an array in row order, or a Series that is matched by its index."""
    if isinstance(given, str):
        return select(frame, [given])[given]
    if isinstance(given, pd.Series):
        if not given.index.equals(frame.index):
            if not (
                given.index.is_unique
                and frame.index.is_unique
                and frame.index.isin(given.index).all()
            ):
                raise ValueError(
                    f"The index of {role} does not match the data's. Align the two, or pass "
                    f"{role}.to_numpy() if it is in row order."
                )
            given = given.reindex(frame.index)
        return plain(given).rename(role)
    if np.shape(given) != (len(frame),):
        raise ValueError(
            f"{role} must be a column's name or have one value for each of the {len(frame):,} "
            f"rows, but has the shape {np.shape(given)}."
        )
    return plain(pd.Series(np.asarray(given), frame.index)).rename(role)


def column_names(given: Any, role: str) -> list[str]:
    """A keyword that names a column or several."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{role} must be a column's name or a list of names. Add it to the data.")
    return list(names)
