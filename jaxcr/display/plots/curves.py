"""Risk curves: with intervals and numbers at risk, stacked, or on the log(−log) scale."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.layout.at_risk import MOST_GROUPS, AtRisk
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.layout.ticks import log_axis
from jaxcr.display.plots.series import Caption, Series, Trace, set_apart

RiskTable: TypeAlias = Callable[[np.ndarray], pd.DataFrame]
"""From some times to `at_risk`, by group and time."""


class Lines(NamedTuple):
    """A table by group, outcome and time. Its time axis begins at `origin`."""

    table: pd.DataFrame
    name: str
    trace: Trace
    origin: float
    ceiling: float = 1.0  # the most that a curve can reach
    marks: pd.DataFrame | None = None  # the times of censoring, by group


class Words(NamedTuple):
    """The names of the two axes, and the title of the groups' legend."""

    time: str
    risk: str
    groups: str
    member: str  # what each curve of a group is for: "Cause" or "State"
    tests: Sequence[str] = ()  # a line under each panel's title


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
    by_colour, by_panel = ("group", "outcome") if several else ("outcome", "group")
    keys, titles = table[by_colour].unique().tolist(), table[by_panel].unique().tolist()
    names = [wording.words(key) for key in keys]
    sheet = Sheet(ax, len(titles), share_x=True, share_y=same_scale)
    for panel, (each, title) in enumerate(zip(sheet.axes, titles, strict=True)):
        drawn, above, heading = [], [], wording.named(words.member, title) * several
        for number, (key, name) in enumerate(zip(keys, names, strict=True), len(sheet.series)):
            chosen, caption = {by_panel: title, by_colour: key}, Caption(words.risk, heading, name)
            drawn.append(Series(each, _rows(table, chosen), number, curves.trace, caption))
            if intervals is not None:
                drawn[-1].add_limits(_rows(intervals, chosen), len(keys))
            if curves.marks is not None:
                drawn[-1].add_marks(_rows(curves.marks, {"group": chosen["group"]})["time"])
            if overlay is not None:
                own = _rows(overlay.table, chosen)
                above.append(Series(each, own, number, overlay.trace, is_overlay=True))
        above_panel = "\n".join(filter(None, [heading, *words.tests[panel : panel + 1]]))
        style.label(each, words.time, words.risk, above_panel)
        _from_zero(each, curves)
        set_apart([*drawn, *above])
        if at_risk is not None and not several:
            sheet.attach(panel, AtRisk(each, partial(_counts, at_risk)))
        elif at_risk is not None and len(keys) <= MOST_GROUPS:
            colours = [x.colour for x in drawn]
            sheet.attach(panel, AtRisk(each, partial(_counts, at_risk), names, colours))
    sheet.legend_of_series(drawn, words.groups if several else words.member)
    if overlay is not None:
        sheet.legend([_in_grey(x[0].line) for x in (drawn, above)], [curves.name, overlay.name])
    return sheet.finish()


def stacked(curves: Lines, at_risk: RiskTable | None, words: Words, ax: Axes | None) -> Axes:
    """A panel for each group, in which the white above the causes is event-free survival."""
    table = curves.table
    groups, causes = table["group"].unique().tolist(), table["outcome"].unique().tolist()
    size = (2.3, 1.6) if len(groups) > 4 else None
    sheet = Sheet(ax, len(groups), size, share_x=True, share_y=True)
    for panel, (each, group) in enumerate(zip(sheet.axes, groups, strict=True)):
        layers = [_rows(table, {"group": group, "outcome": cause}) for cause in causes]
        heights = np.array([layer["estimate"] for layer in layers])
        areas = _stack(each, layers[0]["time"].to_numpy(), heights, curves)
        speaks_for_itself = isinstance(group, str) and len(group) > 3
        title = wording.words(group)
        if not speaks_for_itself:
            title = f"{words.groups} = {title}"
        style.label(each, words.time, words.risk, title if len(groups) > 1 else "")
        each.set_ylim(0, 1)
        _from_zero(each, curves)
        if at_risk is not None:
            sheet.attach(panel, AtRisk(each, partial(_counts, at_risk, group=panel)))
    sheet.legend(areas, [wording.words(x) for x in causes], words.member)
    return sheet.finish()


