"""Where a spline bends: at quantiles of the cause's log event times, or where the user says."""

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.data.types import Label
from jaxcr.decimals import widened

MOST_DF = 20
_EVENTS_A_DF = 5
_LEAST_GAP = 1e-6  # in log time


def default_knots(times: np.ndarray, counts: np.ndarray, df: int) -> np.ndarray:
    """The df + 1 knots, or fewer where the events are few or so tied that knots would meet."""
    order = np.argsort(times)
    logs, ranks = np.log(times[order]), counts[order].cumsum()
    n_distinct = 1 + (np.diff(logs) > _LEAST_GAP).sum()
    for size in range(int(min(df, ranks[-1] // _EVENTS_A_DF, n_distinct - 1)), 1, -1):
        # R's default quantiles of the repeated rows.
        whole, part = np.divmod((ranks[-1] - 1) * np.arange(size + 1), size)
        low, high = (logs[np.searchsorted(ranks, whole + x, "right")] for x in (0, part > 0))
        if (np.diff(knots := low + (high - low) * part / size) > _LEAST_GAP).all():
            return np.r_[times.min(), np.exp(knots[1:-1]), times.max()]
    return np.array([times.min(), times.max()])


def given_knots(inner: ArrayLike, times: np.ndarray, cause: Label) -> np.ndarray:
    """The user's knots, between the first event and the last."""
    values = np.atleast_1d(widened(inner))
    is_list = values.dtype.kind in "iuf" and values.ndim == 1 and len(values) < MOST_DF
    if not (is_list and np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise ValueError(
            f"knots must be under {MOST_DF} times in increasing order, or a dict of them by cause, "
            f"not {inner!r}."
        )
    first, last = times.min(), times.max()
    if (is_outside := (values <= first) | (values >= last)).any():
        raise ValueError(
            f"The knot at {values[is_outside][0]:g} is not within the event times of cause "
            f"{cause!r}, {first:g} to {last:g}. Give inner knots between those, as times and not "
            "their logarithms. A dict gives each cause its own."
        )
    return np.r_[first, values, last]
