"""Checks on a model's covariates, made before its matrix takes any memory."""

import math
import re
from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from jaxcr.data.formulas.coding import Evaluated, Numbers
from jaxcr.data.formulas.parsing import Term, categorized
from jaxcr.data.tables.columns import is_blank, is_label, levels, lookalikes
from jaxcr.data.types import Label
from jaxcr.memory import check_fits
from jaxcr.messages import listing, warn

MAX_COLUMNS = 2000
_FEW_LEVELS = 10


def check_covariates(
    terms: Sequence[Term],
    evaluated: Mapping[str, Evaluated],
    columns: Mapping[str, pd.Series],
    n_rows: int,
) -> None:
    labels = {name: levels(values)[1] for name, values in columns.items() if is_label(values)}
    widths: dict[str, int] = {}
    total = 1
    for term in terms:
        for expression in term.expressions:
            if expression not in widths:
                widths[expression] = _width(expression, evaluated[expression], labels, n_rows)
        total += math.prod(widths[x] for x in term.expressions)
        if total > MAX_COLUMNS + 1:
            raise ValueError(
                f"With {term.name!r} the model has over {MAX_COLUMNS:,} columns, which is the "
                "limit. Merge levels, drop terms, or pass a grouping column as strata=."
            )
    check_fits(32 * total * n_rows, f"A model of {total:,} columns", "Use fewer terms or rows.")
    for name, values in columns.items():
        if name in labels:
            warn_of_odd_labels(labels[name], name)
        elif f"`{name}`" in widths and _numbers_the_rows(values, name):
            warn(f"{name!r} numbers the rows, and looks like an identifier, not a covariate.")


def _width(expression: str, values: Evaluated, labels: Mapping[str, list[Label]], n: int) -> int:
    """How many columns a factor has at most. Labels that look like ids or numbers are refused."""
    if isinstance(values, Numbers):
        return len(values.columns)
    name = categorized(expression)
    if name is None and expression[1:-1] in labels:
        name = expression[1:-1]
        _check_numbers_as_text(labels[name], name)
        count = len(labels[name])
    else:
        count = len(values.levels())
    if name is not None and count > max(2 * _FEW_LEVELS, n / 3):
        raise ValueError(
            f"{name!r} has {count:,} levels in {n:,} rows, and looks like an identifier. "
            "Remove it from the formula, or pass it as cluster= or strata=."
        )
    return count


def _check_numbers_as_text(labels: list[Label], name: str) -> None:
    if not any(isinstance(x, str) for x in labels) or not re.search(r"\d", str(labels)):
        return
    texts, count = pd.Series([str(x) for x in labels]), len(labels)
    is_number = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").notna()
    if is_number.all() or (count > _FEW_LEVELS and is_number.mean() > 0.8):
        others = "" if is_number.all() else f", beside {listing(texts[~is_number], 3)}"
        message = (
            f"{name!r} holds numbers as text{others}, so each of its {count:,} values would be "
            f"a category. Convert it with pandas.to_numeric, or write C({name}) if that is meant."
        )
        if count > _FEW_LEVELS:
            raise ValueError(message)
        warn(message)


def _numbers_the_rows(values: pd.Series, name: str) -> bool:
    if values.dtype.kind not in "iu" or len(values) < 50:
        return False
    array = values.to_numpy()
    span = int(array.max()) - int(array.min())
    is_likely = span < 2 * len(values) or re.search(r"(\b|_)id$", name.lower())
    return bool(is_likely) and span >= len(values) - 1 and values.is_unique


def warn_of_odd_labels(labels: Collection[Label], name: str) -> None:
    if any(map(is_blank, labels)):
        warn(f"{name!r} has empty text, which counts as a level. If it is missing, make it None.")
    if same := lookalikes(labels):
        warn(
            f"The levels {listing(same)} of {name!r} differ only by case or spacing, and are "
            "treated as different. If they are one, clean them with .str.strip().str.lower()."
        )
