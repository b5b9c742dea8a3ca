"""Standardized differences before and after weighting or matching."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr.causal.propensity import Propensity
from jaxcr.display.glossary import Labels
from jaxcr.display.layouts import ResultTable
from jaxcr.results.labels import label_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def balance(model: Propensity, weights: np.ndarray) -> ResultTable:
    members = model.people * (model.codes == np.arange(len(model.levels))[:, None])
    names, covariates = with_every_level(model)
    before, after = differences(covariates, members, weights)
    table = label_grid(group=model.levels[1:], term=names).assign(before=before, after=after)
    if len(model.levels) == 2:
        table = table.drop(columns="group")
    return ResultTable.titled(table, "Standardized differences", partial(_love_plot, table))


def differences(
    covariates: np.ndarray, members: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each group against the first, before and after weighting, by group and term.

    `members` has each row's frequency in each group. Both differences are divided by the pooled
    standard deviation before adjustment.
    """

    def means(by_level: np.ndarray) -> np.ndarray:
        return by_level @ covariates / by_level.sum(1, keepdims=True)

    with np.errstate(all="ignore"):
        before, after = means(members), means(members * weights)
        sizes, is_binary = members.sum(1, keepdims=True), np.isin(covariates, (0, 1)).all(0)
        squares = members @ (covariates - np.nan_to_num(before)[members.argmax(0)]) ** 2
        variances = squares / np.where(is_binary, sizes, np.maximum(sizes - 1, 1))
        deviation = np.sqrt(variances.mean(0))
        first, second = (((x[1:] - x[0]) / deviation).ravel() for x in (before, after))
    return first, second


def with_every_level(model: Propensity) -> tuple[list[str], np.ndarray]:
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


def _love_plot(table: pd.DataFrame, ax: "Axes | None" = None, *, labels: Labels = None) -> "Axes":
    from jaxcr.display.plots.balance import love

    return love(table, ax, labels)
