"""The forest plot: estimates and their intervals, with their values written beside them."""

from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcr.display import numbers
from jaxcr.display.plots import style, wording
from jaxcr.display.plots.estimates import Axis
from jaxcr.display.plots.layout.row_labels import RowLabel, RowText, edges, middles
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import log_axis

_MOST_LINES = 400
_WIDEST_RATIO = 1e3  # a limit beyond it runs off the axis, which then still shows the others


def forest(
    table: pd.DataFrame, axis: Axis, ax: Axes | None = None, *, level: float | None = 0.95
) -> Axes:
    """Where several labels vary, the first gives the colours and the others the rows.

    A table of terms may have `variable`, `level` and `is_reference` after its estimates, to set
    levels under their variable. Its causes get a panel each if something else gives the colours.
    """
    labels = wording.label_columns(table)
    varying = [name for name in labels if table[name].nunique() > 1]
    panels = pd.Series("", table.index)
    if "term" in labels and "cause" in labels and set(labels) <= {"model", "cause", "term"}:
        series = [x for x in varying if x != "term"][:1]
        names = table["term"]
        if "cause" not in series:
            panels = wording.row_names(table, ["cause"])
    else:
        series = varying[:1] if len(varying) > 1 else []
        names = wording.row_names(table, [x for x in labels if x not in series])
        if varying or labels[-1] not in wording.OUTCOMES:  # no row or colour names a lone cause
            lone = [x for x in labels if x in wording.OUTCOMES and x not in varying]
            panels = wording.row_names(table, lone)
    kinds, kind_names = pd.factorize(wording.row_names(table, series))
    if "variable" not in table or "variable" in labels:
        table = table.assign(variable=names, level="", is_reference=False)
    rows, table = _lay_out(table.assign(series=kinds, panel=panels))
    if sum(row.lines for row in rows) > _MOST_LINES:
        raise ValueError(f"{len(table):,} estimates are too many for a forest plot. Ask for fewer.")

    count = panels.nunique()
    sheet = Sheet(ax, count, (3.2 if count == 1 else 2.2, 0.9), share_x=True, columns=2)
    autoscales = sheet.axes[0].get_autoscalex_on()
    _scale(sheet.axes, table, axis, autoscales)
    table["text"] = numbers.intervals(table, are_ratios=axis.logarithmic)
    has_limits = table[["conf_low", "conf_high"]].notna().any(axis=None)
    interval = "CI" if level is None else f"{100 * level:g}% CI"
    heading = "Ratio" if axis.logarithmic else "Estimate"
    if has_limits:
        heading += f" ({interval})"
    for number, (each, title) in enumerate(zip(sheet.axes, panels.unique(), strict=True)):
        own = table[(table["panel"] == title) & ~table["is_reference"]]
        handles = [_series(each, own[own["series"] == k], k) for k in range(len(kind_names))]
        values = list(zip(own["height"], own["text"], strict=True))
        if axis.null is not None:
            each.axvline(axis.null, **style.GUIDE, zorder=1)
        references = table["height"][(table["panel"] == title) & table["is_reference"]].unique()
        if len(references):
            nulls = np.full(len(references), axis.null)
            each.plot(nulls, references, "o", c="0.35", mfc="white", ms=4)
            values += [(height, "Reference") for height in references]
        for row, (start, end) in zip(rows, pairwise(edges(rows)), strict=True):
            if row.lines > 1:
                each.axhspan(start + 0.1, end - 0.1, color="0.96", lw=0, zorder=0)
        style.label(each, x=axis.name, title=title)
        sheet.attach(number, RowText(each, rows, values, heading))
    if series:
        sheet.legend(handles, list(kind_names))
    # Keep these limits, but let a later plot on a shared axis widen them.
    for each in sheet.axes:
        each.set_xlim(each.get_xlim(), auto=autoscales)
    return sheet.finish()


def _lay_out(table: pd.DataFrame) -> tuple[list[RowLabel], pd.DataFrame]:
    """The rows, and the table with each estimate's height. Each has a line to itself."""
    rows, row_of, offset = [], np.zeros(len(table), int), np.zeros(len(table))
    table = table.reset_index(drop=True)
    for variable, block in table.groupby("variable", sort=False):
        is_plain = (block["level"] == "").all()
        if not is_plain:
            rows.append(RowLabel(variable, heading=True))
        for name, own in block.groupby("level", sort=False):
            lines = pd.factorize(own["series"], sort=True)[0] * (not own["is_reference"].all())
            row_of[own.index], offset[own.index] = len(rows), lines - lines.max() / 2
            is_bold = is_plain and (table["level"] != "").any()
            rows.append(RowLabel(name or variable, lines.max() + 1, is_bold, not is_plain))
    return rows, table.assign(height=middles(rows)[row_of] + offset)


def _scale(axes: list[Axes], table: pd.DataFrame, axis: Axis, autoscales: bool) -> None:
    """Fix the limits first, so that an interval that passes them can end in an arrow."""
    ax = axes[0]
    is_in_use = any(x.has_data() for x in ax.get_shared_x_axes().get_siblings(ax))
    earlier = ax.get_xlim() if is_in_use else ()
    values = table[["estimate", "conf_low", "conf_high"]].to_numpy(float)
    shown = np.isfinite(values)
    if axis.logarithmic:
        for each in axes:
            log_axis(each, "x")
        shown &= values > 0
        # A coefficient that diverged has no limits, and should not flatten the others.
        is_sound = shown.all(1, keepdims=True) & [True, False, False]
        shown &= is_sound | ((values < _WIDEST_RATIO) & (values > 1 / _WIDEST_RATIO))
    points = np.append(values[shown], [*earlier, *([] if axis.null is None else [axis.null])])
    if autoscales and len(points):
        scale = ax.xaxis.get_transform()
        low, high = scale.transform(np.array([points.min(), points.max()]))
        margin = 0.05 * (high - low) or 0.1 * max(abs(high), 1)
        ax.set_xlim(*scale.inverted().transform(np.array([low - margin, high + margin])))


def _series(ax: Axes, table: pd.DataFrame, number: int) -> Line2D:
    colour, marker = style.colour(number), style.marker(number)
    heights, ends = table["height"].to_numpy(), sorted(ax.get_xlim())
    (points,) = ax.plot(table["estimate"], heights, marker, color=colour, markersize=4.5)
    limits = table[["conf_low", "conf_high"]].to_numpy(float)
    # If only one limit was found, the interval is open at the other end.
    is_open = (
        np.isnan(limits) & np.isfinite(limits[:, ::-1]) & table[["estimate"]].notna().to_numpy()
    )
    limits = np.where(is_open, [-np.inf, np.inf], limits)
    if "conf_beyond" in table:
        # An interval through infinity has a second branch, from the opposite end to conf_beyond.
        rests = table["conf_beyond"].to_numpy(float)
        rests = np.sort([rests, np.where(limits[:, 1] == np.inf, -np.inf, np.inf)], axis=0).T
        wraps = ~np.isnan(rests).any(1)
        limits, heights = np.vstack([limits, rests[wraps]]), np.append(heights, heights[wraps])
    low, high = np.clip(limits, ends[0], ends[1]).T
    ax.hlines(heights, low, high, colors=colour, linewidth=1.3)
    for side, beyond in enumerate((limits[:, 0] < ends[0], limits[:, 1] > ends[1])):
        if beyond.any():
            tips = [ends[side]] * beyond.sum()
            ax.plot(tips, heights[beyond], "<>"[side], color=colour, markersize=4, clip_on=False)
    return points
