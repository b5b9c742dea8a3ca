"""A formula's operators and calls, checked against its columns' types.

formulaic leaves them to Python, where `labels != 0` is always true, True + True is True, and
products of whole numbers wrap round.
"""

import datetime
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.formulas import transforms
from jaxcr.data.formulas.expressions import FILLERS
from jaxcr.data.tables.columns import in_days, is_label, plain
from jaxcr.data.tables.dates import as_dates
from jaxcr.messages import listing, unknown

Value: TypeAlias = Any
"""Whatever a user's expression gives."""

_OPERATORS: dict[str, Callable[..., Value]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "MatMult": operator.matmul,
    "LShift": operator.lshift,
    "RShift": operator.rshift,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Is": operator.is_,
    "IsNot": operator.is_not,
    "In": lambda item, items: item in items,
    "NotIn": lambda item, items: item not in items,
}
_EQUALITIES = ("Eq", "NotEq")
_RANKINGS = ("Lt", "LtE", "Gt", "GtE")
_MATCHING_METHODS = ("isin", "eq", "ne")
_MATCHING_FUNCTIONS = (np.isin, np.equal, np.not_equal)
_BOUNDING_FUNCTIONS = (np.minimum, np.maximum, np.fmin, np.fmax, np.clip)
_CALENDAR = ("dates", "time spans")
_KINDS = {
    "numbers": int | float | np.number | np.bool_,
    "text": str,
    "dates": datetime.date | np.datetime64,
}


@dataclass(frozen=True)
class Operators:
    """What the code from `read_expression` calls. Operators have the names of their ast nodes."""

    state: transforms.State
    is_fit: bool  # only then must a label in the formula occur in its column

    def call(
        self, site: int, function: Callable[..., Value], /, *args: Value, **keywords: Value
    ) -> Value:
        owner = getattr(function, "__self__", None)
        if isinstance(owner, pd.Series) and function.__name__ in _MATCHING_METHODS:
            self._check_matching(owner, [*args, *keywords.values()][0])
        elif any(function is x for x in _MATCHING_FUNCTIONS) and len(args) == 2:
            self._check_matching(*args)
        elif _has_labels(owner) and function.__name__ in FILLERS:
            return _filled(owner, function.__name__, *args, **keywords)
        elif _bounds_a_span(function, [owner, *args]):
            args, keywords = (
                tuple(map(_as_span, args)),
                {k: _as_span(x) for k, x in keywords.items()},
            )
        if stateful := transforms.stateful_form(function):
            return stateful(*args, _state=self.state.setdefault(site, {}), **keywords)
        return function(*args, **keywords)

    def unary(self, name: str, operand: Value) -> Value:
        operand = _as_numbers(plain(operand) if isinstance(operand, pd.Series) else operand)
        if name == "USub":
            if _dtype_kind(operand) == "b":
                raise ValueError("Minus True is False, not -1. Write -1*a.")
            return -operand
        if _dtype_kind(operand) != "b" and not isinstance(operand, bool):
            raise ValueError(
                f"~ needs True and False, but {_name(operand)} holds {_kind(operand)}. Write a "
                "comparison, such as a == 0."
            )
        return np.logical_not(operand)

    def binary(self, name: str, left: Value, right: Value) -> Value:
        apply = _OPERATORS[name]
        left, right = _as_numbers(left), _as_numbers(right)
        kinds = _dtype_kind(left) + _dtype_kind(right)
        if name == "Add" and kinds == "bb":
            raise ValueError(
                "True + True is True, not 2. Write 1*a + 1*b to count, or a | b for either."
            )
        is_logical = name in ("BitAnd", "BitOr") and len(kinds) == 2
        if is_logical and not all(pd.Series(x).dropna().isin((0, 1)).all() for x in (left, right)):
            raise ValueError("& and | need True and False. Write comparisons: (a > 0) & (b > 0).")
        if name == "Sub" and "M" in kinds:
            left, right = as_date(left, right), as_date(right, left)
        if name in ("Add", "Sub") and any(_kind(x) in _CALENDAR for x in (left, right)):
            left, right = _as_span(left), _as_span(right)
        if name in ("Mult", "Div") and "m" in kinds:
            left, right = _in_microseconds(left), _in_microseconds(right)
        if name in ("Mult", "Pow") and "i" in kinds and "f" not in kinds and "m" not in kinds:
            # Whole numbers would wrap round, and have no negative powers.
            real = apply(left * 1.0, right * 1.0)
            if _dtype_kind(real) == "f" and not np.all((np.abs(real) < 2**62) & (real % 1 == 0)):
                return real
        return apply(left, right)

    def compare(self, name: str, left: Value, right: Value) -> Value:
        apply = _OPERATORS[name]
        if name not in _EQUALITIES + _RANKINGS:
            if isinstance(left, pd.Series) or isinstance(right, pd.Series):
                raise ValueError("Write column.isin([1, 2]) or column == 1 to test each row.")
            return apply(left, right)
        if not (_dtype_kind(left) or _dtype_kind(right)):
            return apply(left, right)
        kinds = {_kind(left), _kind(right)}
        if "dates" in kinds and (_has_labels(left) or _has_labels(right)):
            _check_kinds(left, right)
        elif "dates" in kinds:
            left, right = as_date(left, right), as_date(right, left)
        elif kinds == {"time spans", "numbers"}:
            left, right = (in_days(x) if isinstance(x, pd.Series) else x for x in (left, right))
        elif "time spans" in kinds:
            return apply(left, right)
        if name in _RANKINGS and not (_is_ordered(left) or _is_ordered(right)):
            left, right = _as_numbers(left), _as_numbers(right)
        for values, other in ((left, right), (right, left)):
            if _dtype_kind(values) and not np.ndim(other):
                self._check_matching(values, other, name in _EQUALITIES)
        _check_kinds(left, right)
        if name in _EQUALITIES and _has_labels(left) and _has_labels(right):
            left, right = left.astype(object), right.astype(object)  # their categories may differ
        return apply(left, right)

    def _check_matching(self, values: Value, sought: Value, must_occur: bool = True) -> None:
        """Refuse to look among `values` for a value of another type, or for a misspelt label."""
        if _dtype_kind(sought) and np.shape(sought) == np.shape(values):
            _check_kinds(values, sought)
            return
        is_text = _has_labels(values) or _kind(values) == "text"
        for label in sought if pd.api.types.is_list_like(sought) else [sought]:
            if _kind(values) != "dates":
                _check_kinds(values, label)
            if self.is_fit and must_occur and is_text and label not in _labels(values):
                raise unknown(f"label in {_name(values)} called", label, _labels(values))


