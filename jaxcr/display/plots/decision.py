"""Decision curves."""

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.glossary import TREAT_ALL, Glossary
from jaxcr.display.plots import style
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.measures import horizon_titles, model_names


def decision(
    table: pd.DataFrame, title: str, ax: Axes | None, glossary: Glossary, *, same_scale: bool
) -> Axes:
    """`table` has `model, threshold, time, estimate`, and any limits for the models' bands."""
    times, is_model = table["time"].unique(), table["model"] != TREAT_ALL
    models, names = model_names(table, glossary)
    title, titles = horizon_titles(title, times, glossary)
    sheet = Sheet(ax, len(times), share_x=same_scale, share_y=same_scale)
    for each, time, heading in zip(sheet.axes, times, titles, strict=True):
        handles, is_now = [], table["time"] == time
        for k in range(len(names)):
            own = table[is_now & (models == k)]
            curve = (own["threshold"], own["estimate"])
            if not is_model[own.index].any():
                handles += each.plot(*curve, "--", color="0.45", linewidth=1.1)
                continue
            handles += each.plot(*curve, **style.stroke(k), zorder=3)
            if "conf_low" in own:
                style.band(each, own.assign(time=curve[0]), style.colour(k), False, len(names) - 1)
        handles.append(each.axhline(0, **style.GUIDE))
        # To treat all soon falls far below 0. Showing all of that would flatten the other curves.
        shown = table[is_now | same_scale]
        benefits = shown.loc[is_model, "estimate"]
        top = max(shown.get("conf_high", shown["estimate"]).max(), -benefits.max(), 0) or 0.01
        each.set_ylim(max(-top, min(-0.15 * top, 1.1 * benefits.quantile(0.1))), 1.05 * top)
        each.margins(x=0)
        style.label(each, glossary.name("Risk threshold"), glossary.name("Net benefit"), heading)
    sheet.legend(handles, [*names, glossary.name("Treat none")], title)
    return sheet.finish()
