"""The text of a plot that reads like a table: names to the left, and values to the right.

The names are tick labels. matplotlib does not wrap those, or ask for the height that they need.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from jaxcr.display.plots.layout import text
from jaxcr.display.plots.layout.panel import LABEL_GAP, Needs, PanelCell

_NAMES_SHARE = 0.4  # of the sheet's width
_LETTERS_A_LINE = 44
_INDENT = "   "


class RowLabel(NamedTuple):
    name: str
    lines: int = 1  # how many estimates stand in its row
    heading: bool = False
    indented: bool = False


def edges(rows: Sequence[RowLabel]) -> np.ndarray:
    """Where each row starts on the vertical axis, and where the last ends. A line is one unit."""
    heights = []
    for row in rows:
        padding = 0.4 if row.lines > 1 else 0
        heights.append(max(row.lines + padding, math.ceil(len(row.name) / _LETTERS_A_LINE)))
    return np.cumsum([0, *heights]) - 0.5


def middles(rows: Sequence[RowLabel]) -> np.ndarray:
    bounds = edges(rows)
    return (bounds[1:] + bounds[:-1]) / 2


class RowText:
    """`values` are pairs of a position on the vertical axis and a text, and go under `heading`."""

    def __init__(
        self,
        ax: Axes,
        rows: Sequence[RowLabel],
        values: Sequence[tuple[float, str]] = (),
        heading: str = "",
    ) -> None:
        self.ax, self.rows, self.edges, self.middles = ax, rows, edges(rows), middles(rows)
        ax.set_ylim(self.edges[-1], self.edges[0])
        ax.set_yticks(self.middles, [""] * len(rows))
        ax.spines["left"].set_visible(False)
        self._our_formatter = ax.yaxis.get_major_formatter()
        self._written_from: tuple[object, ...] = ()
        self._values = [self._write_value(words, y, "data", "center") for y, words in values]
        if values:
            self._values.append(self._write_value(heading, 1, "axes fraction", "bottom"))
            self._values[-1].set_fontweight("bold")

    def fit(self, cell: PanelCell, needs: Needs) -> Needs:
        font_size, y_label = cell.font_size, self.ax.yaxis.label
        if self.ax.yaxis.get_major_formatter() is not self._our_formatter:
            self._adopt_callers_names()
        names = [_wrapped(row, _NAMES_SHARE * cell.sheet_width, font_size) for row in self.rows]
        left = self._write_names(names, cell) + font_size
        left += text.height(y_label.get_text(), text.font_size_of(y_label) + LABEL_GAP)
        needs = needs._replace(left=left, height=self._least_height(names, font_size))
        if not self._values:
            return needs
        gap = max(needs.right, font_size)
        for each in self._values:
            each.set_fontsize(font_size)
            each.xyann = (gap, 0)
        widest = max(
            text.width(x.get_text(), font_size, x.get_fontweight() == "bold") for x in self._values
        )
        return needs._replace(right=gap + widest, top=max(needs.top, font_size * text.LINE))

    def remove(self) -> None:
        for each in self._values:
            each.remove()

    def _least_height(self, names: list[str], font_size: float) -> float:
        """The height of the axes at which the most crowded row holds its wrapped name."""
        lines_a_unit = np.array([x.count("\n") + 1 for x in names]) / np.diff(self.edges)
        tight = max(lines_a_unit.max(), 1) * text.LINE
        # Lines stand up to 1.5 font sizes apart, but less in a font that was shrunk to save space.
        airy = min(font_size / 6, 1.5)
        return font_size * max(tight, airy) * (self.edges[-1] - self.edges[0])

    def _adopt_callers_names(self) -> None:
        names = self.ax.yaxis.get_major_formatter().format_ticks(self.middles.tolist())
        self.rows = [x._replace(name=name) for x, name in zip(self.rows, names, strict=True)]
        self._written_from = ()

    def _write_names(self, names: list[str], cell: PanelCell) -> float:
        """Label the ticks, flush left, and give the labels' width. Only a first column has any."""
        pairs = zip(names, self.rows, strict=True)
        widths = [text.width(name, cell.font_size, row.heading) for name, row in pairs]
        width = max(widths) if cell.starts_row else 0.0
        if self._written_from != (names, width):
            self._written_from = (names, width)
            pad = width + cell.font_size
            self.ax.tick_params(axis="y", length=0, pad=pad, labelleft=cell.starts_row)
            self.ax.set_yticks(self.middles, names)
            self._our_formatter = self.ax.yaxis.get_major_formatter()
            for tick, row in zip(self.ax.yaxis.get_major_ticks(), self.rows, strict=False):
                weight = "bold" if row.heading else "normal"
                text.literal(tick.label1).set(ha="left", va="center", fontweight=weight)
        return width

    def _write_value(self, words: str, y: float, y_system: str, align: str) -> Annotation:
        artist = self.ax.annotate(
            words,
            (1, y),
            (0, 0),
            xycoords=("axes fraction", y_system),
            textcoords="offset points",
            va=align,
            annotation_clip=False,
        )
        text.literal(artist)
        return artist


def _wrapped(row: RowLabel, available: float, font_size: float) -> str:
    if not row.indented:
        return text.wrap(row.name, available, font_size, row.heading)
    lines = text.wrap(row.name, available - font_size, font_size, row.heading).split("\n")
    return "\n".join(_INDENT + line for line in lines)
