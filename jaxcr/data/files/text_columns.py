"""Columns of text as numbers. pandas must be told the decimal mark, and here it is found."""

import contextlib
import re
import sys

import numpy as np
import pandas as pd

from jaxcr.data.files.headers import refuse_summary, trim
from jaxcr.messages import listing, warn

# "None" is not here: it is a common category.
MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
# A number under each decimal mark. Digits may be grouped as 1,234,567 or, in India, 12,34,567.
_WITH_DECIMAL = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+"
        rf"|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
USUAL_MARK = "decimal"  # the key in `attrs` of a table that is not yet converted
_BOOLEANS = {"true": True, "false": False}


class _Column:
    """A column's distinct texts, and the decimal marks under which all of them are numbers."""

    def __init__(self, name: str, values: pd.Series) -> None:
        self.name = name
        self.codes, distinct = pd.factorize(values)
        self.cells = [cleaned(cell) for cell in distinct]
        self.texts = [x.translate(_TYPOGRAPHY) for x in self.cells if isinstance(x, str)]
        self.marks = {
            x for x, form in _WITH_DECIMAL.items() if all(map(form.fullmatch, self.texts))
        }
        if any(not isinstance(x, str | int | float | None) for x in self.cells):
            self.marks = set()
        codes = {x for x in self.texts if x.isdecimal()} if self.marks else set()
        if len(codes) == len(set(self.texts)) and len(set(map(float, codes))) < len(codes):
            warn(f"{name!r} stays text, because some of its codes would be equal as numbers.")
            self.marks, self.texts = set(), []

    def convert(self, mark: str | None) -> pd.Series:
        cells = self.cells
        if mark is not None:
            cells = [_number(x, mark) if isinstance(x, str) else x for x in cells]
        elif self.texts and all(x.casefold() in _BOOLEANS for x in self.texts):
            cells = [_BOOLEANS[x.casefold()] if isinstance(x, str) else x for x in cells]
        else:
            self._warn_if_nearly_numbers()
        values = np.array([np.nan if x is None else x for x in (*cells, None)], object)
        return pd.Series(values[self.codes]).infer_objects()

    def _warn_if_nearly_numbers(self) -> None:
        others = [x for x in self.texts if not any(f.fullmatch(x) for f in _WITH_DECIMAL.values())]
        if self.texts and not others:
            warn(f"{self.name!r} stays text: its decimal marks differ, or are not the one given.")
        elif others and len(others) <= 0.2 * len(self.cells):
            warn(f"{self.name!r} stays text, because beside numbers it holds {listing(others, 3)}.")


def convert(table: pd.DataFrame, decimal: str | None, usual: str | None) -> pd.DataFrame:
    """Trim text, mark missing values and parse numbers.

    1.234 and 1,234 are numbers under either mark. Other columns may show which the file uses.
    Failing that, a value is read with the format's `usual` mark if it has one, or is refused.
    """
    columns = {name: _Column(str(name), x) for name, x in table.items() if x.dtype.kind == "O"}
    shown = {mark for x in columns.values() if len(x.marks) == 1 for mark in x.marks}
    if any(x.dtype.kind == "f" and (x % 1 > 0).any() for _, x in table.items()) and usual:
        shown.add(usual)
    if len(shown) == 2 and decimal is None:
        commas = [name for name, x in columns.items() if x.marks == {","}]
        warn(
            f"The commas in {listing(commas)} were read as decimal marks, though other columns "
            'have points. If they are not, give decimal=".".'
        )
    converted = {}
    for name, column in columns.items():
        marks = column.marks & {decimal} if decimal else column.marks
        marked = next((x for x in column.texts if "." in x or "," in x), None)
        if len(marks) == 2 and marked is not None:
            if len(shown) == 1:
                marks = shown
            elif usual and usual in marked:
                marks = {usual}
            else:
                raise ValueError(
                    f"In {name!r}, {marked!r} could be a decimal or a number in thousands. Say "
                    'which mark is the decimal one: decimal="." or decimal=",".'
                )
            if usual is None and min(marks) not in marked:
                warn(
                    f"In {name!r}, {marked!r} was read as thousands, going by the other columns. "
                    "Give decimal= to settle it."
                )
        converted[name] = column.convert(min(marks) if marks else None).set_axis(table.index)
    return pd.DataFrame({name: converted.get(name, x) for name, x in table.items()}, copy=False)


def as_written(table: pd.DataFrame, usual: str | None) -> pd.DataFrame:
    """In place of `convert`. Rows of nothing but spaces go, and leave gaps in the index."""
    may_be_blank = table[without_markers(table.iloc[:, 0]).isna()]
    is_blank = may_be_blank.fillna("").map(lambda cell: not trim(str(cell))).all(axis=1)
    table = table.drop(may_be_blank.index[is_blank])
    refuse_summary(table)
    table.attrs[USUAL_MARK] = usual
    return table


def without_markers(values: pd.Series) -> pd.Series:
    """Text trimmed, and missing where it says so."""
    if values.dtype.kind != "O":
        return values
    codes, distinct = pd.factorize(values)
    return pd.Series(np.array([*map(cleaned, distinct), None], object)[codes], values.index, object)


def numbers_where_possible(
    table: pd.DataFrame, decimal: str | None, usual: str | None
) -> dict[str, pd.Series]:
    """As `convert`, but cell by cell: one that is no number stays text."""
    kept, strays = dict(table.items()), {}
    for name, values in table.items():
        if values.dtype.kind != "O":
            continue
        if (decimal or usual) == "." and pd.api.types.infer_dtype(values) == "string":
            with contextlib.suppress(ValueError):  # far quicker than a look at each cell
                kept[name] = values.astype(float)
                continue
        values = without_markers(values)
        texts = {x: x.translate(_TYPOGRAPHY) for x in values.unique() if isinstance(x, str)}
        fits = {
            mark: {cell for cell, text in texts.items() if form.fullmatch(text)}
            for mark, form in _WITH_DECIMAL.items()
        }
        if fits["."] - fits[","] and fits[","] - fits["."] and not (decimal or usual):
            raise ValueError(
                f'{name!r} has both decimal points and commas. Give decimal="." or decimal=",".'
            )
        best = decimal or max(fits, key=lambda mark: (len(fits[mark]), mark == usual))
        words = {x for x in texts if x not in fits[best]}
        if words and all(x.casefold() in _BOOLEANS for x in words):
            values, words = values.replace({x: int(_BOOLEANS[x.casefold()]) for x in words}), set()
        dates = [x for x in values.unique() if not isinstance(x, str | int | float | None)]
        is_stray = values.isin([*words, *dates])
        kept[name], strays[name] = values.mask(is_stray), values.where(is_stray)
    found = dict(convert(pd.DataFrame(kept, table.index), decimal, usual).items())
    for name, values in strays.items():
        if values.notna().any():
            found[name] = values.where(values.notna(), found[name])
    return found


def cleaned(cell: object) -> object:
    if not isinstance(cell, str):
        return cell.item() if isinstance(cell, np.generic) else cell
    cell = trim(cell)
    return None if cell in MISSING else cell


def _number(text: str, mark: str) -> float:
    digits = re.sub(f"[ '{'.' if mark == ',' else ','}]", "", text.translate(_TYPOGRAPHY))
    is_whole = digits.lstrip("+-").isdecimal() and len(digits) <= sys.float_info.max_10_exp
    return int(digits) if is_whole else float(digits.replace(",", "."))
