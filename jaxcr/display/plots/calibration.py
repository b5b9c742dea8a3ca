"""Observed against predicted risks."""

from collections.abc import Hashable

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.sheet import Sheet


def calibration(table: pd.DataFrame, cause: Hashable, kind: str, ax: Axes | None) -> Axes:
    """`table` has `time, model, predicted, estimate, conf_low, conf_high`."""
    times, (models, names) = table["time"].unique(), pd.factorize(table["model"])
    sheet = Sheet(ax, len(times), (3.4, 3.4) if len(times) == 1 else (2.6, 2.6))
    for each, time in zip(sheet.axes, times, strict=True):
        handles, is_now = [], table["time"] == time
        for k in range(len(names)):
            own, colour = table[is_now & (models == k)], style.colour(k)
            mark = style.marker(k) + "-"
            handles += each.plot(own["predicted"], own["estimate"], mark, c=colour, lw=0.9, ms=4.5)
            limits = (own["conf_low"], own["conf_high"])
            each.vlines(own["predicted"], *limits, colors=colour, linewidth=1, alpha=0.5)
        top = table.loc[is_now, ["predicted", "estimate", "conf_high"]].max().max() or 1
        (ideal,) = each.plot([0, top], [0, top], **style.GUIDE, zorder=1)
        each.set(xlim=(-0.02 * top, 1.03 * top), ylim=(-0.02 * top, 1.03 * top))
        style.label(
            each, "Predicted risk", "Observed risk", wording.horizon_title(cause, time, kind)
        )
    sheet.legend([*handles, ideal], [*map(wording.words, names), "Perfect calibration"])
    return sheet.finish()
