"""Risk curves: with intervals and numbers at risk, stacked, or on the log(−log) scale."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.at_risk import MOST_GROUPS, AtRisk
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import log_axis

RiskTable: TypeAlias = Callable[[np.ndarray], pd.DataFrame]
"""From some times to `at_risk`, by group and time."""


class Lines(NamedTuple):
    """A table by group, cause and time."""

    table: pd.DataFrame
    name: str
    steps: bool


class Words(NamedTuple):
    """The names of the two axes, and the title of the groups' legend."""

    time: str
    risk: str
    groups: str
    member: str = "Cause"  # what each curve of a group is for


def incidence(
    curves: Lines,
    intervals: pd.DataFrame | None,
    overlay: Lines | None,
    at_risk: RiskTable | None,
    words: Words,
    ax: Axes | None,
    same_scale: bool = True,
) -> Axes:
    """Groups are told apart by colour, in a panel for each cause. A single group has one panel."""
    table = curves.table
    several = table["group"].nunique() > 1
    by_colour, by_panel = ("group", "cause") if several else ("cause", "group")
    keys, titles = table[by_colour].unique().tolist(), table[by_panel].unique().tolist()
    names = [wording.words(key) for key in keys]
    sheet = Sheet(ax, len(titles), share_x=True, share_y=same_scale)
    for panel, (each, title) in enumerate(zip(sheet.axes, titles, strict=True)):
        handles = []
        for number, key in enumerate(keys):
            chosen, look = {by_panel: title, by_colour: key}, style.stroke(number)
            handles.append(_line(each, curves, chosen, look))
            if intervals is not None:
                style.band(each, _rows(intervals, chosen), look["color"], curves.steps, len(keys))
            if overlay is not None:
                _line(each, overlay, chosen, {**look, "linestyle": "--", "linewidth": 1.1})
        style.label(each, words.time, words.risk, wording.named(words.member, title) * several)
        _from_zero(each)
        if at_risk is not None and not several:
            sheet.attach(panel, AtRisk(each, partial(_counts, at_risk)))
        elif at_risk is not None and len(keys) <= MOST_GROUPS:
            colours = [style.colour(k) for k in range(len(keys))]
            sheet.attach(panel, AtRisk(each, partial(_counts, at_risk), names, colours))
    if names != [""]:
        sheet.legend(handles, names, words.groups if several else words.member)
    if overlay is not None:
        dashes = [Line2D([], [], color="0.3", linestyle=x) for x in ("-", "--")]
        sheet.legend(dashes, [curves.name, overlay.name])
    return sheet.finish()


def stacked(curves: Lines, at_risk: RiskTable | None, words: Words, ax: Axes | None) -> Axes:
    """A panel for each group, in which the white above the causes is event-free survival."""
    table = curves.table
    groups, causes = table["group"].unique().tolist(), table["cause"].unique().tolist()
    size = (2.3, 1.6) if len(groups) > 4 else None
    sheet = Sheet(ax, len(groups), size, share_x=True, share_y=True)
    for panel, (each, group) in enumerate(zip(sheet.axes, groups, strict=True)):
        layers = [_rows(table, {"group": group, "cause": cause}) for cause in causes]
        areas = each.stackplot(
            layers[0]["time"],
            [layer["estimate"] for layer in layers],
            colors=[style.colour(k) for k in range(len(causes))],
            step="post" if curves.steps else None,
            alpha=0.85,
            linewidth=0,
        )
        speaks_for_itself = isinstance(group, str) and len(group) > 3
        title = wording.words(group)
        if not speaks_for_itself:
            title = f"{words.groups} = {title}"
        style.label(each, words.time, words.risk, title if len(groups) > 1 else "")
        each.set_ylim(0, 1)
        _from_zero(each)
        if at_risk is not None:
            sheet.attach(panel, AtRisk(each, partial(_counts, at_risk, group=panel)))
    sheet.legend(areas, [wording.words(x) for x in causes], words.member)
    return sheet.finish()


def log_log(curves: Lines, words: Words, ax: Axes | None, same_scale: bool = True) -> Axes:
    """Parallel lines mean proportional hazards."""
    table = curves.table
    groups, causes = table["group"].unique().tolist(), table["cause"].unique().tolist()
    inside = table[(table["time"] > 0) & (table["estimate"] > 0) & (table["estimate"] < 1)]
    transformed = curves._replace(
        table=inside.assign(estimate=np.log(-np.log1p(-inside["estimate"])))
    )
    sheet = Sheet(ax, len(causes), share_y=same_scale)
    for each, cause in zip(sheet.axes, causes, strict=True):
        handles = [
            _line(each, transformed, {"group": group, "cause": cause}, style.stroke(number))
            for number, group in enumerate(groups)
        ]
        if (inside["cause"] == cause).any():
            log_axis(each, "x")
        name = f"{words.risk},\nas log(−log(1 − risk))"
        style.label(each, words.time, name, wording.named("Cause", cause))
    if len(groups) > 1:
        sheet.legend(handles, [wording.words(x) for x in groups], words.groups)
    return sheet.finish()


def _from_zero(ax: Axes) -> None:
    """Start at the curves' origin, unless the caller has set limits. Autoscaling stays on."""
    first = ax.dataLim.x0 if np.isfinite(ax.dataLim.x0) else 0
    for line in ax.lines[:1]:
        line.sticky_edges.x[:], line.sticky_edges.y[:] = [first], [0]
    if ax.get_autoscalex_on():
        last = max(x.dataLim.x1 for x in ax.get_shared_x_axes().get_siblings(ax))
        ax.set_xlim(first, last if last > first else first + 1, auto=None)
    if ax.get_autoscaley_on():
        ax.set_ylim(0, min(1.02, ax.get_ylim()[1]), auto=None)


def _counts(at_risk: RiskTable, times: np.ndarray, group: int | None = None) -> np.ndarray:
    """The numbers at risk by group and time, for all groups or the one at that position."""
    counts = at_risk(times)["at_risk"].to_numpy().reshape(-1, len(times))
    return counts if group is None else counts[[group]]


def _line(ax: Axes, lines: Lines, chosen: dict[str, Hashable], look: style.Stroke) -> Line2D:
    rows, drawing = _rows(lines.table, chosen), "steps-post" if lines.steps else "default"
    return ax.plot(rows["time"], rows["estimate"], drawstyle=drawing, **look)[0]


def _rows(table: pd.DataFrame, chosen: dict[str, Hashable]) -> pd.DataFrame:
    rows = table[np.all([table[name] == value for name, value in chosen.items()], axis=0)]
    return rows.sort_values("time", kind="stable")
