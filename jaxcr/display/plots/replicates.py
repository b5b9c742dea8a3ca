"""The distribution of bootstrap replicates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.sheet import Sheet

_QUANTITIES = ["term", "parameter", "measure"]


def distribution(
    table: pd.DataFrame,
    replicates: np.ndarray,
    name: str,
    ax: Axes | None,
    *,
    level: float | None,
    same_scale: bool,
) -> Axes:
    """A histogram for each row of the table. Terms and measures each have a scale of their own."""
    share_x = same_scale and all(x.nunique() == 1 for _, x in table.filter(_QUANTITIES).items())
    sheet = Sheet(ax, len(table), None if len(table) == 1 else (2.3, 1.4), share_x=share_x)
    titles = wording.row_names(table, wording.label_columns(table))
    middle: dict[str, Any] = {"color": "black", "linewidth": 1.2}
    limit: dict[str, Any] = middle | {"color": style.colour(1), "linestyle": "--"}
    for each, title, row, values in zip(
        sheet.axes, titles, table.itertuples(), replicates.T, strict=True
    ):
        if getattr(row, "fixed", False):
            each.text(0.5, 0.5, f"Fixed at {row.estimate:g}", ha="center", transform=each.transAxes)
            style.label(each, title=title)
            each.set_axis_off()
            continue
        values = values[np.isfinite(values)]
        each.hist(
            values, bins=int(np.clip(np.sqrt(len(values)), 5, 40)), color=style.colour(0), alpha=0.6
        )
        each.axvline(row.estimate, **middle)
        for x in (row.conf_low, row.conf_high):
            each.axvline(x, **limit)
        style.label(each, name, "Replicates", title)
    sheet.legend(
        [Line2D([], [], **middle), Line2D([], [], **limit)],
        ["Estimate", "Interval" if level is None else f"{100 * level:g}% interval"],
    )
    return sheet.finish()
