"""Round ticks, as many as have space for their labels.

`MaxNLocator("auto")` takes every label to be three font sizes wide, so longer ones overlap.
`LogLocator` does not thin its ticks between the powers of ten as the axis gets shorter.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator

from jaxcr.display.plots.layout import text

_LOG_STEPS = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))  # within each power of ten
_MOST_TICKS = 9


class PlainFormatter(Formatter):
    """Numbers written out, with no offset or power in a corner of the axes."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        is_moderate = x == 0 or 1e-5 <= abs(x) < 1e7
        return self.fix_minus(f"{x:z.10g}" if is_moderate else f"{x:.4g}")

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """On a linear axis, all have the same number of decimals."""
        labels = [self(x) for x in values]
        is_linear = isinstance(self.axis, Axis) and self.axis.get_scale() == "linear"
        if not is_linear or any("e" in x for x in labels):
            return labels
        decimals = max((len(x.partition(".")[2]) for x in labels), default=0)
        return [self.fix_minus(f"{x:z.{decimals}f}") for x in values]


class SpacedLocator(Locator):
    """Ticks within the limits. `beneath` is the widest text that will stand under one."""

    def __init__(self, beneath: str = "") -> None:
        self.beneath = beneath

    def __call__(self) -> list[float]:
        axis = self.axis
        assert isinstance(axis, Axis)
        low, high = sorted(axis.get_view_interval())
        is_x, size, box = axis is axis.axes.xaxis, font_size(axis), axis.axes.bbox
        length = (box.width if is_x else box.height) * 72 / axis.axes.figure.dpi
        sparsest = np.array([])
        candidates = _candidates(low, high, axis.get_scale() == "log")
        for ticks in _evenly_apart(axis) if axis.get_scale() == "function" else candidates:
            ticks = ticks[_is_in_view(axis, ticks)]
            if not 2 <= len(ticks) <= _MOST_TICKS:
                continue
            labels = [*PlainFormatter().format_ticks(ticks.tolist()), self.beneath]
            needed = max(text.width(x, size) for x in labels) + size if is_x else 2 * size
            if np.diff(positions(axis, ticks, length)).min() >= needed:
                return ticks.tolist()
            sparsest = ticks
        return sparsest[:1].tolist()

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        """Limits for an axis whose data have no range. On a log scale they must be positive."""
        if isinstance(self.axis, Axis) and self.axis.get_scale() == "log":
            if not 0 < min(v0, v1) <= max(v0, v1) < np.inf:
                return 0.5, 2.0
            return (v0 / 2, v1 * 2) if v0 == v1 else (v0, v1)
        return super().nonsingular(v0, v1)


def _candidates(low: float, high: float, logarithmic: bool) -> Iterator[np.ndarray]:
    """From dense to sparse."""
    if logarithmic and high > 3 * low:
        powers = np.arange(math.floor(math.log10(low)), min(math.ceil(math.log10(high)), 307) + 1)
        for steps in _LOG_STEPS:
            yield np.outer(10.0**powers, steps).ravel()
        for stride in (2, 3, 5, 10, 20, 50, 100):
            yield 10.0 ** powers[powers % stride == 0]
    else:
        for count in range(_MOST_TICKS - 1, 0, -1):
            ticks = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
            yield np.where(np.abs(ticks) < 1e-10 * (high - low), 0, ticks)  # 0, and not 1e-17


def _evenly_apart(axis: Axis) -> Iterator[np.ndarray]:
    """For a scale of any shape: from dense to sparse, each rounded by up to a quarter of a gap."""
    scale = axis.get_transform()
    low, high = scale.transform(axis.get_view_interval())
    for count in range(_MOST_TICKS - 2, 1, -1):
        places = np.linspace(low, high, 4 * count + 1)
        values = scale.inverted().transform(places)
        yield np.unique(
            [_roundest(*sorted(x)) for x in zip(values[1::4], values[3::4], strict=True)]
        )


def _roundest(low: float, high: float) -> float:
    ticks = np.asarray(MaxNLocator(1, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(low, high))
    return ticks[np.abs(ticks - (low + high) / 2).argmin()]


def use_round_ticks(axis: Axis) -> None:
    """Ticks that the caller has chosen stay."""
    if axis.isDefault_majloc:
        axis.set_major_locator(SpacedLocator())
        axis.set_minor_locator(NullLocator())
    if axis.isDefault_majfmt:
        axis.set_major_formatter(PlainFormatter())


def log_axis(ax: Axes, which: str) -> None:
    """A logarithmic axis with plain numbers on it."""
    ax.set(**{f"{which}scale": "log"})
    use_round_ticks(ax.xaxis if which == "x" else ax.yaxis)


def spaced_axis(ax: Axes, values: np.ndarray, places: np.ndarray) -> None:
    """An x axis on which these values stand at these places, which rise with them."""
    values, first = np.unique(values, return_index=True)
    places = places[first]
    ax.set_xscale(
        "function", functions=(partial(_line, values, places), partial(_line, places, values))
    )
    use_round_ticks(ax.xaxis)


def _line(xs: np.ndarray, ys: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Through the points, and beyond them with their overall slope."""
    return np.interp(x, xs, ys) + (x - np.clip(x, xs[0], xs[-1])) * np.ptp(ys) / np.ptp(xs)


def font_size(axis: Axis) -> float:
    return text.font_size_of(axis.majorTicks[0].label1)


def positions(axis: Axis, values: np.ndarray, length: float) -> np.ndarray:
    """Where values fall along an axis of that length, from an arbitrary origin."""
    scale = axis.get_transform().transform
    return scale(values) / np.ptp(scale(axis.get_view_interval())) * length


def in_view(axis: Axis) -> list[tuple[float, str]]:
    """The ticks that are drawn, with their labels."""
    ticks = axis.get_majorticklocs()
    labels = axis.get_major_formatter().format_ticks(list(ticks))
    return list(compress(zip(ticks, labels, strict=True), _is_in_view(axis, np.asarray(ticks))))


def label_widths(axis: Axis) -> list[float]:
    return [text.width(label, font_size(axis)) for _, label in in_view(axis)] or [0.0]


def _is_in_view(axis: Axis, ticks: np.ndarray) -> np.ndarray:
    """A tick on a limit counts, in spite of rounding."""
    low, high = sorted(axis.get_view_interval())
    slack = 1e-10 * (high - low)
    below = 1e-10 * low if axis.get_scale() == "log" else slack
    return (ticks >= low - below) & (ticks <= high + slack)
