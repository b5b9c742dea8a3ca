"""One curve of estimates over time, and the legend of all the curves on some axes."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.transforms import Affine2D

from jaxcr.display.plots import style

Trace: TypeAlias = Literal["steps", "line", "points"]
"""How the estimates of one curve are joined, if they are."""

_WIDEST_JOINED_GAP = 1 / 15  # as a share of the range of the times
_MOST_LARGE_POINTS, _MOST_TICKED_TIMES = 20, 6


def trace_of(times: pd.Series, *, is_whole: bool, stepwise: bool) -> Trace:
    """A line must not show values that were never estimated.

    So only a whole curve is drawn as steps, and only close times of a smooth one are joined.
    """
    if is_whole:
        return "steps"
    distinct = np.unique(times)
    if stepwise or len(distinct) < 2:
        return "points"
    return "line" if np.diff(distinct).max() <= _WIDEST_JOINED_GAP * np.ptp(distinct) else "points"


class Caption(NamedTuple):
    """The words that tell one series from others: the axis's, the panel's and its own."""

    quantity: str = ""
    panel: str = ""
    own: str = ""


class Series:
    """The `number`th curve on some axes. Its tables have `time` and are sorted by it."""

    def __init__(
        self,
        ax: Axes,
        table: pd.DataFrame,
        number: int,
        trace: Trace,
        caption: Caption = Caption(),  # noqa: B008  it is immutable
        *,
        is_overlay: bool = False,
    ) -> None:
        self.ax, self.trace, self.caption, self.colour = ax, trace, caption, style.colour(number)
        # Moving points aside by a transform keeps their true times in the artists' data.
        self.shift = Affine2D()
        self.is_crowded = len(table) > _MOST_LARGE_POINTS
        self.line = ax.plot(table["time"], table["estimate"], **style.stroke(number))[0]
        if trace == "points":
            self.line.set(linestyle="None", marker=style.marker(number))
            self.line.set_markersize(2.5 if self.is_crowded else 4.5)
            self.line.set_transform(self.shift + ax.transData)
            self.line.set_markerfacecolor("white" if is_overlay else self.colour)
        elif is_overlay:
            self.line.set(linestyle="--", linewidth=1.1)
        self.line.set_drawstyle("steps-post" if trace == "steps" else "default")

    def add_marks(self, times: pd.Series) -> None:
        """Put a tick on the steps at each of these times."""
        steps, heights = map(np.asarray, self.line.get_data())
        at = heights[np.searchsorted(steps, times, "right") - 1]
        self.ax.plot(times, at, "|", color=self.colour, markersize=5, markeredgewidth=0.8)

    def add_limits(self, table: pd.DataFrame, among: int = 1) -> None:
        """Draw a band round a line, and a bar through each point."""
        if self.trace != "points":
            style.band(self.ax, table, self.colour, self.trace == "steps", among)
            return
        limits = table[["conf_low", "conf_high"]].to_numpy()
        ends = np.stack([table[["time", "time"]].to_numpy(), limits], axis=-1)
        finite = ends[np.isfinite(limits)]
        # An infinite limit runs off the axes, and does not stretch them.
        ends[..., 1] = np.clip(limits, *np.abs(finite).max(initial=1) * np.array([-1e3, 1e3]))
        bars = LineCollection(list(ends), colors=self.colour, linewidths=1.2)
        bars.set(transform=self.line.get_transform(), alpha=0.3 if self.is_crowded else 1)
        self.ax.add_collection(bars, autolim=False)
        self.ax.update_datalim(finite)
        self.ax.autoscale_view()


def set_apart(series: Sequence[Series], room: float = 0.015) -> None:
    """Put the points of one panel side by side, or their bars would hide each other.

    Neighbours are at most `room` apart, as a share of the range of the times.
    """
    points = [x for x in series if x.trace == "points"]
    if not points:
        return
    times = np.unique(np.concatenate([np.asarray(x.line.get_xdata()) for x in points]))
    low, high = points[0].ax.dataLim.intervalx
    step = room * ((high - low) or times[0] or 1)
    step = min(step, 0.4 * np.diff(times).min(initial=np.inf) / len(points))
    for number, each in enumerate(points):
        each.shift.clear().translate((number - (len(points) - 1) / 2) * step, 0)


def tick_each(ax: Axes, times: pd.Series) -> None:
    """Put a tick at each of a few times, if they are far enough apart for their labels."""
    distinct = np.unique(times)
    if np.diff(distinct).min(initial=np.inf) > np.ptp(distinct) / _MOST_TICKED_TIMES:
        ax.set_xticks(distinct)


def told_apart(captions: Sequence[Caption]) -> tuple[Caption, list[str]]:
    """For the series of several plots on one panel: the words they share, and each one's name."""
    quantities, panels, _ = zip(*captions, strict=True)
    varies = [len(set(x)) > 1 for x in zip(*captions, strict=True)]
    names = pd.Series(
        [": ".join(x for x, v in zip(each, varies, strict=True) if v and x) for each in captions]
    )
    # Two plots of one quantity, as from two data sets, differ in nothing but their order.
    order = (names.groupby(names).cumcount() + 1).astype(str)
    names = names.mask(names.duplicated(keep=False), (names + " (plot " + order + ")").str.strip())
    shared = Caption(_shared_words(quantities), "" if varies[1] else panels[0])
    return shared, [x.strip("()").capitalize() if x.startswith("(plot") else x for x in names]


def _shared_words(titles: Sequence[str]) -> str:
    """The title of an axis that holds several quantities, such as two kinds of risk difference."""
    if len(set(titles)) == 1:
        return titles[0]
    shared, *others = (x.split(",")[0].lower().split() for x in titles)
    for words in others:
        match = SequenceMatcher(None, shared, words).find_longest_match()
        shared = shared[match.a : match.a + match.size]
    return " ".join(shared).capitalize() if len(shared) > 1 else "Estimate"
