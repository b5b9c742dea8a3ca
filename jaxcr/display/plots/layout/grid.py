"""Panels of one size in rows and columns, under their legends.

A GridSpec spaces axes by fractions of their size, whatever text stands between them.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from jaxcr.display.plots.layout.legend import WrappedLegend
from jaxcr.display.plots.layout.panel import Needs, Panel, PanelCell
from jaxcr.display.plots.layout.region import in_points
from jaxcr.display.plots.layout.text import WrappedLabel

_EDGE, _BETWEEN = 4.0, 10.0


class PanelGrid:
    def __init__(self, axes: list[Axes], columns: int, font_size: float) -> None:
        self.panels = [Panel(ax) for ax in axes]
        self.legends: list[WrappedLegend] = []
        self.columns, self.font_size = columns, font_size
        self.boxes: list[Bbox] = []  # the data areas, in fractions of the figure

    @property
    def shape(self) -> np.ndarray:
        """The numbers of columns and of rows."""
        return np.array([self.columns, math.ceil(len(self.panels) / self.columns)])

    def set_font_size(self, font_size: float) -> None:
        self.font_size = font_size
        for panel in self.panels:
            panel.set_font_size(font_size)

    def arrange(self, region: Bbox) -> tuple[np.ndarray, np.ndarray]:
        """Place everything. Gives a data area's width and height, and the least that it needs."""
        total = in_points(self.panels[0].ax, region)
        for legend in self.legends:
            legend.fit(total[0] - 2 * _EDGE, self.font_size)
        above = sum(legend.height for legend in self.legends)
        for_panels = total - 2 * _EDGE - [0, above]
        self._share_labels()

        # A smaller panel wraps its text more, which leaves it smaller still. Repeat until it fits.
        size = drawn = np.maximum(for_panels / self.shape, 1)
        for _ in range(8):
            needs = self._fit_panels(region, drawn)
            left, right = needs.left.max(0), needs.right.max(0)  # of each column
            top, bottom = needs.top.max(1), needs.bottom.max(1)  # of each row
            margins = np.array([left.sum() + right.sum(), top.sum() + bottom.sum()])
            free = (for_panels - margins - _BETWEEN * (self.shape - 1)) / self.shape
            if (free > size - 0.01).all():
                break
            size = np.minimum(size, free)
            drawn = np.maximum(size, 10)  # size is negative where the text alone overflows

        xs = _EDGE + _starts(left, drawn[0], right)
        ys = total[1] - _EDGE - above - _starts(top, drawn[1], bottom) - drawn[1]
        to_fractions = region.size / total
        self.boxes = [
            Bbox.from_bounds(*(region.min + to_fractions * [x, y]), *(to_fractions * drawn))
            for y in ys
            for x in xs
        ]
        for panel, box in zip(self.panels, self.boxes, strict=False):
            panel.move_to(box)

        # Legends start at the first panel's left edge, or further left if they need the width.
        widest = max((legend.width for legend in self.legends), default=0)
        x, y = min(xs[0], max(total[0] - _EDGE - widest, _EDGE)), total[1] - _EDGE
        for legend in self.legends:
            legend.place((x - xs[0]) / drawn[0], (y - ys[0]) / drawn[1])
            y -= legend.height
        return size, np.array([0, needs.height.max()])

    def _fit_panels(self, region: Bbox, size: np.ndarray) -> np.recarray:
        """Write each panel's text for a data area of that size. Gives `Needs` by row and column."""
        columns, rows = self.shape
        total = in_points(self.panels[0].ax, region)
        box = Bbox.from_bounds(*region.min, *(size / total * region.size))
        needs = np.zeros((rows, columns), [(name, float) for name in Needs._fields])
        for number, panel in enumerate(self.panels):
            row, column = divmod(number, columns)
            panel.move_to(box)  # the ticks depend on its size
            cell = PanelCell(
                self.font_size, total[0], size[0], size[1], column == 0, row == rows - 1
            )
            needs[row, column] = panel.fit(cell)
        return needs.view(np.recarray)

    def _share_labels(self) -> None:
        numbers = np.arange(len(self.panels))
        is_lowest = numbers + self.columns >= len(numbers)
        is_leftmost = numbers % self.columns == 0
        _share([panel.x_label for panel in self.panels], is_lowest)
        _share([panel.y_label for panel in self.panels], is_leftmost)


def _starts(before: np.ndarray, length: float, after: np.ndarray) -> np.ndarray:
    """Where each data area begins along a row or a column, given its margins on either side."""
    steps = before + length + after + _BETWEEN
    return np.cumsum(steps) - steps + before


def _share(labels: list[WrappedLabel], at_edge: np.ndarray) -> None:
    """A label that all panels share shows at the edge only, and an edit to the first edits all."""
    first, *others = labels
    if first.was_edited and first.source:
        for label in others:
            if label.source == first.source and not label.was_edited:
                label.artist.set_text(first.artist.get_text())
    differ = len({label.unwrapped for label in labels}) > 1
    for label, is_at_edge in zip(labels, at_edge, strict=True):
        label.artist.set_visible(bool(is_at_edge or differ))
