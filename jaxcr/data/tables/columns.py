"""Any table as a DataFrame, and any column as "plain": NumPy-backed, or else a Categorical.

The tables' own `to_pandas` would turn whole numbers with gaps into floats, and so merge long ids.
Only the columns in use are made plain, and all else in jaxcr may rely on their few types.
"""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.types import Label
from jaxcr.decimals import merged_levels, onto_levels, widened
from jaxcr.messages import listing, plural, unknown

if TYPE_CHECKING:
    import polars
    import pyarrow

_LONG = 2**53  # from here on, floats skip whole numbers
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_DATE_KINDS = ("date", "datetime", "datetime64", "period", "time")
_NUMPY_HOLDS = ("Boolean", "String", "Categorical", "Date", "Datetime", "Duration")  # of Polars


def as_frame(data: object, name: str = "data") -> pd.DataFrame:
    """A pandas or Polars frame, an Arrow table or a dict of arrays. The result is never changed."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        frame = _from_mapping(data, name)
    elif _library(data) == "polars" and hasattr(data, "get_columns"):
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


def as_array(values: object) -> ArrayLike:
    """Any library's column in a form that pandas takes with its gaps, its zone and its digits."""
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray | str):
        return values
    if isinstance(values, pd.Index):
        return values.array
    if isinstance(values, list):
        has_long = any(type(x) is int and abs(x) >= _LONG for x in values)
        return np.array(values, object) if has_long else values
    if isinstance(values, np.ma.MaskedArray) and (gaps := np.ma.getmaskarray(values)).any():
        if (kind := values.dtype.kind) in "fmM":
            gap = np.array(np.nan if kind == "f" else "NaT", values.dtype)
            return np.where(gaps, gap, values.data)[()]
        return np.where(gaps, np.array(None), values.data.astype(object))[()]
    if _library(values) == "polars" and hasattr(values, "to_list"):
        return _from_polars(values)  # type: ignore[arg-type]
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return pd.arrays.ArrowExtensionArray(values)
    return np.asarray(values)[()]


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _from_mapping(data: Mapping[Label, ArrayLike], name: str) -> pd.DataFrame:
    columns = {key: as_array(values) for key, values in data.items()}
    lengths = {key: len(x) for key, x in columns.items() if pd.api.types.is_list_like(x)}  # type: ignore[arg-type]
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of {name} must have one length, but have {lengths}.")
    for key, values in columns.items():
        if isinstance(values, np.ndarray) and values.ndim > 1:
            columns[key] = list(values)
    return pd.DataFrame(columns, index=None if lengths else [0])


def _from_polars(values: "polars.Series") -> ArrayLike:
    """Polars' own `to_pandas` would need Arrow."""
    dtype, kind = values.dtype, type(values.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(values.to_list(), dtype.categories.to_list())  # type: ignore[attr-defined]
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(zone).array
    is_short = dtype.is_integer() and not (values.cast(float).abs() >= _LONG).any()
    if is_short and kind.endswith("128"):
        return values.cast(int).to_numpy()
    if is_short or dtype.is_float() or kind in _NUMPY_HOLDS:
        return values.to_numpy()
    if dtype.is_integer() and not kind.endswith("128"):
        whole = values.fill_null(0).to_numpy()
        gaps = values.is_null().to_numpy()
        return pd.arrays.IntegerArray(whole, gaps) if gaps.any() else whole
    return np.fromiter(values.to_list(), object, len(values))


def _from_arrow(table: "pyarrow.Table") -> pd.DataFrame:
    try:
        frame = table.to_pandas()
    except (ValueError, NotImplementedError):  # some column has no form in NumPy, and may be unused
        return table.to_pandas(types_mapper=pd.ArrowDtype)
    for name, values in zip(table.column_names, table.columns, strict=True):
        is_whole = str(values.type) in ("int64", "uint64") and values.null_count
        if is_whole and name in frame and (frame[name].abs() >= _LONG).any(axis=None):
            frame[name] = pd.array(values.to_pylist())
    return frame


def column(frame: pd.DataFrame, name: Label) -> pd.Series:
    """One column, plain. It may share the frame's memory."""
    return plain(stored_column(frame, name))


def stored_column(frame: pd.DataFrame, name: Label) -> pd.Series:
    """One column in the user's own type, which shows whether single precision has rounded it."""
    if name not in frame.columns:
        raise unknown("column", name, frame.columns)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"Several columns are called {name!r}. Rename or drop all but one.")
    return values


def float_type(values: pd.Series) -> np.dtype | None:
    """NumPy's type for a column of floats from any library, and None for any other column."""
    dtype = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    return dtype if values.dtype.kind == "f" else None


def select(frame: pd.DataFrame, names: Iterable[Label]) -> pd.DataFrame:
    """Plain copies of the named columns, under the frame's index."""
    return table_of({name: column(frame, name) for name in names}, frame.index)


def table_of(columns: Mapping[Label, pd.Series], index: pd.Index) -> pd.DataFrame:
    """Copies of the columns under that index, by position and not aligned."""
    return pd.DataFrame({name: cells(x).copy() for name, x in columns.items()}, index, copy=False)


def cells(values: pd.Series) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """The column's own array. pandas is much quicker to take NumPy's than its wrapper of it."""
    is_numpy = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    return values.to_numpy() if is_numpy else values.array


