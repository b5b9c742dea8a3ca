"""Checks on what users ask of a result."""

from typing import Any

import numpy as np

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.data.types import Label
from jaxcr.decimals import widened
from jaxcr.memory import check_fits
from jaxcr.messages import listing
from jaxcr.models.study.study import Study

_BYTES_AN_ESTIMATE = 150  # with its labels, limits and copies


def read_times(times: Any, name: str = "times", start: float | None = None) -> np.ndarray:
    values = np.atleast_1d(widened(times))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must be a number or a list of numbers, in the unit of follow-up.")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative.")
    if start is not None and (early := values[values < start * (1 - TIME_TOLERANCE)]).size:
        raise ValueError(
            f"Time {early[0]:g} is before start={start:g}, from which these risks run. Times keep "
            f"their axis: for {early[0]:g} after the start, ask for {start + early[0]:g}."
        )
    return np.maximum(values, start or 0.0, dtype=float)


def since(name: str, start: float | None) -> str:
    """A quantity's title, with its origin if that was chosen."""
    return name if start is None else f"{name} from time {start:g}"


def period_name(start: float, stop: float) -> str:
    return f"({start:g}, {stop:g}{']' if stop < np.inf else ')'}"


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


def check_common_origin(study: Study, what: str, where: str = "") -> None:
    """Refuse rows that enter late, for `what` needs everyone followed from one time."""
    entry = study.outcome.entry
    if entry is not None and entry.max() > (study.start or 0):
        raise no_common_origin(what, where)


def no_common_origin(what: str, where: str = "") -> ValueError:
    return ValueError(
        f"{what} need everyone followed from one time, which delayed entry and (start, stop] rows "
        f"do not give. Pass start={where}, to take those under observation just after that time, "
        "and id=, the column that names each subject."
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


def round_times(end: float, most: int, start: float | None = None) -> np.ndarray:
    """The start, and round times after it up to `end`, in at most that many steps."""
    start = start or 0.0
    if not end > start:
        return np.full(2, start)
    steps = 10 ** np.floor(np.log10((end - start) / (most + 1))) * np.array([1, 2, 5, 10, 20])
    step = steps[end // steps - start // steps <= most][0]
    return np.append(
        start, np.arange(int(start / step + 1e-9), int(end / step + 1e-9)) * step + step
    )
