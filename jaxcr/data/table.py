"""Any table as a DataFrame, and any column as plain NumPy-backed or categorical values."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.messages import listing, plural, unknown

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_DATE_KINDS = ("date", "datetime", "datetime64", "period", "time")


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas or Polars frame, an Arrow table or a dict of arrays. The result is never changed."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        frame = _from_mapping(data, name)
    elif type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        frame = pd.DataFrame({each.name: _from_polars(each) for each in data.get_columns()})
    elif hasattr(data, "to_pandas") and hasattr(data, "schema"):
        frame = data.to_pandas()
    else:
        raise TypeError(
            f"{name} must be a pandas or Polars DataFrame, an Arrow table or a dict of arrays, not "
            f"{type(data).__name__}. jaxcr.read(path) reads a file."
        )
    if not len(frame):
        raise ValueError(f"{name} has no rows.")
    return frame


def _from_mapping(data: Mapping[Any, Any], name: str) -> pd.DataFrame:
    lengths = {key: len(values) for key, values in data.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of {name} must have one length, but have {lengths}.")
    columns = {
        key: values
        if isinstance(values, pd.Series | pd.Categorical | list | str)
        else np.asarray(values)[()]
        for key, values in data.items()
    }
    return pd.DataFrame(columns, index=None if lengths else [0])


def _from_polars(values: Any) -> Any:
    """Polars' own `to_pandas` would need Arrow."""
    if type(values.dtype).__name__ == "Enum":
        return pd.Categorical(values.to_list(), values.dtype.categories.to_list())
    array = values.to_numpy()
    return array if array.ndim == 1 else list(array)


def select(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """Plain copies of the named columns, under the frame's index."""
    columns = {}
    for name in names:
        if name not in frame.columns:
            raise unknown("column", name, frame.columns)
        if isinstance(frame[name], pd.DataFrame):
            raise ValueError(f"Several columns are called {name!r}. Rename or drop all but one.")
        columns[name] = plain(frame[name]).array.copy()
    return pd.DataFrame(columns, index=frame.index, copy=False)


def plain(values: pd.Series) -> pd.Series:
    """Numbers, booleans and dates as NumPy types, and everything else as a Categorical."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind != "O"
    ):
        return values
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return values.array.__arrow_array__().to_pandas().set_axis(values.index)
    present = values.notna().to_numpy()
    kind = pd.api.types.infer_dtype(values[present] if dtype.kind == "O" else values)
    if dtype.kind in "biuf" or kind in _NUMBER_KINDS:
        exact: Any = {"boolean": bool, "integer": np.int64}.get(kind, float)
        numbers = (
            np.full(len(values), np.nan) if not present.all() else np.empty(len(values), exact)
        )
        numbers[present] = values[present].to_numpy(numbers.dtype)
        return pd.Series(numbers, values.index)
    if dtype.kind in "mM" or kind in _DATE_KINDS or kind == "timedelta":
        return values
    return pd.Series(pd.Categorical(values.to_numpy(object, na_value=None)), values.index)


def is_label(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def is_blank(label: Any) -> bool:
    return isinstance(label, str) and not label.strip()


def numbers(values: pd.Series, name: str) -> np.ndarray:
    """A plain column as finite floats."""
    if is_label(values) and values.cat.categories.dtype.kind not in "biuf":
        odd = pd.to_numeric(values.astype(object), errors="coerce").isna()
        example = f", such as {listing(values[odd].unique(), 3)}" if odd.any() else ""
        raise ValueError(
            f"{name!r} must hold numbers, but holds text{example}. Convert it with "
            "pandas.to_numeric, or read the file with jaxcr.read. Dates need to become a duration: "
            "(pandas.to_datetime(end) - pandas.to_datetime(start)).dt.days."
        )
    if not is_label(values) and values.dtype.kind not in "biuf":
        raise ValueError(
            f"{name!r} holds dates or time spans, not numbers. Make a duration in a unit of your "
            "choice, for example (data['end'] - data['start']).dt.days."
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


def levels(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes from 0, and the values that occur: in a Categorical's order, or else sorted."""
    codes, distinct = pd.factorize(values, sort=True)
    return codes, distinct.tolist()


def combinations(table: pd.DataFrame) -> np.ndarray:
    """A code from 0 for each distinct row, in sorted order."""
    codes = np.zeros(len(table), np.int64)
    for position, (_, values) in enumerate(table.items()):
        own, distinct = pd.factorize(values, sort=True)
        codes = pd.factorize(codes * len(distinct) + own, sort=True)[0] if position else own
    return codes


def lookalikes(labels: Iterable[Any]) -> list[Any]:
    """The first set of labels that differ only by case, spacing, width or a full stop."""
    by_form: dict[str, list[Any]] = {}
    for label in labels:
        form = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
        by_form.setdefault(form.removesuffix("."), []).append(label)
    return next((same for same in by_form.values() if len(same) > 1), [])
