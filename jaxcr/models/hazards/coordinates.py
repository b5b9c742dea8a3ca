"""The coordinates in which effects that vary with time are fitted."""

import numpy as np

from jaxcr.data.conditioning import whitening, widen
from jaxcr.data.types import Label
from jaxcr.messages import listing
from jaxcr.models.hazards.likelihood import Varying
from jaxcr.models.hazards.schedule import Schedule
from jaxcr.models.study.sides import SHARED_ALWAYS, Side, padded_columns


def over_time(
    side: Side, schedule: Schedule, times: np.ndarray, cause: Label
) -> tuple[np.ndarray, Varying | None]:
    """From parameters to coefficients, well conditioned over both the rows and the event times."""
    n_rows, n_columns = side.design.shape
    plain = side.coordinates.transform
    if schedule.constant:
        return plain, None
    multipliers = schedule.multipliers(times)
    if idle := [name for name, x in zip(schedule.names, multipliers.T, strict=True) if not x.any()]:
        raise ValueError(
            f"Cause {cause!r} has no events that inform {listing(idle)}. Move the cut points."
        )
    # The design is whitened, so an effect of one raw column is a mix of the design's columns.
    loadings = np.linalg.inv(plain[:, : len(plain)])[:, schedule.columns]
    overlap = multipliers.T @ multipliers / np.isfinite(times).sum()
    size = padded_columns(len(schedule.effects), n_rows, SHARED_ALWAYS)
    transform = widen(whitening(loadings.T @ loadings * overlap, schedule.names), size)
    period, functions = None, None
    if schedule.smooth:
        owners = [[x.function is y for y in schedule.functions] for x in schedule.effects]
        functions = widen(np.array(owners, float), size, 0)
    else:
        multipliers = schedule.multipliers(np.append(schedule.cuts, 2 * schedule.cuts[-1]))
        period = schedule.periods(times)
    return transform, Varying(
        transform=widen(transform, size, 0),
        multipliers=widen(multipliers, size),
        loadings=widen(widen(loadings.T, n_columns), size, 0),
        period=period,
        functions=functions,
    )
