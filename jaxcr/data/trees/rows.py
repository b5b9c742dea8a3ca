"""New rows as a saved model reads them. A bad row is marked, so that the rest can be predicted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Literal
from jaxcr.data.formulas.column_types import ColumnType
from jaxcr.data.tables.columns import column, refuse_rows
from jaxcr.data.trees.language import Evaluator, Tree, as_numbers, references
from jaxcr.decimals import onto_levels
from jaxcr.messages import listing


class TreeFactor(NamedTuple):
    """A value that must be one of the fit's levels."""

    value: Tree
    levels: Sequence[Literal]


@dataclass(frozen=True)
class Inputs:
    columns: Mapping[str, ColumnType]
    factors: Mapping[str, TreeFactor]


class RowProblem(NamedTuple):
    rows: np.ndarray  # a mask
    text: str
    remedy: str = "Correct them."
    is_gap: bool = False


class TreeRows:
    def __init__(self, inputs: Inputs, frame: pd.DataFrame) -> None:
        self.inputs, self.index, self.evaluate = inputs, frame.index, Evaluator()
        self.problems: list[RowProblem] = []
        self.is_bad = np.zeros(len(frame), bool)
        known = self.evaluate.known
        for name, kind in inputs.columns.items():
            known["column", name] = self._read(frame, name, kind)
        self.codes: dict[str, np.ndarray] = {}  # each factor's position among its levels
        for name, factor in inputs.factors.items():
            values = self.values(factor.value)
            if not np.iscomplexobj(values):
                values = onto_levels(
                    values, np.array([x for x in factor.levels if not isinstance(x, str)], float)
                )
            known["factor", name] = values
            self.codes[name] = self.evaluate.positions(values, factor.levels)
            if (is_unseen := self.codes[name] < 0).any():
                self._explain(np.isnan(values), factor.value, f"{name!r} is missing")
                self._mark_unread(is_unseen, name, ColumnType("label", factor.levels))

    def numbers(self, name: str, tree: Tree) -> np.ndarray:
        """A term's values, with 0 in any row where it has none."""
        values = as_numbers(self.values(tree))
        if (is_bad := ~np.isfinite(values)).any():
            self._explain(is_bad, tree, f"{name!r} is not finite")
            return np.where(is_bad, 0, values)
        return values

    def mark(self, problem: RowProblem) -> None:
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
            self.mark(RowProblem(lacks, f"{name!r} is missing", is_gap=True))
        self.mark(RowProblem(is_bad, otherwise))

    def _mark_unread(self, rows: np.ndarray, name: str, kind: ColumnType) -> None:
        problem = RowProblem(rows, kind.fault(name))
        if kind.kind == "label":
            problem = problem._replace(remedy=f"Its levels are {listing(kind.levels, 20)}.")
        self.mark(problem)

    def _read(self, frame: pd.DataFrame, name: str, kind: ColumnType) -> np.ndarray:
        read = kind.read(frame, name)
        if (is_unread := np.isnan(read)).any():
            self._mark_unread(is_unread & column(frame, name).notna().to_numpy(), name, kind)
        if kind.kind != "label":
            return read
        labels = self.evaluate.coded([*kind.levels, None])  # type: ignore[list-item]
        return labels[np.nan_to_num(read, nan=-1).astype(int)]
