"""A legend in as many columns as fit.

matplotlib packs and measures a legend, but neither wraps its names nor chooses its columns. Its
`loc="outside ..."` needs constrained layout, and belongs to the whole figure, not to one plot.
"""

import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from jaxcr.display.plots.layout import text

MOST_ENTRIES = 40
_HANDLE, _HANDLE_GAP, _GAP_BELOW = 2.2, 0.5, 0.8  # in font sizes


class WrappedLegend:
    """The first legend of some axes is their `get_legend()`."""

    def __init__(
        self, ax: Axes, handles: Sequence[Artist], names: Sequence[str], title: str, is_first: bool
    ) -> None:
        self.ax, self.handles, self.names, self.title = ax, list(handles), list(names), title
        self.is_first = is_first
        self.width = self.height = 0.0
        self._legend: Legend | None = None
        self._built_from: tuple[object, ...] = ()

    @property
    def is_shown(self) -> bool:
        """The caller may have removed or replaced it."""
        return self._legend is None or self._legend in self.ax.get_children()

    def fit(self, available: float, font_size: float) -> None:
        """Build it in the fewest rows that fit the available width."""
        if not self.is_shown:
            self.width = self.height = 0.0
            return
        handle = (_HANDLE + _HANDLE_GAP) * font_size
        names = [text.wrap(x, available - handle, font_size) for x in self.names]
        title = text.wrap(self.title, available, font_size, bold=True)
        in_one_row = sum(handle + text.width(x, font_size) for x in names)
        fewest_rows = min(math.ceil(in_one_row / max(available, 1)), len(names))
        for rows in range(fewest_rows, len(names) + 1):
            self._build(names, title, math.ceil(len(names) / rows), font_size)
            if self.width <= available:
                break

    def place(self, left: float, top: float) -> None:
        """In fractions of the axes."""
        if self._legend is not None:
            self._legend.set_bbox_to_anchor((left, top), self.ax.transAxes)

    def remove(self) -> None:
        if self._legend is not None and self.is_shown:
            self._legend.remove()

    def _build(self, names: list[str], title: str, columns: int, font_size: float) -> None:
        if self._built_from == (names, title, columns, font_size):
            return
        self._built_from = (names, title, columns, font_size)
        self.remove()
        # The names go in afterwards, since older matplotlib drops any that starts with "_".
        legend = (self.ax.legend if self.is_first else self._another)(
            self.handles,
            [" "] * len(names),
            title=title,
            loc="upper left",
            ncols=columns,
            alignment="left",
            frameon=False,
            fontsize=font_size,
            title_fontproperties={"size": font_size, "weight": "bold"},
            borderpad=0,
            borderaxespad=0,
            handlelength=_HANDLE,
            handletextpad=_HANDLE_GAP,
            columnspacing=1.4,
            labelspacing=0.25,
        )
        for artist, name in zip(legend.get_texts(), names, strict=True):
            text.literal(artist).set_text(name)
        text.literal(legend.get_title())
        box, to_points = legend.get_window_extent(), 72 / self.ax.figure.dpi
        self._legend = legend
        self.width = box.width * to_points * text.HINTING  # it may be saved at a lower dpi
        self.height = box.height * to_points + _GAP_BELOW * font_size

    def _another(self, handles: list[Artist], names: list[str], **look: object) -> Legend:
        legend = Legend(self.ax, handles, names, **look)  # type: ignore[arg-type]
        self.ax.add_artist(legend).set_clip_on(False)
        return legend
