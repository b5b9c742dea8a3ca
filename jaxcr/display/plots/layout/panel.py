"""One pair of axes, and the room that its text needs on each side."""

from typing import NamedTuple, Protocol

from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from jaxcr.display.plots.layout import text, ticks

TICK, TICK_GAP, LABEL_GAP = 3.0, 2.5, 4.0  # points
_TITLE_GAP = 6.0


class Room(NamedTuple):
    """Points on each side of the data area, and the least height of that area."""

    left: float = 0.0
    right: float = 0.0
    top: float = 0.0
    bottom: float = 0.0
    height: float = 0.0


class Place(NamedTuple):
    """Where a panel stands, with lengths in points."""

    size: float  # of the font
    sheet_width: float
    width: float
    height: float
    starts_row: bool
    in_last_row: bool


class Margin(Protocol):
    """Text beside a panel, such as the numbers at risk."""

    def fit(self, place: Place, room: Room) -> Room:
        """Write the text, and give the room that the panel then needs."""

    def remove(self) -> None: ...


class Panel:
    def __init__(self, ax: Axes) -> None:
        self.ax = ax
        self.margin: Margin | None = None
        self.x_label, self.y_label = text.Wrapped(ax.xaxis.label), text.Wrapped(ax.yaxis.label)
        # set_title is the only public way to these artists.
        self.titles = [
            text.Wrapped(ax.set_title(ax.get_title(side), loc=side))
            for side in ("left", "center", "right")
        ]
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(length=TICK, pad=TICK_GAP)
        for axis in (ax.xaxis, ax.yaxis):
            axis.labelpad = LABEL_GAP
            ticks.use_round_ticks(axis)

    @property
    def is_gone(self) -> bool:
        """Whether the caller has removed the axes, or cleared them, which renews their titles."""
        return self.ax.figure is None or self.ax.title is not self.titles[1].artist

    def set_font(self, size: float) -> None:
        self.ax.tick_params(labelsize=size)
        for label in (self.x_label, self.y_label):
            label.artist.set_fontsize(size)
        for title in self.titles:
            title.artist.set_fontsize(size * 1.1)

    def fit(self, place: Place) -> Room:
        ax, gap = self.ax, TICK + TICK_GAP
        x_size, y_size = ticks.label_size(ax.xaxis), ticks.label_size(ax.yaxis)
        x_ticks, y_ticks = (
            [label for _, label in ticks.in_view(axis)] or [""] for axis in (ax.xaxis, ax.yaxis)
        )
        x_label, y_label = self.x_label.fit(place.width), self.y_label.fit(place.height)
        own, *added = self.titles
        title, above = own.fit(place.width), max(x.fit(place.width) for x in added)
        for each in self.titles:
            lift = _TITLE_GAP + (0 if each is own else title)  # the caller's go above ours
            shift = ScaledTranslation(0, lift / 72, ax.figure.dpi_scale_trans)
            each.artist.set_transform(ax.transAxes + shift)
        overhang = text.width(x_ticks[-1], x_size) / 2
        left = (
            gap + max(text.width(x, y_size) for x in y_ticks) + y_label + LABEL_GAP * bool(y_label)
        )
        room = Room(
            left=max(left, text.width(x_ticks[0], x_size) / 2),
            right=overhang,
            top=title + above + _TITLE_GAP if title or above else y_size * 0.6,
            bottom=gap + text.height("0", x_size) + x_label + LABEL_GAP * bool(x_label),
        )
        return room if self.margin is None else self.margin.fit(place, room)
