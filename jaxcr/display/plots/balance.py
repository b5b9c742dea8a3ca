"""The Love plot."""

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.row_labels import RowLabel, RowText, middles
from jaxcr.display.plots.layout.sheet import Sheet

_BALANCED = 0.1


def love(table: pd.DataFrame, ax: Axes | None, labels: Labels = None) -> Axes:
    """A panel for each group that is compared with the first. The worst balance is on top."""
    table = Glossary(labels).relabel(table, "group", "term")
    worst = table["before"].abs().groupby(table["term"], sort=False).max()
    terms = worst.sort_values(ascending=False, kind="stable").index
    rows = [RowLabel(term) for term in terms]
    groups = wording.row_names(table, ["group"] if "group" in table else [])
    size = (4.0 if groups.nunique() == 1 else 2.0, max(1.2, 0.22 * len(rows)))
    sheet = Sheet(ax, groups.nunique(), size, share_x=True)
    for number, (each, group) in enumerate(zip(sheet.axes, groups.unique(), strict=True)):
        own = table[groups == group]
        heights = middles(rows)[terms.get_indexer(own["term"])]
        each.hlines(heights, own["before"], own["after"], color="0.8", linewidth=1, zorder=1)
        handles = [
            *each.plot(own["before"], heights, "o", color=style.colour(1), mfc="white", ms=5),
            *each.plot(own["after"], heights, "o", color=style.colour(0), ms=5),
        ]
        each.axvline(0, color="black", linewidth=0.8, zorder=0)
        for limit in (-_BALANCED, _BALANCED):
            each.axvline(limit, **style.GUIDE)
        style.label(each, x="Standardized difference", title=group)
        sheet.attach(number, RowText(each, rows))
    sheet.legend(handles, ["Before", "After"])
    return sheet.finish()
