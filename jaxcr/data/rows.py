"""Which rows an analysis uses, and what each of them weighs."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.data.kinds import date_columns
from jaxcr.data.scope import Scope, columns_read
from jaxcr.data.table import column, non_negative, plain, refuse_rows, table_of
from jaxcr.data.types import Label, PerRow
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
    columns: Iterable[Label],
    missing: str,
    weights: PerRow = None,
    counts: PerRow = None,
    *,
    expressions: Collection[str] = (),
    optional: Collection[str] = (),
    times: Collection[str] = (),
) -> Rows:
    """The complete rows. A row whose weight or count is 0 is absent, and is left out too.

    The table has the `columns` and those that the `expressions` read, and carries the caller's
    names that they use. Columns that only the `optional` expressions read may have gaps. `times`
    are those of the expressions that give follow-up.
    """
    check_choice("missing", missing, ("raise", "drop"))
    columns, everything = list(columns), [*expressions, *optional]
    scope = Scope.of(everything, frame)
    required = dict.fromkeys([*columns_read(expressions, frame.columns), *columns])
    dates = date_columns(frame, everything, times)
    used = {
        name: dates[name] if name in dates else column(frame, name)
        for name in required | dict.fromkeys(columns_read(optional, frame.columns))
    }
    for name in columns:
        _warn_of_rounded_ids(used[name], name)
    given = {"weights": weights, "counts": counts}
    extras = {role: _per_row(x, role, frame) for role, x in given.items() if x is not None}
    present = np.ones(len(frame), bool)
    for values in extras.values():
        present &= (values != 0).to_numpy(bool, na_value=True)

    named = [
        *((x, used[x]) for x in required),
        *((values.name, values) for values in extras.values()),
    ]
    gaps = {
        name: gap
        for name, values in named
        if (gap := np.asarray(values.array.isna()) & present).any()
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
    index = frame.index
    if len(positions) < len(frame):
        used, index = {name: plain(x.iloc[positions]) for name, x in used.items()}, index[positions]
    table = table_of(used, index)
    scope.attach(table)
    if "counts" in kept:
        problem = f"{extras['counts'].name!r} is not a whole number"
        refuse_rows(kept["counts"] % 1 != 0, table.index, problem, "Pass fractions as weights=.")
    return Rows(table, positions, kept.get("weights"), kept.get("counts"), int(incomplete.sum()))


def _warn_of_rounded_ids(values: pd.Series, name: Label) -> None:
    if values.dtype.kind == "f":
        precision = np.finfo(values.dtype)
        if (np.abs(values.to_numpy()) >= 2.0 ** (precision.nmant + 1)).any():
            warn(
                f"{name!r} holds long ids as floats, which keep {precision.precision} digits, so "
                "different ids may have become one. Read the column as text, or as pandas' Int64."
            )


def _per_row(given: PerRow, role: str, frame: pd.DataFrame) -> pd.Series:
    """From a column's name, an array in row order, or a Series that is matched by its index."""
    if isinstance(given, str):
        return column(frame, given).rename(given)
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
    if (shape := np.shape(np.asarray(given))) != (len(frame),):
        raise ValueError(
            f"{role} must be a column's name or have one value for each of the {len(frame):,} "
            f"rows, but has the shape {shape}."
        )
    return plain(pd.Series(np.asarray(given), frame.index)).rename(role)


def column_names(given: object, role: str) -> list[str]:
    """A keyword that names a column or several."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{role} must be a column's name or a list of names. Add it to the data.")
    return list(names)
