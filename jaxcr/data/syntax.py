"""A formula's Python expressions, compiled so that each name and operator passes through us."""

import ast
import re
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from jaxcr.data.habits import refuse_operators, spelling_hint

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
HOOKS, VALUES = "__hooks", "__values"
_CHOOSERS = ("minimum", "maximum", "fmin", "fmax", "where")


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
    ranked: tuple[str, ...]  # those on either side of <, <=, > or >=


@lru_cache(maxsize=1024)
def read_expression(expression: str) -> Syntax:
    quoted: dict[str, str] = {}

    def rename(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        alias = f"__column_{len(quoted)}"
        quoted[alias] = found[0][1:-1]
        return f" {alias} "

    try:
        tree = ast.parse(QUOTED.sub(rename, expression).strip(), mode="eval")
        refuse_operators(expression, tree)
        rewriter = _Rewriter(tree, quoted)
        subtracted, ranked = list[str](), list[str]()
        for node in ast.walk(tree):
            match node:
                case ast.BinOp(op=ast.Sub()):
                    subtracted += rewriter.operands(node.left, node.right)
                case ast.Compare(ops=[ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE(), *_]):
                    ranked += rewriter.operands(node.left, *node.comparators)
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
        ranked=tuple(ranked),
    )


class _Rewriter(ast.NodeTransformer):
    def __init__(self, tree: ast.AST, quoted: dict[str, str]) -> None:
        self.quoted = quoted
        self.references: list[Reference] = []
        self.n_calls = 0
        # The variables of lambdas and comprehensions.
        nodes = list(ast.walk(tree))
        self.bound = {x.arg for x in nodes if isinstance(x, ast.arg)} | {
            x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)
        }

    def reference(self, node: ast.AST) -> Reference | None:
        match node:
            case ast.Name(id=name) if name not in self.bound:
                return Reference((self.quoted.get(name, name),), is_quoted=name in self.quoted)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return Reference((name,), is_quoted=True)
            case ast.Attribute(value=owner, attr=attribute) if inner := self.reference(owner):
                return inner._replace(path=(*inner.path, attribute))
        return None

    def operands(self, *nodes: ast.AST) -> Iterator[str]:
        """The plain names among these, or among those that np.minimum and the like choose from."""
        for node in nodes:
            if (found := self.reference(node)) and len(found.path) == 1:
                yield found.path[0]
            elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _CHOOSERS:
                yield from self.operands(*node.args[-2:])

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
