"""What each name in a formula means: a column, one of our functions, or the caller's variable.

formulaic's context would let a variable stand in for a missing column, and is read anew for each
prediction. Here the caller's variables are copied at the fit.
"""

import builtins
import inspect
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping, Sized
from dataclasses import dataclass
from functools import reduce
from types import ModuleType

import numpy as np
import pandas as pd

from jaxcr.data.formulas import r_habits, transforms
from jaxcr.data.formulas.expressions import HOOKS, VALUES, Reference, read_expression
from jaxcr.data.formulas.operators import Operators, Value
from jaxcr.data.formulas.snapshot import Snapshot
from jaxcr.data.tables.columns import is_table
from jaxcr.data.types import Label
from jaxcr.messages import unknown, warn

_KEY = "jaxcr.scope"
# The caller is the nearest frame outside these packages, as in `data.pipe(...)`.
_GO_BETWEENS = ("jaxcr", "pandas", "contextlib", "functools")
_MODULES = ("np", "pd")


@dataclass(frozen=True, eq=False)
class Scope:
    """The caller's names that some expressions use, and no others."""

    names: dict[Reference, Snapshot]

    @classmethod
    def of(cls, expressions: Iterable[str], table: pd.DataFrame) -> "Scope":
        """The names that `table` carries from an earlier fit, and else the caller's, as of now."""
        carried = table.attrs.get(_KEY)
        names: dict[Reference, Snapshot] = {}
        for expression in expressions:
            if bare_column(expression, table.columns) is not None:
                continue
            read = columns_read([expression], table.columns)
            for reference in read_expression(expression).references:
                if reference in names or _is_column(reference, table.columns):
                    continue
                if carried is not None and reference in carried.names:
                    names[reference] = carried.names[reference]
                elif found := _from_caller(reference, expression, table, read):
                    names[reference] = found
        return cls(names)

    def attach(self, table: pd.DataFrame) -> None:
        """Keep these names in the `attrs` of a table of ours, where `Scope.of` finds them."""
        if self.names:
            table.attrs[_KEY] = self

    @property
    def may_change(self) -> bool:
        return any(x.may_change for x in self.names.values())

    def evaluate(
        self,
        expression: str,
        columns: Mapping[str, pd.Series],
        state: transforms.State,
        is_fit: bool = True,
    ) -> Value:
        if (name := bare_column(expression, columns)) is not None:
            return columns[name]
        syntax = read_expression(expression)
        try:
            values = [self.resolve(x, columns) for x in syntax.references]
            with np.errstate(all="ignore"):
                return eval(syntax.code, {VALUES: values, HOOKS: Operators(state, is_fit)})
        except Exception as error:  # a user's expression can raise anything
            raise ValueError(f"Cannot evaluate {expression!r} in the formula: {error}") from None

    def resolve(self, reference: Reference, columns: Mapping[str, pd.Series]) -> object:
        if reference in self.names:
            return self.names[reference].value()
        root, *attributes = reference.path
        is_column = _is_column(reference, columns)
        owner = _operand(columns[root], root) if is_column else transforms.find(root)
        return reduce(getattr, attributes, owner)

    def __deepcopy__(self, memo: object) -> "Scope":
        """Never copied, though pandas copies a table's `attrs` at every step."""
        return self


def bare_column(expression: str, known: Collection[Label]) -> str | None:
    """The column that the expression is, if it is nothing more."""
    is_quoted = expression[:1] == expression[-1:] == "`" and expression.count("`") == 2
    name = expression[1:-1] if is_quoted else expression
    return name if name in known else None


def columns_read(expressions: Iterable[str], known: Collection[Label]) -> list[str]:
    """The columns that the expressions read. One that has variables but no column is an error."""
    found: list[str] = []
    for expression in expressions:
        if (name := bare_column(expression, known)) is not None:
            found.append(name)
            continue
        references = read_expression(expression).references
        own = columns_named(expression, known)
        for reference in references:
            _refuse_dotted(reference, expression, known)
            root, is_function = reference.path[0], reference.is_called and len(reference.path) == 1
            may_be_column = not is_function and not (root in _MODULES and reference.path[1:])
            if root not in known and (reference.is_quoted or (may_be_column and not own)):
                raise unknown("column", root if reference.is_called else str(reference), known)
        found += own
    return list(dict.fromkeys(found))


