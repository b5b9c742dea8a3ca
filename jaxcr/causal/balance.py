"""Standardized differences before and after weighting or matching."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcr.causal.propensity import Propensity
from jaxcr.display.tables import PlottableTable
from jaxcr.results.labels import label_grid


def balance(model: Propensity, weights: np.ndarray) -> pd.DataFrame:
    """Both differences are divided by the same pooled deviation: that before adjustment."""
    counts = np.ones(len(weights)) if model.rows.counts is None else model.rows.counts
    members = counts * (model.codes == np.arange(len(model.levels))[:, None])
    covariates = model.covariates

    def means(by_level: np.ndarray) -> np.ndarray:
        return by_level @ covariates / by_level.sum(1, keepdims=True)

    before, sizes = means(members), members.sum(1, keepdims=True)
    is_binary = np.isin(covariates, (0, 1)).all(0)
    squares = members @ (covariates - before[model.codes]) ** 2
    deviation = np.sqrt((squares / np.where(is_binary, sizes, np.maximum(sizes - 1, 1))).mean(0))
    table = label_grid(group=model.levels[1:], term=model.columns)
    with np.errstate(all="ignore"):
        for name, each in (("before", before), ("after", means(members * weights))):
            table[name] = ((each[1:] - each[0]) / deviation).ravel()
    if len(model.levels) == 2:
        table = table.drop(columns="group")

    def love_plot(ax: Any = None) -> Any:
        from jaxcr.display.plots.balance import love

        return love(table, ax)

    return PlottableTable.of(table, love_plot)
