"""Any table as a DataFrame, and any column as "plain": NumPy-backed, or else a Categorical.

The tables' own `to_pandas` would turn whole numbers with gaps into floats, and so merge long ids.
"""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.types import Label
from jaxcr.messages import listing, plural, unknown

if TYPE_CHECKING:
    import polars
    import pyarrow

_LONG = 2**53  # from here on, floats skip whole numbers
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_DATE_KINDS = ("date", "datetime", "datetime64", "period", "time")


def as_frame(data: object, name: str = "data") -> pd.DataFrame:
    """A pandas or Polars frame, an Arrow table or a dict of arrays. The result is never changed."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        frame = _from_mapping(data, name)
    elif type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        frame = pd.DataFrame({each.name: _from_polars(each) for each in data.get_columns()})
    elif hasattr(data, "to_pandas") and hasattr(data, "schema"):
        frame = _from_arrow(data)
    else:
        raise TypeError(
            f"{name} must be a pandas or Polars DataFrame, an Arrow table or a dict of arrays, not "
            f"{type(data).__name__}. jaxcr.read(path) reads a file."
        )
    if not len(frame):
        raise ValueError(f"{name} has no rows.")
    return frame


def is_table(value: object) -> bool:
    is_foreign = hasattr(type(value), "to_pandas") and hasattr(type(value), "schema")
    return isinstance(value, pd.DataFrame) or is_foreign


def _from_mapping(data: Mapping[Label, ArrayLike], name: str) -> pd.DataFrame:
    lengths = {key: np.shape(values)[0] for key, values in data.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of {name} must have one length, but have {lengths}.")
    columns = {
        key: values
        if isinstance(values, pd.Series | pd.Categorical | list | str)
        else np.asarray(values)[()]
        for key, values in data.items()
    }
    for key, values in data.items():
        if isinstance(values, list) and any(type(x) is int and abs(x) >= _LONG for x in values):
            columns[key] = np.array(values, object)
    return pd.DataFrame(columns, index=None if lengths else [0])


def _from_polars(values: "polars.Series") -> ArrayLike:
    """Polars' own `to_pandas` would need Arrow."""
    if type(values.dtype).__name__ == "Enum":
        return pd.Categorical(values.to_list(), values.dtype.categories.to_list())  # type: ignore[attr-defined]
    if values.dtype.is_integer() and (values.cast(float).abs() >= _LONG).any():
        return pd.Series(values.to_list(), dtype=object).pipe(plain).array
    array = values.to_numpy()
    return array if array.ndim == 1 else list(array)


def _from_arrow(table: "pyarrow.Table") -> pd.DataFrame:
    frame = table.to_pandas()
    for name, values in zip(table.column_names, table.columns, strict=True):
        is_whole = str(values.type) in ("int64", "uint64") and values.null_count
        if is_whole and name in frame and (frame[name].abs() >= _LONG).any(axis=None):
            frame[name] = pd.array(values.to_pylist())
    return frame


def column(frame: pd.DataFrame, name: Label) -> pd.Series:
    """One column, plain. It may share the frame's memory."""
    if name not in frame.columns:
        raise unknown("column", name, frame.columns)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"Several columns are called {name!r}. Rename or drop all but one.")
    return plain(values)


def select(frame: pd.DataFrame, names: Iterable[Label]) -> pd.DataFrame:
    """Plain copies of the named columns, under the frame's index."""
    return table_of({name: column(frame, name) for name in names}, frame.index)


def table_of(columns: Mapping[Label, pd.Series], index: pd.Index) -> pd.DataFrame:
    """Copies of the columns under that index, by position and not aligned."""
    return pd.DataFrame({name: x.array.copy() for name, x in columns.items()}, index, copy=False)


