"""The size of text, and wrapping it to a width.

`textwrap` counts letters, which differ in width, and matplotlib's `wrap=True` wraps only at the
figure's edge. So `textwrap` breaks the lines, and the font says whether they fit.
"""

import re
import textwrap
from functools import lru_cache

from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

LINE = 1.25  # the height of a line, in font sizes
HINTING = 1.1  # on a coarse grid of pixels, letters come out this much wider
_FEWEST_LETTERS = 4
_JOINT = re.compile(r"(?<=\w[_:/-])(?=\S)")  # where a name such as age_at_entry may break


def literal(artist: Text) -> Text:
    """A label from the data may hold dollar signs, and is never mathematics."""
    artist.set(parse_math=False, usetex=False, linespacing=1.1)
    return artist


def font_size_of(artist: Text) -> float:
    return artist.get_fontproperties().get_size_in_points()


def width(text: str, font_size: float, bold: bool = False) -> float:
    font = FontProperties(size=10, weight="bold" if bold else "normal")
    return max(_line_width(line, font) for line in text.split("\n")) * font_size / 10 * HINTING


def height(text: str, font_size: float) -> float:
    return (text.count("\n") + 1) * font_size * LINE if text else 0.0


@lru_cache(maxsize=4096)
def _line_width(line: str, font: FontProperties) -> float:
    return text_to_path.get_text_width_height_descent(line, font, False)[0] if line else 0.0


def wrap(text: str, available: float, font_size: float, bold: bool = False) -> str:
    """Break lines at spaces, within a long name at its joints, and failing that anywhere."""

    def fits(part: str) -> bool:
        return width(part, font_size, bold) <= available

    def breakable(word: re.Match[str]) -> str:
        # textwrap may break at a form feed, as at any white space.
        return word[0] if fits(word[0]) else _JOINT.sub("\f", word[0])

    if fits(text):
        return text
    paragraphs = re.sub(r"\S+", breakable, text).split("\n")
    for letters in range(max(map(len, paragraphs)), _FEWEST_LETTERS - 1, -1):
        wrapper = textwrap.TextWrapper(letters, replace_whitespace=False, break_on_hyphens=False)
        text = "\n".join(map(wrapper.fill, paragraphs)).replace("\f", "")
        if fits(text):
            break
    return text


class WrappedLabel:
    """A title or an axis label that is wrapped anew when its panel's size changes."""

    def __init__(self, artist: Text) -> None:
        self.artist = artist
        self.source = self._wrapped = artist.get_text()

    @property
    def was_edited(self) -> bool:
        """Whether the caller has set another text since it was last wrapped."""
        return self.artist.get_text() != self._wrapped

    @property
    def unwrapped(self) -> str:
        return self.artist.get_text() if self.was_edited else self.source

    def fit(self, available: float) -> float:
        """Wrap it to that width, and give its height."""
        self.source = self._wrapped = self.unwrapped
        font_size = font_size_of(self.artist)
        is_mathematics = "$" in self.source and self.artist.get_parse_math()
        if not is_mathematics:
            is_bold = self.artist.get_fontweight() == "bold"
            self._wrapped = wrap(self.source, available, font_size, is_bold)
        self.artist.set_text(self._wrapped)
        return height(self._wrapped, font_size) if self.artist.get_visible() else 0.0