def _filled(labels: Value, method: str, *args: Value, **keywords: Value) -> pd.Series:
    """`fillna` and the like on text. It is held as a Categorical, which refuses new labels."""
    args = tuple(x.astype(object) if _has_labels(x) else x for x in args)
    values = getattr(labels.astype(object), method)(*args, **keywords)
    order = dict.fromkeys([*_labels(labels), *sorted(_labels(values), key=str)])
    return values.astype(pd.CategoricalDtype(list(order), labels.dtype.ordered))


def _check_kinds(left: Value, right: Value) -> None:
    values, other = (left, right) if _dtype_kind(left) else (right, left)
    kinds = (_kind(values), _kind(other))
    if kinds[0] == kinds[1] or "other values" in kinds:
        return
    what = f"{_name(other)}, which holds {kinds[1]}" if np.ndim(other) else listing([other])
    if kinds[0] != "text":
        raise ValueError(f"{_name(values)} holds {kinds[0]}, and cannot be compared with {what}.")
    raise ValueError(
        f"{_name(values)} holds the labels {listing(_labels(values), 20)}, and cannot be compared "
        f"with {what}. Compare it with a label. jaxcr.read(..., labels=False) keeps a file's codes."
    )


def _dtype_kind(value: Value) -> str:
    """NumPy's letter for an array's type, and nothing for a single value."""
    return value.dtype.kind if isinstance(value, pd.Series | np.ndarray) and value.ndim else ""


def _kind(value: Value) -> str:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "time spans"
    if not (letter := _dtype_kind(value)):
        return next((x for x, types in _KINDS.items() if isinstance(value, types)), "other values")
    if letter in "biufMm":
        return {"M": "dates", "m": "time spans"}.get(letter, "numbers")
    kinds = {_kind(label) for label in _labels(value)}
    return kinds.pop() if len(kinds) == 1 else "other values"


def _name(values: Value) -> str:
    name = getattr(values, "name", None)
    return "the value" if name is None else repr(name)


def _has_labels(value: Value) -> bool:
    return isinstance(value, pd.Series) and is_label(value)


def _is_ordered(value: Value) -> bool:
    return _has_labels(value) and value.dtype.ordered


def _labels(values: Value) -> list[Value]:
    if _has_labels(values):
        return values.dtype.categories.tolist()
    return pd.Series(np.ravel(values)).dropna().unique().tolist()


def _as_numbers(value: Value) -> Value:
    """A Categorical of numbers or booleans as those values, and anything else as it is."""
    if _has_labels(value) and _kind(value) == "numbers":
        return plain(value.astype(object)).rename(value.name)
    return value


def _bounds_a_span(function: Callable[..., Value], operands: list[Value]) -> bool:
    """Whether the call is like `np.minimum(end - start, 365)`, in which numbers are days."""
    is_method = isinstance(operands[0], pd.Series) and function.__name__ in ("clip", "fillna")
    is_bounding = is_method or any(function is x for x in _BOUNDING_FUNCTIONS)
    return is_bounding and any(_dtype_kind(x) == "m" for x in operands)


def _as_span(value: Value) -> Value:
    """Numbers as that many days, as in `end - start + 1`, and anything else as it is."""
    if _kind(value) != "numbers":
        return value
    days = value.to_numpy(float, na_value=np.nan) if isinstance(value, pd.Series) else value
    spans = np.rint(np.multiply(days, 86_400e6)).astype("timedelta64[us]")
    return pd.Series(spans, value.index) if isinstance(value, pd.Series) else spans


def _in_microseconds(value: Value) -> Value:
    """A time span that is divided is rounded to its own unit, which may be the second."""
    is_span = isinstance(value, pd.Series) and value.dtype in ("m8[s]", "m8[ms]")
    return value.dt.as_unit("us") if is_span else value


def as_date(value: Value, other: Value) -> Value:
    """A single date, in the time zone of the dates that it meets if it has none."""
    if not isinstance(value, str | datetime.date):
        return value
    if isinstance(value, str) and not value[:4].isdecimal():
        dates = as_dates(pd.Series([value]), "the formula")  # it refuses to guess the month
        value = value if dates is None else dates.iloc[0]
    date = pd.Timestamp(value)
    zone = getattr(getattr(other, "dtype", None), "tz", None)
    return date.tz_localize(zone) if date.tz is None else date
