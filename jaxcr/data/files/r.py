"""R's .rds and .RData files. They are parsed as data: no R code in them is run."""

import datetime
import warnings
import zoneinfo
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.files import archives, typed_columns
from jaxcr.data.files.libraries import choose, reading
from jaxcr.data.files.limits import check_width
from jaxcr.messages import listing, warn

_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "POSIXlt", "haven_labelled", "integer64")


class _Classed(NamedTuple):
    """An R object as rdata gives it, with the attributes that say what it means."""

    value: object
    attributes: Mapping[str, np.ndarray]

    def inherits(self, name: str) -> bool:
        return name in self.attributes.get("class", ())


def read(path: Path, encoding: str | None, sheet: str | None, labels: bool) -> pd.DataFrame:
    content = archives.content(path)
    # rdata warns of each class that it does not know, though their values are plain vectors.
    with warnings.catch_warnings(action="ignore"):
        with reading(path, "stats"):
            import rdata

            from jaxcr.data.files import r_parser
        objects, declared = r_parser.parse(content, path, sheet)
        with reading(path):
            # A workspace also holds fits and functions, not all of which rdata can convert.
            frames = [name for name, each in objects.items() if r_parser.is_table(each)]
        chosen = objects[choose(frames, sheet, path)]
        with reading(path):
            frame = rdata.conversion.convert(
                chosen,
                dict.fromkeys(_CLASSES, _Classed),
                default_encoding=encoding or declared or "utf-8",
            )
    return _table(frame, labels)


def _table(frame: _Classed, labels: bool) -> pd.DataFrame:
    columns = frame.value
    if not isinstance(columns, Mapping) or len(columns) != len(frame.attributes["names"]):
        raise ValueError("The table's columns lack names, or share them. Give each its own name.")
    check_width(len(columns))
    read = {str(name): _column(str(name), x, labels) for name, x in columns.items()}
    if nested := [name for name, column in read.items() if column is None]:
        warn(f"Columns of lists or matrices were left out: {listing(nested)}.")
    return typed_columns.trimmed(
        pd.DataFrame({name: x for name, x in read.items() if x is not None})
    )


def _column(name: str, column: object, labels: bool) -> pd.Series | None:
    if not isinstance(column, _Classed):
        return _vector(name, column)
    attributes = column.attributes
    if column.inherits("integer64"):
        bits = np.asarray(column.value, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min))
    if column.inherits("POSIXlt") and isinstance(column.value, Mapping):
        return _moments(column.value, [*attributes.get("tzone", ()), ""][0])
    values = _vector(name, column.value)
    if values is None:
        return None
    if column.inherits("factor"):
        levels = _texts(name, attributes["levels"])
        return pd.Series(
            pd.Categorical.from_codes(
                values.fillna(0).astype(int) - 1,
                ["<NA>" if level is None else level for level in levels],
                ordered=column.inherits("ordered"),
            )
        )
    if column.inherits("Date"):
        return typed_columns.since(
            "1970-01-01", values.where(np.isfinite(values)), typed_columns.SECONDS_A_DAY
        )
    if column.inherits("POSIXct"):
        return typed_columns.since("1970-01-01", values.where(np.isfinite(values)))
    # What is left came from SPSS or Stata through haven.
    values = values.mask(values.isin(np.asarray(attributes.get("na_values", [])).tolist()))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"]))
    return typed_columns.labelled(name, values, _value_labels(attributes)) if labels else values


def _moments(fields: Mapping[str, np.ndarray], zone: str) -> pd.Series:
    """A POSIXlt holds the fields of a clock. Like a POSIXct it becomes UTC, if it has a zone."""
    names = ("year", "mon", "mday", "hour", "min", "sec", "isdst", "gmtoff")
    year, month, day, hour, minute, second, is_summer, offset = np.broadcast_arrays(
        *(np.ma.filled(np.ma.asarray(fields.get(x, np.nan), float), np.nan) for x in names)
    )
    first_days = (12 * (year - 70) + month).astype("timedelta64[M]") + np.datetime64("1970-01")
    days = (first_days - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") + day - 1
    with np.errstate(invalid="ignore"):
        clock = ((days * 24 + hour) * 60 + minute) * 60 + second
    known = np.isfinite(clock)
    if zone in zoneinfo.available_timezones():
        start = datetime.datetime(1970, 1, 1, tzinfo=zoneinfo.ZoneInfo(zone))
        clock[known] = [
            (start + datetime.timedelta(seconds=x)).replace(fold=int(summer == 0)).timestamp()
            for x, summer in zip(clock[known], is_summer[known], strict=True)
        ]
    elif np.isfinite(offset[known]).all():
        clock -= offset
    return typed_columns.since("1970-01-01", pd.Series(clock).where(known))


def _value_labels(attributes: Mapping[str, np.ndarray]) -> dict[float | str, str]:
    """rdata keeps the names of a vector of numbers, as an xarray, but not those of text."""
    codes = attributes.get("labels")
    if codes is None or not hasattr(codes, "to_series"):
        return {}
    return {code: str(label) for label, code in codes.to_series().items()}


def _vector(name: str, vector: object) -> pd.Series | None:
    if not hasattr(vector, "shape") or vector.shape[1:] not in ((), (1,)):
        return None
    values, missing = np.asarray(vector).ravel(), np.ma.getmaskarray(np.ma.asarray(vector)).ravel()
    if values.dtype.kind in "OSU":
        return pd.Series(_texts(name, values))
    missing = missing | pd.isna(values)  # R's NA is a signalling NaN, at which NumPy would warn
    return typed_columns.whole_as_integers(pd.Series(values).mask(missing))


def _texts(name: str, values: np.ndarray) -> list[str | None]:
    texts = values.tolist()
    if any(isinstance(text, bytes) for text in texts):
        raise ValueError(f"The text of {name!r} cannot be decoded. Give the right encoding=.")
    return texts
