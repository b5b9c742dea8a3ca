"""The two sets of covariates that a hazard ratio compares."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.formulas.parsing import columns_read, factors
from jaxcr.data.tables.columns import is_label, levels
from jaxcr.data.types import Label
from jaxcr.messages import listing, unknown
from jaxcr.models.smooth.model import SmoothModel

Profile: TypeAlias = Mapping[str, Label] | pd.Series


class Contrast(NamedTuple):
    tables: tuple[pd.DataFrame, pd.DataFrame]  # the data at the reference, and at the other value
    words: str
    exposure: np.ndarray  # (2, rows) how far each row really is on either side
    deviation: float  # of the exposure over the rows: at most ½ for two levels


def contrast_of(model: SmoothModel, term: str, at: Profile | None, *, row_by_row: bool) -> Contrast:
    """`row_by_row` lets a transformed number start from each row's own value, not its mean."""
    at = {} if at is None else dict(at) if isinstance(at, Mapping | pd.Series) else None
    if at is None or any(np.ndim(value) for value in at.values()):
        raise ValueError('at must give one value for each column, such as {"age": 40}.')
    table = model.study.rows.table
    variables = model.variables
    for name in at:
        if name not in variables:
            raise unknown("column in the model called", name, variables)
    name, level = _find(model, term)
    values = levels(table[name])[1]
    own, table = table[name], table.assign(**at)

    if level is not None or set(values) == {0, 1}:
        compared = [values[1]] if level is None else list(_contrasts(model, name).values())
        reference = at.get(name, next(x for x in values if x not in compared))
        other = compared[0] if level is None else level
        if reference == other:
            raise ValueError(
                f"at= sets {name!r} to {other!r}, the level that is to be compared with it."
            )
        exposure = np.array([own.isin([reference]), own.isin([other])], float)
        return Contrast(
            tables=(table.assign(**{name: reference}), table.assign(**{name: other})),
            words=f"{name} {other} against {reference}",
            exposure=exposure if exposure.any(1).all() else np.ones_like(exposure),
            deviation=0.5,
        )
    if name not in at and _is_transformed(model, name):
        weights, known = model.study.weight.value * model.is_last, own.notna().to_numpy()
        mean = np.average(own[known], weights=weights[model.study.places][known])
        table[name] = own.fillna(mean) if row_by_row else mean
    start = at.get(name, "each row's value" if row_by_row else "its mean")
    return Contrast(
        tables=(table, table.assign(**{name: table[name] + 1.0})),
        words=f"one more unit of {name}, from {start}",
        exposure=np.ones((2, len(table))),
        deviation=np.inf if _is_transformed(model, name) else float(own.std()),
    )


def comparable_terms(model: SmoothModel) -> dict[str, str]:
    """The coefficients that are also a contrast of one column, and a label for each.

    Where other terms read that column, the contrast is not what Cox's coefficient of it means.
    """
    columns = {x for encoder in model.encoders for x in encoder.columns}
    return {
        term: term if _stands_alone(model, name) else f"{term}, at the means"
        for name in model.variables
        for term in _contrasts(model, name)
        if term in columns
    }


def _stands_alone(model: SmoothModel, name: str) -> bool:
    for encoder in model.encoders:
        read = encoder.reads.values()
        if [x for x in read if name in x] not in ([], [[name]]):
            return False
    return True


def _find(model: SmoothModel, term: str) -> tuple[str, Label]:
    """The column that a term reads, and its level if it is categorical."""
    contrasts = {name: _contrasts(model, name) for name in model.variables}
    for name, named in contrasts.items():
        if term in named:
            return name, named[term]
        if term in (name, f"C({name})"):
            if len(named) > 1:
                raise ValueError(f"{name!r} has several levels. Ask for one of {listing(named)}.")
            return name, next(iter(named.values()))
    raise unknown("term", term, [term for named in contrasts.values() for term in named])


def _contrasts(model: SmoothModel, name: str) -> dict[str, Label]:
    """Each level but the reference by its coefficient's name, or None for a number."""
    values = model.study.rows.table[name]
    columns = [x for encoder in model.encoders for x in encoder.columns]
    wrapped = [
        term
        for encoder in model.encoders
        for column, term in zip(encoder.columns, encoder.terms, strict=True)
        if term.startswith((f"C({name})", f"C({name},")) and column.startswith(f"{term}[")
    ]
    if not is_label(values) and not wrapped:
        return {name: None}
    stem = wrapped[0] if wrapped else name
    named = {f"{stem}[T.{value}]": value for value in levels(values)[1]}
    in_model = {term: x for term, x in named.items() if term in columns}
    return in_model or dict(list(named.items())[1:])


def _is_transformed(model: SmoothModel, name: str) -> bool:
    expressions = [x for encoder in model.encoders for x in factors(encoder.right)]
    return name in columns_read([x for x in expressions if x != f"`{name}`"], model.variables)
