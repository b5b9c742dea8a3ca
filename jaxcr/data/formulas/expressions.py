"""The names that an expression reads, and its code, in which `Operators` checks each step.

`log(age) > cut` is compiled as

    __hooks.compare("Gt", __hooks.call(1, __values[0], __values[1]), __values[2])

with the references log, age and cut. formulaic's `required_variables` cannot find these: it counts
a lambda's arguments, misses the column in `center(center)`, and alters names in backticks.
"""

import ast
import re
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from jaxcr.data.formulas.r_habits import refuse_operators, spelling_hint

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
HOOKS, VALUES = "__hooks", "__values"
FILLERS = ("fillna", "combine_first", "where", "mask")  # their last argument replaces some values
_CHOOSERS = ("minimum", "maximum", "fmin", "fmax", *FILLERS)


class Reference(NamedTuple):
    """A name with its attributes, such as `age`, `np.log` or `stage.cat.codes`."""

    path: tuple[str, ...]
    is_called: bool = False
    is_quoted: bool = False  # in backticks or Q(), so surely a column

    def __str__(self) -> str:
        return ".".join(self.path)


class Syntax(NamedTuple):
    code: CodeType  # reads VALUES, which has one item for each reference, and HOOKS
    references: tuple[Reference, ...]
    subtracted: tuple[str, ...]  # the names on either side of a minus
    compared: tuple[str, ...]  # those on either side of <, <=, > or >=


class Tree:
    """An expression as Python parses it, with an alias for each name in backticks."""

    def __init__(self, expression: str) -> None:
        self._quoted: dict[str, str] = {}
        self.root = ast.parse(QUOTED.sub(self._alias, expression).strip(), mode="eval")
        # The variables of lambdas and comprehensions.
        nodes = list(ast.walk(self.root))
        self._bound = {x.arg for x in nodes if isinstance(x, ast.arg)} | {
            x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)
        }

    def _alias(self, found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        alias = f"__column_{len(self._quoted)}"
        self._quoted[alias] = found[0][1:-1]
        return f" {alias} "

    def text(self, node: ast.AST) -> str:
        """The source of a node, with its backticks restored."""
        return re.sub(r"__column_\d+", lambda x: f"`{self._quoted[x[0]]}`", ast.unparse(node))

    def reference(self, node: ast.AST) -> Reference | None:
        match node:
            case ast.Name(id=name) if name not in self._bound:
                return Reference((self._quoted.get(name, name),), is_quoted=name in self._quoted)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return Reference((name,), is_quoted=True)
            case ast.Attribute(value=owner, attr=attribute) if inner := self.reference(owner):
                return inner._replace(path=(*inner.path, attribute))
        return None

    def operands(self, *nodes: ast.AST) -> Iterator[str]:
        """The plain names, with a and b in `np.minimum(a, b)`, `a.fillna(b)` or `a + 1`."""
        for node in nodes:
            match node:
                case _ if (found := self.reference(node)) and len(found.path) == 1:
                    yield found.path[0]
                case ast.Call(func=ast.Attribute(value=owner, attr=name)) if name in _CHOOSERS:
                    is_numpy = getattr(owner, "id", "") in ("np", "numpy")
                    choices = node.args[-2:] if is_numpy else [owner, *node.args[-1:]]
                    yield from self.operands(*choices)
                case ast.BinOp(x, ast.Add(), ast.Constant()) | ast.BinOp(
                    ast.Constant(), ast.Add(), x
                ):
                    yield from self.operands(x)


@lru_cache(maxsize=1024)
def read_expression(expression: str) -> Syntax:
    try:
        parsed = Tree(expression)
        tree, rewriter = parsed.root, _Rewriter(parsed)
        refuse_operators(expression, tree)
        subtracted, compared = list[str](), list[str]()
        for node in ast.walk(tree):
            match node:
                case ast.BinOp(op=ast.Sub()):
                    subtracted += parsed.operands(node.left, node.right)
                case ast.Compare(ops=[ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE(), *_]):
                    compared += parsed.operands(node.left, *node.comparators)
        tree.body = rewriter.visit(tree.body)
        code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"Cannot read {expression!r} in the formula. {spelling_hint(expression)}"
        ) from None
    return Syntax(
        code=code,
        references=tuple(rewriter.references),
        subtracted=tuple(subtracted),
        compared=tuple(compared),
    )


class _Rewriter(ast.NodeTransformer):
    def __init__(self, tree: Tree) -> None:
        self.reference = tree.reference
        self.references: list[Reference] = []
        self.n_calls = 0  # each call has a number, under which it keeps what it learns at the fit

    def visit(self, node: ast.AST) -> ast.expr:
        if found := self.reference(node):
            return self._value(found)
        match node:
            case ast.Call(func=function, args=arguments, keywords=keywords):
                named = self.reference(function)
                self.n_calls += 1
                call = _hook(
                    "call",
                    ast.Constant(self.n_calls),
                    self._value(named._replace(is_called=True)) if named else self.visit(function),
                    *map(self.visit, arguments),
                )
                call.keywords = [ast.keyword(x.arg, self.visit(x.value)) for x in keywords]
                return call
            case ast.BinOp(left=left, op=operator, right=right):
                return _hook("binary", _name_of(operator), self.visit(left), self.visit(right))
            case ast.UnaryOp(op=ast.Invert() | ast.USub() as operator, operand=operand):
                return _hook("unary", _name_of(operator), self.visit(operand))
            case ast.Compare(left=left, ops=[operator], comparators=[right]):
                return _hook("compare", _name_of(operator), self.visit(left), self.visit(right))
        return super().visit(node)

    def _value(self, reference: Reference) -> ast.expr:
        self.references.append(reference)
        position = ast.Constant(len(self.references) - 1)
        return ast.Subscript(ast.Name(VALUES, ast.Load()), position, ast.Load())


def _hook(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Name(HOOKS, ast.Load()), name, ast.Load()), [*arguments], [])


def _name_of(operator: ast.AST) -> ast.Constant:
    return ast.Constant(type(operator).__name__)
