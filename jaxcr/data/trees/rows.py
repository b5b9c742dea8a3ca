"""New rows as a saved model reads them. A bad row is marked, so that the rest can be predicted."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Literal
from jaxcr.data.tables.columns import column, in_days, is_label, levels, refuse_rows
from jaxcr.data.tables.dates import (
    as_dates,
    dates_or_gaps,
    from_date_numbers,
    looks_like_date_numbers,
)
from jaxcr.data.trees.language import Evaluator, Tree, as_numbers, references
from jaxcr.messages import listing

TYPES = ("number", "label", "date", "instant", "duration")
WORDS = {
    "number": "a number",
    "date": "a date without a time zone",
    "instant": "a date and time with its zone",
    "duration": "a time span or a number of days",
}
_DAY = np.timedelta64(1, "D")


class Column(NamedTuple):
    type: str  # an instant is a date with a time zone
    levels: Sequence[Literal] = ()


class Factor(NamedTuple):
    """A value that must be one of the fit's levels."""

    value: Tree
    levels: Sequence[Literal]


@dataclass(frozen=True)
class Inputs:
    columns: Mapping[str, Column]
    factors: Mapping[str, Factor]


class Problem(NamedTuple):
    rows: np.ndarray  # a mask
    text: str
    remedy: str = "Correct or drop them."
    is_gap: bool = False


def as_literal(value: object) -> Literal | None:
    """A label or a constant as JSON holds it. Dates and time spans are in days."""
    if value is None or pd.isna(value):
        return None
    if isinstance(value, datetime.date | np.datetime64):
        date = pd.Timestamp(value)
        return float(_days((date.tz_convert(None) if date.tz else date).to_datetime64()))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(value).to_timedelta64() / _DAY)
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float) else str(value)


def _days(dates: np.ndarray | np.datetime64) -> np.ndarray:
    return (dates.astype("datetime64[us]") - np.datetime64(0, "us")) / _DAY


class Rows:
    def __init__(self, inputs: Inputs, frame: pd.DataFrame) -> None:
        self.inputs, self.index, self.evaluate = inputs, frame.index, Evaluator()
        self.problems: list[Problem] = []
        self.is_bad = np.zeros(len(frame), bool)
        known = self.evaluate.known
        for name, kind in inputs.columns.items():
            known["column", name] = self._read(name, kind, column(frame, name))
        self.codes: dict[str, np.ndarray] = {}  # each factor's position among its levels
        for name, factor in inputs.factors.items():
            known["factor", name] = values = self.values(factor.value)
            self.codes[name] = self.evaluate.positions(values, factor.levels)
            if (is_unseen := self.codes[name] < 0).any():
                self._explain(np.isnan(values), factor.value, f"{name!r} is missing")
                self._mark_unseen(is_unseen, name, factor.levels)

    def numbers(self, name: str, tree: Tree) -> np.ndarray:
        """A term's values, with 0 in any row where it has none."""
        values = as_numbers(self.values(tree))
        if (is_bad := ~np.isfinite(values)).any():
            self._explain(is_bad, tree, f"{name!r} is not finite")
            return np.where(is_bad, 0, values)
        return values

    def mark(self, problem: Problem) -> None:
        """A row keeps its first problem, from which any others may follow."""
        if (is_new := problem.rows & ~self.is_bad).any():
            self.problems.append(problem._replace(rows=is_new))
            self.is_bad |= is_new

    def refuse(self, *, allows_gaps: bool = False) -> None:
        for problem in self.problems:
            if not (allows_gaps and problem.is_gap):
                refuse_rows(problem.rows, self.index, problem.text, problem.remedy)

    def values(self, tree: Tree) -> np.ndarray:
        return np.broadcast_to(self.evaluate(tree), len(self.index))

    def _explain(self, is_bad: np.ndarray, tree: Tree, otherwise: str) -> None:
        for kind, name in dict.fromkeys(references(tree)):
            lacks = is_bad & np.isnan(self.evaluate.known[kind, name])
            self.mark(Problem(lacks, f"{name!r} is missing", is_gap=True))
        self.mark(Problem(is_bad, otherwise))

    def _mark_unseen(self, rows: np.ndarray, name: str, known: Iterable[Literal]) -> None:
        text = f"{name!r} has a level that the model has not seen"
        self.mark(Problem(rows, text, f"Its levels are {listing(known, 20)}."))

    def _read(self, name: str, kind: Column, values: pd.Series) -> np.ndarray:
        is_given = values.notna().to_numpy()
        if not is_given.any():
            return np.full(len(values), np.nan)
        if kind.type == "label":
            codes, found = levels(values)
            known = set(kind.levels)
            labels = [x if x in known else None for x in map(as_literal, found)]
            read = self.evaluate.coded([*labels, None])[codes]
            self._mark_unseen(np.isnan(read) & is_given, name, kind.levels)
            return read
        letter, has_zone = values.dtype.kind, getattr(values.dtype, "tz", None) is not None
        is_number = kind.type in ("number", "duration")
        if is_number and letter in "biuf":
            return values.to_numpy(float, na_value=np.nan)
        if kind.type == "duration" and letter == "m":
            return in_days(values).to_numpy(float)
        if is_number and is_label(values):
            numbers = pd.to_numeric(values.dtype.categories.astype(object), errors="coerce")
            read = np.append(numbers.to_numpy(float), np.nan)[values.array.codes]
        elif kind.type == "date" and letter in "iuf" and looks_like_date_numbers(values):
            read = _days(from_date_numbers(values, name).to_numpy())
        elif kind.type == "date" and letter == "O" and not has_zone:
            read = _days(dates_or_gaps(values, name).to_numpy())
        elif kind.type == "instant" and is_label(values):
            texts = values.dtype.categories.astype(str)
            texts = texts.where(texts.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$"))
            instants = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
            read = np.append(_days(instants.tz_convert(None).to_numpy()), np.nan)[
                values.array.codes
            ]
        elif letter == "M" and kind.type == ("instant" if has_zone else "date"):
            read = _days(np.asarray(as_dates(values, name)))
        else:
            raise ValueError(
                f"{name!r} must be {WORDS[kind.type]}, as in the fit, but has the type "
                f"{values.dtype}. Convert it."
            )
        self.mark(Problem(np.isnan(read) & is_given, f"{name!r} is not {WORDS[kind.type]}"))
        return read
