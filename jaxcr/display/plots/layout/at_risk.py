"""The numbers at risk, which follow the ticks and limits of the time axis.

They are annotations. A secondary axis for each group would follow the ticks too, but would print
every number, even where the caller's ticks are too close for them.
"""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from jaxcr.display.plots.layout import text, ticks
from jaxcr.display.plots.layout.panel import Needs, PanelCell

MOST_GROUPS = 20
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
        self._written: list[Annotation] = []
        self._written_from: tuple[object, ...] = ()
        self._counted: dict[tuple[float, ...], list[list[str]]] = {}
        if isinstance(locator := ax.xaxis.get_major_locator(), ticks.SpacedLocator):
            numbers = self._numbers(tuple(np.linspace(0, max(ax.get_xlim()), 12)))
            locator.beneath = max(locator.beneath, *(x for row in numbers for x in row), key=len)

    def fit(self, cell: PanelCell, needs: Needs) -> Needs:
        if self.names and not cell.in_last_row:
            self.remove()  # every cause has the same people at risk
            return needs
        font_size = cell.font_size * 0.95
        times = self._spaced_times(cell.width, font_size)
        numbers = self._numbers(times) if times else []
        overhang = max((text.width(x, font_size) for row in numbers for x in row), default=0) / 2
        gap = overhang + 0.8 * font_size  # between the names and the axes
        names = [text.wrap(x, _NAMES_SHARE * cell.sheet_width - gap, font_size) for x in self.names]
        heights = [text.height(x or " ", font_size) + 0.1 * font_size for x in (_HEADING, *names)]
        depths = needs.bottom + 2 + np.cumsum([0, *heights])  # of each line's top, below the axes

        content = (times, names, font_size, needs.bottom, cell.starts_row)
        if self._written_from != content:
            self.remove()
            self._written_from = content
            if cell.starts_row:
                self._write(_HEADING, None, -gap, depths[0], font_size).set_fontweight("bold")
                for name, colour, depth in zip(names, self.colours, depths[1:], strict=False):
                    self._write(name, None, -gap, depth, font_size).set_color(colour)
            # A lone row of numbers stands on the heading's line.
            for row, depth in zip(numbers, depths[1:] if names else depths, strict=False):
                for time, number in zip(times, row, strict=True):
                    self._write(number, time, 0, depth, font_size)

        widths = [text.width(x, font_size) for x in names]
        widths.append(text.width(_HEADING, font_size, bold=True))
        return needs._replace(
            left=max(needs.left, gap + max(widths) if cell.starts_row else overhang),
            right=max(needs.right, overhang),
            bottom=depths[-1],
        )

    def remove(self) -> None:
        for each in self._written:
            each.remove()
        self._written, self._written_from = [], ()

    def _spaced_times(self, axis_length: float, font_size: float) -> tuple[float, ...]:
        """The ticks, less any whose numbers would touch those before."""
        axis = self.ax.xaxis
        times = tuple(sorted(x for x, _ in ticks.in_view(axis) if x >= 0))
        if not times:
            return ()
        positions = ticks.positions(axis, np.array(times), axis_length)
        widths = [
            max(text.width(x, font_size) for x in column)
            for column in zip(*self._numbers(times), strict=True)
        ]
        kept = [0]
        for k in range(1, len(times)):
            if positions[k] - positions[kept[-1]] > (widths[k] + widths[kept[-1]]) / 2 + 1:
                kept.append(k)
        return tuple(times[k] for k in kept)

    def _numbers(self, times: tuple[float, ...]) -> list[list[str]]:
        if times not in self._counted:
            self._counted[times] = [[f"{x:,}" for x in row] for row in self.count(np.array(times))]
        return self._counted[times]

    def _write(
        self, words: str, time: float | None, shift: float, depth: float, font_size: float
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
            fontsize=font_size,
            annotation_clip=False,
        )
        self._written.append(artist)
        text.literal(artist)
        return artist
