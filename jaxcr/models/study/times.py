"""Checks on what users ask of a result."""

from typing import Any

import numpy as np

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.data.types import Label
from jaxcr.memory import check_fits
from jaxcr.messages import listing
from jaxcr.models.study.study import Study

_BYTES_AN_ESTIMATE = 150  # with its labels, limits and copies


def read_times(times: Any, name: str = "times") -> np.ndarray:
    values = np.atleast_1d(np.asarray(times))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must be a number or a list of numbers, in the unit of follow-up.")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative.")
    return values.astype(float)


def is_past(times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether each time is past each end of follow-up, as (ends, times)."""
    return times * (1 - TIME_TOLERANCE) > ends[..., None]


def check_followed(study: Study, horizons: np.ndarray, groups: np.ndarray | None) -> None:
    """Refuse a horizon past a group's last time, unless its survival has reached 0."""
    ends, anyone_left = study.follow_up_ends(groups)
    past = is_past(horizons, ends) & anyone_left[:, None]
    if past.any():
        whose = " in one of the groups" * (len(ends) > 1)
        raise ValueError(
            f"Time {horizons[past.any(0)][0]:g} is past the end of follow-up{whose}, "
            f"{ends[past.any(1)].min():g}, so nobody is known to be event-free then. Choose an "
            "earlier time, in the unit of follow-up."
        )


def one_cause(study: Study, cause: Label) -> int:
    """The event code of `cause`, which must name exactly one."""
    code, *others = study.outcome.codes(cause)
    if others:
        raise ValueError(f"cause must be one of {listing(study.outcome.causes)}.")
    return code


def check_result_size(**sizes: int) -> None:
    shape = " × ".join(f"{size:,} {name}" for name, size in sizes.items())
    n_bytes = _BYTES_AN_ESTIMATE * int(np.prod(list(sizes.values()), dtype=float))
    check_fits(n_bytes, f"A result of {shape}", "Ask for fewer at a time.")


def round_times(end: float, most: int) -> np.ndarray:
    """Round times from 0 up to `end`, in at most that many steps."""
    if not end > 0:
        return np.zeros(2)
    steps = 10 ** np.floor(np.log10(end / (most + 1))) * np.array([1, 2, 5, 10, 20])
    step = steps[end // steps <= most][0]
    return np.arange(int(end / step + 1e-9) + 1) * step