def columns_named(expression: str, known: Collection[Label]) -> list[str]:
    """The columns in a piece of an expression, which may have none."""
    references = read_expression(expression).references
    return list(dict.fromkeys(x.path[0] for x in references if _is_column(x, known)))


def _refuse_dotted(reference: Reference, expression: str, known: Collection[Label]) -> None:
    for length in range(2, len(reference.path) + 1):
        if not reference.is_quoted and (name := ".".join(reference.path[:length])) in known:
            raise ValueError(f"Within {expression}, put backticks round the column: `{name}`.")


def _is_column(reference: Reference, known: Collection[Label]) -> bool:
    """A column called `center` or `pd` does not hide `center(x)` or `pd.cut`."""
    root, *attributes = reference.path
    if root not in known or reference.is_quoted:
        return root in known
    return hasattr(pd.Series, attributes[0]) if attributes else not reference.is_called


def _operand(values: pd.Series, name: str) -> pd.Series:
    """A copy indexed from 0, which a function may change. Small integer types are widened."""
    is_whole = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu"
    if is_whole and (values.dtype != np.uint64 or values.max() < 2**63):
        return pd.Series(values.to_numpy(np.int64, copy=True), name=name, copy=False)
    return pd.Series(values.array, name=name, copy=True)


def _from_caller(
    reference: Reference, expression: str, table: pd.DataFrame, read: list[str]
) -> Snapshot | None:
    """A copy of the caller's value, or None if the name is one of our functions or Python's."""
    root, *attributes = reference.path
    is_function = reference.is_called and not attributes
    if root in transforms.NAMES and (is_function or root in (*_MODULES, *transforms.CONTRASTS)):
        return None
    names = _caller_names()
    if root not in names or (is_function and not callable(names[root])):
        if root in transforms.NAMES or hasattr(builtins, root):
            return None
        if not is_function:
            raise unknown("column", str(reference), table.columns)
        if root == "offset":
            raise ValueError(f"In {expression}, offset must be a term of its own: x + offset(y).")
        if root in r_habits.FUNCTIONS:
            raise ValueError(f"{expression} cannot stand in a formula. {r_habits.FUNCTIONS[root]}")
        error = unknown("function", root, sorted(transforms.NAMES | {"offset"}))
        raise ValueError(f"Cannot evaluate {expression!r} in the formula. {error}")
    value = names[root]
    for attribute in (*attributes, None):  # None, so that the last value is checked too
        if _has_rows(value, len(table)):
            raise ValueError(
                f"{unknown('column', root, table.columns)} Your variable {root!r} cannot stand in "
                "for one, since it would not follow the rows. Add what you need of it to the data."
            )
        if attribute is not None:
            if not hasattr(value, attribute):
                raise unknown("column", str(reference), table.columns)
            value = getattr(value, attribute)
    if not attributes and not callable(value):
        for column in table.columns:
            if str(column).casefold() == root.casefold() and column not in read:
                warn(f"In {expression}, {root!r} is your variable, not the column {column!r}.")
    return Snapshot(str(reference), value)


def _has_rows(value: object, n_rows: int) -> bool:
    """Whether it is a table, or has a value for each row."""
    if is_table(value):
        return True
    if isinstance(value, Mapping):
        return any(_has_rows(x, n_rows) for x in value.values())
    if isinstance(value, str | set | frozenset | type | ModuleType) or not isinstance(value, Sized):
        return False
    return getattr(value, "ndim", 1) > 0 and len(value) == n_rows


def _caller_names() -> Mapping[str, object]:
    """The locals of the user's function, of those that it is written in, and its globals."""
    frame = inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _GO_BETWEENS:
        frame = frame.f_back
    if frame is None:
        return {}
    layers, code, outermost = [frame.f_locals], frame.f_code, frame.f_globals
    while frame := frame.f_back:
        # A nested function's code is a constant of the function that it is written in.
        if any(constant is code for constant in frame.f_code.co_consts):
            layers.append(frame.f_locals)
            code = frame.f_code
    return ChainMap(*layers, outermost)
