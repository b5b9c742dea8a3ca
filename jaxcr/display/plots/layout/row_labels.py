"""The text of a plot that reads like a table: names to the left, and figures to the right."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from jaxcr.display.plots.layout import text
from jaxcr.display.plots.layout.panel import LABEL_GAP, Place, Room

_NAMES_SHARE = 0.4  # of the sheet's width
_LETTERS_A_LINE = 44
_INDENT = "   "


class Row(NamedTuple):
    name: str
    lines: int = 1  # how many estimates stand in it
    heading: bool = False
    indented: bool = False


def edges(rows: Sequence[Row]) -> np.ndarray:
    """Where each row starts on the vertical axis, and where the last ends. A line is one unit."""
    heights = [
        max(x.lines + 0.4 * (x.lines > 1), math.ceil(len(x.name) / _LETTERS_A_LINE)) for x in rows
    ]
    return np.cumsum([0, *heights]) - 0.5


def middles(rows: Sequence[Row]) -> np.ndarray:
    bounds = edges(rows)
    return (bounds[1:] + bounds[:-1]) / 2


class RowText:
    """`figures` are (height, text), and stand under `heading`."""

    def __init__(
        self,
        ax: Axes,
        rows: Sequence[Row],
        figures: Sequence[tuple[float, str]] = (),
        heading: str = "",
    ) -> None:
        self.ax, self.rows, self.edges, self.middles = ax, rows, edges(rows), middles(rows)
        self.shown: tuple[object, ...] = ()
        ax.set_ylim(self.edges[-1], self.edges[0])
        ax.set_yticks(middles(rows), [""] * len(rows))
        self.formatter = ax.yaxis.get_major_formatter()
        ax.spines["left"].set_visible(False)
        self.figures = [self._write(words, y, "data", "center") for y, words in figures]
        if figures:
            self.figures.append(self._write(heading, 1, "axes fraction", "bottom"))
            self.figures[-1].set_fontweight("bold")

    def fit(self, place: Place, room: Room) -> Room:
        size = place.size
        if self.ax.yaxis.get_major_formatter() is not self.formatter:
            self._adopt_names()
        names = [self._wrapped(row, _NAMES_SHARE * place.sheet_width, size) for row in self.rows]
        lines = np.array([x.count("\n") + 1 for x in names]) / np.diff(self.edges)
        # Large type gets air between its lines, and small type is there to save room.
        line = size * max(max(lines.max(), 1) * text.LINE, min(size / 6, 1.5))
        room = room._replace(height=line * (self.edges[-1] - self.edges[0]))
        room = room._replace(left=self._name(names, place) + size + self._label_room())
        if not self.figures:
            return room
        for each in self.figures:
            each.set_fontsize(size)
        widths = [
            text.width(x.get_text(), size, x.get_fontweight() == "bold") for x in self.figures
        ]
        for each in self.figures:
            each.xyann = (max(room.right, size), 0)
        return room._replace(
            right=max(room.right, size) + max(widths), top=max(room.top, size * text.LINE)
        )

    def remove(self) -> None:
        for each in self.figures:
            each.remove()

    def _label_room(self) -> float:
        label = self.ax.yaxis.label
        return text.height(label.get_text(), text.size_of(label) + LABEL_GAP)

    def _adopt_names(self) -> None:
        """The caller has renamed the rows."""
        names = self.ax.yaxis.get_major_formatter().format_ticks(self.middles.tolist())
        self.rows = [x._replace(name=name) for x, name in zip(self.rows, names, strict=True)]
        self.shown = ()

    def _name(self, names: list[str], place: Place) -> float:
        """Label the ticks, flush left, and give the labels' width."""
        pairs = list(zip(names, self.rows, strict=True))
        width = max(text.width(x, place.size, row.heading) for x, row in pairs) * place.starts_row
        if self.shown != (names, width):
            self.shown = (names, width)
            self.ax.tick_params(axis="y", length=0, pad=width + place.size)
            self.ax.tick_params(axis="y", labelleft=place.starts_row)
            self.ax.set_yticks(self.middles, names)
            self.formatter = self.ax.yaxis.get_major_formatter()
            for tick, row in zip(self.ax.yaxis.get_major_ticks(), self.rows, strict=False):
                weight = "bold" if row.heading else "normal"
                text.literal(tick.label1).set(ha="left", va="center", fontweight=weight)
        return width

    @staticmethod
    def _wrapped(row: Row, room: float, size: float) -> str:
        indent = _INDENT * row.indented
        wrapped = text.wrap(row.name, room - size * row.indented, size, row.heading)
        return indent + wrapped.replace("\n", f"\n{indent}")

    def _write(self, words: str, y: float, system: str, align: str) -> Annotation:
        artist = self.ax.annotate(
            words,
            (1, y),
            (0, 0),
            xycoords=("axes fraction", system),
            textcoords="offset points",
            va=align,
            annotation_clip=False,
        )
        text.literal(artist)
        return artist
