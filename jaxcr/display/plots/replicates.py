"""The distribution of bootstrap replicates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import estimates, style

_MOST_HISTOGRAMS_OVER_TIME = 12


@style.styled
def distribution(
    table: pd.DataFrame, replicates: np.ndarray, name: str, ax: Axes | None, *, steps: bool
) -> Axes:
    """A histogram for each row of the table. Curves, or very many rows, get their intervals."""
    if "time" in table and table["time"].nunique() > 1 and len(table) > _MOST_HISTOGRAMS_OVER_TIME:
        return estimates.over_time(table, estimates.Axis(name), ax, steps=steps)
    if len(table) > style.MOST_PANELS:
        return estimates.forest(table, estimates.Axis(name), ax)
    axes = style.panels(ax, len(table), (3.6, 2.7))
    titles = style.describe(table, style.label_columns(table))
    for each, title, row, values in zip(
        axes, titles, table.itertuples(), replicates.T, strict=True
    ):
        values = values[np.isfinite(values)]
        each.hist(
            values, bins=int(np.clip(np.sqrt(len(values)), 5, 40)), color=style.colour(0), alpha=0.6
        )
        middle = each.axvline(row.estimate, color="black", linewidth=1.2)
        limits = [
            each.axvline(x, color=style.colour(1), linestyle="--", linewidth=1.2)
            for x in (row.conf_low, row.conf_high)
        ]
        style.label(
            each,
            "Coefficient" if "term" in table and "cause" in table else name,
            "Replicates",
            title,
        )
        each.locator_params(axis="x", nbins=5)
        each.margins(y=0.25)
    axes[0].legend(
        [middle, limits[0]],
        ["Estimate", "Interval"],
        loc="upper center",
        ncols=2,
        frameon=True,
        framealpha=1,
        edgecolor="white",
    )
    return axes[0]
