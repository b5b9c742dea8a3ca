"""The rows in which an expression is missing, by R's rules for NA.

formulaic looks for NaN in the result, but NumPy makes `NaN > 1` False. So gaps are followed through
the expression's tree: each operation passes them on, unless it is known to fill or to skip them.
"""

import ast
import warnings
from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from jaxcr.data.formulas.expressions import Reference, Tree
from jaxcr.data.formulas.operators import Value
from jaxcr.data.formulas.scope import Scope, bare_column, columns_read

_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
_FILLS = {"fillna", "combine_first", "ffill", "bfill", "nan_to_num", "fmin", "fmax", "replace"}
_SUMMARIES = {"mean", "median", "mode", "quantile", "min", "max"}
_SUMMARIES |= {f"nan{x}" for x in _SUMMARIES}


def gaps_in(expression: str, table: pd.DataFrame) -> np.ndarray:
    """A mask of the rows. The table's columns must be plain."""
    if (name := bare_column(expression, table.columns)) is not None:
        return np.asarray(table[name].array.isna())
    tracker = _Tracker(expression, table)
    with warnings.catch_warnings(action="ignore"):  # the evaluation proper gives them
        return tracker.gaps(tracker.tree.root)


class _Tracker:
    def __init__(self, expression: str, table: pd.DataFrame) -> None:
        self.tree, self.scope = Tree(expression), Scope.of([expression], table)
        read = columns_read([expression], table.columns)
        self.columns = {x: table[x].reset_index(drop=True) for x in read}
        self.none = np.zeros(len(table), bool)
        self.gaps = cache(self._gaps)

    def _gaps(self, node: ast.AST) -> np.ndarray:
        if reference := self.tree.reference(node):
            values = self.columns.get(reference.path[0])
            return self.none if values is None else np.asarray(values.array.isna())
        inherited = self._any(map(self.gaps, self._parts(node)))
        try:
            left = self._left_by(node, inherited)
            return inherited if left is None else left | self._shown(node)
        except (ValueError, TypeError):  # it cannot be evaluated until its gaps are dropped
            return inherited

    def _left_by(self, node: ast.AST, inherited: np.ndarray) -> np.ndarray | None:
        """The inherited gaps that an operation leaves, or None if it has no rule of its own."""
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            return self._undecided(node, inherited) if inherited.any() else None
        if not isinstance(node, ast.Call):
            return None
        name = getattr(node.func, "attr", "")
        if name in ("where", "mask"):
            return self._of_chosen(node, name)
        if name == "map":
            return inherited
        if name == "transform" and node.args:
            name = getattr(node.args[0], "value", "")
        if name in _TESTS | _FILLS or (
            inherited.any() and (name in _SUMMARIES or self._minds_gaps(node))
        ):
            return self._any(map(self._hidden, self._parts(node)))
        return None

    def _undecided(self, node: ast.BinOp, inherited: np.ndarray) -> np.ndarray:
        """As in R, False & NA is False, and True | NA is True."""
        decisive = isinstance(node.op, ast.BitOr)
        sides = (node.left, node.right)
        return inherited & ~self._any(~self.gaps(x) & (self._truth(x) == decisive) for x in sides)

    def _of_chosen(self, node: ast.Call, name: str) -> np.ndarray:
        """The gaps of the test and the chosen branch, in np.where, Series.where or Series.mask."""
        assert isinstance(node.func, ast.Attribute)
        owner, given = node.func.value, [*node.args, *(x.value for x in node.keywords)]
        if isinstance(self._value(owner), pd.Series):
            given.insert(1, owner)
        test, *branches = given
        first, second = [*map(self.gaps, branches), self.none][:2]
        return self.gaps(test) | np.where(self._truth(test) == (name == "where"), first, second)

    def _minds_gaps(self, node: ast.Call) -> bool:
        """Whether it calls a function of the user's that tests for gaps or fills them."""
        named = self.tree.reference(node.func)
        function = named and self.scope.names.get(Reference(named.path, is_called=True))
        code = getattr(function.value(), "__code__", None) if function else None
        return code is not None and not (_TESTS | {"fillna", "nan_to_num"}).isdisjoint(
            code.co_names
        )

    def _hidden(self, node: ast.AST) -> np.ndarray:
        """Gaps that are no longer NaN, as in `x > 1`, and so cannot be filled."""
        gaps = self.gaps(node)
        if gaps.any() and getattr(self._value(node), "shape", ()) != gaps.shape:
            return self._any(map(self._hidden, self._parts(node)))
        return gaps & ~self._shown(node) if gaps.any() else gaps

    def _shown(self, node: ast.AST) -> np.ndarray:
        """The rows in which the node's value is NaN or None."""
        values = self._value(node)
        if getattr(values, "shape", ()) == self.none.shape:
            return np.asarray(pd.isna(values))
        if not pd.api.types.is_scalar(values) or pd.notna(values):
            return self.none
        raise ValueError("A summary of a column is missing.")

    def _truth(self, node: ast.AST) -> np.ndarray:
        values = pd.array(np.broadcast_to(self._value(node), self.none.shape), "boolean")
        return values.to_numpy(bool, na_value=False)

    def _value(self, node: ast.AST) -> Value:
        values = self.scope.evaluate(self.tree.text(node), self.columns, {})
        # The columns are indexed from 0, so this undoes any sorting or grouping.
        return values.sort_index() if isinstance(values, pd.Series) else values

    def _parts(self, node: ast.AST) -> list[ast.AST]:
        """A node's operands. Those of a method's call are its owner and its arguments."""
        if not isinstance(node, ast.Call):
            return [] if self.tree.reference(node) else list(ast.iter_child_nodes(node))
        owner = node.func.value if isinstance(node.func, ast.Attribute) else None
        is_named = isinstance(node.func, ast.Name)
        first = [] if is_named else [owner or node.func]
        return [*first, *node.args, *(x.value for x in node.keywords)]

    def _any(self, masks: Iterator[np.ndarray]) -> np.ndarray:
        return np.any([self.none, *masks], axis=0)
