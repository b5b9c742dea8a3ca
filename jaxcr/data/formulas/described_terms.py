"""The variables of a right side, for a Table 1. Dates and free text give way to their terms."""

import ast
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.formulas.expressions import Tree
from jaxcr.data.formulas.missing import gaps_in
from jaxcr.data.formulas.parsing import categorized, evaluate, factors
from jaxcr.data.formulas.scope import bare_column, columns_read
from jaxcr.data.selection import read_columns
from jaxcr.data.tables.columns import in_days, is_label

MOST_LEVELS = 50
_BASES = ("ns", "bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")


class Variable(NamedTuple):
    values: pd.Series  # for every row, with its gaps
    is_factor: bool


def described(right: str, frame: pd.DataFrame) -> dict[str, Variable]:
    expressions = factors(right)
    table, found = read_columns(frame, expressions), dict[str, Variable]()
    wrapped = {categorized(x) for x in expressions}
    for expression in expressions:
        names = columns_read([expression], table.columns)
        if bare_column(expression, names) or all(_can_be_listed(table[x]) for x in names):
            found |= {x: Variable(in_days(table[x]), x in wrapped) for x in names}
            continue
        inner = _without_basis(expression)
        known = np.flatnonzero(~gaps_in(inner, table))
        values = in_days(evaluate(inner, table.iloc[known], may_lack=True))
        values = values.astype("boolean") if values.dtype.kind == "b" else values
        values = values.set_axis(known).reindex(range(len(table)))
        found[inner.replace("`", "")] = Variable(values, inner.startswith("C("))
    return found


def _can_be_listed(values: pd.Series) -> bool:
    if is_label(values):
        return values.nunique() <= MOST_LEVELS
    return values.dtype.kind in "biufm"


def _without_basis(expression: str) -> str:
    """`age` for `ns(age, 3)` or `scale(age)`, and any other expression as it is."""
    tree = Tree(expression)
    match tree.root.body:
        case ast.Call(func=ast.Name(id=name), args=[first, *_]) if name in _BASES:
            return tree.text(first)
    return expression