def log_log(curves: Lines, words: Words, ax: Axes | None, same_scale: bool = True) -> Axes:
    """Parallel lines mean proportional hazards."""
    table = curves.table
    groups, causes = table["group"].unique().tolist(), table["outcome"].unique().tolist()
    inside = table[(table["time"] > 0) & (table["estimate"] > 0) & (table["estimate"] < 1)]
    inside = inside.assign(estimate=np.log(-np.log1p(-inside["estimate"])))
    sheet = Sheet(ax, len(causes), share_y=same_scale)
    for each, cause in zip(sheet.axes, causes, strict=True):
        handles = [
            Series(each, _rows(inside, {"group": group, "outcome": cause}), k, curves.trace).line
            for k, group in enumerate(groups)
        ]
        if (inside["outcome"] == cause).any():
            log_axis(each, "x")
        name = f"{words.risk},\nas log(−log(1 − risk))"
        style.label(each, words.time, name, wording.named("Cause", cause))
    if len(groups) > 1:
        sheet.legend(handles, [wording.words(x) for x in groups], words.groups)
    return sheet.finish()


def _stack(ax: Axes, times: np.ndarray, heights: np.ndarray, curves: Lines) -> list[Artist]:
    """Draw (outcomes, times) heights as areas, or as bars where the times must not be joined."""
    colours = [style.colour(k) for k in range(len(heights))]
    if curves.trace != "points":
        step: Literal["post"] | None = "post" if curves.trace == "steps" else None
        return [*ax.stackplot(times, heights, colors=colours, step=step, alpha=0.85, linewidth=0)]
    times, firsts = np.unique(times, return_index=True)
    heights, span = heights[:, firsts], (times[-1] - curves.origin) or 1
    width = min(0.8 * np.diff(times).min(initial=np.inf), span / 12)
    layers = zip(heights, heights.cumsum(0) - heights, colours, strict=True)
    return [ax.bar(times, x, width, below, color=c, alpha=0.85)[0] for x, below, c in layers]


def _in_grey(line: Line2D) -> Line2D:
    """A legend's key to the style of a line, whatever its colour."""
    face = "white" if line.get_markerfacecolor() == "white" else "0.3"
    return Line2D([], [], color="0.3", ls=line.get_linestyle(), marker=line.get_marker(), mfc=face)


def _from_zero(ax: Axes, curves: Lines) -> None:
    """Start at the curves' origin, unless the caller has set limits. Autoscaling stays on."""
    first = min(curves.origin, ax.dataLim.x0)
    ax.update_datalim([(first, 0)])
    for line in ax.lines[:1]:
        line.sticky_edges.x[:], line.sticky_edges.y[:] = [first], [0]
    if ax.get_autoscalex_on():
        last = max(x.dataLim.x1 for x in ax.get_shared_x_axes().get_siblings(ax))
        last += 0.05 * (last - first) * (curves.trace == "points")
        ax.set_xlim(first, last if last > first else first + 1, auto=None)
    if ax.get_autoscaley_on():
        ax.set_ylim(0, min(1.02 * curves.ceiling, ax.get_ylim()[1]), auto=None)


def _counts(at_risk: RiskTable, times: np.ndarray, group: int | None = None) -> np.ndarray:
    """The numbers at risk by group and time, for all groups or the one at that position."""
    counts = at_risk(times)["at_risk"].to_numpy().reshape(-1, len(times))
    return counts if group is None else counts[[group]]


def _rows(table: pd.DataFrame, chosen: dict[str, Hashable]) -> pd.DataFrame:
    rows = table[np.all([table[name] == value for name, value in chosen.items()], axis=0)]
    return rows.sort_values("time", kind="stable")