def plain(values: pd.Series) -> pd.Series:
    """Numbers, booleans and dates as NumPy types, and everything else as a Categorical.

    Booleans and long whole numbers that have gaps stay nullable, until those rows are dropped.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind != "O"
    ):
        return values
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return values.array.__arrow_array__().to_pandas().set_axis(values.index)
    if not isinstance(dtype, pd.StringDtype):
        present = values.notna().to_numpy()
        kind = pd.api.types.infer_dtype(values[present] if dtype.kind == "O" else values)
        if dtype.kind in "biuf" or kind in _NUMBER_KINDS:
            return pd.Series(_plain_numbers(values, present, kind), values.index)
        if dtype.kind == "m" or kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(values.astype(object).where(present, None))
        if dtype.kind == "M" or kind in _DATE_KINDS:
            return values
    try:
        if isinstance(dtype, pd.StringDtype):
            codes, labels = pd.factorize(values.array, sort=True)
            known = pd.CategoricalDtype(labels.tolist())
            return pd.Series(pd.Categorical.from_codes(codes, dtype=known), values.index)
        return pd.Series(pd.Categorical(values.to_numpy(object, na_value=None)), values.index)
    except TypeError:
        raise ValueError(f"{values.name!r} must hold one number or label in each cell.") from None


def _plain_numbers(values: pd.Series, present: np.ndarray, kind: str) -> ArrayLike:
    floats = np.full(len(values), np.nan)
    floats[present] = values[present].to_numpy(float)
    if kind == "boolean":
        return floats == 1 if present.all() else pd.arrays.BooleanArray(floats == 1, ~present)
    if values.dtype.kind == "f" or not (np.abs(floats) >= _LONG).any():
        return floats.astype(np.int64) if kind == "integer" and present.all() else floats
    # Whole numbers too long for floats become 64-bit integers if they fit, and else labels.
    given = values[present].tolist()
    if not np.isfinite(floats[present]).all() or any(x != int(x) for x in given):
        return floats
    exact = np.zeros(len(values), object)
    exact[present] = [int(x) for x in given]
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= exact.min() and exact.max() <= np.iinfo(dtype).max:
            whole = exact.astype(dtype)
            return whole if present.all() else pd.arrays.IntegerArray(whole, ~present)
    exact[~present] = None
    return pd.Categorical(exact, pd.Index(sorted({*exact[present]}), object))


def in_days(values: pd.Series) -> pd.Series:
    """Time spans as days, and any other column as it is."""
    return plain(values) / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def is_label(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def is_blank(label: Label) -> bool:
    return isinstance(label, str) and not label.strip()


def numbers(values: pd.Series, name: str) -> np.ndarray:
    """A plain column as finite floats."""
    if is_label(values) and values.cat.categories.dtype.kind not in "biuf":
        odd = pd.to_numeric(values.astype(object), errors="coerce").isna()
        example = f", such as {listing(values[odd].unique(), 3)}" if odd.any() else ""
        raise ValueError(
            f"{name!r} must hold numbers, but holds text{example}. Convert it with "
            "pandas.to_numeric, or read the file with jaxcr.read. For follow-up between two dates, "
            "write Surv(end - start, event)."
        )
    if not is_label(values) and values.dtype.kind not in "biuf":
        raise ValueError(
            f"{name!r} holds dates or time spans, not numbers. Subtract a date in the formula, as "
            "in Surv(end - start, event), or make a column: (data['end'] - data['start']).dt.days."
        )
    floats = values.to_numpy(float, copy=True)
    if values.dtype == np.float32:
        # As a double, Stata's single-precision 0.3 would fall just after the time 0.3.
        codes, distinct = pd.factorize(values.to_numpy(), use_na_sentinel=False)
        floats = distinct.astype(str).astype(float)[codes]
    refuse_rows(~np.isfinite(floats), values.index, f"{name!r} is not finite")
    return floats


def non_negative(values: pd.Series, name: str) -> np.ndarray:
    floats = numbers(values, name)
    refuse_rows(floats < 0, values.index, f"{name!r} is negative")
    return floats


def refuse_rows(
    bad: np.ndarray, index: pd.Index, problem: str, remedy: str = "Correct or drop them."
) -> None:
    if bad.any():
        where = f"{plural(int(bad.sum()), 'row')} (index {listing(index[bad][:5])})"
        raise ValueError(f"{problem} in {where}. {remedy}")


def levels(values: pd.Series) -> tuple[np.ndarray, list[Label]]:
    """Codes from 0, and the values that occur: in a Categorical's order, or else sorted."""
    if is_label(values):
        codes, declared = values.array.codes, values.dtype.categories
        occurs = np.bincount(codes[codes >= 0], minlength=len(declared)) > 0
        found = declared if occurs.all() else declared[occurs]
        return np.append(occurs.cumsum() - 1, -1)[codes], found.tolist()
    is_numpy = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    codes, distinct = pd.factorize(values.to_numpy() if is_numpy else values, sort=True)
    return codes, distinct.tolist()


def combinations(table: pd.DataFrame) -> np.ndarray:
    """A code from 0 for each distinct row, in sorted order."""
    codes = np.zeros(len(table), np.int64)
    for position, (_, values) in enumerate(table.items()):
        own, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own, sort=True)[0] if position else own
    return codes


def lookalikes(labels: Iterable[Label]) -> list[Label]:
    """The first set of labels that differ only by case, spacing, width or a full stop."""
    by_form: dict[str, list[Label]] = {}
    for label in labels:
        form = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
        by_form.setdefault(form.removesuffix("."), []).append(label)
    return next((same for same in by_form.values() if len(same) > 1), [])
