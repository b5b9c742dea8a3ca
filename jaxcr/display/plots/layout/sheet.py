"""Panels under their legends, laid out so that nothing overlaps or is cut off.

Every plot follows the same steps:

    sheet = Sheet(ax, len(causes))
    for each, cause in zip(sheet.axes, causes):
        lines = each.plot(...)
        style.label(each, "Time", "Risk", cause)
    sheet.legend(lines, names, "Group")
    return sheet.finish()

The layout is redone at drawing if the figure's size, a label or a limit has changed. It needs no
layout engine, and works under one.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.gridspec import SubplotSpec
from matplotlib.transforms import Bbox

from jaxcr.display.plots.layout.legend import MOST_ENTRIES, Key
from jaxcr.display.plots.layout.panel import Margin, Panel, Place, Room
from jaxcr.display.plots.layout.region import is_constrained, region
from jaxcr.messages import warn

_Locator: TypeAlias = Callable[..., Bbox]

MOST_PANELS = 36
_EDGE, _BETWEEN = 4.0, 10.0  # points
_SMALLEST_FONT = 6.0
_SMALLEST_PANEL = np.array([80.0, 50.0])
_PYPLOT = threading.Lock()  # it numbers its figures without one


class Sheet:
    """Axes in a new figure, or in the place of `ax`, which becomes the first of them.

    `size` is that of each data area in inches, where the figure is ours to size. It is taller if
    the text beside it needs that. The columns come in multiples of `together`.
    """

    def __init__(
        self,
        ax: Axes | None,
        count: int = 1,
        size: tuple[float, float] | None = None,
        *,
        share_x: bool = False,
        share_y: bool = False,
        columns: int | None = None,
        together: int = 1,
    ) -> None:
        if count > MOST_PANELS:
            raise ValueError(
                f"This plot would have {count} panels. Choose one cause or term to draw."
            )
        if ax is not None and not isinstance(ax, Axes):
            raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        self._owns_figure = ax is None
        if ax is None:
            from matplotlib import pyplot

            with _PYPLOT:
                ax = pyplot.subplots()[1]
        self._inset: _Locator | None = ax.get_axes_locator()
        if isinstance(self._inset, _Position):
            self._inset = self._inset.sheet._retire()
        self.axes = [ax, *(_beside(ax, share_x, share_y) for _ in range(count - 1))]
        self._panels = [Panel(each) for each in self.axes]
        self._keys: list[Key] = []
        self._wanted = 72 * np.array(size or ((5.0, 3.1) if count == 1 else (3.0, 2.2)))
        usual = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
        self._usual_columns = self._columns = min(columns or usual, count)
        self._together = together
        self._font = self._usual_font = 0.9 * rcParams["font.size"]
        self._boxes: list[Bbox] = []
        self._state: list[object] = []
        self._chosen_for = np.zeros(2)
        self._busy = False

    def legend(self, handles: Sequence[Artist], names: Sequence[str], title: str = "") -> None:
        """Add a legend above the panels, unless it has more entries than anyone could match."""
        if 0 < len(names) <= MOST_ENTRIES:
            self._keys.append(Key(self.axes[0], handles, names, title, not self._keys))

    def attach(self, panel: int, margin: Margin) -> None:
        self._panels[panel].margin = margin

    def finish(self) -> Axes:
        """Lay it all out, and give the first axes."""
        ax = self.axes[0]
        self._settle_engine()
        if self._owns_figure:
            self._set_font(self._usual_font)
            self._resize(self._wanted, may_shrink=True)
            self._chosen_for = self._points(self._region())
        elif not self._choose():
            self._resize(_SMALLEST_PANEL * 1.25, may_shrink=False)
            self._chosen_for = self._points(self._region())
            width, height = ax.figure.figure.get_size_inches()
            warn(
                f"The plot did not fit its axes, so the figure is now {width:.1f} × {height:.1f} "
                "inches. Give it more room, draw less, or leave out ax."
            )
        for number, each in enumerate(self.axes):
            each.set_axes_locator(_Position(self, number))
        self.box(0)
        return ax

    def box(self, number: int) -> Bbox:
        """The data area of a panel, in fractions of the figure."""
        if self._panels[number].is_gone:
            return self.axes[number].get_position(original=True)
        is_whole = not any(panel.is_gone for panel in self._panels)
        if is_whole and not self._busy and self._state != self._current_state():
            self._busy = True
            try:
                space = self._region()
                if not np.allclose(self._points(space), self._chosen_for, rtol=0.02):
                    self._choose()
                self._arrange(space)
                self._state = self._current_state()
            finally:
                self._busy = False
        return self._boxes[number]

    def _current_state(self) -> list[object]:
        """What the layout depends on, among the things that a caller changes."""
        figure = self.axes[0].figure
        state: list[object] = [tuple(np.round(self._points(Bbox.unit()), 4))]
        state += [len(figure.texts), len(figure.legends), *(x.is_shown for x in self._keys)]
        for ax in figure.axes:
            state += [ax.get_position(original=True).bounds, ax.viewLim.bounds]
            state += [ax.get_title(side) for side in ("left", "center", "right")]
            for axis in (ax.xaxis, ax.yaxis):
                state += [axis.major.locator, axis.major.formatter, axis.label.get_text()]
                state += [axis.label.get_fontsize(), axis.majorTicks[0].label1.get_fontsize()]
        return state

    def _region(self) -> Bbox:
        ax = self.axes[0]
        if self._inset is not None:
            return self._inset(ax, None)
        others = (x for x in ax.figure.axes if x not in self.axes)
        return region(ax, [x for x in others if not isinstance(x.get_axes_locator(), _Position)])

    def _points(self, space: Bbox) -> np.ndarray:
        figure = self.axes[0].figure
        return np.multiply(space.size, figure.bbox.size) * 72 / figure.dpi

    def _settle_engine(self) -> None:
        """Learn what a constrained layout will give a plot that keeps its text within."""
        figure = self.axes[0].figure.figure
        if is_constrained(self.axes[0]) and (engine := figure.get_layout_engine()):
            for each in self.axes:
                each.set_visible(False)
            engine.execute(figure)
            for each in self.axes:
                each.set_visible(True)

    def _set_font(self, size: float) -> None:
        self._font = size
        for panel in self._panels:
            panel.set_font(size)

    def _choose(self) -> bool:
        """The largest font that leaves the data fair room, and whether any leaves enough."""
        space, count = self._region(), len(self.axes)
        self._chosen_for = self._points(space)
        fair = np.maximum(0.5 * self._wanted, _SMALLEST_PANEL)
        usual, step = self._usual_columns, self._together
        grids = dict.fromkeys(x for x in (usual, usual - step, usual + step) if 1 <= x <= count)
        for size in np.linspace(self._usual_font, min(_SMALLEST_FONT, self._usual_font), 4):
            self._set_font(float(size))
            shares = {}
            for self._columns in grids:
                panel, least = self._arrange(space)
                if (panel >= np.maximum(fair, least)).all():
                    return True
                shares[self._columns] = (panel / np.maximum(_SMALLEST_PANEL, least)).min()
        self._columns = max(shares, key=shares.__getitem__)
        if shares[self._columns] < 1:
            self._columns = usual
            return False
        return True

    def _resize(self, wanted: np.ndarray, may_shrink: bool) -> None:
        figure = self.axes[0].figure.figure
        grid = np.array([self._columns, math.ceil(len(self.axes) / self._columns)])
        if may_shrink:
            figure.set_size_inches(*(grid * (np.maximum(wanted, 200) + 50) + 100) / 72)
        for step in range(12):
            space = self._region()
            panel, least = self._arrange(space)
            lacking = grid * (np.maximum(wanted, least * 1.02) - panel)
            if not may_shrink or step > 3:
                lacking = np.maximum(lacking, 0)
            if np.abs(lacking).max() < 1:
                break
            figure.set_size_inches(*figure.get_size_inches() * (1 + lacking / self._points(space)))
            self._settle_engine()

    def _arrange(self, space: Bbox) -> tuple[np.ndarray, np.ndarray]:
        """Place everything. Gives the data areas' width and height, and the least they need."""
        total, columns, count = self._points(space), self._columns, len(self.axes)
        rows, inner = math.ceil(count / columns), total - 2 * _EDGE
        keys = [key.fit(inner[0], self._font) for key in self._keys]
        above = sum(height for _, height in keys)
        self._share_labels()
        # Text is wrapped to the panel that it leaves, so the panel only ever shrinks.
        panel = np.maximum((inner - [0, above]) / [columns, rows], 1)
        shown = panel
        for _ in range(8):
            rooms = np.zeros((rows * columns, len(Room._fields)))
            for k, each in enumerate(self._panels):
                each.ax.apply_aspect(Bbox.from_bounds(*space.min, *(shown / total * space.size)))
                ends = (k % columns == 0, k // columns == rows - 1)
                rooms[k] = each.fit(Place(self._font, total[0], shown[0], shown[1], *ends))
            left, right = rooms[:, :2].reshape(rows, columns, 2).max(0).T
            top, bottom = rooms[:, 2:4].reshape(rows, columns, 2).max(1).T
            used = np.array([left.sum() + right.sum(), top.sum() + bottom.sum() + above])
            grid = np.array([columns, rows])
            free = (inner - used - _BETWEEN * (grid - 1)) / grid
            if (free > panel - 0.01).all():
                break
            panel = np.minimum(panel, free)
            shown = np.maximum(panel, 10)
        xs = _EDGE + np.cumsum(left + right + shown[0] + _BETWEEN) - right - shown[0] - _BETWEEN
        ys = total[1] - _EDGE - above - np.cumsum(top + bottom + shown[1] + _BETWEEN)
        ys += bottom + _BETWEEN
        scale = space.size / total
        self._boxes = [
            Bbox.from_bounds(*(space.min + scale * [x, y]), *(scale * shown))
            for y in ys
            for x in xs
        ]
        for ax, box in zip(self.axes, self._boxes, strict=False):
            ax.apply_aspect(box)
        y = total[1] - _EDGE
        for key, (width, height) in zip(self._keys, keys, strict=True):
            x = min(xs[0], total[0] - _EDGE - max(width, *(each[0] for each in keys)))
            key.place((x - xs[0]) / shown[0], (y - ys[0]) / shown[1])
            y -= height
        return panel, np.array([0, rooms[:, 4].max()])

    def _share_labels(self) -> None:
        """A label that all panels share stands at the edges only, and an edit reaches them all."""
        count, columns = len(self.axes), self._columns
        for labels, at_edge in (
            ([x.x_label for x in self._panels], np.arange(count) + columns >= count),
            ([x.y_label for x in self._panels], np.arange(count) % columns == 0),
        ):
            first, *others = labels
            if first.was_edited and first.source:
                for label in others:
                    if label.source == first.source and not label.was_edited:
                        label.artist.set_text(first.artist.get_text())
            sources = {x.artist.get_text() if x.was_edited else x.source for x in labels}
            for label, is_shown in zip(labels, at_edge | (len(sources) > 1), strict=True):
                label.artist.set_visible(bool(is_shown))

    def _retire(self) -> _Locator | None:
        """Make way for another plot on the same axes. The lines stay."""
        for part in (*self._keys, self._panels[0].margin):
            if part is not None and not self._panels[0].is_gone:
                part.remove()
        self._panels[0].margin = None
        self.axes[0].set_axes_locator(self._inset)  # type: ignore[arg-type]
        return self._inset


class _Position:
    """matplotlib asks an axes' locator for its position whenever it draws or measures it."""

    def __init__(self, sheet: Sheet, number: int) -> None:
        self.sheet, self.number = sheet, number

    def __call__(self, ax: Artist, renderer: RendererBase | None) -> Bbox:
        return self.sheet.box(self.number)

    def get_subplotspec(self) -> SubplotSpec | None:
        """For tight_layout."""
        return self.sheet.axes[0].get_subplotspec()


def _beside(ax: Axes, share_x: bool, share_y: bool) -> Axes:
    shared = {"sharex": ax if share_x else None, "sharey": ax if share_y else None}
    if (spec := ax.get_subplotspec()) is None:
        return ax.figure.add_axes(ax.get_position(original=True).bounds, **shared)
    return ax.figure.add_subplot(spec, **shared)
