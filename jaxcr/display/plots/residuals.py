"""Residuals, with a smooth line through them."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxcr.display.plots import style

_MOST_POINTS = 5000
_SMOOTHING_POINTS = 60
_SPAN = 0.6


class Panel(NamedTuple):
    title: str
    x: np.ndarray
    y: np.ndarray
    reference: float  # the level that the residuals should follow


@style.styled
def scatter(panels: list[Panel], x_name: str, y_name: str, ax: Axes | None) -> Axes:
    axes = style.panels(ax, len(panels), (4.2, 3.1))
    for each, panel in zip(axes, panels, strict=True):
        every = -(-len(panel.x) // _MOST_POINTS)
        each.plot(panel.x[::every], panel.y[::every], ".", color="0.5", alpha=0.35, markersize=4)
        each.axhline(panel.reference, **{**style.GUIDE, "color": "black", "zorder": 3})
        grid = np.unique(
            np.quantile(panel.x, np.linspace(0.01, 0.99, _SMOOTHING_POINTS), method="nearest")
        )
        level, error = np.array([_local_line(panel.x, panel.y, x) for x in grid]).T
        each.fill_between(
            grid, level - 2 * error, level + 2 * error, color=style.colour(0), **style.BAND
        )
        each.plot(grid, level, color=style.colour(0))
        style.label(each, x_name, y_name, panel.title)
    return axes[0]


def _local_line(x: np.ndarray, y: np.ndarray, at: float) -> tuple[float, float]:
    """Local linear regression with tricube weights, and its standard error."""
    distance = np.abs(x - at)
    scaled = distance / (np.quantile(distance, _SPAN) * 1.001 or np.finfo(float).eps)
    weight = (1 - np.minimum(scaled, 1) ** 3) ** 3
    design = np.stack([np.ones_like(x), np.sign(x - at) * np.minimum(scaled, 1)])
    smoother = np.linalg.pinv(design * weight @ design.T)[0] @ (design * weight)
    level = smoother @ y
    return level, float(np.linalg.norm(smoother * (y - level)))
