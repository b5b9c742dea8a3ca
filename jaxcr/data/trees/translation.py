"""From a formula's expression, which is Python, to trees. What has no tree is refused."""

import ast
import builtins
import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from jaxcr.data.formulas import transforms
from jaxcr.data.formulas.column_types import as_literal
from jaxcr.data.formulas.expressions import Tree as Parsed
from jaxcr.data.formulas.expressions import read_expression
from jaxcr.data.formulas.operators import Value, as_date
from jaxcr.data.formulas.parsing import as_column
from jaxcr.data.formulas.scope import Scope, bare_column, columns_named
from jaxcr.data.tables.columns import is_label
from jaxcr.data.trees.bases import learnt_columns
from jaxcr.data.trees.language import BINARY, UNARY, Tree

_OPERATORS = {
    **{"Add": "+", "Sub": "-", "Mult": "*", "Div": "/", "FloorDiv": "//", "Mod": "%", "Pow": "**"},
    **{"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="},
    **{"BitAnd": "and", "BitOr": "or"},
}


def _operation(name: str, count: int) -> Callable[..., Tree]:
    def build(*arguments: Tree) -> Tree:
        if len(arguments) != count:
            raise TypeError(name)
        return name, *arguments

    return build


def _clip(x: Tree, low: Tree = None, high: Tree = None) -> Tree:
    x = x if low is None else ("max", x, low)
    return x if high is None else ("min", x, high)


def _round(x: Tree, decimals: int = 0) -> Tree:
    if decimals < 0:
        return "*", ("rint", ("/", x, 10**-decimals)), 10**-decimals
    return ("/", ("rint", ("*", x, 10**decimals)), 10**decimals) if decimals else ("rint", x)


def _between(x: Tree, left: Tree, right: Tree, inclusive: str = "both") -> Tree:
    above = ">=" if inclusive in ("both", "left") else ">"
    return "and", (above, x, left), ("<=" if inclusive in ("both", "right") else "<", x, right)


def _skipping_gaps(name: str) -> Callable[..., Tree]:
    return lambda a, b: ("fill", (name, a, b), ("fill", a, b))


# Each takes its arguments as trees.
_FUNCTIONS: dict[object, Callable[..., Tree]] = {
    **{function: _operation(name, 1) for name, function in UNARY.items()},
    **{function: _operation(name, 2) for name, function in BINARY.items()},
    **{transforms.find(x): _operation(x, 1) for x in ("log2", "log10", "exp", "exp2", "sqrt")},
    transforms.find("log"): lambda x, base=None: (
        ("log", x) if base is None else ("/", ("log", x), ("log", base))
    ),
    transforms.find("exp10"): lambda x: ("**", 10, x),
    **dict.fromkeys((builtins.abs, np.fabs), _operation("abs", 1)),
    **dict.fromkeys((builtins.pow, np.float_power), _operation("**", 2)),
    **dict.fromkeys((builtins.round, np.round, np.around), _round),
    **dict.fromkeys((np.isnan, np.isnat, pd.isna), _operation("missing", 1)),
    pd.notna: lambda x: ("not", ("missing", x)),
    np.isfinite: lambda x: ("not", ("missing", ("-", x, x))),
    np.square: lambda x: ("**", x, 2),
    np.negative: lambda x: ("*", -1, x),
    np.equal: _operation("==", 2),
    np.not_equal: _operation("!=", 2),
    np.logical_and: _operation("and", 2),
    np.logical_or: _operation("or", 2),
    np.logical_not: _operation("not", 1),
    np.where: _operation("if", 3),
    np.fmin: _skipping_gaps("min"),
    np.fmax: _skipping_gaps("max"),
    np.clip: lambda x, a_min=None, a_max=None: _clip(x, a_min, a_max),
    np.nan_to_num: lambda x, *, nan=0: ("fill", x, nan),
}
_METHODS: dict[str, Callable[..., Tree]] = {
    **{x: _operation(_OPERATORS[x.title()], 2) for x in ("add", "sub", "div", "pow", "lt", "gt")},
    **{x: _operation(y, 2) for x, y in (("mul", "*"), ("le", "<="), ("ge", ">="))},
    **{x: _operation(y, 2) for x, y in (("eq", "=="), ("ne", "!="), ("combine_first", "fill"))},
    **dict.fromkeys(("isna", "isnull"), _FUNCTIONS[pd.isna]),
    **dict.fromkeys(("notna", "notnull"), _FUNCTIONS[pd.notna]),
    "fillna": lambda x, value: ("fill", x, value),
    "where": lambda x, cond, other=None: ("if", cond, x, other),
    "mask": lambda x, cond, other=None: ("if", cond, other, x),
    "clip": lambda x, lower=None, upper=None: _clip(x, lower, upper),
    "between": _between,
    "round": _round,
    "abs": _operation("abs", 1),
}
_DATE_PARTS = {"year": "year", "month": "month", "days": "floor"}


