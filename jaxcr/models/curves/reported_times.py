"""The times at which a table gives curves, if the reader has chosen none."""

import numpy as np

from jaxcr.models.study.study import Study
from jaxcr.models.study.times import round_times

# Steps that are round in some unit: months of a year, or days of a week, a month or a year.
_CALENDAR_STEPS = (3, 6, 12, 24, 36, 7, 14, 30, 90, 180, 365, 365.25, 730, 730.5)
_FEWEST_AT_CLOSE, _SHARE_AT_CLOSE = 5, 0.02
_MOST = 4


def reported_times(study: Study, groups: np.ndarray, start: float) -> np.ndarray:
    """Round times that end with the study's close, or else within every group's follow-up.

    A study closes where follow-up ends for many at once, even if a small group ended sooner. It
    also closes where the first group's ends on a round number.
    """
    ends, outcome, people = study.follow_up_ends(groups)[0], study.outcome, study.frequencies
    many = max(_FEWEST_AT_CLOSE, _SHARE_AT_CLOSE * people.sum())
    closes = [x for x in ends if people[(outcome.time == x) & (outcome.event == 0)].sum() >= many]
    end = min(closes, default=ends.min())
    if end > start and (closes or _is_round(end)):
        times = _up_to_close(start, end)
    else:
        times = np.unique(round_times(ends.min(), _MOST, start)[1:])
    latest = outcome.time[outcome.event > 0].max(initial=start)
    if latest == start or (times >= latest).sum() < 2:
        return times
    # Every curve is flat after the latest event, so one time serves for all of that stretch.
    earlier = round_times(latest, _MOST, start)[1:]
    return np.append(earlier[earlier < latest], times[-1])


def _up_to_close(start: float, end: float) -> np.ndarray:
    for count in (4, 5, 3, 2):
        if _is_round(end / count):
            times = np.linspace(0, end, count + 1).round(10)
            return times[times > start]
    if float(f"{end:.6g}") != end:  # as when days were divided by 365.25
        scale = 10 ** (3 - np.floor(np.log10(end)))
        end = max(np.floor(end * scale + 1e-9) / scale, start)
    times = round_times(end, _MOST, start)[1:]
    return np.append(times[times < start + 0.9 * (end - start)], end)


def _is_round(step: float) -> bool:
    leading = step / 10 ** np.floor(np.log10(step) + 1e-9)
    return bool(np.isclose(leading, (1, 2, 5)).any() or np.isclose(step, _CALENDAR_STEPS).any())
