"""The look that all figures share. It is applied while drawing, and never globally."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": ":", "zorder": 0}
BAND: dict[str, Any] = {"alpha": 0.16, "linewidth": 0}
MOST_PANELS = 36

_SETTINGS = {
    "text.parse_math": False,  # a label from the data may hold dollar signs
    "text.usetex": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.title_fontsize": 9,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "lines.linewidth": 1.6,
}
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def styled(draw: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(draw)
    def within_settings(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # rc_context would also undo what a backend sets as the first figure loads it, and a
        # notebook would then show no later figure.
        settings: Any = matplotlib.rcParams
        before = {name: settings[name] for name in _SETTINGS}
        settings.update(_SETTINGS)
        try:
            return draw(*args, **kwargs)
        finally:
            settings.update(before)

    return within_settings


def colour(number: int) -> str:
    return PALETTE[number % len(PALETTE)]


def panels(
    ax: Axes | None, count: int, size: tuple[float, float] = (5.0, 3.8), share_y: bool = False
) -> list[Axes]:
    """Axes in a new figure, or in the place of `ax`, which becomes the first of them."""
    if count > MOST_PANELS:
        raise ValueError(f"This plot would have {count} panels. Choose one cause or term to draw.")
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    if ax is None:
        from matplotlib import pyplot

        width = size[0] * columns if count > 1 else max(size[0], 6.2)
        ax = pyplot.subplots(figsize=(width, size[1] * rows), layout="constrained")[1]
    axes = [ax]
    if count > 1:
        if (place := ax.get_subplotspec()) is None:
            raise ValueError("This plot has several panels, so ax must come from pyplot.subplots.")
        grid = place.subgridspec(rows, columns)
        ax.set_subplotspec(grid[0])
        axes += [
            ax.figure.add_subplot(grid[k], sharey=ax if share_y else None) for k in range(1, count)
        ]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def label(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    # Axis labels exist before the settings apply, when the caller made the axes.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, fontsize=_SETTINGS["axes.titlesize"])


def log_axis(ax: Axes, which: str) -> None:
    """A logarithmic axis with plain numbers on it. Call it after drawing."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    if decades < 0.45:
        axis.set_major_locator(matplotlib.ticker.MaxNLocator(6))
    else:
        steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.1 else (1, 2, 5) if decades < 2.6 else (1,)
        axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def label_columns(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: table.columns.get_loc("estimate")])


def describe(table: pd.DataFrame, columns: list[str]) -> pd.Series:
    """A short name for each row, from those of the columns that vary."""
    varying = [name for name in columns if table[name].nunique() > 1] or columns[-1:]
    parts = [[_named(name, value) for value in table[name]] for name in varying]
    return pd.Series([", ".join(row) for row in zip(*parts, strict=True)] or "", table.index)


def _named(column: str, value: Any) -> str:
    if column in ("kind", "parameter", "measure"):
        return str(value).replace("e_s", "e-s").replace("_", " ")
    if isinstance(value, str):
        return value
    return f"{column} {value:g}" if isinstance(value, float) else f"{column} {value}"