def _map(x: Tree, pairs: dict) -> Tree:
    known = {k: as_literal(v) for key, v in pairs.items() if (k := as_literal(key)) is not None}
    return "map", x, tuple(known), tuple(known.values())


def _replace(x: Tree, to_replace: Value, value: Value = None) -> Tree:
    pairs = to_replace
    if not isinstance(pairs, dict):
        old = list(pairs) if pd.api.types.is_list_like(pairs) else [pairs]
        new = list(value) if pd.api.types.is_list_like(value) else [value] * len(old)
        pairs = dict(zip(old, new, strict=True))
    mapped = _map(x, pairs)
    tree = ("if", ("in", x, mapped[2]), mapped, x) if mapped[2] else x
    fills = [as_literal(new) for old, new in pairs.items() if as_literal(old) is None]
    return ("if", ("missing", x), fills[0], tree) if fills else tree


def _as_type(x: Tree, dtype: Value) -> Tree:
    if dtype == "category":
        return x
    return {"f": x, "i": ("trunc", x), "b": ("!=", x, 0)}[np.dtype(dtype).kind]


# Each takes a tree, and then constants as they are.
_LOOK_UPS: dict[str, Callable[..., Tree]] = {
    "isin": lambda x, values: ("in", x, _map(x, dict.fromkeys(values))[2]),
    "map": lambda x, arg: _map(x, dict(arg)),
    "replace": _replace,
    "astype": _as_type,
}


class Untranslatable(ValueError):
    """Its message is the piece of the expression that has no tree."""


def translate(
    expression: str, scope: Scope, state: transforms.State, table: pd.DataFrame
) -> list[Tree]:
    """A tree for each of the expression's columns. That of `C(x, ...)` is the tree of x."""
    if (name := bare_column(expression, table.columns)) is not None:
        return [("column", name)]
    translator = _Translator(expression, scope, state, table)
    return translator.columns(translator.parsed.root.body)


