"""Many data sets as one long table, from which the ordinary readers take a formula once.

Only expressions that work row by row may be read so: a knot or a median would be that of all the
data sets. A data set that might be read otherwise on its own is marked as in doubt.
"""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.from_arrays import risk_sets
from jaxcr.core.at_risk.risk_sets import RiskSets
from jaxcr.data.formulas import parsing
from jaxcr.data.formulas.design import build
from jaxcr.data.formulas.groups import read_groups
from jaxcr.data.formulas.outcome import Outcome, read_outcome
from jaxcr.data.formulas.scope import bare_column
from jaxcr.data.tables.columns import as_frame, column, is_label, levels
from jaxcr.data.types import Censored, Combine, Label, Table
from jaxcr.engine.programs.shapes import row_capacity

_LEAST_ROWS = 20  # some of the readers' checks depend on the number of rows below that
_MOST_LEVELS = 10
_MOST_TERMS = 24
_LEAST_SPREAD = 1e-4  # of a covariate, as a share of its mean
_COMPARISON = re.compile(r"(\w+)\s*(?:[=!<>]=|[<>])\s*\d+")


class NotStackableError(Exception):
    """The analysis needs the loop. The message says why, as a clause."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise NotStackableError(otherwise)


class TableCopy(NamedTuple):
    """The columns of one data set that an analysis names. Labels are held as codes."""

    types: tuple[tuple[str, Hashable], ...]  # a name, and a dtype or the categories and their order
    columns: list[np.ndarray]

    @classmethod
    def of(cls, table: Table, words: set[str], most_rows: int) -> "TableCopy | None":
        """None if it has gaps, dates, or a size that does not suit the stack."""
        arrays = table if isinstance(table, dict) and _is_plain(table) else None
        source = as_frame(table) if arrays is None else arrays
        types: list[tuple[str, Hashable]] = []
        columns = []
        for name in (x for x in source if x in words):
            values = column(source, name) if isinstance(source, pd.DataFrame) else source[name]
            if isinstance(values.dtype, pd.CategoricalDtype):
                types.append((name, (tuple(values.cat.categories), values.cat.ordered)))
                columns.append(np.array(values.array.codes))
                is_whole = columns[-1].min() >= 0
            else:
                types.append((name, values.dtype))
                columns.append(np.array(values))
                is_whole = columns[-1].dtype.kind in "biuf" and np.isfinite(columns[-1]).all()
            if not is_whole or not _LEAST_ROWS <= len(values) <= most_rows:
                return None
        return cls(tuple(types), columns) if columns else None


def _is_plain(table: Mapping[Label, object]) -> bool:
    """Whether it can do without pandas, which would take longer than its analysis."""
    arrays = [x for x in table.values() if type(x) is np.ndarray and x.dtype.char in "?bhilqd"]
    shapes = {x.shape for x in arrays}
    return len(arrays) == len(table) and [len(x) for x in shapes] == [1]


class StackedOutcome(NamedTuple):
    coded: Outcome  # of the long table
    time: np.ndarray
    sets: RiskSets


class TableStack:
    """Arrays are (data sets, rows), padded with copies of a first row that have no mass.

    Tables of other types than most are left out, and `places` has the positions of the rest.
    """

    def __init__(self, tables: Sequence[TableCopy | None], size: int) -> None:
        commonest = Counter(x.types for x in tables if x).most_common(1)
        require(commonest, "the data sets warn, or have gaps, dates, or too few or many rows")
        types = commonest[0][0]
        kept = {k: x.columns for k, x in enumerate(tables) if x and x.types == types}
        self.places = list(kept)
        lengths = np.array([len(x[0]) for x in kept.values()])
        # The first data set also fills the stack to its size, so that one program serves all.
        owner = np.append(np.arange(len(kept)), np.zeros(size - len(kept), int))
        row = np.arange(row_capacity(lengths.max()))
        self.mass = (row < lengths[owner, None]).astype(float)
        source = (lengths.cumsum() - lengths)[owner, None] + np.where(self.mass, row, 0)
        long = {}
        for (name, kind), parts in zip(types, zip(*kept.values(), strict=True), strict=True):
            values = np.concatenate(parts)[source.ravel()]
            is_coded = isinstance(kind, tuple)
            long[name] = pd.Categorical.from_codes(values, *kind) if is_coded else values  # type: ignore[misc]
        self.table = pd.DataFrame(long, copy=False)
        self.is_sure = np.ones(size, bool)

    def doubt_unless(self, condition: np.ndarray) -> None:
        """Leave to the loop each data set for which this does not hold throughout."""
        self.is_sure &= condition.reshape(len(self.mass), -1).all(1)

    def by_data_set(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self.mass.shape, *values.shape[1:])

    def column(self, expression: str) -> pd.Series:
        name = bare_column(expression, self.table.columns)
        require(name is not None, f"{expression.strip('`')} is not a plain column")
        return self.table[name]

    def outcome(self, left: str, censored: Censored, combine: Combine) -> StackedOutcome:
        arguments = parsing.outcome_arguments(left)
        require(len(arguments.times) == 1, "the outcome has entry times or intervals")
        compared = _COMPARISON.fullmatch(arguments.event)
        self.column(arguments.time)
        self.column(compared[1] if compared else arguments.event)
        # By default, a data set in which nobody is censored needs no word.
        spared = 0 if censored is None else None
        self._check_levels(parsing.evaluate(arguments.event, self.table), spared)
        coded = read_outcome(arguments, self.table, censored, combine)
        time = self.by_data_set(coded.time)
        return StackedOutcome(coded, time, risk_sets(time, self.by_data_set(coded.event)))

    def groups(self, right: str) -> tuple[np.ndarray, list[Label]]:
        expressions = parsing.factors(right)
        require(len(expressions) < 2, "several columns make the groups")
        for each in expressions:
            self._check_levels(self.column(each))
        codes, labels = read_groups(right, self.table)
        return self.by_data_set(codes), labels

    def design(self, right: str) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The terms' names, their standardized (data sets, rows, terms), and their deviations."""
        for each in parsing.factors(right):
            factor = re.fullmatch(r"C\((\w+)\)", each)
            values = self.column(factor[1] if factor else each)
            if factor or is_label(values):
                self._check_levels(values)
            elif values.dtype.kind in "iu" and values.nunique() >= _LEAST_ROWS:
                # A column without repeats may be taken for an identifier.
                steps = np.diff(np.sort(self.by_data_set(values.to_numpy())))
                self.doubt_unless((steps != 0).sum(1) + 1 < self.mass.sum(1))
        encoder, matrix = build(right, self.table, None)
        require(0 < len(encoder.columns) <= _MOST_TERMS, "the model has no terms, or too many")
        share = (self.mass / self.mass.sum(1, keepdims=True))[:, None]
        centre = share @ (design := self.by_data_set(matrix))
        design = design - centre
        spread = np.sqrt(share @ design**2)
        self.doubt_unless(spread > _LEAST_SPREAD * np.abs(centre))
        return encoder.columns, design / spread, spread[:, 0]

    def _check_levels(self, values: pd.Series, spared: Label = None) -> None:
        """A data set that lacks a level has other terms, groups or causes."""
        codes, labels = levels(values)
        require(len(labels) <= _MOST_LEVELS, f"{values.name} has over {_MOST_LEVELS} levels")
        for code, label in enumerate(labels):
            if label != spared:
                self.doubt_unless((self.by_data_set(codes) == code).any(1))
