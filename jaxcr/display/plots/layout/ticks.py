"""Round ticks, as many as have room for their labels."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator

from jaxcr.display.plots.layout import text

_LOG_STEPS = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))
_MOST_TICKS = 9


class Plain(Formatter):
    """Numbers written out, with no offset or power in a corner of the axes."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        is_moderate = x == 0 or 1e-5 <= abs(x) < 1e7
        return self.fix_minus(f"{x + 0.0:.10g}" if is_moderate else f"{x:.4g}")

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        labels = [self(x) for x in values]
        is_linear = isinstance(self.axis, Axis) and self.axis.get_scale() == "linear"
        if not is_linear or any("e" in x for x in labels):
            return labels
        decimals = max((len(x.partition(".")[2]) for x in labels), default=0)
        return [self.fix_minus(f"{x + 0.0:.{decimals}f}") for x in values]


class Roomy(Locator):
    """Ticks within the limits. `beneath` is the widest text that will stand under one."""

    def __init__(self, beneath: str = "") -> None:
        self.beneath = beneath

    def __call__(self) -> list[float]:
        axis = self.axis
        assert isinstance(axis, Axis)
        low, high = sorted(axis.get_view_interval())
        is_x, size, box = axis is axis.axes.xaxis, label_size(axis), axis.axes.bbox
        length = (box.width if is_x else box.height) * 72 / axis.axes.figure.dpi
        scale, slack = axis.get_transform().transform, 1e-10 * (high - low)
        span = np.ptp(scale(np.array([low, high])))
        best = np.array([])
        for ticks in _candidates(low, high, axis.get_scale() == "log"):
            ticks = ticks[(ticks >= low * (1 - 1e-10 * np.sign(low))) & (ticks <= high + slack)]
            if not 2 <= len(ticks) <= _MOST_TICKS:
                continue
            best, labels = ticks, [*Plain().format_ticks(ticks.tolist()), self.beneath]
            needed = max(text.width(x, size) for x in labels) + size if is_x else 2 * size
            if np.diff(scale(ticks)).min() / span * length >= needed:
                return ticks.tolist()
        return best[:1].tolist()

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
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
            yield np.where(np.abs(ticks) < 1e-10 * (high - low), 0, ticks)


def use_round_ticks(axis: Axis) -> None:
    """Ticks that the caller has chosen stay."""
    if axis.isDefault_majloc:
        axis.set_major_locator(Roomy())
        axis.set_minor_locator(NullLocator())
    if axis.isDefault_majfmt:
        axis.set_major_formatter(Plain())


def log_axis(ax: Axes, which: str) -> None:
    """A logarithmic axis with plain numbers on it."""
    ax.set(**{f"{which}scale": "log"})
    use_round_ticks(ax.xaxis if which == "x" else ax.yaxis)


def label_size(axis: Axis) -> float:
    return text.size_of(axis.majorTicks[0].label1)


def in_view(axis: Axis) -> list[tuple[float, str]]:
    """The ticks that are drawn, with their labels."""
    low, high = sorted(axis.get_view_interval())
    ticks, slack = list(axis.get_majorticklocs()), 1e-10 * (high - low)
    labels = axis.get_major_formatter().format_ticks(ticks)
    return [x for x in zip(ticks, labels, strict=True) if low - slack <= x[0] <= high + slack]
