"""What a transform learnt from the fit's rows, as trees: knots, centres and bins become numbers.

Every spline is written as polynomials between its knots, so no reader needs its library's basis.
"""

import inspect
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial, chebyshev, polynomial

from jaxcr.data.formulas import coding
from jaxcr.data.formulas.column_types import as_literal
from jaxcr.data.formulas.operators import Value
from jaxcr.data.formulas.transforms import Learnt, find, stateful_form
from jaxcr.data.trees.language import Tree

_ROUNDING = 1e-13


def learnt_columns(
    function: Callable[..., Value], x: Tree, args: list, keywords: dict, state: Learnt
) -> list[Tree] | None:
    """A tree for each column of `function(x, *args, **keywords)`, or None if it is not ours."""
    if function is pd.cut or function is pd.qcut:
        return [_binned(function, x, args, keywords, state)]
    name = next((k for k in _TRANSFORMS if function is find(k)), None)
    if name in ("center", "scale", "standardize"):
        for key, operation in (("center", "-"), ("scale", "/")):
            x = x if state[key] is None else (operation, x, float(state[key]))
        return [x]
    if name == "poly":
        return _polynomials(x, state, *args, **keywords)
    return None if name is None else _splines(name, x, args, keywords, state)


_TRANSFORMS = ("ns", "poly", "bs", "center", "scale", "standardize", "cr", "cs", "cc")
# The arguments of formulaic's splines, after the values.
_B_SPLINE = ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound")
_CUBIC = ("df", "knots", "lower_bound", "upper_bound", "constraints", "cyclic")


def _binned(
    function: Callable[..., Value], x: Tree, args: list, keywords: dict, state: Learnt
) -> Tree:
    given = inspect.signature(function).bind(None, *args, **keywords).arguments
    edges = state.get("bins", given.get("bins"))
    is_right = bool(given.get("right", True))
    is_closed = function is pd.qcut or bool(given.get("include_lowest"))
    if isinstance(edges, pd.IntervalIndex):
        raise TypeError("Its bins are not a list of edges.")
    edges = pd.Series(edges).drop_duplicates()
    # The function itself says what each bin is called.
    inside = edges.iloc[1:] if is_right else edges.iloc[:-1]
    named = _with_state(function)(inside.reset_index(drop=True), *args, _state=state, **keywords)
    labels = [as_literal(label) for label in named]
    cuts = np.array([as_literal(edge) for edge in edges], float)
    if not is_right:  # [a, b) holds x where (-b, -a] holds -x
        x, cuts, labels = ("*", -1, x), -cuts[::-1], labels[::-1]
    first = int(np.isfinite(cuts[0]))
    place = ("bin", x, tuple(cuts[np.isfinite(cuts)].tolist()))
    tree: Tree = ("map", place, tuple(range(first, first + len(labels))), tuple(labels))
    if is_closed and is_right and first:
        return "if", ("==", x, float(cuts[0])), labels[0], tree
    return tree


def _with_state(function: Value) -> Callable[..., Value]:
    found = stateful_form(function)
    assert found is not None
    return found


def _polynomials(x: Tree, state: Learnt, degree: int = 1, raw: bool = False) -> list[Tree]:
    """By the three-term recurrence, in powers of the distance from the mean."""
    if raw:
        return [("**", x, k) for k in range(1, degree + 1)]
    alpha, norms, mean = state["alpha"], state["norms2"], float(state["alpha"][0])
    found = [Polynomial([0]), Polynomial([1])]
    for k in range(degree):
        beta = norms[k] / norms[k - 1] if k else 0
        found.append(Polynomial([mean - alpha[k], 1]) * found[-1] - beta * found[-2])
    pieces = [tuple((found[k + 1].coef / norms[k] ** 0.5).tolist()) for k in range(1, degree + 1)]
    return [("spline", x, (mean,), (piece, piece)) for piece in pieces]


def _splines(name: str, x: Tree, args: list, keywords: dict, state: Learnt) -> list[Tree]:
    knots = np.unique(np.asarray(state["knots"], float))
    low, high = float(knots[0]), float(knots[-1])
    given, beyond = {}, "extend"
    if name != "ns":
        names = (*(_B_SPLINE if name == "bs" else _CUBIC), "extrapolation")
        given = dict(zip(names, args, strict=False)) | keywords
        beyond = given.get("extrapolation", "raise" if name == "bs" else "extend")
        given["extrapolation"] = "extend"
    degree, at = int(given.get("degree", 3)), x

    # Each piece is found from its values at as many points as it has coefficients.
    nodes, powers = (chebyshev.chebpts1(degree + 1) + 1) / 2, np.arange(degree + 1)[:, None]
    spans = [(low, 2 * low - high), *pairwise(knots), (high, 2 * high - low)]
    pieces = []
    for start, stop in spans:
        points = start + (stop - start) * nodes
        values = _with_state(find(name))(points, _state=state, **given)
        basis = coding.classify(values, name, pd.RangeIndex(len(points)), None)
        assert isinstance(basis, coding.Numbers)
        heights = np.column_stack(list(basis.columns.values()))
        powers_at = polynomial.polyvander((points - start) / (stop - start), degree)
        scaled = np.linalg.solve(powers_at, heights)
        scaled[np.abs(scaled) < _ROUNDING * np.abs(heights).max()] = 0
        pieces.append(scaled / (stop - start) ** powers)
    is_inside = ("and", (">=", x, low), ("<=", x, high))
    if beyond == "clip":
        at = ("min", ("max", x, low), high)
    elif beyond in ("raise", "na"):
        at = ("if", is_inside, x, None)
    if state.get("cyclic"):
        at = ("+", low, ("%", ("-", at, low), high - low))
    trees: list[Tree] = [
        ("spline", at, tuple(knots.tolist()), tuple(map(tuple, own.tolist())))
        for own in np.array(pieces).transpose(2, 0, 1)
    ]
    return [("if", is_inside, tree, 0) for tree in trees] if beyond == "zero" else trees
