"""Risk curves: with intervals and numbers at risk, stacked, or on the log(−log) scale."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcr.display.plots import style
from jaxcr.display.plots.estimates import band

_LINE_POINTS = 13
_TABLE_OFFSET = 40
_MOST_TABLE_ROWS = 12


class Lines(NamedTuple):
    """A table by group, cause and time."""

    table: pd.DataFrame
    name: str
    steps: bool


class Words(NamedTuple):
    time: str
    risk: str
    groups: str


@style.styled
def incidence(
    curves: Lines,
    intervals: pd.DataFrame | None,
    overlay: Lines | None,
    at_risk: pd.DataFrame | None,
    words: Words,
    ax: Axes | None,
) -> Axes:
    """Groups are told apart by colour, in a panel for each cause. A single group has one panel."""
    table = curves.table
    several = table["group"].nunique() > 1
    by_colour, by_panel = ("group", "cause") if several else ("cause", "group")
    keys, titles = table[by_colour].unique().tolist(), table[by_panel].unique().tolist()
    axes = style.panels(ax, len(titles), _size(at_risk))
    for each, title in zip(axes, titles, strict=True):
        handles = []
        for number, key in enumerate(keys):
            chosen, colour = {by_panel: title, by_colour: key}, style.colour(number)
            handles.append(_line(each, curves, chosen, colour, "-"))
            if intervals is not None:
                band(each, _rows(intervals, chosen), colour, curves.steps)
            if overlay is not None:
                _line(each, overlay, chosen, colour, "--")
        names = [_text(key) for key in keys]
        if each is axes[0]:
            heading = words.groups if several else "Cause"
            legend = each.legend(handles, names, title=heading, alignment="left")
        if overlay is not None and each is axes[-1]:
            if len(axes) == 1:
                each.add_artist(legend)
            dashes = [Line2D([], [], color="0.3", linestyle=x) for x in ("-", "--")]
            each.legend(
                dashes, [curves.name, overlay.name], loc="lower right", bbox_to_anchor=(1, 1)
            )
        style.label(each, words.time, words.risk, _heading("Cause", title) if several else "")
        each.set_ylim(0, min(1.02, each.get_ylim()[1]))
        each.set_xlim(0, table["time"].max() or 1)
        if at_risk is not None:
            _at_risk(each, at_risk, coloured=several)
    return axes[0]


@style.styled
def stacked(curves: Lines, at_risk: pd.DataFrame | None, words: Words, ax: Axes | None) -> Axes:
    """A panel for each group, in which the white above the causes is event-free survival."""
    table = curves.table
    groups, causes = table["group"].unique().tolist(), table["cause"].unique().tolist()
    axes = style.panels(
        ax, len(groups), _size(None if at_risk is None else at_risk.head(1)), share_y=True
    )
    for each, group in zip(axes, groups, strict=True):
        layers = [_rows(table, {"group": group, "cause": cause}) for cause in causes]
        areas = each.stackplot(
            layers[0]["time"],
            [layer["estimate"] for layer in layers],
            colors=[style.colour(k) for k in range(len(causes))],
            step="post" if curves.steps else None,
            alpha=0.85,
            linewidth=0,
        )
        if each is axes[0]:
            each.legend(
                areas[::-1],
                [_text(x) for x in causes[::-1]],
                title="Cause",
                loc="upper left",
                alignment="left",
            )
        style.label(
            each,
            words.time,
            words.risk,
            f"{words.groups}: {_text(group)}" if len(groups) > 1 else "",
        )
        each.set(xlim=(0, table["time"].max() or 1), ylim=(0, 1))
        if at_risk is not None:
            _at_risk(each, _rows(at_risk, {"group": group}), coloured=False)
    return axes[0]


@style.styled
def log_log(curves: Lines, words: Words, ax: Axes | None) -> Axes:
    """Parallel lines mean proportional hazards."""
    table = curves.table
    groups, causes = table["group"].unique().tolist(), table["cause"].unique().tolist()
    inside = table[(table["time"] > 0) & (table["estimate"] > 0) & (table["estimate"] < 1)]
    transformed = curves._replace(
        table=inside.assign(estimate=np.log(-np.log1p(-inside["estimate"])))
    )
    axes = style.panels(ax, len(causes))
    for each, cause in zip(axes, causes, strict=True):
        handles = [
            _line(each, transformed, {"group": group, "cause": cause}, style.colour(number), "-")
            for number, group in enumerate(groups)
        ]
        if (inside["cause"] == cause).any():
            style.log_axis(each, "x")
        style.label(
            each, words.time, "log(−log(1 − risk))", f"{_heading('Cause', cause)}\n{words.risk}"
        )
    if len(groups) > 1:
        axes[0].legend(handles, [_text(x) for x in groups], title=words.groups, alignment="left")
    return axes[0]


def _line(ax: Axes, lines: Lines, chosen: dict[str, Any], colour: str, dashes: str) -> Line2D:
    rows, drawing = _rows(lines.table, chosen), "steps-post" if lines.steps else "default"
    return ax.plot(
        rows["time"], rows["estimate"], color=colour, linestyle=dashes, drawstyle=drawing
    )[0]


def _rows(table: pd.DataFrame, chosen: dict[str, Any]) -> pd.DataFrame:
    rows = table[np.all([table[name] == value for name, value in chosen.items()], axis=0)]
    return rows.sort_values("time", kind="stable")


def _at_risk(ax: Axes, table: pd.DataFrame, coloured: bool) -> None:
    """Each number stands under the tick of its time."""
    if table["group"].nunique() > _MOST_TABLE_ROWS:
        return
    ax.set_xticks(table["time"].unique())

    def write(text: str, time: float, line: int, shift: float = 0, **look: Any) -> None:
        offset = (shift, -_TABLE_OFFSET - line * _LINE_POINTS)
        where: dict[str, Any] = {
            "xycoords": ax.get_xaxis_transform(),
            "textcoords": "offset points",
        }
        ax.annotate(
            text, (time, 0), offset, va="top", fontsize=9, annotation_clip=False, **where, **look
        )

    margin = -8 - 3 * len(f"{table['at_risk'].max():,}")
    write("At risk", 0, 0 if coloured else 1, margin, ha="right", weight="bold")
    for number, (group, rows) in enumerate(table.groupby("group", sort=False)):
        if coloured:
            write(
                _text(group),
                0,
                number + 1,
                margin,
                ha="right",
                color=style.colour(number),
                weight="bold",
            )
        for time, count in zip(rows["time"], rows["at_risk"], strict=True):
            write(f"{count:,}", time, number + 1, ha="center")


def _size(at_risk: pd.DataFrame | None) -> tuple[float, float]:
    lines = 0 if at_risk is None else 1 + min(at_risk["group"].nunique(), _MOST_TABLE_ROWS)
    return 5.2, 3.8 + lines * _LINE_POINTS / 72


def _heading(kind: str, value: Any) -> str:
    return value if isinstance(value, str) else f"{kind} {_text(value)}"


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
