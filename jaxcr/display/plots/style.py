"""The look that all figures share. It is given to each artist, so rcParams are never changed."""

from typing import TypedDict

import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots.layout.text import literal

# The first eight are Okabe and Ito's, which readers with any common colour blindness tell apart.
PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C"),
    *("#6A1B9A", "#8B4513", "#7CB518", "#E6194B", "#1A237E", "#00B8B0", "#F032E6", "#6B6B00"),
    *("#800020", "#9C8CF0", "#14532D", "#FA8072"),
)
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_DASHES = ("-", "-.", ":")  # plain dashes are kept for overlays
_SAFE_COLOURS = 8


class Stroke(TypedDict):
    color: str
    linestyle: str
    linewidth: float


GUIDE = Stroke(color="0.35", linestyle=":", linewidth=0.8)


def colour(number: int) -> str:
    return PALETTE[number % len(PALETTE)]


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def stroke(number: int) -> Stroke:
    """The look of one line among several. Past eight colours the dashes differ too."""
    dashes = _DASHES[number // _SAFE_COLOURS % len(_DASHES)]
    return Stroke(color=colour(number), linestyle=dashes, linewidth=1.4)


def band(ax: Axes, table: pd.DataFrame, colour: str, steps: bool, among: int = 1) -> None:
    """conf_low to conf_high over time. Among many bands each is fainter, so that lines show."""
    ax.fill_between(
        table["time"],
        table["conf_low"],
        table["conf_high"],
        color=colour,
        step="post" if steps else None,
        alpha=min(0.16, 0.45 / among),
        linewidth=0,
    )


def label(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    literal(ax.set_xlabel(x))
    literal(ax.set_ylabel(y))
    literal(ax.set_title(title, loc="left", fontweight="bold"))
