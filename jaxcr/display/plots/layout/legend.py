"""A legend above the panels, in as many columns as fit."""

import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from jaxcr.display.plots.layout import text

MOST_ENTRIES = 40
_HANDLE, _GAP, _BETWEEN_COLUMNS, _BETWEEN_ROWS = 2.2, 0.5, 1.4, 0.25  # in font sizes


class Key:
    """The first key of some axes is their `get_legend()`."""

    def __init__(
        self, ax: Axes, handles: Sequence[Artist], names: Sequence[str], title: str, first: bool
    ) -> None:
        self.ax, self.handles, self.names, self.title = ax, list(handles), list(names), title
        self.first = first
        self.legend: Legend | None = None
        self.built_for: tuple[object, ...] = ()

    @property
    def is_shown(self) -> bool:
        """The caller may have removed or replaced it."""
        return self.legend is None or self.legend in self.ax.get_children()

    def fit(self, room: float, size: float) -> tuple[float, float]:
        """Build it for that room, and give its width and height."""
        if not self.is_shown:
            return 0.0, 0.0
        beside = (_HANDLE + _GAP) * size
        names = [text.wrap(x, room - beside, size) for x in self.names]
        title = text.wrap(self.title, room, size, bold=True)
        for rows in range(1, len(names) + 1):
            count = math.ceil(len(names) / rows)
            # matplotlib gives the spare entries to the first columns.
            least, spare = divmod(len(names), count)
            starts = [k * least + min(k, spare) for k in range(count + 1)]
            columns = [names[starts[k] : starts[k + 1]] for k in range(count)]
            width = sum(beside + max(text.width(x, size) for x in each) for each in columns)
            width += (count - 1) * _BETWEEN_COLUMNS * size
            if width <= room:
                break
        if self.built_for != (names, title, count, size):
            self.built_for = (names, title, count, size)
            self._build(names, title, count, size)
        height = max(
            sum(text.height(x or " ", size) + _BETWEEN_ROWS * size for x in each)
            for each in columns
        )
        width = max(width, text.width(title, size, bold=True))
        return width, height + text.height(title, size) + 0.4 * size

    def place(self, left: float, top: float) -> None:
        """In fractions of the axes."""
        if self.legend is not None:
            self.legend.set_bbox_to_anchor((left, top), self.ax.transAxes)

    def remove(self) -> None:
        if self.legend is not None and self.is_shown:
            self.legend.remove()

    def _build(self, names: list[str], title: str, columns: int, size: float) -> None:
        self.remove()
        # Older matplotlib would drop a name that starts with an underscore.
        legend = (self.ax.legend if self.first else self._another)(
            self.handles,
            [" "] * len(names),
            title=title,
            loc="upper left",
            ncols=columns,
            alignment="left",
            frameon=False,
            fontsize=size,
            title_fontproperties={"size": size, "weight": "bold"},
            borderpad=0,
            borderaxespad=0,
            handlelength=_HANDLE,
            handletextpad=_GAP,
            columnspacing=_BETWEEN_COLUMNS,
            labelspacing=_BETWEEN_ROWS,
        )
        for artist, name in zip(legend.get_texts(), names, strict=True):
            text.literal(artist).set_text(name)
        text.literal(legend.get_title())
        self.legend = legend

    def _another(self, handles: list[Artist], names: list[str], **look: object) -> Legend:
        legend = Legend(self.ax, handles, names, **look)  # type: ignore[arg-type]
        self.ax.add_artist(legend).set_clip_on(False)
        return legend
