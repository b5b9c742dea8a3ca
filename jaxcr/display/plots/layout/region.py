"""The part of a figure that a plot may fill, with all its text.

matplotlib gives axes a place for their data alone. Without a layout engine nothing says how much of
the space around it is free, and a plot with long labels needs that space.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox

_TOUCHING = 1e-6


def free_region(ax: Axes, foreign: Sequence[Axes]) -> Bbox:
    """In fractions of the figure: the place of `ax`, and the free space around it.

    It reaches halfway to each neighbour, and stops short of the text of the `foreign` axes, which
    will not make way as our own plots do. A constrained layout has shared out the space already.
    """
    own, spec, figure = ax.get_position(original=True), ax.get_subplotspec(), ax.figure
    if spec is None or isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        return own
    low, high = np.zeros(2), np.ones(2)

    # The grid's empty cells count as neighbours, since the caller may yet fill them.
    bottoms, tops, lefts, rights = spec.get_gridspec().get_grid_positions(figure.figure)
    neighbours = [x.get_position(original=True) for x in figure.axes]
    neighbours += [
        Bbox.from_extents(left, bottom, right, top)
        for bottom, top in zip(bottoms, tops, strict=True)
        for left, right in zip(lefts, rights, strict=True)
    ]
    for place in neighbours:
        before, after = _sides(place, own)
        np.maximum(low, np.add(place.max, own.min) / 2, out=low, where=before)
        np.minimum(high, np.add(place.min, own.max) / 2, out=high, where=after)

    # An obstacle is a place, and the box that it fills with its text.
    to_fractions = figure.transSubfigure.inverted()
    obstacles = []
    for other in foreign:
        if (box := other.get_tightbbox()) is not None:
            obstacles.append((other.get_position(original=True), box.transformed(to_fractions)))
    for artist in (*figure.texts, *figure.legends):
        box = artist.get_window_extent().transformed(to_fractions)
        obstacles.append((box, box))
    for place, box in obstacles:
        before, after = _sides(place, own)
        is_diagonal = (before | after).all()
        if not is_diagonal:
            np.maximum(low, box.max, out=low, where=before)
            np.minimum(high, box.min, out=high, where=after)
    return Bbox([low, high])


def _sides(place: Bbox, own: Bbox) -> tuple[np.ndarray, np.ndarray]:
    """Along x and along y: whether `place` lies wholly before `own`, and whether wholly after."""
    before = np.subtract(place.max, own.min) <= _TOUCHING
    after = np.subtract(own.max, place.min) <= _TOUCHING
    return before, after


def in_points(ax: Axes, box: Bbox) -> np.ndarray:
    """The width and height of a box that is given in fractions of the figure of `ax`."""
    return np.multiply(box.size, ax.figure.bbox.size) * 72 / ax.figure.dpi


def run_constrained_layout(axes: Sequence[Axes]) -> None:
    """If the figure has one, run it now, to learn what place it will give these axes.

    They are hidden meanwhile, since their text will go inside that place and needs no margin.
    """
    figure = axes[0].figure.figure
    if isinstance(engine := figure.get_layout_engine(), ConstrainedLayoutEngine):
        for each in axes:
            each.set_visible(False)
        engine.execute(figure)
        for each in axes:
            each.set_visible(True)
