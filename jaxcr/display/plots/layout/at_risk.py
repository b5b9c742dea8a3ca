"""The numbers at risk, which follow the ticks and limits of the time axis."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from jaxcr.display.plots.layout import text, ticks
from jaxcr.display.plots.layout.panel import Place, Room

MOST_ROWS = 20
_NAMES_SHARE = 0.38  # of the sheet's width
_HEADING = "At risk"


class AtRisk:
    """`count(times)` has a row for each name. Without names, it has the one row of this panel."""

    def __init__(
        self,
        ax: Axes,
        count: Callable[[np.ndarray], np.ndarray],
        names: Sequence[str] = (),
        colours: Sequence[str] = (),
    ) -> None:
        self.ax, self.count, self.names, self.colours = ax, count, names, colours
        self.written: list[Annotation] = []
        self.written_for: tuple[object, ...] = ()
        self.known: dict[tuple[float, ...], list[list[str]]] = {}
        if isinstance(locator := ax.xaxis.get_major_locator(), ticks.Roomy):
            numbers = self._numbers(tuple(np.linspace(0, max(ax.get_xlim()), 12)))
            locator.beneath = max(locator.beneath, *(x for row in numbers for x in row), key=len)

    def fit(self, place: Place, room: Room) -> Room:
        if self.names and not place.in_last_row:
            self.remove()  # every cause has the same people at risk
            return room
        size = place.size * 0.95
        times, numbers = self._with_room(place, size)
        widest = max((text.width(x, size) for row in numbers for x in row), default=0)
        gap = widest / 2 + 0.8 * size
        names = [text.wrap(x, _NAMES_SHARE * place.sheet_width - gap, size) for x in self.names]
        heights = [text.height(x or " ", size) + 0.1 * size for x in (_HEADING, *names)]
        tops = room.bottom + 2 + np.cumsum([0, *heights])
        wanted = (times, names, size, room.bottom, place.starts_row)
        if self.written_for != wanted:
            self.remove()
            self.written_for = wanted
            if place.starts_row:
                self._write(_HEADING, None, -gap, tops[0], size).set_fontweight("bold")
                for name, colour, top in zip(names, self.colours, tops[1:], strict=False):
                    self._write(name, None, -gap, top, size).set_color(colour)
            for row, top in zip(numbers, tops[bool(names) :], strict=False):
                for time, number in zip(times, row, strict=True):
                    self._write(number, time, 0, top, size)
        beside = max([text.width(_HEADING, size, True), *(text.width(x, size) for x in names)])
        return room._replace(
            left=max(room.left, gap + beside if place.starts_row else widest / 2),
            right=max(room.right, widest / 2),
            bottom=tops[-1],
        )

    def remove(self) -> None:
        for each in self.written:
            each.remove()
        self.written, self.written_for = [], ()

    def _with_room(self, place: Place, size: float) -> tuple[tuple[float, ...], list[list[str]]]:
        """The ticks and their numbers, less any that would touch the one before."""
        axis = self.ax.xaxis
        times = tuple(sorted(x for x, _ in ticks.in_view(axis) if x >= 0))
        if not times:
            return (), []
        scale = axis.get_transform().transform
        points = scale(np.array(times)) / np.ptp(scale(axis.get_view_interval())) * place.width
        widths = [
            max(text.width(x, size) for x in column)
            for column in zip(*self._numbers(times), strict=True)
        ]
        kept = [0]
        for k in range(1, len(times)):
            if points[k] - points[kept[-1]] > (widths[k] + widths[kept[-1]]) / 2 + 1:
                kept.append(k)
        times = tuple(times[k] for k in kept)
        return times, self._numbers(times)

    def _numbers(self, times: tuple[float, ...]) -> list[list[str]]:
        if times not in self.known:
            self.known[times] = [[f"{x:,}" for x in row] for row in self.count(np.array(times))]
        return self.known[times]

    def _write(
        self, words: str, time: float | None, shift: float, depth: float, size: float
    ) -> Annotation:
        """Under a time, or else to the left of the axes."""
        artist = self.ax.annotate(
            words,
            (time or 0, 0),
            (shift, -depth),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="top",
            fontsize=size,
            annotation_clip=False,
        )
        self.written.append(artist)
        text.literal(artist)
        return artist
