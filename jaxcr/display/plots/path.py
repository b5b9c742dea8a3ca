"""A penalty's path: the coefficients, and the cross-validated deviance, against its strength."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import style
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import log_axis

_MOST_NAMED = 8
_UNNAMED = style.Stroke(color="0.78", linestyle="-", linewidth=0.7)


class Search(NamedTuple):
    cause: str
    table: pd.DataFrame  # strength, nonzero, deviance, std_error and chosen
    coefficients: pd.DataFrame  # for each of its rows, of the scaled columns


def penalty_path(searches: Sequence[Search], ax: Axes | None) -> Axes:
    """Two panels for each cause. The largest effects at the chosen strengths are named."""
    at_choice = pd.concat(x.coefficients[x.table["chosen"]] for x in searches).abs().max()
    anywhere = pd.concat(x.coefficients for x in searches).abs().max()
    sizes = pd.DataFrame({"chosen": at_choice, "any": anywhere})[anywhere > 0]
    named = sizes.sort_values(["chosen", "any"], ascending=False).index[:_MOST_NAMED].tolist()
    sheet = Sheet(ax, 2 * len(searches), (3.3, 2.3), columns=2, together=2)
    for k, (cause, table, coefficients) in enumerate(searches):
        left, right = sheet.axes[2 * k : 2 * k + 2]
        strengths, chosen = table["strength"], table[table["chosen"]].iloc[0]
        for term, values in coefficients.loc[:, coefficients.any()].items():
            look = style.stroke(named.index(term)) if term in named else _UNNAMED
            left.plot(strengths, values, **look, zorder=2 + (term in named))
        left.axhline(0, color="black", linewidth=0.8, zorder=4)
        low, high = (table["deviance"] + sign * table["std_error"] for sign in (-1, 1))
        right.fill_between(strengths, low, high, color="0.9", linewidth=0)
        right.plot(strengths, table["deviance"], color="black", linewidth=1.4)
        right.plot(chosen["strength"], chosen["deviance"], "o", color="black", markersize=4.5)
        for each in (left, right):
            log_axis(each, "x")
            each.axvline(chosen["strength"], **style.GUIDE)
        title = cause
        style.label(left, "Strength of the penalty", "Log hazard ratio per SD", title)
        outcome = f"The chosen strength, {chosen['strength']:.3g}, keeps {chosen['nonzero']:,}"
        outcome += " coefficient" if chosen["nonzero"] == 1 else " coefficients"
        style.label(right, "Strength of the penalty", "Cross-validated deviance ± SE", outcome)
    handles = [left.plot([], [], **style.stroke(k))[0] for k in range(len(named))]
    names = list(named)
    if others := len(sizes) - len(named):
        handles += left.plot([], [], **_UNNAMED)
        names.append(f"{others:,} more")
    sheet.legend(handles, names)
    return sheet.finish()
