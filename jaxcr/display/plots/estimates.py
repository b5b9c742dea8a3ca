"""Estimates with their intervals, as lines over time or over a covariate."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import log_axis

_FEW_TIMES = 10


class Axis(NamedTuple):
    """The axis of the estimates themselves."""

    name: str
    null: float | None = None
    logarithmic: bool = False


def over_time(
    table: pd.DataFrame,
    axis: Axis,
    ax: Axes | None = None,
    *,
    steps: bool = False,
    x_name: str = "Time",
    same_scale: bool = True,
) -> Axes:
    """A line for each combination of labels, in a panel for each cause or state if others vary."""
    labels = [name for name in wording.label_columns(table) if name != "time"]
    several = sum(table[name].nunique() > 1 for name in labels) > 1
    split = [x for x in labels if x in wording.OUTCOMES and (several or table[x].nunique() == 1)]
    by_panel = wording.row_names(table, split)
    lines, names = pd.factorize(wording.row_names(table, [x for x in labels if x not in split]))
    sheet = Sheet(ax, by_panel.nunique(), share_x=True, share_y=same_scale)
    times = np.unique(table["time"])
    as_points = steps and len(times) <= _FEW_TIMES
    for each, title in zip(sheet.axes, by_panel.unique(), strict=True):
        handles = []
        for k in range(len(names)):
            own = table[(by_panel == title) & (lines == k)].sort_values("time")
            if as_points:
                # Side by side, or the intervals at one time would hide each other.
                step = min(0.4 * np.diff(times).min() / len(names), 0.015 * np.ptp(times))
                shift = (k - (len(names) - 1) / 2) * step
                handles.append(points(each, own.assign(time=own["time"] + shift), k))
                continue
            style.band(each, own, style.colour(k), steps, len(names))
            drawing = "steps-post" if steps else "default"
            handles += each.plot(own["time"], own["estimate"], drawstyle=drawing, **style.stroke(k))
        if axis.null is not None:
            each.axhline(axis.null, **style.GUIDE)
        if axis.logarithmic:
            log_axis(each, "y")
        style.label(each, x_name, axis.name, title)
        each.margins(x=0.05 if as_points else 0)
    if as_points and np.diff(times).min() > np.ptp(times) / 6:
        sheet.axes[0].set_xticks(times)
    if len(names) > 1:
        sheet.legend(handles, list(names))
    return sheet.finish()


def points(ax: Axes, table: pd.DataFrame, number: int) -> Line2D:
    """Points with error bars, since a line through a few times would show values never computed."""
    colour, marker = style.colour(number), style.marker(number)
    limits = table[["conf_low", "conf_high"]].to_numpy()
    ends = np.stack([table[["time", "time"]].to_numpy(), limits], axis=-1)
    finite = ends[np.isfinite(limits)]
    # An infinite limit runs off the axes, and does not stretch them.
    ends[..., 1] = np.clip(limits, *np.abs(finite).max(initial=1) * np.array([-1e3, 1e3]))
    ax.add_collection(LineCollection(list(ends), colors=colour, linewidths=1.2), autolim=False)
    ax.update_datalim(finite)
    return ax.plot(table["time"], table["estimate"], marker, color=colour, markersize=4.5)[0]
