"""Balance, propensities and weights over time."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.glossary import Glossary
from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import log_axis

_BALANCED = 0.1
_MOST_TICKS = 6
_GREY = "0.25"


def weights_over_time(
    table: pd.DataFrame, centiles: Mapping[str, pd.DataFrame], glossary: Glossary, ax: Axes | None
) -> Axes:
    """`table` is by time and term. Each of `centiles` has five columns, and an index of times."""
    times = next(iter(centiles.values())).index
    is_number = pd.api.types.is_numeric_dtype(times)

    def places(values: "pd.Index | pd.Series") -> "pd.Index":
        return pd.Index(values if is_number else times.get_indexer(values))

    sheet = Sheet(ax, 2 + len(centiles), share_x=True)
    names = table["term"].map(glossary.term)
    if "group" in table:
        names += table["group"].map(lambda x: f", {glossary.text('group', x)}")
    for each, name in zip(sheet.axes, ("before", "after"), strict=False):
        handles = []
        for k, (_, own) in enumerate(table.groupby(names, sort=False)):
            line = (places(own["time"]), own[name])
            handles += each.plot(*line, marker=style.marker(k), ms=3.5, **style.stroke(k))
        each.axhline(0, color="black", linewidth=0.8, zorder=0)
        for limit in (-_BALANCED, _BALANCED):
            each.axhline(limit, **style.GUIDE)
        style.label(
            each, glossary.time, "Standardized difference", f"{name.capitalize()} weighting"
        )
    limits = [x for each in sheet.axes[:2] for x in each.get_ylim()]
    for each in sheet.axes[:2]:
        each.set_ylim(min(limits), max(limits))
    for each, (name, own) in zip(sheet.axes[2:], centiles.items(), strict=True):
        least, low, median, high, largest = own.to_numpy().T
        each.vlines(places(own.index), least, largest, _GREY, linewidth=0.8)
        each.vlines(places(own.index), low, high, _GREY, linewidth=5)
        each.plot(places(own.index), median, "o", color=_GREY, mfc="white", ms=4)
        log_axis(each, "y")
        style.label(each, glossary.time, "Median, quartiles and range", name)
    if pd.api.types.is_integer_dtype(times) and len(times) <= _MOST_TICKS:
        sheet.axes[0].set_xticks(times)
    elif not is_number:
        step = -(-len(times) // 3)
        words = [wording.words(x).removesuffix(" 00:00:00") for x in times[::step]]
        sheet.axes[0].set_xticks(range(0, len(times), step), words)
    sheet.legend(handles, list(names.unique()))
    return sheet.finish()
