"""The size of text in points, and wrapping it to a width."""

import re
from functools import lru_cache

from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

LINE = 1.25  # the height of a line, in font sizes
_HINTING = 1.1  # on a coarse grid of pixels, letters come out this much wider


def literal(artist: Text) -> Text:
    """A label from the data may hold dollar signs, and is never mathematics."""
    artist.set(parse_math=False, usetex=False, linespacing=1.1)
    return artist


def size_of(artist: Text) -> float:
    return artist.get_fontproperties().get_size_in_points()


def width(text: str, size: float, bold: bool = False) -> float:
    font = FontProperties(size=10, weight="bold" if bold else "normal")
    return max(_line_width(line, font) for line in text.split("\n")) * size / 10 * _HINTING


def height(text: str, size: float) -> float:
    return (text.count("\n") + 1) * size * LINE if text else 0.0


@lru_cache(maxsize=4096)
def _line_width(line: str, font: FontProperties) -> float:
    return text_to_path.get_text_width_height_descent(line, font, False)[0] if line else 0.0


def wrap(text: str, room: float, size: float, bold: bool = False) -> str:
    """Break lines at spaces, within a long name at its joints, and failing that anywhere."""
    room = max(room, 4 * size)

    def fits(line: str) -> bool:
        return width(line.rstrip(), size, bold) <= room

    def pieces(part: str, patterns: tuple[str, ...]) -> list[str]:
        if fits(part) or not patterns:
            return [part]
        return [x for piece in re.findall(patterns[0], part) for x in pieces(piece, patterns[1:])]

    lines = []
    for paragraph in text.split("\n"):
        line = ""
        for piece in pieces(paragraph, (r"\s*\S+\s*", r"[^_:/(\[-]*[_:/(\[-]|.+", ".")):
            if line and not fits(line + piece):
                lines.append(line.rstrip())
                line = ""
            line += piece
        lines.append(line.rstrip())
    return "\n".join(lines)


class Wrapped:
    """A title or an axis label that is wrapped anew when its room changes."""

    def __init__(self, artist: Text) -> None:
        self.artist = artist
        self.source = self.shown = artist.get_text()

    @property
    def was_edited(self) -> bool:
        return self.artist.get_text() != self.shown

    def fit(self, room: float) -> float:
        """Wrap it, and give its height."""
        if self.was_edited:
            self.source = self.artist.get_text()
        size = size_of(self.artist)
        is_mathematics = "$" in self.source and self.artist.get_parse_math()
        is_bold = self.artist.get_fontweight() == "bold"
        self.shown = self.source if is_mathematics else wrap(self.source, room, size, is_bold)
        self.artist.set_text(self.shown)
        return height(self.shown, size) if self.artist.get_visible() else 0.0
