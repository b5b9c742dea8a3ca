"""A formula's right side as a checked matrix, which new data can be encoded to match."""

import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from jaxcr.data import formula
from jaxcr.data.table import is_blank, is_label, lookalikes, numbers, refuse_rows, select
from jaxcr.memory import check_fits
from jaxcr.messages import listing, warn

MAX_COLUMNS = 2000
_FEW_LEVELS = 10


@dataclass(frozen=True)
class Encoder:
    """How columns of data become columns of the matrix. The intercept is left out."""

    right: str
    spec: Any
    variables: list[str]
    categories: dict[str, list[Any]]  # of the variables that hold labels
    columns: list[str]
    terms: list[str]  # the formula's term for each column
    extremes: tuple[pd.DataFrame, np.ndarray]  # a few rows of the fit, and of its matrix

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """New rows, with the fit's categories and spline knots."""
        if self._read_other_rows:
            raise ValueError(
                f"{listing(self._read_other_rows)} depends on other rows, as through a mean or a "
                "median, so new rows would not get the fit's values. Write that number in the "
                "formula, or use center() or scale(), and fit again."
            )
        return self.encode_own(frame)

    @cached_property
    def _read_other_rows(self) -> list[str]:
        """The terms whose value changes when a row is encoded alone."""
        rows, fitted = self.extremes
        changed = np.zeros(len(self.columns), bool)
        for k, expected in enumerate(fitted):
            try:
                alone = self.encode_own(rows.iloc[[k]])[0]
            except ValueError:
                return [self.right]
            changed |= ~np.isclose(alone, expected, 1e-9, 1e-9 * np.abs(fitted).max(0))
        return list(dict.fromkeys(np.array(self.terms)[changed]))

    def encode_own(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows of the fit itself."""
        table = select(frame, self.variables)
        for name in self.variables:
            values = table[name]
            refuse_rows(values.isna().to_numpy(), table.index, f"{name!r} is missing")
            if name in self.categories:
                check_known(values, self.categories[name], name)
                table[name] = pd.Categorical(values.astype(object), self.categories[name])
            elif is_label(values) or values.dtype.kind not in "biuf":
                table[name] = numbers(values, name)
        # formulaic would encode a level that it has not seen as the reference.
        for expression, (_, state) in self.spec.encoder_state.items():
            if (inner := formula.categorized(expression)) and inner in table:
                check_known(table[inner], list(state["categories"]), inner)
        return _materialize(self.spec, table, self.right, self.columns)[0]

    def find(self, term: str) -> list[int]:
        """The columns of a term, or the one column of that name."""
        names = zip(self.columns, self.terms, strict=True)
        return [position for position, pair in enumerate(names) if term in pair]


def check_known(values: pd.Series, known: list[Any], name: str) -> None:
    unseen = values[~values.isin(known)].unique()
    if len(unseen):
        raise ValueError(
            f"{name!r} has the level {listing(unseen)}, which the fit has not seen. "
            f"Its levels are {listing(known, 20)}."
        )


def build(right: str, table: pd.DataFrame, counts: np.ndarray | None) -> tuple[Encoder, np.ndarray]:
    """The encoder and the matrix, from plain columns with no missing values."""
    terms = formula.parse(right)
    if not any(str(term) == "1" for term in terms):
        raise ValueError(
            f"Remove the '0' or '- 1' from {right!r}: every model here has an intercept, or a "
            "baseline hazard that stands for one."
        )
    expressions = formula.factors(right)
    variables = formula.columns_read(expressions, table.columns)
    table = table[variables].copy(deep=False)
    for name in variables:
        if is_label(table[name]):
            table[name] = table[name].cat.remove_unused_categories()
    _check_widths(terms, table)
    computed = [x for x in expressions if x.strip("`") not in table]
    for expression in computed:
        formula.check_arithmetic(expression, table)
    for name in variables:
        _check_covariate(table[name], name, bare=f"`{name}`" in expressions)

    blank = ModelSpec(formula=terms, output="pandas", na_action="ignore")
    matrix, spec = _materialize(blank, table, right)
    names = [
        (spec.column_names[position], str(term).replace("`", ""))
        for term, positions in spec.term_indices.items()
        for position in positions
    ][1:]
    if empty := [str(term) for term, positions in spec.term_indices.items() if not positions]:
        raise ValueError(f"{listing(empty)} is constant: it has one level. Remove it.")
    categories = {name: x.cat.categories.tolist() for name, x in table.items() if is_label(x)}
    rows = _extreme_rows(table[formula.columns_read(computed, table.columns)])
    columns, owners = [x for x, _ in names], [x for _, x in names]
    extremes = (table.iloc[rows], matrix[rows])
    encoder = Encoder(right, spec, variables, categories, columns, owners, extremes)
    if counts is not None and spec.transform_state:
        # Knots and centres must be those of the repeated rows.
        check_fits(
            int(counts.sum()) * 32 * len(names), f"Placing the knots of {right!r}", "Give knots=."
        )
        repeated = table.iloc[np.repeat(np.arange(len(table)), counts.astype(int))]
        blank = ModelSpec(formula=terms, output="pandas", na_action="ignore")
        encoder = replace(encoder, spec=_materialize(blank, repeated, right)[1])
        matrix = encoder.encode_own(table)
        encoder = replace(encoder, extremes=(extremes[0], matrix[rows]))
    return encoder, matrix


def _extreme_rows(table: pd.DataFrame) -> list[int]:
    """Each column's least and greatest: alone, one of them is far from any summary of it."""
    columns = [(x.cat.codes if is_label(x) else x).to_numpy() for _, x in table.items()]
    return sorted({int(pick(x)) for x in columns for pick in (np.argmin, np.argmax)})


def _materialize(
    spec: Any, table: pd.DataFrame, right: str, columns: list[str] | None = None
) -> tuple[np.ndarray, Any]:
    operands = pd.DataFrame(
        {name: formula.as_operand(values).array for name, values in table.items()},
        index=pd.RangeIndex(len(table)),
        copy=False,
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            result = spec.get_model_matrix(operands)
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise ValueError(f"Cannot evaluate {right!r} on these data: {error}") from None
    matrix = np.asarray(result, float)[:, 1:]
    if not np.isfinite(matrix.sum()):
        names = result.model_spec.column_names[1:] if columns is None else columns
        for name, column in zip(names, matrix.T, strict=True):
            refuse_rows(~np.isfinite(column), table.index, f"{name!r} is not finite")
    return matrix, result.model_spec


def _check_widths(terms: Any, table: pd.DataFrame) -> None:
    """Bound the number of dummy columns before any is made."""
    total = 0
    for term in terms:
        width = 1
        for factor in term.factors:
            inner = formula.categorized(factor.expr)
            name = inner or factor.expr
            if name in table and (inner or is_label(table[name])):
                width *= _count_levels(table[name], name, wrapped=bool(inner))
        total += width
        if total > MAX_COLUMNS + 1:
            raise ValueError(
                f"With {str(term)!r} the model has over {MAX_COLUMNS:,} columns, which is the "
                "limit. Merge levels, drop terms, or pass a grouping column as strata=."
            )
    check_fits(32 * total * len(table), f"A model of {total:,} columns", "Use fewer terms or rows.")


def _count_levels(values: pd.Series, name: str, wrapped: bool) -> int:
    count = values.nunique()
    if is_label(values) and not wrapped and values.cat.categories.dtype.kind not in "biuf":
        labels = pd.Series(values.cat.categories.astype(str))
        is_number = pd.to_numeric(labels.str.replace(",", "."), errors="coerce").notna()
        if is_number.all() or (count > _FEW_LEVELS and is_number.mean() > 0.8):
            others = "" if is_number.all() else f", beside {listing(labels[~is_number], 3)}"
            message = (
                f"{name!r} holds numbers as text{others}, so each of its {count:,} values would be "
                f"a category. Convert it with pandas.to_numeric, or write C({name}) if that is "
                "meant."
            )
            if count > _FEW_LEVELS:
                raise ValueError(message)
            warn(message)
    if count > max(2 * _FEW_LEVELS, len(values) / 3):
        raise ValueError(
            f"{name!r} has {count:,} levels in {len(values):,} rows, and looks like an identifier. "
            "Remove it from the formula, or pass it as cluster= or strata=."
        )
    return count


def _check_covariate(values: pd.Series, name: str, bare: bool) -> None:
    if is_label(values):
        warn_of_odd_labels(values.cat.categories, name)
    elif bare and values.dtype.kind not in "biuf":
        numbers(values, name)
    elif bare and values.dtype.kind in "iu" and len(values) >= 50:
        dense = int(values.max()) - int(values.min()) < 2 * len(values)
        if (dense or re.search(r"(\b|_)id$", name.lower())) and values.is_unique:
            warn(f"{name!r} numbers the rows, and looks like an identifier, not a covariate.")


def warn_of_odd_labels(labels: Any, name: str) -> None:
    if any(map(is_blank, labels)):
        warn(f"{name!r} has empty text, which counts as a level. If it is missing, make it None.")
    if same := lookalikes(labels):
        warn(
            f"The levels {listing(same)} of {name!r} differ only by case or spacing, and are "
            "treated as different. If they are one, clean them with .str.strip().str.lower()."
        )
