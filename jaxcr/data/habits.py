"""R's ways of writing a formula that mean something else, or nothing, in Python."""

import ast
from collections.abc import Collection

_FUNCTIONS = {
    "strata": 'Pass strata="column" as a keyword.',
    "cluster": 'Pass cluster="column" as a keyword.',
    "factor": "Write C(column).",
    "tt": "Pass time_varying= as a keyword.",
    "ns": "Write cr(column, df=3, constraints='center') or bs(column, df=4).",
    "offset": "Offsets are not supported; jaxcr.core takes any predictor.",
}
_LOGICAL = (ast.BitAnd, ast.BitOr)
_PREDICATES = ("isin", "between", "isna", "notna", "startswith", "endswith", "contains")


def refuse_habits(expression: str, tree: ast.AST, booleans: Collection[str] = ()) -> None:
    """`booleans` are the names in the tree that hold True and False."""
    for node in ast.walk(tree):
        if remedy := _remedy(node, booleans):
            raise ValueError(f"{expression} cannot stand in a formula. {remedy}")


def _remedy(node: ast.AST, booleans: Collection[str]) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return _FUNCTIONS.get(name)
        case ast.BinOp(op=ast.BitXor()):
            return "In Python ^ is not a power. Write **."
        case ast.Compare(left=left, comparators=others) if any(
            isinstance(x, ast.BinOp) and isinstance(x.op, _LOGICAL) for x in (left, *others)
        ):
            return "& and | bind before comparisons. Put brackets round each: (a > 1) & (b == 2)."
        case ast.BinOp(left=left, op=ast.Add(), right=right) if all(
            _is_boolean(x, booleans) for x in (left, right)
        ):
            return "True + True is True, not 2. Write 1*a + 1*b to count, or a | b for either."
        case ast.UnaryOp(op=ast.USub(), operand=operand) if _is_boolean(operand, booleans):
            return "Minus True is False, not -1. Write -1*a."
    return None


def _is_boolean(node: ast.AST, booleans: Collection[str]) -> bool:
    match node:
        case ast.Name(id=name):
            return name in booleans
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() | ast.Mult(), right=right):
            return _is_boolean(left, booleans) and _is_boolean(right, booleans)
        case ast.UnaryOp(op=ast.Invert(), operand=operand):
            return _is_boolean(operand, booleans)
        case ast.Call(func=ast.Attribute(attr=method)):
            return method in _PREDICATES
    return isinstance(node, ast.Compare)
