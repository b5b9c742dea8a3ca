"""Observed against predicted risks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcr.display.glossary import Glossary
from jaxcr.display.plots import style
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import SpacedLocator
from jaxcr.display.plots.measures import horizon_titles, model_names

FEW_RISKS = 10  # up to so many, a smooth curve is drawn as points
_STRIP = 0.16  # the histograms' height, as a share of the range of risks


def calibration(
    table: pd.DataFrame,
    histograms: pd.DataFrame | None,
    title: str,
    ax: Axes | None,
    glossary: Glossary,
    *,
    same_scale: bool,
) -> Axes:
    """`table` has `time, model, predicted, estimate, conf_low, conf_high`.

    It holds groups, or with `histograms` smooth curves. Those have `time, model, low, high, share`.
    """
    times, (models, names) = table["time"].unique(), model_names(table, glossary)
    title, titles = horizon_titles(title, times, glossary)
    side, strip = 3.4 if len(times) == 1 else 2.6, 0 if histograms is None else _STRIP
    size = (side, side * (1 + strip))
    sheet = Sheet(ax, len(times), size, share_x=same_scale, share_y=same_scale)
    for each, time, heading in zip(sheet.axes, times, titles, strict=True):
        handles, is_now = [], table["time"] == time
        for k in range(len(names)):
            own = table[is_now & (models == k)]
            is_smooth = histograms is not None and len(own) > FEW_RISKS
            handles.append(_curve(each, own, k, len(names)) if is_smooth else _groups(each, own, k))
        # A band flares where rows are few, and should not set the scale.
        reach = ["predicted", "estimate", *["conf_high"] * (histograms is None)]
        top = table.loc[is_now | same_scale, reach].max().max() or 1
        if histograms is not None:
            top = min(1.1 * top, 1)
            _histograms(each, histograms[histograms["time"] == time], strip * top)
        (ideal,) = each.plot([0, top], [0, top], **style.GUIDE, zorder=1)
        each.set(xlim=(-0.02 * top, 1.03 * top), ylim=(-(strip or 0.02) * top, 1.03 * top))
        style.label(each, glossary.name("Predicted risk"), glossary.name("Observed risk"), heading)
    sheet.legend([*handles, ideal], [*names, glossary.name("Perfect calibration")], title)
    return sheet.finish()


def _groups(ax: Axes, table: pd.DataFrame, number: int) -> Line2D:
    colour, mark = style.colour(number), style.marker(number) + "-"
    (line,) = ax.plot(table["predicted"], table["estimate"], mark, c=colour, lw=0.9, ms=4.5)
    limits = (table["conf_low"], table["conf_high"])
    ax.vlines(table["predicted"], *limits, colors=colour, linewidth=1, alpha=0.5)
    return line


def _curve(ax: Axes, table: pd.DataFrame, number: int, among: int) -> Line2D:
    style.band(ax, table.assign(time=table["predicted"]), style.colour(number), False, among)
    return ax.plot(table["predicted"], table["estimate"], **style.stroke(number))[0]


def _histograms(ax: Axes, table: pd.DataFrame, depth: float) -> None:
    """In a strip below a risk of 0, on one scale for all models."""
    models, names = pd.factorize(table["model"])
    for k in range(len(names)):
        own, colour = table[models == k], style.colour(k)
        tops = depth * (0.85 * own["share"] / table["share"].max() - 1)
        edges = np.append(own["low"], own["high"].iloc[-1])
        ax.stairs(tops, edges, baseline=-depth, fill=True, color=colour, alpha=0.45 / len(names))
        ax.stairs(tops, edges, baseline=-depth, color=colour, linewidth=0.6)
    ax.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    ax.yaxis.set_major_locator(_FromZero())


class _FromZero(SpacedLocator):
    def __call__(self) -> list[float]:
        return [x for x in super().__call__() if x >= 0]
