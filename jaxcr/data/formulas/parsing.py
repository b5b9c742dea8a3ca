"""A formula's sides, terms and expressions, and the value of one expression.

formulaic parses the right side. The left is split here, since formulaic would read `a == 1` or
`a - b` there as terms, not as Python.
"""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.formulas.expressions import QUOTED, read_expression
from jaxcr.data.formulas.operators import Value
from jaxcr.data.formulas.r_habits import USUAL_HINT, spelling_hint
from jaxcr.data.formulas.scope import Scope, bare_column, columns_read
from jaxcr.data.formulas.transforms import Categories
from jaxcr.data.tables.columns import plain

_MOST_REPEATED_ROWS = 20_000_000
_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_SUM_OF_NAMES = re.compile(rf"\s*{_NAME}(\s*\+\s*{_NAME})*\s*")
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)(.*)", re.DOTALL)
_IMPLIED_TYPE = re.compile(r"""type\s*=\s*["'](right|counting|mstate)["']""")
# One factor, as it looks once the code within its brackets is masked by underscores.
_FACTOR = r"(?:`[^`]*`|[^\W\d][\w.]*(?:\(_*\))?|\{_*\})"
_POWER_OR_PRODUCT = re.compile(
    rf"(?<![\w.`])(?:(?P<base>{_FACTOR})|\(\s*(?P<bracketed>{_FACTOR})\s*\))"
    r"\s*(?:\*\*|\^)\s*(?P<power>\d+)"
    rf"|(?<![\w.`])(?P<first>{_FACTOR})\s*[*:]\s*(?=(?P<second>{_FACTOR}))"
)
_SLOTS = {
    "Surv": {2: ("time", "event"), 3: ("entry", "time", "event")},
    "Interval": {3: ("left", "right", "event"), 4: ("entry", "left", "right", "event")},
}


def sides(formula: object, example: str) -> tuple[str, str]:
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

    @property
    def times(self) -> list[str]:
        return [x for x in (self.entry, self.time, self.right) if x is not None]

    @property
    def ends(self) -> list[str]:
        """Those of an interval. Either may be missing."""
        return [self.time, self.right] if self.right else []

    @property
    def required(self) -> list[str]:
        return [x for x in (self.entry, None if self.right else self.time, self.event) if x]


def outcome_arguments(left: str) -> OutcomeArguments:
    call = re.fullmatch(r"(Surv|Interval)\s*\((.*)\)", left, re.DOTALL)
    function = call[1] if call else "Surv"
    arguments = _split(call[2], ",") if call else []
    if function == "Surv":  # R's types that the arguments imply anyway
        arguments = [x for x in arguments if not _IMPLIED_TYPE.fullmatch(x)]
    slots = _SLOTS[function].get(len(arguments), ())
    pairs = [x.groups() for x in map(_KEYWORD.fullmatch, arguments) if x]
    if function == "Surv" and any(name == "time2" for name, _ in pairs):  # R's names
        pairs = [({"time": "entry", "time2": "time"}.get(name, name), x) for name, x in pairs]
    given = {name: value.strip() for name, value in pairs}
    unnamed = [x for x in arguments if not _KEYWORD.fullmatch(x)]
    given |= zip((x for x in slots if x not in given), unnamed, strict=False)
    if not slots or set(given) != set(slots) or not all(given.values()):
        forms = " or ".join(f"{function}({', '.join(x)})" for x in _SLOTS[function].values())
        hint = " For intervals, write Interval(left, right, event)." if "type" in given else ""
        raise ValueError(f"The outcome must be {forms}, not {left!r}.{hint}")
    return OutcomeArguments(
        entry=given.get("entry"),
        time=given.get("time") or given["left"],
        right=given.get("right"),
        event=given["event"],
    )


def _split(text: str, separator: str) -> list[str]:
    """Split at the separators outside quotes and brackets."""
    masked = QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    parts, depth, start = [], 0, 0
    for position, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and not depth:
            parts.append(text[start:position].strip())
            start = position + 1
    return [*parts, text[start:].strip()]


def _code_spans(right: str) -> Iterator[tuple[int, int]]:
    """Where a right side is Python: within a call's brackets, or within braces."""
    masked = QUOTED.sub(lambda quoted: "`" * len(quoted[0]), right)
    depth = start = 0
    for position, character in enumerate(masked):
        if depth:
            depth += (character in "([{") - (character in ")]}")
            if not depth:
                yield start, position
        elif character == "{" or (
            character in "([" and re.fullmatch(r"[\w)\]]", masked[position - 1 : position])
        ):
            depth, start = 1, position + 1


class Term(NamedTuple):
    name: str
    expressions: tuple[str, ...]  # with bare column names in backticks
    scale: float = 1  # as in 2:x


class ParsedSide(NamedTuple):
    terms: tuple[Term, ...]
    offsets: tuple[str, ...]  # the expressions within offset()
    has_intercept: bool


def parse(right: object) -> ParsedSide:
    if not isinstance(right, str):
        raise _not_a_right_side(right)
    return _parse(right)


def _not_a_right_side(right: object) -> ValueError:
    return ValueError(f"Expected the right side of a formula, such as 'age + sex', not {right!r}.")


@lru_cache(maxsize=256)
def _parse(right: str) -> ParsedSide:
    # The commonest formulas do without formulaic, which is slow to import.
    if right.strip() == "1" or _SUM_OF_NAMES.fullmatch(right):
        names = dict.fromkeys(re.findall(_NAME, right))
        return ParsedSide(tuple(Term(x, (f"`{x}`",)) for x in names), (), has_intercept=True)
    if len(_split(right, "~")) > 1 or len(_split(right, "|")) > 1:
        raise _not_a_right_side(right)
    terms, offsets, has_intercept = [], [], False
    for term in _formulaic_terms(right):
        if not term.expressions:
            has_intercept = True
            continue
        offset = re.fullmatch(r"offset\((.+)\)", term.expressions[0], re.DOTALL)
        if offset and len(term.expressions) == 1 and term.scale == 1:
            offsets.append(offset[1])
        else:
            terms.append(term)
    return ParsedSide(tuple(terms), tuple(offsets), has_intercept)


