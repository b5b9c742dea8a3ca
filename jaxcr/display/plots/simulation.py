"""The figures of a simulation study: power against size, and zip plots."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxcr.display.plots import style
from jaxcr.display.plots.layout.sheet import Sheet


class PowerLine(NamedTuple):
    name: str
    table: pd.DataFrame  # n, power and power_mcse
    fitted: Callable[[np.ndarray], np.ndarray] | None  # the power at any sizes


class ZipPanel(NamedTuple):
    title: str
    table: pd.DataFrame  # estimate, conf_low and conf_high, for each data set
    truth: float
    covers: np.ndarray


def power_curves(lines: Sequence[PowerLine], level: float, ax: Axes | None) -> Axes:
    """The bars are Monte Carlo limits. Points that have no fitted curve are joined."""
    sheet, handles = Sheet(ax), []
    (axes,) = sheet.axes
    for k, (_, table, fitted) in enumerate(lines):
        sizes, power = table["n"].to_numpy(), table["power"].to_numpy()
        fine = np.linspace(sizes.min(), sizes.max(), 100)
        axes.plot(*((fine, fitted(fine)) if fitted else (sizes, power)), **style.stroke(k))
        half = ndtri((1 + level) / 2) * table["power_mcse"].to_numpy()
        axes.vlines(sizes, power - half, power + half, color=style.colour(k), linewidth=1.2)
        handles += axes.plot(sizes, power, style.marker(k), color=style.colour(k), markersize=4.5)
    axes.axhline(1 - level, **style.GUIDE)
    axes.set_ylim(0, 1.02)
    style.label(axes, "Sample size", "Power", lines[0].name if len(lines) == 1 else "")
    if len(lines) > 1:
        sheet.legend(handles, [x.name for x in lines])
    return sheet.finish()


def zip_plots(panels: Sequence[ZipPanel], level: float, ax: Axes | None) -> Axes:
    """Intervals that miss come last, so that the colour changes at the height of the coverage."""
    sheet = Sheet(ax, len(panels), None if len(panels) == 1 else (2.3, 2.0), share_y=True)
    for axes, (title, table, truth, covers) in zip(sheet.axes, panels, strict=True):
        estimate, low, high = table[["estimate", "conf_low", "conf_high"]].to_numpy().T
        with np.errstate(all="ignore"):
            distance = (truth - estimate) / (np.where(truth > estimate, high, low) - estimate)
        order = np.lexsort([distance, ~covers])
        centiles = 100 * (np.arange(len(order)) + 0.5) / len(order)
        colours = np.where(covers[order], style.colour(5), style.colour(1))
        # An infinite limit, as of an NNT, is drawn as far as any finite one.
        known = (x := np.concatenate([estimate, low, high]))[np.isfinite(x)]
        left, right = np.clip([low[order], high[order]], known.min(), known.max())
        axes.hlines(centiles, left, right, colors=colours.tolist(), linewidth=0.7)
        axes.axvline(truth, color="black", linewidth=1.0)
        axes.axhline(100 * level, **style.GUIDE)
        axes.set_ylim(0, 100)
        style.label(axes, f"{100 * level:g}% interval", "Centile of distance from the truth", title)
    handles = [axes.plot([], [], color=style.colour(k), linewidth=2)[0] for k in (5, 1)]
    sheet.legend(handles, ["Covers the truth", "Misses it"])
    return sheet.finish()
