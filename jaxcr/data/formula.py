"""Take a formula apart, and find the columns that it reads."""

import ast
import builtins
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from jaxcr.data.habits import refuse_habits
from jaxcr.data.table import plain
from jaxcr.messages import unknown

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_UNREADABLE = {
    r"\bas\.factor\(": "Write C(column).",
    r"\(\s*1\s*\|": "There are no random effects. Pass the column as cluster= or strata=.",
    r"(^|[\s+(])\.($|[\s+)-])": "Name each column: a full stop cannot stand for all of them.",
}


def sides(formula: Any, example: str) -> tuple[str, str]:
    parts = _split(formula, "~") if isinstance(formula, str) else []
    if len(parts) != 2 or not all(parts):
        raise ValueError(f"The formula must look like {example!r}, not {formula!r}.")
    return parts[0], parts[1]


class OutcomeArguments(NamedTuple):
    """The expressions of a formula's left side."""

    entry: str | None
    time: str  # or the left end of an interval
    right: str | None
    event: str


def outcome_arguments(left: str) -> OutcomeArguments:
    call = re.fullmatch(r"(Surv|Interval)\s*\((.*)\)", left, re.DOTALL)
    arguments = _split(call[2], ",") if call else []
    is_interval = bool(call and call[1] == "Interval")
    if len(arguments) - is_interval not in (2, 3) or not all(arguments):
        forms = (
            "Interval(left, right, event) or Interval(entry, left, right, event)"
            if is_interval
            else "Surv(time, event) or Surv(entry, time, event)"
        )
        raise ValueError(f"The outcome must be {forms}, not {left!r}.")
    event = arguments.pop()
    right = arguments.pop() if is_interval else None
    entry = arguments[0] if len(arguments) == 2 else None
    return OutcomeArguments(entry=entry, time=arguments[-1], right=right, event=event)


def _split(text: str, separator: str) -> list[str]:
    """At the separators outside quotes and brackets."""
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    parts, depth, start = [], 0, 0
    for position, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and not depth:
            parts.append(text[start:position].strip())
            start = position + 1
    return [*parts, text[start:].strip()]


def parse(right: Any) -> Any:
    """A right side as formulaic's terms."""
    if not isinstance(right, str) or len(_split(right, "~")) > 1 or len(_split(right, "|")) > 1:
        raise ValueError(
            f"Expected the right side of a formula, such as 'age + sex', not {right!r}."
        )
    try:
        return Formula(right)
    except (FormulaicError, SyntaxError) as error:
        hints = (hint for form, hint in _UNREADABLE.items() if re.search(form, right))
        usual = f"{str(error).splitlines()[0]} Put backticks round odd column names."
        raise ValueError(f"Cannot read the formula {right!r}. {next(hints, usual)}") from None


def factors_by_term(right: str) -> list[list[str]]:
    """The expressions of each term of a right side, with bare column names in backticks."""
    return [
        [
            f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr
            for factor in term.factors
            if factor.eval_method.value != "literal"
        ]
        for term in parse(right)
    ]


def factors(right: str) -> list[str]:
    """The distinct expressions of a right side."""
    return list(dict.fromkeys(x for term in factors_by_term(right) for x in term))


def categorized(expression: str) -> str | None:
    """The column inside C(column, ...), if the expression is that."""
    inner = re.match(r"C\((`[^`]*`|\w+)[,)]", expression)
    return inner[1].strip("`") if inner else None


def columns_read(expressions: Collection[str], known: Collection[Any]) -> list[str]:
    """formulaic's own list misses the arguments of splines and other stateful transforms."""
    found: list[str] = []
    for expression in expressions:
        if (name := expression.strip("`")) in known:
            found.append(name)
            continue
        tree, aliases = _syntax(expression)
        refuse_habits(expression, tree)
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and (name := ast.unparse(node)) in known:
                raise ValueError(f"Within {expression}, put backticks round the column: `{name}`.")
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for call in calls:
            if ast.unparse(call.func) == "Q" and call.args:
                found.append(ast.literal_eval(call.args[0]))
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and not any(node is call.func for call in calls):
                name = aliases.get(node.id, node.id)
                is_tool = node.id in TRANSFORMS or hasattr(builtins, node.id)
                if name in known or not is_tool or node is tree.body:
                    found.append(name)
    for name in found:
        if name not in known:
            raise unknown("column", name, known)
    return list(dict.fromkeys(found))


def evaluate(expression: str, table: pd.DataFrame, *, may_lack: bool = False) -> pd.Series:
    """A column, or a Python expression in columns, such as `time / 12` or `age > 60`."""
    if expression.strip("`") in table.columns:
        return table[expression.strip("`")]
    check_arithmetic(expression, table)
    tree, aliases = _syntax(expression)
    columns = {name: as_operand(values) for name, values in table.items()}
    scope = {**TRANSFORMS, "C": lambda values: values, "Q": columns.get, **columns}
    scope |= {alias: columns[name] for alias, name in aliases.items()}
    try:
        values = eval(compile(tree, "<formula>", "eval"), scope)
        result = plain(pd.Series(values if np.ndim(values) == 1 else [values], table.index))
    except Exception as error:
        raise ValueError(f"Cannot evaluate {expression!r} in the formula: {error}") from None
    if not may_lack and result.isna().any():
        raise ValueError(f"{expression!r} gives missing values. Make it a column, and mend it.")
    return result


def check_arithmetic(expression: str, table: pd.DataFrame) -> None:
    """Refuse what R would compute otherwise, given the columns' types."""
    tree, aliases = _syntax(expression)
    booleans = {name for name, values in table.items() if values.dtype == bool}
    refuse_habits(expression, tree, booleans | {x for x in aliases if aliases[x] in booleans})


def as_operand(values: pd.Series) -> pd.Series:
    """Small integer types would wrap round in a square or a product."""
    return values.astype(np.int64) if values.dtype.kind in "iu" else values


def _syntax(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """The expression's tree, and the columns that its backticked names stand for."""
    aliases: dict[str, str] = {}

    def rename(quoted: re.Match[str]) -> str:
        if not quoted[0].startswith("`"):
            return quoted[0]
        alias = f"_column_{len(aliases)}"
        aliases[alias] = quoted[0][1:-1]
        return alias

    try:
        return ast.parse(_QUOTED.sub(rename, expression), mode="eval"), aliases
    except SyntaxError:
        raise ValueError(
            f"Cannot read {expression!r} in the formula. Put backticks round odd column names."
        ) from None
