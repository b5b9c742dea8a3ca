"""Which figure suits some estimates, and the plain tables behind it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import estimates, replicates
from jaxcr.results.definition import Definition
from jaxcr.results.intervals import LOG


def draw_estimates(definition: Definition, level: float, ax: Axes | None) -> Axes:
    quantity, table = definition.quantity, definition.tidy(definition.every_row, level)
    axis = estimates.Axis(
        quantity.name, quantity.null, quantity.scale is LOG and quantity.null == 1
    )
    if "time" in table and table["time"].nunique() > 1:
        return estimates.over_time(table, axis, ax, steps=quantity.stepwise)
    return estimates.forest(table, axis, ax)


def draw_replicates(
    definition: Definition, table: pd.DataFrame, values: np.ndarray, ax: Axes | None
) -> Axes:
    quantity = definition.quantity
    return replicates.distribution(table, values, quantity.name, ax, steps=quantity.stepwise)
