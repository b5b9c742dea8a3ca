"""Which rows an analysis uses, and what each of them weighs."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.formulas.column_types import date_columns
from jaxcr.data.formulas.missing import gaps_in
from jaxcr.data.formulas.scope import Scope, bare_column, columns_read
from jaxcr.data.tables.columns import (
    as_array,
    column,
    float_type,
    non_negative,
    plain,
    refuse_rows,
    stored_column,
    table_of,
)
from jaxcr.data.types import Label, PerRow
from jaxcr.messages import check_choice, plural, warn

Caution: TypeAlias = Callable[[pd.DataFrame, Mapping[str, np.ndarray]], str]
"""Takes a table and each expression's gaps. Says why dropping those rows would mislead."""


@dataclass(frozen=True)
class Rows:
    table: pd.DataFrame  # the columns in use, plain, under the user's index
    positions: np.ndarray  # in the user's data
    weights: np.ndarray | None
    counts: np.ndarray | None
    n_missing: int
    filled: pd.DataFrame | None = None  # for some columns, the cells that are mere stand-ins

    @property
    def size(self) -> int:
        """The number of rows, with counts as repeats."""
        return len(self.table) if self.counts is None else int(self.counts.sum())

    def take(self, rows: np.ndarray) -> "Rows":
        by_row = {k: x[rows] for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        filled = None if self.filled is None else self.filled.iloc[rows]
        return replace(self, table=self.table.iloc[rows], filled=filled, **by_row)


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
    caution: Caution | None = None,
    among: np.ndarray | None = None,
) -> Rows:
    """The complete rows. A row whose weight or count is 0 is absent, and is left out too.

    The table has the `columns` and those that the `expressions` read, and carries the caller's
    names that they use. A row needs only one of the `optional` expressions. `times` are those of
    the expressions that give follow-up. Given `among`, rows at other positions are absent.
    """
    check_choice("missing", missing, ("raise", "drop"))
    columns = list(columns)
    table = read_columns(frame, [*expressions, *optional], columns, times)
    for name in columns:
        _warn_of_rounded_ids(stored_column(frame, name), name)
    given = {"weights": weights, "counts": counts}
    extras = {role: per_row(x, role, frame) for role, x in given.items() if x is not None}
    present = np.ones(len(frame), bool) if among is None else np.isin(np.arange(len(frame)), among)
    for values in extras.values():
        present &= (values != 0).to_numpy(bool, na_value=True)

    lacking = {x: gaps_in(x, table) & present for x in (*expressions, *optional)}
    lacks_all = np.all([lacking[x] for x in optional], axis=0)
    lacking |= {x: lacks_all for x in optional if x not in expressions}
    gaps = _by_column(lacking, table)
    for values in (*(table[x] for x in columns), *extras.values()):
        if (gap := np.asarray(values.array.isna()) & present).any():
            gaps[values.name] = gap | gaps.get(values.name, False)
    incomplete = np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0)
    if gaps:
        where = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
        amount = f"{incomplete.sum():,} of {plural(len(frame if among is None else among), 'row')}"
        harm = (
            caution(table[present], {x: y[present] for x, y in lacking.items()}) if caution else ""
        )
        if missing == "raise":
            remedy = harm or 'Fill them in, or pass missing="drop".'
            raise ValueError(f"{amount} have missing values, in {where}. {remedy}")
        warn(f"Dropped {amount} with missing values, in {where}. {harm}".strip())

    positions = np.flatnonzero(present & ~incomplete)
    if not len(positions):
        raise ValueError("No row is left: each has a missing value, or a weight or count of 0.")
    kept = {role: non_negative(x.iloc[positions], str(x.name)) for role, x in extras.items()}
    if len(positions) < len(frame):
        whole = table
        used = {name: plain(x.iloc[positions]) for name, x in whole.items()}
        table = table_of(used, frame.index[positions])
        table.attrs = whole.attrs
    if "counts" in kept:
        problem = f"{extras['counts'].name!r} is not a whole number"
        refuse_rows(kept["counts"] % 1 != 0, table.index, problem, "Pass fractions as weights=.")
    return Rows(table, positions, kept.get("weights"), kept.get("counts"), int(incomplete.sum()))


def read_columns(
    frame: pd.DataFrame,
    expressions: Collection[str],
    columns: Iterable[Label] = (),
    times: Collection[str] = (),
) -> pd.DataFrame:
    """The table that `select_rows` gives, before any row is left out."""
    scope = Scope.of(expressions, frame)
    names = dict.fromkeys([*columns_read(expressions, frame.columns), *columns])
    dates = date_columns(frame, expressions, times)
    table = table_of({x: dates[x] if x in dates else column(frame, x) for x in names}, frame.index)
    scope.attach(table)
    return table


def _by_column(lacking: Mapping[str, np.ndarray], table: pd.DataFrame) -> dict[Label, np.ndarray]:
    """The expressions' gaps, under the columns that cause them or else under their own names."""
    found: dict[Label, np.ndarray] = {}
    for expression, gaps in lacking.items():
        if gaps.any():
            read = columns_read([expression], table.columns)
            causes = {name: gaps & table[name].isna().to_numpy() for name in read}
            if bare_column(expression, table.columns) is None:
                causes[expression] = gaps & ~np.any(list(causes.values()), axis=0)
            found |= {x: gap | found.get(x, False) for x, gap in causes.items() if gap.any()}
    return found


def _warn_of_rounded_ids(values: pd.Series, name: Label) -> None:
    if (dtype := float_type(values)) is not None:
        precision = np.finfo(dtype)
        if (np.abs(values.to_numpy(float, na_value=np.nan)) >= 2.0 ** (precision.nmant + 1)).any():
            warn(
                f"{name!r} holds long ids as floats, which keep {precision.precision} digits, so "
                "different ids may have become one. Read the column as text, or as pandas' Int64."
            )


def per_row(given: PerRow, role: str, frame: pd.DataFrame) -> pd.Series:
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
    if (shape := np.shape(values := as_array(given))) != (len(frame),):
        raise ValueError(
            f"{role} must be a column's name or have one value for each of the {len(frame):,} "
            f"rows, but has the shape {shape}."
        )
    return plain(pd.Series(values, frame.index)).rename(role)


def column_names(given: object, role: str) -> list[str]:
    """A keyword that names a column or several."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{role} must be a column's name or a list of names. Add it to the data.")
    return list(names)
