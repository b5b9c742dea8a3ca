"""The Love plot."""

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import style

_BALANCED = 0.1


@style.styled
def love(table: pd.DataFrame, ax: Axes | None) -> Axes:
    table = table.sort_values("before", key=abs)
    names = style.describe(table, [name for name in ("group", "term") if name in table])
    (ax,) = style.panels(ax, 1, (6.2, 1.5 + 0.3 * len(table)))
    rows = range(len(table))
    ax.hlines(rows, table["before"], table["after"], color="0.8", linewidth=1, zorder=1)
    ax.plot(
        table["before"], rows, "o", color=style.colour(1), markerfacecolor="white", label="Before"
    )
    ax.plot(table["after"], rows, "o", color=style.colour(0), label="After")
    ax.axvline(0, color="black", linewidth=0.8, zorder=0)
    for limit in (-_BALANCED, _BALANCED):
        ax.axvline(limit, **style.GUIDE)
    ax.set_yticks(rows, names, parse_math=False)
    ax.set_ylim(-0.5, len(table) - 0.5)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    style.label(ax, x="Standardized difference")
    return ax
