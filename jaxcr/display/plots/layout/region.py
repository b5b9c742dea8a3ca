"""The part of a figure that a plot may fill, with all its text."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox

_TOUCHING = 1e-6


def is_constrained(ax: Axes) -> bool:
    return isinstance(ax.figure.get_layout_engine(), ConstrainedLayoutEngine)


def region(ax: Axes, plain: Sequence[Axes]) -> Bbox:
    """In fractions of the figure: the place of `ax`, and the free space round it.

    It reaches halfway to the next place, and stops short of the text of the `plain` axes, which
    will not make way. A constrained layout has shared out the space already.
    """
    own, spec, figure = ax.get_position(original=True), ax.get_subplotspec(), ax.figure
    if spec is None or is_constrained(ax):
        return own
    bottoms, tops, lefts, rights = spec.get_gridspec().get_grid_positions(figure.figure)
    places = [x.get_position(original=True) for x in figure.axes]
    places += [
        Bbox.from_extents(left, bottom, right, top)
        for bottom, top in zip(bottoms, tops, strict=True)
        for left, right in zip(lefts, rights, strict=True)
    ]
    low, high = [0.0, 0.0], [1.0, 1.0]

    def keep_clear(place: Bbox, reach: Bbox | None) -> None:
        before = np.subtract(place.max, own.min) <= _TOUCHING
        after = np.subtract(own.max, place.min) <= _TOUCHING
        if reach is not None and (before | after).all():
            return  # the text of a diagonal neighbour is in nobody's way
        for k in (0, 1):
            if before[k]:
                edge = (place.max[k] + own.min[k]) / 2 if reach is None else reach.max[k]
                low[k] = max(low[k], edge)
            elif after[k]:
                edge = (place.min[k] + own.max[k]) / 2 if reach is None else reach.min[k]
                high[k] = min(high[k], edge)

    to_fractions = figure.transSubfigure.inverted()
    for place in places:
        keep_clear(place, None)
    for other in plain:
        if (box := other.get_tightbbox()) is not None:
            keep_clear(other.get_position(original=True), box.transformed(to_fractions))
    for artist in (*figure.texts, *figure.legends):
        box = artist.get_window_extent().transformed(to_fractions)
        keep_clear(box, box)
    return Bbox([low, high])
