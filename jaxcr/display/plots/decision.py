"""Decision curves."""

from collections.abc import Hashable

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.sheet import Sheet


def decision(table: pd.DataFrame, cause: Hashable, kind: str, ax: Axes | None) -> Axes:
    """`table` has `time, model, threshold, benefit, everyone`."""
    times, (models, names) = table["time"].unique(), pd.factorize(table["model"])
    sheet = Sheet(ax, len(times))
    for each, time in zip(sheet.axes, times, strict=True):
        handles, is_now = [], table["time"] == time
        for k in range(len(names)):
            own = table[is_now & (models == k)]
            handles += each.plot(own["threshold"], own["benefit"], **style.stroke(k), zorder=3)
        handles += each.plot(own["threshold"], own["everyone"], "--", color="0.45", linewidth=1.1)
        handles.append(each.axhline(0, **style.GUIDE))
        # "Treat all" soon falls far below 0. Showing all of it would flatten the models' curves.
        benefits = table.loc[is_now, ["benefit", "everyone"]]
        top = max(benefits.max().max(), -benefits["benefit"].max(), 0) or 0.01
        each.set_ylim(
            max(-top, min(-0.15 * top, 1.1 * benefits["benefit"].quantile(0.1))), 1.05 * top
        )
        each.margins(x=0)
        style.label(each, "Risk threshold", "Net benefit", wording.horizon_title(cause, time, kind))
    sheet.legend(handles, [*map(wording.words, names), "Treat all", "Treat none"])
    return sheet.finish()
