"""Residuals, with a smooth line through them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import style
from jaxcr.display.plots.layout.row_labels import RowLabel, RowText, middles
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import spaced_axis

_MOST_POINTS = 5000
_SMOOTHING_POINTS = 60
_SPAN = 0.6


class Residuals(NamedTuple):
    """What one panel shows."""

    title: str
    x: np.ndarray
    y: np.ndarray
    reference: float  # the level that the residuals should follow
    quantity: str = ""  # panels of the same one can share a scale
    spacing: np.ndarray | None = None  # a rising function of x, on which to draw and smooth


def scatter(
    panels: list[Residuals],
    x_name: str,
    y_name: str,
    ax: Axes | None,
    levels: Sequence[str] = (),
    same_scale: bool = True,
) -> Axes:
    """With `levels`, x holds their positions, and each gets its mean in place of a smooth line."""
    sheet = Sheet(ax, len(panels), (2.3, 1.5) if len(panels) > 4 else None)
    firsts: dict[str, Axes] = {}
    for number, (each, panel) in enumerate(zip(sheet.axes, panels, strict=True)):
        if same_scale and (first := firsts.setdefault(panel.quantity, each)) is not each:
            (each.sharex if levels else each.sharey)(first)
        if levels:
            rows = [RowLabel(x) for x in levels]
            _by_level(each, panel, middles(rows))
            style.label(each, y_name, "", f"{panel.title}, by {x_name}")
            sheet.attach(number, RowText(each, rows))
        else:
            _smoothed(each, panel)
            style.label(each, x_name, y_name, panel.title)
    return sheet.finish()


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    every = math.ceil(len(x) / _MOST_POINTS)
    ax.plot(x[::every], y[::every], ".", color="0.5", alpha=0.35, markersize=4, markeredgewidth=0)


def _smoothed(ax: Axes, panel: Residuals) -> None:
    _dots(ax, panel.x, panel.y)
    ax.axhline(panel.reference, **style.GUIDE, zorder=3)
    grid = np.unique(
        np.quantile(panel.x, np.linspace(0.01, 0.99, _SMOOTHING_POINTS), method="nearest")
    )
    if panel.spacing is not None:
        spaced_axis(ax, panel.x, panel.spacing)
    x, places = map(ax.xaxis.get_transform().transform, (panel.x.astype(float), grid.astype(float)))
    level, error = np.array([_local_line(x, panel.y, at) for at in places]).T
    limits = {"time": grid, "conf_low": level - 2 * error, "conf_high": level + 2 * error}
    style.band(ax, pd.DataFrame(limits), style.colour(0), steps=False)
    ax.plot(grid, level, **style.stroke(0))


def _by_level(ax: Axes, panel: Residuals, heights: np.ndarray) -> None:
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(panel.x))
    _dots(ax, panel.y, heights[panel.x] + jitter)
    ax.axvline(panel.reference, **style.GUIDE, zorder=3)
    summary = pd.Series(panel.y).groupby(panel.x).agg(["mean", "sem"])
    ax.errorbar(
        summary["mean"], heights, xerr=2 * summary["sem"], fmt="o", color=style.colour(0), ms=4
    )


def _local_line(x: np.ndarray, y: np.ndarray, at: float) -> tuple[float, float]:
    """Local linear regression with tricube weights, and its standard error."""
    distance = np.abs(x - at)
    scaled = distance / (np.quantile(distance, _SPAN) * 1.001 or np.finfo(float).eps)
    weight = (1 - np.minimum(scaled, 1) ** 3) ** 3
    design = np.stack([np.ones_like(x), np.sign(x - at) * np.minimum(scaled, 1)])
    smoother = np.linalg.pinv(design * weight @ design.T)[0] @ (design * weight)
    level = smoother @ y
    return level, float(np.linalg.norm(smoother * (y - level)))
