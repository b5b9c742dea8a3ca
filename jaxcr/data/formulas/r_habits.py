"""R's ways of writing a formula that mean something else, or nothing, in Python."""

import ast
import re

USUAL_HINT = "Put backticks round odd column names."
_SPLINE = "Write ns(column, df=3), a natural cubic spline."
FUNCTIONS = {
    "strata": (
        'Pass strata="column" as a keyword in cox, fine_gray and the tests of groups. Anywhere '
        "else, as in censoring=, write C(column) for a term with an effect of each level."
    ),
    "cluster": 'Pass cluster="column" as a keyword.',
    "frailty": 'There are no random effects. Pass cluster="column" as a keyword.',
    "factor": "Write C(column).",
    "ordered": "Write C(column, Poly).",
    "relevel": "Write C(column, ref='level').",
    "tt": "Pass time_varying= as a keyword.",
    "pspline": f"There are no penalized splines. {_SPLINE}",
    "rcs": f"{_SPLINE} With k knots, df is k - 1.",
    "s": _SPLINE,
    "c": "Write a list, such as [1, 2].",
    "cut": "Write pd.cut(column, [0, 60, 120]).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
}
"""Functions, and what to write in their place."""

_SPELLINGS = {
    r"\bas\.factor\(": FUNCTIONS["factor"],
    r"\bas\.numeric\(": "Leave out as.numeric: a difference of dates is in days already.",
    r"\(\s*1\s*\|": "There are no random effects. Pass the column as cluster= or strata=.",
    r"(^|[\s+(])\.($|[\s+)-])": "Name each column: a full stop cannot stand for all of them.",
    r"\bBoundary\.knots\b": "Write boundary_knots=[low, high].",
    r"%in%": "Write column.isin([1, 2]).",
    r"!(?!=)": "Write ~ for not.",
}


def spelling_hint(text: str) -> str:
    """What to write in place of text that cannot be parsed."""
    hints = (hint for form, hint in _SPELLINGS.items() if re.search(form, text))
    return next(hints, USUAL_HINT)


def refuse_operators(expression: str, tree: ast.AST) -> None:
    for node in ast.walk(tree):
        if remedy := _remedy(node):
            raise ValueError(f"{expression} cannot stand in a formula. {remedy}")


def _remedy(node: ast.AST) -> str | None:
    match node:
        case ast.BinOp(op=ast.BitXor()):
            return "In Python ^ is not a power. Write **."
        case ast.Compare(left=left, comparators=others) if any(
            isinstance(x, ast.BinOp) and isinstance(x.op, ast.BitAnd | ast.BitOr)
            for x in (left, *others)
        ):
            return "& and | bind before comparisons. Put brackets round each: (a > 1) & (b == 2)."
    return None