def _formulaic_terms(right: str) -> list[Term]:
    from formulaic import Formula

    # Names in backticks are hidden behind aliases. formulaic would take the column `1` for the
    # intercept, and within code it confuses `CD4+` with `CD4-`, and `a` with the a of abs.
    spans, aliases = list(_code_spans(right)), dict[str, str]()

    def hide(quoted: re.Match[str]) -> str:
        is_code = any(start <= quoted.start() < end for start, end in spans)
        if quoted[0][0] != "`" or (not is_code and re.fullmatch(r"`[^\W\d][\w.]*`", quoted[0])):
            return quoted[0]
        return f" {aliases.setdefault(quoted[0], f'__quoted_{len(aliases)}__')} "

    def restore(text: str) -> str:
        return re.sub(r"__quoted_(\d+)__", lambda alias: list(aliases)[int(alias[1])], text)

    try:
        terms = []
        for term in Formula(QUOTED.sub(hide, right)):
            kinds = [(x.eval_method.value, restore(x.expr)) for x in term.factors]
            terms.append(
                Term(
                    name=restore(str(term)).replace("`", ""),
                    expressions=tuple(
                        f"`{x.strip('`')}`" if kind == "lookup" else x
                        for kind, x in kinds
                        if kind != "literal"
                    ),
                    scale=math.prod(float(x) for kind, x in kinds if kind == "literal"),
                )
            )
    except Exception as error:  # formulaic lets many kinds through
        hint = spelling_hint(right)
        cause = str(error).partition("\n")[0] + " " if hint == USUAL_HINT else ""
        raise ValueError(f"Cannot read the formula {right!r}. {cause}{hint}") from None
    return terms


@lru_cache(maxsize=256)
def lost_powers(right: str) -> tuple[tuple[str, str], ...]:
    """Each piece such as age**2 or age:age, which is just age, and the power that it looks like."""
    masked = right
    for start, end in _code_spans(right):
        masked = masked[:start] + "_" * (end - start) + masked[end:]
    quoted = [x.span() for x in QUOTED.finditer(masked)]
    found = []
    for piece in _POWER_OR_PRODUCT.finditer(masked):
        if any(start < piece.start() < end for start, end in quoted):
            continue
        text = {group: right[slice(*piece.span(group))] for group in piece.groupdict()}
        if text["power"] and int(text["power"]) > 1:
            base = text["base"] or text["bracketed"]
            found.append((right[piece.start() : piece.end()], f"I({base}**{text['power']})"))
        elif text["first"] and text["first"] == text["second"]:
            found.append((right[piece.start() : piece.end("second")], f"I({text['first']}**2)"))
    return tuple(found)


def factors(right: str) -> list[str]:
    """The distinct expressions of a right side, and then those of its offsets."""
    side = parse(right)
    found = [x for term in side.terms for x in term.expressions]
    return list(dict.fromkeys([*found, *side.offsets]))


def refuse_offsets(right: str) -> None:
    if offsets := parse(right).offsets:
        raise ValueError(
            f"offset({offsets[0]}) cannot stand here: only a regression of the outcome takes "
            "a term whose coefficient is fixed at 1. Remove it, or make it an ordinary term."
        )


def categorized(expression: str) -> str | None:
    """The column inside C(column, ...), if the expression is that."""
    inner = re.match(r"C\((`[^`]*`|\w+)[,)]", expression)
    return inner[1].strip("`") if inner else None


def evaluate(
    expression: str,
    table: pd.DataFrame,
    *,
    may_lack: bool = False,
    counts: np.ndarray | None = None,
) -> pd.Series:
    """A column, or a Python expression in columns, such as `time / 12` or `age > 60`.

    With `counts`, a median or a quantile in it is that of the repeated rows.
    """
    if (name := bare_column(expression, table.columns)) is not None:
        return table[name]
    names = columns_read([expression], table.columns)
    if counts is not None and any(x.is_called for x in read_expression(expression).references):
        whole = counts.astype(int)
        if whole.sum() <= _MOST_REPEATED_ROWS:
            repeated = table[names].iloc[np.repeat(np.arange(len(table)), whole)]
            return evaluate(expression, repeated, may_lack=may_lack).iloc[whole.cumsum() - 1]
    columns = {name: table[name] for name in names}
    values = Scope.of([expression], table).evaluate(expression, columns, {})
    if isinstance(values, Categories):
        values = values.as_column()
    elif not columns and np.isscalar(values):
        values = [values] * len(table)
    result = as_column(values, expression, table.index)
    if not may_lack and result.isna().any():
        raise ValueError(f"{expression!r} gives missing values. Make it a column, and mend it.")
    return result


def as_column(values: Value, expression: str, index: pd.Index) -> pd.Series:
    """A computed expression's values as a plain column."""
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, pd.Series):
        # An expression gets its columns indexed from 0, so this undoes any sorting or grouping.
        values = (values if values.index.is_monotonic_increasing else values.sort_index()).array
    try:
        if np.shape(values) == (len(index),):
            is_array = isinstance(values, pd.api.extensions.ExtensionArray | list)
            return plain(pd.Series(values if is_array else np.asarray(values), index))
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot evaluate {expression!r} in the formula: {error}") from None
    raise ValueError(
        f"Cannot evaluate {expression!r} in the formula: it must give one value a row."
    )
