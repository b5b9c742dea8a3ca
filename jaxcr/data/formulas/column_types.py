"""A column's type: decided once, kept with the fit, and imposed on new rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.data.formulas.expressions import read_expression
from jaxcr.data.formulas.scope import bare_column
from jaxcr.data.tables.columns import column, in_days, is_label, levels, numbers, plain, refuse_rows
from jaxcr.data.tables.dates import (
    as_dates,
    from_date_numbers,
    looks_like_date_numbers,
    warn_of_placeholders,
)
from jaxcr.data.types import Label
from jaxcr.messages import listing, warn


@dataclass(frozen=True)
class ColumnType:
    name: str
    dtype: np.dtype | pd.api.extensions.ExtensionDtype  # of a plain column

    def impose_where_known(self, values: pd.Series) -> pd.Series:
        """The same as `impose`, but gaps stay gaps."""
        known = np.flatnonzero(values.notna())
        if len(known) == len(values):
            return self.impose(values)
        held = self.impose(plain(values.iloc[known])) if len(known) else pd.Series(dtype=self.dtype)
        held = held.astype("boolean") if held.dtype.kind == "b" else held
        return held.set_axis(known).reindex(range(len(values))).set_axis(values.index)

    def impose(self, values: pd.Series) -> pd.Series:
        """New plain values as the fit would have held them."""
        dtype, name = self.dtype, self.name
        refuse_rows(values.isna().to_numpy(), values.index, f"{name!r} is missing")
        if isinstance(dtype, pd.CategoricalDtype):
            codes = positions_among(values, dtype.categories.tolist(), name)
            return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), values.index)
        if values.dtype == dtype:
            return values
        if dtype.kind in "biuf":
            is_plain = not is_label(values) and values.dtype.kind in "biuf"
            found = values.to_numpy() if is_plain else numbers(values, name)
            with np.errstate(invalid="ignore"):
                held = found.astype(dtype.type)
            # A mean, such as 0.4 for a boolean, stays what it is.
            return pd.Series(held if (held == found).all() else found, values.index)
        if dtype.kind == "m" and values.dtype.kind == "m":
            return pd.to_timedelta(in_days(values), "D")
        zone = getattr(dtype, "tz", None)
        if dtype.kind == "M" and (zone is None) == (getattr(values.dtype, "tz", None) is None):
            if zone is not None:
                return values.dt.tz_convert(zone)
            if (dates := as_dates(values, name)) is not None:
                return dates
        raise ValueError(
            f"{name!r} had the type {dtype} in the fit, and now has {values.dtype}. Convert it."
        )


def positions_among(values: pd.Series, known: list[Label], name: str) -> np.ndarray:
    """Where each value, none of them missing, stands among the fit's levels.

    1, 1.0 and True are one level.
    """
    codes, found = levels(values)
    position = {level: k for k, level in enumerate(known)}
    if unseen := [x for x in found if x not in position]:
        raise ValueError(
            f"{name!r} has the level {listing(unseen)}, which the fit has not seen. "
            f"Its levels are {listing(known, 20)}."
        )
    return np.array([position[x] for x in found], int)[codes]


def date_columns(
    frame: pd.DataFrame, expressions: Iterable[str], times: Iterable[str]
) -> dict[str, pd.Series]:
    """As datetime64, the columns of dates in other forms that a formula subtracts or compares.

    `times` are the expressions that give follow-up. There, digits such as 20200131 are dates too.
    """
    found: dict[str, pd.Series] = {}
    times, checked = list(times), set[str]()
    for expression in dict.fromkeys([*times, *expressions]):
        if (name := bare_column(expression, frame.columns)) is not None:
            if expression in times and _holds_digits(column(frame, name)):
                warn(
                    f"{name!r} looks like dates written as digits, such as 20200131, and is used "
                    "as a number. For days of follow-up, write Surv(end - start, event)."
                )
            continue
        syntax = read_expression(expression)
        for name in {x.path[0] for x in syntax.references}.intersection(frame.columns) - checked:
            checked.add(name)
            values = column(frame, name)
            if values.dtype.kind == "M" and not isinstance(values.dtype, pd.ArrowDtype):
                warn_of_placeholders(values, name)
        for name in dict.fromkeys(syntax.subtracted + syntax.compared):
            if name in found or name not in frame.columns:
                continue
            values, is_subtracted = column(frame, name), name in syntax.subtracted
            if is_subtracted and _holds_digits(values):
                if expression in times:
                    found[name] = from_date_numbers(values, name)
                else:
                    warn(
                        f"{name!r} looks like dates written as digits, such as 20200131, so "
                        f"{expression} is not in days. Convert it with "
                        'pandas.to_datetime(column, format="%Y%m%d").'
                    )
            elif _may_hold_dates(values, is_subtracted):
                dates = as_dates(values, name)
                if dates is not None:
                    found[name] = dates
    return found


def _holds_digits(values: pd.Series) -> bool:
    """Whether it looks like dates such as 20200131. Small numbers are ruled out quickly."""
    is_small = values.dtype.kind in "iuf" and not (values.to_numpy(float) >= 100_000).any()
    return not is_small and looks_like_date_numbers(values)


def _may_hold_dates(values: pd.Series, is_subtracted: bool) -> bool:
    """In another type than datetime64. Ordered categories are compared in their own order."""
    if is_label(values):
        return is_subtracted or not values.dtype.ordered
    return values.dtype.kind == "O" or isinstance(values.dtype, pd.ArrowDtype)
