"""The operations of a saved term, such as ["log", ["column", "age"]]. See docs/saved-models.md.

Every release must read them as they are here. Each is one pass over the rows, on doubles, so a
tree costs no more than its size times the rows. A missing value is NaN, and follows R's rules.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Field, Literal

Tree: TypeAlias = Any
"""A literal, None for a missing value, or a tuple of an operation and its arguments."""

UNARY: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in (
        *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt"),
        *("abs", "sign", "floor", "ceil", "trunc", "rint"),
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
        *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    )
}
BINARY: dict[str, np.ufunc] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"//": np.floor_divide, "%": np.mod, "min": np.minimum, "max": np.maximum},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
}
_N_TREES = {
    **dict.fromkeys((*UNARY, "not", "missing", "year", "month"), 1),
    **dict.fromkeys((*BINARY, "==", "!=", "and", "or", "fill"), 2),
    "if": 3,
}
# These take one tree, and then lists.
_N_LISTS = {"in": 1, "map": 2, "bin": 1, "spline": 2}
_MAX_NODES, _MAX_DEGREE = 200_000, 30
_DAYS_OF_THE_CALENDAR = 3e6


class Checker:
    """Reads the trees of one model, which share a limit on their size."""

    def __init__(self, columns: Collection[str]) -> None:
        self.names = {"column": set(columns), "factor": set[str]()}
        self.n_nodes = 0

    def tree(self, field: Field) -> Tree:
        self.n_nodes += 1
        if self.n_nodes > _MAX_NODES:
            field.refuse(f"brings the terms above the limit of {_MAX_NODES:,} operations")
        if not isinstance(field.value, list):
            return _literal(field)
        head, *rest = field.items(2, 4)
        name = head.text()
        if name in self.names:
            if (read := field.items(2, 2)[1].text()) not in self.names[name]:
                field.refuse(f"reads the {name} {read[:40]!r}, which the file does not declare")
            return name, read
        if name not in _N_TREES and name not in _N_LISTS:
            head.refuse(f"is the unknown operation {name[:40]!r}")
        if len(rest) != (count := _N_TREES.get(name) or 1 + _N_LISTS[name]):
            field.refuse(f"must give {name!r} {count} arguments")
        if name in _N_TREES:
            return name, *map(self.tree, rest)
        return name, self.tree(rest[0]), *_lists(name, *rest[1:])


def _literal(field: Field) -> Literal | None:
    return None if field.is_null else field.label()


def _lists(name: str, first: Field, second: Field | None = None) -> Iterator[tuple]:
    keys = first.labels(0) if name in ("in", "map") else first.ascending().tolist()
    yield tuple(keys)
    if second is not None and name == "map":
        yield tuple(map(_literal, second.items(len(keys), len(keys))))
    elif second is not None:
        first.items(1)
        pieces = second.items(len(keys) + 1, len(keys) + 1)
        size = len(pieces[0].items(1, _MAX_DEGREE + 1))
        yield tuple(tuple(piece.numbers(size).tolist()) for piece in pieces)


def operations(tree: Tree) -> Iterator[tuple]:
    """The tree and every one within it, but for literals."""
    if isinstance(tree, tuple):
        yield tree
        for argument in tree[1 : 1 + _N_TREES.get(tree[0], 1)]:
            yield from operations(argument)


def references(tree: Tree) -> Iterator[tuple[str, str]]:
    """The ("column", name) and ("factor", name) that it reads."""
    return (x for x in operations(tree) if x[0] in ("column", "factor"))


class Evaluator:
    """Trees on some rows. A value is an array with an item for each row, or a single item.

    Each distinct text gets a code, held as an imaginary number. So one array can mix text, numbers
    and gaps, and NumPy compares and chooses among them.
    """

    def __init__(self) -> None:
        self.known: dict[tuple[str, str], np.ndarray] = {}  # the columns and factors
        self._codes: dict[str, complex] = {}

    def coded(self, labels: Sequence[Literal | None]) -> np.ndarray:
        return np.array([self._code(x) for x in labels])

    def _code(self, label: Literal | None) -> complex:
        if isinstance(label, str):
            return self._codes.setdefault(label, (len(self._codes) + 1) * 1j)
        return np.nan if label is None else float(label)

    def positions(self, values: np.ndarray, labels: Sequence[Literal]) -> np.ndarray:
        """Of each value among distinct labels, or -1."""
        keys = self.coded(labels)
        common = np.result_type(keys, values)
        flat = pd.Index(np.ravel(values).astype(common, copy=False))
        return pd.Index(keys.astype(common)).get_indexer(flat).reshape(np.shape(values))

    def __call__(self, tree: Tree) -> np.ndarray:
        if not isinstance(tree, tuple):
            return np.asarray(self._code(tree))
        name, *arguments = tree
        if name in ("column", "factor"):
            return self.known[tree]
        with np.errstate(all="ignore"):
            if name in _N_LISTS:
                return self._look_up(name, self(arguments[0]), *arguments[1:])
            values = [self(x) for x in arguments]
            if name in _SPECIAL:
                return _SPECIAL[name](*values)
            numbers = [as_numbers(x) for x in values]
            return _unless_missing((UNARY.get(name) or BINARY[name])(*numbers), *numbers)

    def _look_up(self, name: str, values: np.ndarray, keys: tuple, given: tuple = ()) -> np.ndarray:
        if name == "in":
            return _unless_missing(self.positions(values, keys) >= 0, values)
        if name == "map":
            return self.coded([*given, None])[self.positions(values, keys)]
        values, breaks = as_numbers(values), np.array(keys, float)
        if name == "bin":
            return _unless_missing(np.searchsorted(breaks, values, "left"), values)
        piece = np.searchsorted(breaks, values, "right")
        distance, total = values - breaks[np.maximum(piece - 1, 0)], np.zeros(np.shape(values))
        for coefficients in np.array(given).T[::-1]:
            total = total * distance + coefficients[piece]
        return total


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Text is missing as a number."""
    return np.where(values.imag == 0, values.real, np.nan) if np.iscomplexobj(values) else values


def _unless_missing(result: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
    for values in arguments:
        if (gaps := np.isnan(values)).any():
            result = np.where(gaps, np.nan, result)
    return np.asarray(result, float)


def _is_true(values: np.ndarray) -> np.ndarray:
    return (values != 0) & ~np.isnan(values)


def _date_part(days: np.ndarray, unit: str) -> np.ndarray:
    """Whole years or months since 1970."""
    days = as_numbers(days)
    is_date = np.abs(days) < _DAYS_OF_THE_CALENDAR
    dates = np.floor(np.where(is_date, days, 0)).astype(np.int64).astype("datetime64[D]")
    return np.where(is_date, dates.astype(f"datetime64[{unit}]").astype(np.int64), np.nan)


_SPECIAL: dict[str, Callable[..., np.ndarray]] = {
    "==": lambda a, b: _unless_missing(a == b, a, b),
    "!=": lambda a, b: _unless_missing(a != b, a, b),
    "not": lambda a: _unless_missing(a == 0, a),
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0, _unless_missing(np.ones(()), a, b)),
    "or": lambda a, b: np.where(_is_true(a) | _is_true(b), 1, _unless_missing(np.zeros(()), a, b)),
    "if": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    "missing": lambda a: np.isnan(a).astype(float),
    "fill": lambda a, b: np.where(np.isnan(a), np.asarray(b), np.asarray(a)),
    "year": lambda a: _date_part(a, "Y") + 1970,
    "month": lambda a: _date_part(a, "M") % 12 + 1,
}
