"""Standardized differences before and after weighting or matching."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr.causal.propensity import Propensity
from jaxcr.display.tables import PlottableTable
from jaxcr.results.labels import label_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def balance(model: Propensity, weights: np.ndarray) -> pd.DataFrame:
    """Both differences are divided by the pooled standard deviation before adjustment."""
    members = model.people * (model.codes == np.arange(len(model.levels))[:, None])
    names, covariates = _with_every_level(model)

    def means(by_level: np.ndarray) -> np.ndarray:
        return by_level @ covariates / by_level.sum(1, keepdims=True)

    before, sizes = means(members), members.sum(1, keepdims=True)
    is_binary = np.isin(covariates, (0, 1)).all(0)
    squares = members @ (covariates - before[model.codes]) ** 2
    deviation = np.sqrt((squares / np.where(is_binary, sizes, np.maximum(sizes - 1, 1))).mean(0))
    table = label_grid(group=model.levels[1:], term=names)
    with np.errstate(all="ignore"):
        for name, each in (("before", before), ("after", means(members * weights))):
            table[name] = ((each[1:] - each[0]) / deviation).ravel()
    if len(model.levels) == 2:
        table = table.drop(columns="group")
    return PlottableTable.of(table, partial(_love_plot, table))


def _with_every_level(model: Propensity) -> tuple[list[str], np.ndarray]:
    """The design's columns, plus the reference level of each factor with three levels or more."""
    encoder, columns = model.encoder, {}
    alone = {
        term.name: term.expressions for term, _ in encoder.pieces if len(term.expressions) == 1
    }
    for term in dict.fromkeys(encoder.terms):
        factor = encoder.factors[alone[term][0]] if term in alone else None
        if factor and factor.levels and len(factor.levels) > 2:
            codes = encoder.level_codes(alone[term][0], model.rows.table)
            prefix = "T." * (term in encoder.categorical_terms)
            for code, level in enumerate(factor.levels):
                columns[f"{factor.name}[{prefix}{level}]"] = codes == code
        for position in encoder.find(term):
            columns[encoder.columns[position]] = model.covariates[:, position]
    return list(columns), np.column_stack([model.covariates[:, :0], *columns.values()])


def _love_plot(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    from jaxcr.display.plots.balance import love

    return love(table, ax)
