"""The panels and legends of one plot, at a size and in a font that fit.

Every plot follows the same steps:

    sheet = Sheet(ax, len(causes))
    for each, cause in zip(sheet.axes, causes):
        lines = each.plot(...)
        style.label(each, "Time", "Risk", cause)
    sheet.legend(lines, names, "Group")
    return sheet.finish()

Constrained layout cannot do this job. It is a setting of the whole figure, which may be the
caller's. It also only moves axes: where long labels leave too little space it does not wrap them,
shrink the font or enlarge the figure. So each panel gets an axes locator, which works under any
layout engine or none, and lays the plot out again if a size, a label or a limit has changed.
"""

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

from jaxcr.display.plots import style
from jaxcr.display.plots.layout.grid import PanelGrid
from jaxcr.display.plots.layout.legend import MOST_ENTRIES, WrappedLegend
from jaxcr.display.plots.layout.panel import SideText
from jaxcr.display.plots.layout.region import free_region, in_points, run_constrained_layout
from jaxcr.display.plots.series import Series, set_apart, told_apart
from jaxcr.messages import warn

_AxesLocator: TypeAlias = Callable[..., Bbox]

MOST_PANELS = 36
_SMALLEST_FONT = 6.0
_SMALLEST_PANEL = np.array([80.0, 50.0])
_PYPLOT = threading.Lock()  # pyplot numbers its figures without a lock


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
        # Inset axes come with a locator, which then says where the whole plot goes.
        self._inset: _AxesLocator | None = ax.get_axes_locator()
        # Curves that an earlier plot left on these axes keep their colours, and join the legend.
        self.series: list[Series] = []
        self._hides_a_plot = isinstance(self._inset, _PanelLocator) and ax.has_data()
        if isinstance(self._inset, _PanelLocator):
            self.series = [x for x in self._inset.sheet.series if x.line in ax.lines and count == 1]
            self._inset = self._inset.sheet._retire()
        self.axes = [ax, *(_another_axes(ax, share_x, share_y) for _ in range(count - 1))]

        usual = min(columns or _usual_columns(count), count)
        choices = (usual, usual - together, usual + together)
        self._column_choices = [x for x in choices if 1 <= x <= count]
        self._usual_font_size = 0.9 * rcParams["font.size"]
        self._wanted = 72 * np.array(size or ((5.0, 3.1) if count == 1 else (3.0, 2.2)))
        self._grid = PanelGrid(self.axes, usual, self._usual_font_size)
        self._chosen_for = np.zeros(2)  # the region's size when the font and columns were chosen
        self._arranged_for: list[object] = []  # the figure's state when it was last laid out
        self._is_arranging = False

    def legend(self, handles: Sequence[Artist], names: Sequence[str], title: str = "") -> None:
        """Add a legend above the panels, unless it has more entries than anyone could match."""
        legends = self._grid.legends
        if 0 < len(names) <= MOST_ENTRIES:
            legends.append(WrappedLegend(self.axes[0], handles, names, title, is_first=not legends))

    def legend_of_series(self, added: Sequence[Series], title: str = "") -> None:
        """Name the curves of a panel. Beside those of earlier plots, each says how it differs."""
        earlier, self.series = self.series, [*self.series, *added]
        names = [x.caption.own for x in added]
        if earlier:
            (ax,), title, self._hides_a_plot = self.axes, "", False
            shared, names = told_apart([x.caption for x in self.series])
            style.label(ax, ax.get_xlabel(), shared.quantity, shared.panel)
            set_apart(self.series)
        if len(names) > 1 or (title and any(names)):
            self.legend([x.line for x in self.series], names, title)

    def attach(self, panel: int, side_text: SideText) -> None:
        self._grid.panels[panel].side_text = side_text

    def finish(self) -> Axes:
        """Lay it all out, and give the first axes."""
        ax = self.axes[0]
        figure = ax.figure.figure
        if self._hides_a_plot:
            warn(
                "These axes hold an earlier plot, which has now lost its labels. Only curves in "
                "one panel can share axes. Give each plot its own, or use compare(...).plot()."
            )
        run_constrained_layout(self.axes)
        if self._owns_figure:
            self._grid.set_font_size(self._usual_font_size)
            # Start too large, so that no text is wrapped for want of space.
            generous = self._grid.shape * (np.maximum(self._wanted, 200) + 50) + 100
            figure.set_size_inches(*generous / 72)
            self._resize_figure(self._wanted, may_shrink=True)
        elif not self._choose_font_and_columns():
            self._resize_figure(_SMALLEST_PANEL * 1.25, may_shrink=False)
            width, height = figure.get_size_inches()
            warn(
                f"The plot did not fit its axes, so the figure is now {width:.1f} × {height:.1f} "
                "inches. Give it more room, draw less, or leave out ax."
            )
        for number, each in enumerate(self.axes):
            each.set_axes_locator(_PanelLocator(self, number))
        self._refresh()
        return ax

    def box(self, number: int) -> Bbox:
        """The data area of a panel, in fractions of the figure."""
        panels = self._grid.panels
        if panels[number].is_gone:
            return self.axes[number].get_position(original=True)
        # Measuring text asks for the axes' positions, and so comes back here.
        if not self._is_arranging and not any(panel.is_gone for panel in panels):
            self._refresh()
        return self._grid.boxes[number]

    def _refresh(self) -> None:
        """Lay the plot out again, if the figure has changed since the last time."""
        if self._arranged_for == self._figure_state():
            return
        self._is_arranging = True
        try:
            region = self._region()
            if not np.allclose(in_points(self.axes[0], region), self._chosen_for, rtol=0.02):
                self._choose_font_and_columns()
            self._grid.arrange(region)
            self._arranged_for = self._figure_state()
        finally:
            self._is_arranging = False

    def _figure_state(self) -> list[object]:
        """What the layout depends on, among the things that a caller changes."""
        figure = self.axes[0].figure
        state: list[object] = [tuple(np.round(in_points(self.axes[0], Bbox.unit()), 4))]
        state += [len(figure.texts), len(figure.legends)]
        state += [legend.is_shown for legend in self._grid.legends]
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
        others = [x for x in ax.figure.axes if x not in self.axes]
        foreign = [x for x in others if not isinstance(x.get_axes_locator(), _PanelLocator)]
        return free_region(ax, foreign)

    def _choose_font_and_columns(self) -> bool:
        """Take the largest font that leaves each panel half its wanted size, or else the smallest.

        Gives whether the panels are then large enough to read.
        """
        grid, region = self._grid, self._region()
        self._chosen_for = in_points(self.axes[0], region)
        fair = np.maximum(0.5 * self._wanted, _SMALLEST_PANEL)
        largest = self._usual_font_size
        shares = {}  # by the number of columns: a panel's size, as a share of the least it needs
        for font_size in np.linspace(largest, min(_SMALLEST_FONT, largest), 4):
            grid.set_font_size(float(font_size))
            for columns in self._column_choices:
                grid.columns = columns
                size, least = grid.arrange(region)
                if (size >= np.maximum(fair, least)).all():
                    return True
                shares[columns] = (size / np.maximum(_SMALLEST_PANEL, least)).min()
        best = max(shares, key=shares.__getitem__)
        fits = bool(shares[best] >= 1)
        grid.columns = best if fits else self._column_choices[0]
        return fits

    def _resize_figure(self, wanted: np.ndarray, may_shrink: bool) -> None:
        """Give each panel the wanted size. That takes some steps, since text wraps anew at each."""
        ax = self.axes[0]
        figure = ax.figure.figure
        for step in range(12):
            region = self._region()
            size, least = self._grid.arrange(region)
            lacking = self._grid.shape * (np.maximum(wanted, least * 1.02) - size)
            if not may_shrink or step > 3:  # or it might swing between two ways to wrap
                lacking = np.maximum(lacking, 0)
            if np.abs(lacking).max() < 1:
                break
            growth = 1 + lacking / in_points(ax, region)
            figure.set_size_inches(*figure.get_size_inches() * growth)
            run_constrained_layout(self.axes)
        self._chosen_for = in_points(ax, self._region())

    def _retire(self) -> _AxesLocator | None:
        """Make way for another plot on the same axes, and give their own locator. Lines stay."""
        first = self._grid.panels[0]
        if not first.is_gone:
            for legend in self._grid.legends:
                legend.remove()
            if first.side_text is not None:
                first.side_text.remove()
        first.side_text = None
        first.ax.set_axes_locator(self._inset)  # type: ignore[arg-type]
        return self._inset


class _PanelLocator:
    """matplotlib asks an axes' locator for its position whenever it draws or measures it."""

    def __init__(self, sheet: Sheet, number: int) -> None:
        self.sheet, self.number = sheet, number

    def __call__(self, ax: Artist, renderer: RendererBase | None) -> Bbox:
        return self.sheet.box(self.number)

    def get_subplotspec(self) -> SubplotSpec | None:
        """tight_layout warns about a locator without this."""
        return self.sheet.axes[0].get_subplotspec()


def _usual_columns(count: int) -> int:
    if count == 4:
        return 2
    return 3 if count <= 9 else 4


def _another_axes(ax: Axes, share_x: bool, share_y: bool) -> Axes:
    """New axes on top of `ax`. Their locator moves them apart."""
    shared = {"sharex": ax if share_x else None, "sharey": ax if share_y else None}
    if (spec := ax.get_subplotspec()) is None:
        return ax.figure.add_axes(ax.get_position(original=True).bounds, **shared)
    return ax.figure.add_subplot(spec, **shared)
