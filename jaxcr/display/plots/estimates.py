"""Estimates with their intervals, as lines over time or over a covariate."""

from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import log_axis
from jaxcr.display.plots.series import Caption, Series, Trace, set_apart, tick_each


class Axis(NamedTuple):
    """The axis of the estimates themselves."""

    name: str
    null: float | None = None
    logarithmic: bool = False


def over_time(
    table: pd.DataFrame,
    axis: Axis,
    ax: Axes | None,
    trace: Trace,
    x_name: str,
    same_scale: bool,
) -> Axes:
    """Draw a series for each set of labels, in a panel for each cause or state if others vary."""
    labels = [name for name in wording.label_columns(table) if name != "time"]
    several = sum(table[name].nunique() > 1 for name in labels) > 1
    split = [x for x in labels if x in wording.OUTCOMES and (several or table[x].nunique() == 1)]
    by_panel = wording.row_names(table, split)
    lines, names = pd.factorize(wording.row_names(table, [x for x in labels if x not in split]))
    sheet = Sheet(ax, by_panel.nunique(), share_x=True, share_y=same_scale)
    for each, title in zip(sheet.axes, by_panel.unique(), strict=True):
        drawn = []
        for k, name in enumerate(names):
            own = table[(by_panel == title) & (lines == k)].sort_values("time")
            caption = Caption(axis.name, title, name)
            drawn.append(Series(each, own, len(sheet.series) + k, trace, caption))
            drawn[-1].add_limits(own, len(names))
        set_apart(drawn)
        if axis.null is not None:
            each.axhline(axis.null, **style.GUIDE)
        if axis.logarithmic:
            log_axis(each, "y")
        style.label(each, x_name, axis.name, title)
        each.margins(x=0.05 if trace == "points" else 0)
    if trace == "points" and not sheet.series:
        tick_each(sheet.axes[0], table["time"])
    sheet.legend_of_series(drawn)
    return sheet.finish()
