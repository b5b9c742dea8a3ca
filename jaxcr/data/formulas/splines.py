"""R's `splines::ns`. formulaic's `cr` has another basis, so its coefficients are not R's."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.messages import check_whole, warn


def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    boundary_knots: ArrayLike | None = None,
    *,
    _state: dict[str, np.ndarray],
) -> pd.DataFrame:
    """Cubic B-splines with no curvature at the boundary knots, and straight beyond them."""
    from scipy.interpolate import BSpline

    values = np.asarray(x, float)
    if not np.isfinite(values).all():
        raise ValueError("ns needs finite values.")
    if "knots" not in _state:
        _state["knots"] = _place_knots(values, df, knots, boundary_knots)
    ends = _state["knots"][[0, -1]]
    padded = np.pad(_state["knots"], 3, "edge")
    # The first B-spline is left out, since the model has an intercept.
    splines = BSpline(padded, np.eye(len(padded) - 4)[:, 1:], 3)
    # Combinations of them whose second derivative is 0 at both ends.
    uncurved = np.linalg.qr(splines(ends, 2).T, "complete").Q[:, 2:]
    inside = np.clip(values, *ends)
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
    return pd.DataFrame(basis @ uncurved, columns=range(1, uncurved.shape[1] + 1))


def _place_knots(
    values: np.ndarray, df: int | None, knots: ArrayLike | None, boundary: ArrayLike | None
) -> np.ndarray:
    """All of them in order, with the two on the boundary."""
    ends = np.sort(np.ravel([values.min(), values.max()] if boundary is None else boundary))
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("ns needs a column that varies, and two different boundary_knots.")
    low, high = ends
    if df is not None:
        check_whole("df", df, 1)
    if knots is not None:
        inner = np.sort(np.ravel(np.asarray(knots, float)))
        if df not in (None, len(inner) + 1):
            raise ValueError(f"With these knots, df is {len(inner) + 1}. Give one of the two.")
    else:
        between = values[(values >= low) & (values <= high)]
        if not len(between) or (df or 1) > len(values):
            raise ValueError("ns has too few values between its boundary knots. Lower df.")
        inner = np.quantile(between, np.linspace(0, 1, (df or 1) + 1)[1:-1])
        # Ties can put a quantile on the boundary. It moves an eighth of the way to the next.
        for end in ends:
            if end in inner and len(others := inner[inner != end]):
                inner[inner == end] += (others[np.abs(others - end).argmin()] - end) / 8
                warn(f"Ties put a knot of ns on its boundary, {end:g}, so it was moved inside.")
    if not ((inner > low) & (inner < high)).all():
        raise ValueError(
            f"The knots of ns must lie strictly between {low:g} and {high:g}, but are at "
            f"{inner.tolist()}. Give other knots=, or lower df."
        )
    return np.array([low, *inner, high], float)
