"""What is wrong with a figure, judged from the boxes that matplotlib draws."""

import io
from itertools import combinations
from unittest import mock

from matplotlib.legend import Legend
from matplotlib.text import Text

_TOUCHING = 0.5  # pixels


def drawn_text(figure):
    """Each piece of text that a plain savefig draws, with its box."""
    found, draw = {}, Text.draw

    def record(artist, renderer):
        draw(artist, renderer)
        if artist.get_visible() and artist.get_text().strip():
            found[artist] = Text.get_window_extent(artist, renderer).frozen()

    with mock.patch.object(Text, "draw", record):
        figure.savefig(io.BytesIO(), format="raw")
    return [(artist.get_text(), box) for artist, box in found.items()]


def faults(figure, least=(100, 60)):
    """Text that is cut off or overprinted, anything on the data, and data areas under `least`."""
    texts, page = drawn_text(figure), figure.bbox.padded(_TOUCHING)
    legends = [("a legend", x.get_window_extent()) for x in figure.findobj(Legend)]
    areas = [(f"panel {k}", ax.bbox) for k, ax in enumerate(figure.axes)]
    found = [
        f"{name!r} is cut off"
        for name, box in texts + legends + areas
        if not (page.contains(*box.min) and page.contains(*box.max))
    ]
    pairs = [*combinations(texts + areas, 2), *combinations(legends + areas, 2)]
    found += [
        f"{first!r} overlaps {second!r}"
        for (first, a), (second, b) in pairs
        if min(a.x1, b.x1) - max(a.x0, b.x0) > _TOUCHING
        and min(a.y1, b.y1) - max(a.y0, b.y0) > _TOUCHING
    ]
    return found + [f"{name} is small" for name, box in areas if (box.size < least).any()]