class _Translator:
    def __init__(
        self, expression: str, scope: Scope, state: transforms.State, table: pd.DataFrame
    ) -> None:
        self.parsed, self.scope, self.table = Parsed(expression), scope, table
        calls = self._calls(self.parsed.root)
        self.states = {node: state.get(site, {}) for site, node in enumerate(calls, 1)}

    def _calls(self, node: ast.AST) -> Iterator[ast.Call]:
        """In the order in which `read_expression` numbers them."""
        if not self.parsed.reference(node):
            if isinstance(node, ast.Call):
                yield node
            for child in ast.iter_child_nodes(node):
                yield from self._calls(child)

    def tree(self, node: ast.AST) -> Tree:
        if len(found := self.columns(node)) != 1:
            raise Untranslatable(self.parsed.text(node))
        return found[0]

    def columns(self, node: ast.AST) -> list[Tree]:
        try:
            if not self._reads(node):
                return [_constant(self._value(node))]
            return self._computed(node)
        except (TypeError, ValueError, KeyError) as error:
            if (tabulated := self._tabulated(node)) is not None:
                return [tabulated]
            if isinstance(error, Untranslatable):
                raise
            raise Untranslatable(self.parsed.text(node)) from None

    def _computed(self, node: ast.AST) -> list[Tree]:
        if (named := self.parsed.reference(node)) and len(named.path) == 1:
            return [("column", named.path[0])]
        match node:
            case (
                ast.BinOp(left=left, op=operator, right=right)
                | ast.Compare(left=left, ops=[operator], comparators=[right])
            ):
                name = _OPERATORS[type(operator).__name__]
                if name[0] in "<>" and any(map(self._is_ranked, (left, right))):
                    raise TypeError("Labels have an order of their own.")
                return [(name, self._beside(left, right), self._beside(right, left))]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Invert() as sign, operand=operand):
                x = self.tree(operand)
                return [{ast.USub: ("*", -1, x), ast.UAdd: x, ast.Invert: ("not", x)}[type(sign)]]
            case ast.Attribute(value=ast.Attribute(value=dates, attr="dt"), attr=part):
                if getattr(self._value(dates).dtype, "tz", None) is not None:
                    raise TypeError("A tree's calendar is that of UTC.")
                return [(_DATE_PARTS[part], self.tree(dates))]
            case ast.Call():
                return self._called(node)
        raise TypeError("It has no tree.")

    def _called(self, node: ast.Call) -> list[Tree]:
        args, keywords = node.args, {str(x.arg): x.value for x in node.keywords}
        if isinstance(node.func, ast.Attribute) and self._reads(node.func):
            name, args = node.func.attr, [node.func.value, *args]
            if name == "astype" and self._is_ranked(args[0]):
                raise TypeError("A tree cannot read text as a number.")
            look_up, build = _LOOK_UPS.get(name), _METHODS.get(name)
        else:
            if (named := self.parsed.reference(node.func)) is None:
                raise TypeError("It calls no name.")
            function: Value = self.scope.resolve(named._replace(is_called=True), {})
            if not args:  # as in ns(x=age, df=3)
                args = [keywords.pop("x" if "x" in keywords else "data")]
            if function is transforms.find("I") or function is transforms.find("C"):
                return self.columns(args[0])
            look_up = _LOOK_UPS["isin"] if function is np.isin else None
            build = _FUNCTIONS.get(function)
            if transforms.stateful_form(function):
                x, constants, named_constants = self.tree(args[0]), *self._given(args, keywords)
                found = learnt_columns(function, x, constants, named_constants, self.states[node])
                if found is not None:
                    return found
        if look_up is not None:
            constants, named_constants = self._given(args, keywords)
            return [look_up(self.tree(args[0]), *constants, **named_constants)]
        if build is None:
            raise TypeError("It calls an unknown function.")
        trees = {key: self._beside(x, args[0]) for key, x in keywords.items()}
        return [build(*(self._beside(x, args[0]) for x in args), **trees)]

    def _given(self, args: list[ast.expr], keywords: dict[str, ast.expr]) -> tuple[list, dict]:
        """The arguments after the first, which must be constants."""
        if any(map(self._reads, [*args[1:], *keywords.values()])):
            raise TypeError("An argument reads a column.")
        return [*map(self._value, args[1:])], {k: self._value(x) for k, x in keywords.items()}

    def _beside(self, node: ast.AST, other: ast.AST) -> Tree:
        """A constant that meets dates is a date, in their time zone."""
        has_dates = any(self.table[x].dtype.kind == "M" for x in self._reads(other))
        if has_dates and not self._reads(node) and (dates := self._value(other)).dtype.kind == "M":
            return _constant(as_date(self._value(node), dates))
        return self.tree(node)

    def _is_ranked(self, node: ast.AST) -> bool:
        """Whether it gives labels that are ordered, or are text."""
        if not self._reads(node):
            return False
        if not isinstance(values := self._value(node), pd.Series) or not is_label(values):
            return False
        return values.dtype.ordered or values.dtype.categories.dtype.kind not in "biuf"

    def _tabulated(self, node: ast.AST) -> Tree:
        """Whatever pandas makes of one column of labels, such as `stage >= 'II'`, as a table."""
        names, text = self._reads(node), self.parsed.text(node)
        used = (self.scope.names.get(x) for x in read_expression(text).references)
        if len(names) != 1 or any(x is not None and x.is_callable for x in used):
            return None
        if not is_label(values := self.table[names[0]]):
            return None
        every = pd.Series(values.dtype.categories, dtype=values.dtype)
        try:
            found = as_column(self.scope.evaluate(text, {names[0]: every}, {}), text, every.index)
        except ValueError:
            return None
        return _map(("column", names[0]), dict(zip(every, found, strict=True)))

    def _reads(self, node: ast.AST) -> list[str]:
        return columns_named(self.parsed.text(node), self.table.columns)

    def _value(self, node: ast.AST) -> Value:
        columns = {name: self.table[name] for name in self._reads(node)}
        return self.scope.evaluate(self.parsed.text(node), columns, {})


def _constant(value: Value) -> Tree:
    value = value[()] if isinstance(value, np.ndarray) else value
    if not (value is None or pd.api.types.is_scalar(value)):
        raise TypeError("It is not a single value.")
    literal = as_literal(value)
    return ("/", math.copysign(1, literal), 0) if literal in (math.inf, -math.inf) else literal
