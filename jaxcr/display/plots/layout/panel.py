"""One pair of axes, and the margins that its text needs.

The margins are added up from the sizes of the text. `Axes.get_tightbbox` would measure them, but a
layout tries many sizes, and asking it each time makes a plot of curves three times as slow.
"""

from typing import NamedTuple, Protocol

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox, ScaledTranslation

from jaxcr.display.plots.layout import text, ticks

LABEL_GAP = 4.0
_TICK_LENGTH, _TICK_GAP, _TITLE_GAP = 3.0, 2.5, 6.0


class Needs(NamedTuple):
    """The margin on each side of the data area, and the least height of that area."""

    left: float
    right: float
    top: float
    bottom: float
    height: float = 0.0


class PanelCell(NamedTuple):
    """What the grid offers a panel. `width` and `height` are those of the data area."""

    font_size: float
    sheet_width: float
    width: float
    height: float
    starts_row: bool
    in_last_row: bool


class SideText(Protocol):
    """Text beside a panel, such as the numbers at risk."""

    def fit(self, cell: PanelCell, needs: Needs) -> Needs:
        """Write the text. From what the panel needs without it, give what it needs with it."""

    def remove(self) -> None: ...


class Panel:
    def __init__(self, ax: Axes) -> None:
        self.ax = ax
        self.side_text: SideText | None = None
        self.x_label = text.WrappedLabel(ax.xaxis.label)
        self.y_label = text.WrappedLabel(ax.yaxis.label)
        # set_title is the only public way to these artists.
        self.titles = [
            text.WrappedLabel(ax.set_title(ax.get_title(side), loc=side))
            for side in ("left", "center", "right")
        ]
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(length=_TICK_LENGTH, pad=_TICK_GAP)
        for axis in (ax.xaxis, ax.yaxis):
            axis.labelpad = LABEL_GAP
            ticks.use_round_ticks(axis)

    @property
    def is_gone(self) -> bool:
        """Whether the caller has removed the axes, or cleared them, which renews their titles."""
        return self.ax.figure is None or self.ax.title is not self.titles[1].artist

    def move_to(self, box: Bbox) -> None:
        """Unlike `set_position`, this leaves the axes their place in the caller's own layout."""
        self.ax.apply_aspect(box)

    def set_font_size(self, font_size: float) -> None:
        self.ax.tick_params(labelsize=font_size)
        for label in (self.x_label, self.y_label):
            label.artist.set_fontsize(font_size)
        for title in self.titles:
            title.artist.set_fontsize(font_size * 1.1)

    def fit(self, cell: PanelCell) -> Needs:
        """Wrap the labels and titles to the cell."""
        x_axis, y_axis = self.ax.xaxis, self.ax.yaxis
        x_widths, y_widths = ticks.label_widths(x_axis), ticks.label_widths(y_axis)
        left = _TICK_LENGTH + _TICK_GAP + max(y_widths)
        if label_height := self.y_label.fit(cell.height):
            left += LABEL_GAP + label_height
        bottom = _TICK_LENGTH + _TICK_GAP + ticks.font_size(x_axis) * text.LINE
        if label_height := self.x_label.fit(cell.width):
            bottom += LABEL_GAP + label_height
        # Half of a tick's label may reach past the end of its axis.
        needs = Needs(
            left=max(left, x_widths[0] / 2),
            right=x_widths[-1] / 2,
            top=self._fit_titles(cell.width) or ticks.font_size(y_axis) * 0.6,
            bottom=bottom,
        )
        return needs if self.side_text is None else self.side_text.fit(cell, needs)

    def _fit_titles(self, width: float) -> float:
        """Ours is the left title, and any of the caller's go above it. Gives their height."""
        ours, *theirs = self.titles
        our_height = ours.fit(width)
        height = our_height + max(title.fit(width) for title in theirs)
        for title in self.titles:
            lift = _TITLE_GAP + (0 if title is ours else our_height)
            shift = ScaledTranslation(0, lift / 72, self.ax.figure.dpi_scale_trans)
            title.artist.set_transform(self.ax.transAxes + shift)
        return _TITLE_GAP + height if height else 0.0