def plain(values: pd.Series) -> pd.Series:
    """Doubles, whole numbers, booleans and dates in NumPy's types, and all else as a Categorical.

    Dates keep their time zone. Booleans and long whole numbers that have gaps stay nullable, until
    those rows are dropped.
    """
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.char not in "efgO":  # not singles, nor objects
        return values
    if (floats := float_type(values)) is not None:
        wide = widened(values.to_numpy(floats, na_value=np.nan))
        return pd.Series(wide, values.index, float, values.name)
    if isinstance(dtype, pd.CategoricalDtype):
        is_single = dtype.categories.dtype == np.float32
        return _with_wide_categories(values) if is_single else values
    if isinstance(dtype, pd.ArrowDtype) and (
        dtype.kind in "mM" or hasattr(dtype.pyarrow_dtype, "index_type")
    ):
        converted = values.array.__arrow_array__().to_pandas(date_as_object=False)
        return plain(converted.set_axis(values.index).rename(values.name))
    if not isinstance(dtype, pd.StringDtype):
        present = values.notna().to_numpy()
        kind = pd.api.types.infer_dtype(values[present] if dtype.kind == "O" else values)
        if dtype.kind in "biuf" or kind in _NUMBER_KINDS:
            return pd.Series(_plain_numbers(values, present, kind), values.index)
        if dtype.kind == "m" or kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(values.astype(object).where(present, None))
        if dtype.kind == "M" or kind in _DATE_KINDS:
            return _plain_dates(values, present, kind)
    try:
        if isinstance(dtype, pd.StringDtype):
            codes, labels = pd.factorize(values.array, sort=True)
            known = pd.CategoricalDtype(labels.tolist())
            return pd.Series(pd.Categorical.from_codes(codes, dtype=known), values.index)
        return pd.Series(pd.Categorical(values.to_numpy(object, na_value=None)), values.index)
    except TypeError:
        raise ValueError(f"{values.name!r} must hold one number or label in each cell.") from None


def _with_wide_categories(values: pd.Series) -> pd.Series:
    places, wide = pd.factorize(widened(values.dtype.categories))
    codes = np.append(places, -1)[values.array.codes]
    labels = pd.Categorical.from_codes(codes, wide, values.dtype.ordered)
    return pd.Series(labels, values.index, name=values.name)


def _plain_dates(values: pd.Series, present: np.ndarray, kind: str) -> pd.Series:
    """Python's dates as datetime64. Periods, times of day and mixed zones stay as they are."""
    if values.dtype != object:
        return values
    if kind == "date" and not any(getattr(x, "tzinfo", None) for x in values[present]):
        dates = np.where(present, values, np.array(None)).astype("datetime64[us]")
        return pd.Series(dates, values.index, name=values.name)
    return values.infer_objects()


def _plain_numbers(values: pd.Series, present: np.ndarray, kind: str) -> ArrayLike:
    floats, known = np.full(len(values), np.nan), values[present]
    floats[present] = widened(known.tolist()) if kind == "floating" else known.to_numpy(float)
    if kind == "boolean":
        return floats == 1 if present.all() else pd.arrays.BooleanArray(floats == 1, ~present)
    if not (np.abs(floats) >= _LONG).any():
        return floats.astype(np.int64) if kind == "integer" and present.all() else floats
    # Whole numbers too long for floats become 64-bit integers if they fit, and else labels.
    given = known.tolist()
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
    refuse_rows(~np.isfinite(floats), values.index, f"{name!r} is not finite")
    return floats


def non_negative(values: pd.Series, name: str) -> np.ndarray:
    floats = numbers(values, name)
    refuse_rows(floats < 0, values.index, f"{name!r} is negative")
    return floats


def refuse_rows(
    bad: np.ndarray, index: pd.Index, problem: str, remedy: str = "Correct them."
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
    codes, distinct = _factorized(values)
    return codes, distinct.tolist()


def _factorized(values: pd.Series) -> tuple[np.ndarray, np.ndarray | pd.Index]:
    """As `pd.factorize` in sorted order, but floats that differ only by rounding are one."""
    is_numpy = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    codes, distinct = pd.factorize(values.to_numpy() if is_numpy else values, sort=True)
    if not (is_numpy and values.dtype.kind == "f"):
        return codes, distinct
    places, merged = merged_levels(distinct)
    return codes if len(merged) == len(distinct) else np.append(places, -1)[codes], merged


def places_among(sought: Sequence[Label], known: Sequence[Label]) -> np.ndarray:
    """Where each label stands among the known ones, or -1.

    1, 1.0 and True are one label, and so are decimals that differ only by rounding.
    """
    position = {label: k for k, label in enumerate(known)}
    places = np.array([position.get(x, -1) for x in sought], int)
    if lost := [k for k in np.flatnonzero(places < 0).tolist() if isinstance(sought[k], Real)]:
        decimals = widened([sought[k] for k in lost]).astype(float)
        near = onto_levels(decimals, np.array([x for x in known if isinstance(x, Real)], float))
        # Long whole numbers are equal as floats, yet are different labels.
        is_moved = (near != decimals) | (np.abs(near) < _LONG)
        places[lost] = np.where(is_moved, [position.get(x, -1) for x in near.tolist()], -1)
    return places


def combinations(table: pd.DataFrame) -> np.ndarray:
    """A code from 0 for each distinct row, in sorted order."""
    codes = np.zeros(len(table), np.int64)
    for position, (_, values) in enumerate(table.items()):
        own, distinct = _factorized(values)
        own = np.where(own < 0, len(distinct), own)  # a gap is a value too, and comes last
        codes = pd.factorize(codes * (len(distinct) + 1) + own, sort=True)[0] if position else own
    return codes


def lookalikes(labels: Iterable[Label]) -> list[Label]:
    """The first set of labels that differ only by case, spacing, width or a full stop."""
    by_form: dict[str, list[Label]] = {}
    for label in labels:
        form = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
        by_form.setdefault(form.removesuffix("."), []).append(label)
    return next((same for same in by_form.values() if len(same) > 1), [])
