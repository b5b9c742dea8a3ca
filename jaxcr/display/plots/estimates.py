"""Estimates with their intervals: as a forest, or as lines over time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from jaxcr.display.plots import style

_MOST_FOREST_ROWS = 200
_MOST_NAMED_LINES = 16
_FEW_TIMES = 10


class Axis(NamedTuple):
    """The axis of the estimates themselves."""

    name: str
    null: float | None = None
    logarithmic: bool = False


@style.styled
def forest(table: pd.DataFrame, axis: Axis, ax: Axes | None = None) -> Axes:
    """Where several labels vary, the first gives the colours and the others the rows."""
    if len(table) > _MOST_FOREST_ROWS:
        raise ValueError(f"{len(table):,} estimates are too many for a forest plot. Ask for fewer.")
    labels = style.label_columns(table)
    varying = [name for name in labels if table[name].nunique() > 1]
    series = varying[:1] if len(varying) > 1 else []
    rows, row_names = pd.factorize(style.describe(table, [x for x in labels if x not in series]))
    kinds, kind_names = pd.factorize(style.describe(table, series))
    (ax,) = style.panels(ax, 1, (6.2, 1.5 + 0.2 * len(row_names) * (1 + 0.6 * len(kind_names))))

    heights = rows + (kinds - (len(kind_names) - 1) / 2) * 0.6 / len(kind_names)
    handles = []
    for kind in range(len(kind_names)):
        own, marker = kinds == kind, style.MARKERS[kind % len(style.MARKERS)]
        handles += ax.plot(
            table["estimate"][own], heights[own], marker, color=style.colour(kind), markersize=5
        )
    colours = [style.colour(kind) for kind in kinds]
    limits = table[["conf_low", "conf_high"]].to_numpy()
    finite = np.where(np.isinf(limits), table[["estimate"]], limits)
    ax.hlines(heights, finite[:, 0], finite[:, 1], colors=colours)
    if axis.null is not None:
        ax.axvline(axis.null, **style.GUIDE)
    if axis.logarithmic:
        style.log_axis(ax, "x")
    edges = ax.set_xlim(ax.get_xlim())
    for row, side in np.argwhere(np.isinf(limits)):
        line = ([finite[row, side], edges[side]], [heights[row]] * 2)
        ax.plot(*line, color=colours[row], marker="<>"[side], markevery=[1], clip_on=False)

    ax.set_yticks(range(len(row_names)), row_names, parse_math=False)
    ax.set_ylim(len(row_names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    style.label(ax, x=axis.name)
    if series:
        ax.legend(
            handles,
            list(kind_names),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=2,
        )
    return ax


@style.styled
def over_time(
    table: pd.DataFrame, axis: Axis, ax: Axes | None = None, *, steps: bool = False
) -> Axes:
    """A line for each combination of labels, and a panel for each cause if others vary too."""
    labels = [name for name in style.label_columns(table) if name != "time"]
    split = "cause" in labels and sum(table[name].nunique() > 1 for name in labels) > 1
    by_panel = style.describe(table, ["cause"] if split else [])
    lines, names = pd.factorize(
        style.describe(table, [x for x in labels if not (split and x == "cause")])
    )
    axes = style.panels(ax, by_panel.nunique())
    for each, title in zip(axes, by_panel.unique(), strict=True):
        handles = [
            line_with_band(each, table[(by_panel == title) & (lines == k)], style.colour(k), steps)
            for k in range(len(names))
        ]
        if axis.null is not None:
            each.axhline(axis.null, **style.GUIDE)
        if axis.logarithmic:
            style.log_axis(each, "y")
        style.label(each, "Time", axis.name, title)
        each.margins(x=0 if table["time"].nunique() > _FEW_TIMES else 0.05)
    if 1 < len(names) <= _MOST_NAMED_LINES:
        axes[0].legend(handles, list(names))
    return axes[0]


def line_with_band(ax: Axes, table: pd.DataFrame, colour: str, steps: bool) -> Line2D:
    table = table.sort_values("time")
    if steps and len(table) <= _FEW_TIMES:
        return _points(ax, table, colour)
    band(ax, table, colour, steps)
    return ax.plot(
        table["time"],
        table["estimate"],
        color=colour,
        drawstyle="steps-post" if steps else "default",
    )[0]


def _points(ax: Axes, table: pd.DataFrame, colour: str) -> Line2D:
    """Steps between a few times would show values that were not computed."""
    limits = table[["conf_low", "conf_high"]].to_numpy()
    ends = np.stack([table[["time", "time"]].to_numpy(), limits], axis=-1)
    finite = ends[np.isfinite(limits)]
    # An infinite limit runs off the axes, and does not stretch them.
    ends[..., 1] = np.clip(limits, *np.abs(finite).max(initial=1) * np.array([-1e3, 1e3]))
    ax.add_collection(LineCollection(list(ends), colors=colour), autolim=False)
    ax.update_datalim(finite)
    return ax.plot(table["time"], table["estimate"], "o", color=colour, markersize=5)[0]


def band(ax: Axes, table: pd.DataFrame, colour: str, steps: bool) -> None:
    limits = (table["time"], table["conf_low"], table["conf_high"])
    ax.fill_between(*limits, color=colour, step="post" if steps else None, **style.BAND)
