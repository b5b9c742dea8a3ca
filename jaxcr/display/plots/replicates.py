"""The distribution of bootstrap replicates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.sheet import Sheet


def distribution(
    table: pd.DataFrame, replicates: np.ndarray, name: str, ax: Axes | None, *, level: float | None
) -> Axes:
    """A histogram for each row of the table."""
    sheet = Sheet(ax, len(table), None if len(table) == 1 else (2.3, 1.4))
    titles = wording.row_names(table, wording.label_columns(table))
    for each, title, row, values in zip(
        sheet.axes, titles, table.itertuples(), replicates.T, strict=True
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
        style.label(each, name, "Replicates", title)
    sheet.legend(
        [middle, limits[0]],
        ["Estimate", "Interval" if level is None else f"{100 * level:g}% interval"],
    )
    return sheet.finish()
