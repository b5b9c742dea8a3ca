"""The functions that every formula can call. formulaic's are imported when first named.

Ours stand in where formulaic has none (ns, sqrt, C's ref=, bins that new rows keep) or goes wrong
(its exp10(x) is x**10, and its bs needs sorted knots).
"""

import builtins
import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.formulas.splines import ns
from jaxcr.data.tables.columns import in_days, levels, places_among, plain
from jaxcr.data.types import Label
from jaxcr.messages import listing, unknown

Learnt: TypeAlias = dict[str, Any]
State: TypeAlias = dict[int, Learnt]
"""What each call in an expression learnt from the rows of the fit."""

CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
_FORMULAIC = (*CONTRASTS, "cr", "cs", "cc", "center", "scale", "standardize", "lag")


@dataclass(frozen=True, kw_only=True)
class Categories:
    """Values that are to be coded level by level."""

    values: pd.Series
    contrasts: object = None
    order: list[Label] | None = None
    reference: Label = None
    spans_intercept: bool = True

    def levels(self) -> list[Label]:
        found = levels(self.values)[1] if self.order is None else self.order
        if self.reference is not None and self.base(found) < 0:
            raise unknown("level for ref= called", self.reference, found)
        return found

    def base(self, found: list[Label]) -> int:
        """The position of the reference among those levels."""
        return 0 if self.reference is None else int(places_among([self.reference], found)[0])

    def as_column(self) -> pd.Series:
        """With the levels in their order, but the reference first."""
        if self.order is None and self.reference is None:
            return self.values
        order = list(self.levels())
        order.insert(0, order.pop(self.base(order)))
        codes, found = levels(self.values)
        positions = np.append(places_among(found, order), -1)
        return pd.Series(pd.Categorical.from_codes(positions[codes], order))


def _categories(
    data: ArrayLike,
    contrasts: object = None,
    *,
    levels: Iterable[Label] | None = None,
    ref: Label = None,
    spans_intercept: bool = True,
) -> Categories:
    if ref is not None and contrasts is not None:
        raise ValueError("Give C either ref= or contrasts, not both.")
    if isinstance(contrasts, str | int | float):
        raise ValueError(f"To choose the reference level, write C(column, ref={contrasts!r}).")
    values = plain(pd.Series(getattr(data, "__wrapped__", data)))
    order = None if levels is None else list(levels)
    if order is not None:
        if len(set(order)) < len(order):
            raise ValueError(f"levels= repeats a level: {listing(order, 20)}.")
        found = values.dropna().unique().tolist()
        if others := [x for x, k in zip(found, places_among(found, order), strict=True) if k < 0]:
            raise ValueError(f"levels= lacks {listing(others)}. List every level.")
    return Categories(
        values=values,
        contrasts=contrasts,
        order=order,
        reference=ref,
        spans_intercept=spans_intercept,
    )


def _hashed(
    data: ArrayLike, levels: int, contrasts: object = None, *, spans_intercept: bool = False
) -> Categories:
    buckets = np.asarray(_from_formulaic("hashed")(data, levels))
    return _categories(buckets, contrasts, levels=range(levels), spans_intercept=spans_intercept)


def _real(x: ArrayLike) -> ArrayLike:
    """NumPy would compute on booleans in half precision, and let powers of integers wrap round."""
    if isinstance(x, pd.Series):
        return in_days(x).astype(float)
    return np.asarray(x, float)


def _on_reals(function: np.ufunc, x: ArrayLike) -> ArrayLike:
    return function(x if np.asarray(x).dtype.kind == "f" else _real(x))


def _log(x: ArrayLike, base: float = math.e) -> ArrayLike:
    return _on_reals(np.log, x) / np.log(base)


def _bs(
    x: ArrayLike,
    df: int | None = None,
    knots: Iterable[float] | None = None,
    *more: object,
    **keywords: object,
) -> object:
    in_order = None if knots is None else sorted(knots)
    return _from_formulaic("bs")(x, df, in_order, *more, **keywords)


def _poly(x: ArrayLike, *more: object, **keywords: object) -> object:
    return _from_formulaic("poly")(_real(x), *more, **keywords)


def _cut(
    function: Callable[..., tuple[pd.Series, np.ndarray]],
    *args: object,
    _state: Learnt,
    **keywords: object,
) -> pd.Series:
    """pd.cut or pd.qcut. Bins that come from the data are those of the fit."""
    given = inspect.signature(function).bind(*args, **keywords).arguments
    if not _state:
        result, bins = function(**given | {"retbins": True})
        if function is pd.qcut or isinstance(given["bins"], int | np.integer):
            _state.update(bins=bins, dtype=result.dtype)
        return result
    is_closed = function is pd.qcut or bool(given.get("include_lowest"))
    right = bool(given.get("right", True))
    codes = pd.Series(
        pd.cut(given["x"], _state["bins"], right, labels=False, include_lowest=is_closed)
    )
    if not isinstance(_state["dtype"], pd.CategoricalDtype):
        return codes
    return pd.Series(pd.Categorical.from_codes(codes.fillna(-1).astype(int), dtype=_state["dtype"]))


_OWN: dict[str, object] = {
    "np": np,
    "pd": pd,
    "I": lambda data: data,
    "C": _categories,
    "hashed": _hashed,
    "ns": ns,
    "bs": _bs,
    "poly": _poly,
    "log": _log,
    "exp10": lambda x: np.power(10.0, _real(x)),
    **{x: partial(_on_reals, getattr(np, x)) for x in ("log2", "log10", "exp", "exp2", "sqrt")},
}
NAMES = frozenset([*_OWN, *_FORMULAIC])


def find(name: str) -> object:
    """One of `NAMES`, or else of Python's built-ins."""
    if name in _OWN:
        return _OWN[name]
    return _from_formulaic(name) if name in _FORMULAIC else getattr(builtins, name)


def stateful_form(function: Callable[..., object]) -> Callable[..., object] | None:
    """The function that takes `_state`, if this one learns from the rows of the fit."""
    if function is pd.cut or function is pd.qcut:
        return partial(_cut, function)
    is_own = any(function is x for x in (ns, _bs, _poly))
    return function if is_own or getattr(function, "__is_stateful_transform__", False) else None


def _from_formulaic(name: str) -> Callable[..., object]:
    from formulaic.transforms import TRANSFORMS

    found: Any = TRANSFORMS[name]
    return found
