"""The times at which a table gives curves, if the reader has chosen none."""

import numpy as np

from jaxcr.models.curves.risks import CurveDefinition
from jaxcr.models.study.times import round_times

# Steps that are round in some unit: months of a year, or days of a week, a month or a year.
_CALENDAR_STEPS = (3, 6, 12, 24, 36, 7, 14, 30, 90, 180, 365, 365.25, 730, 730.5)
_FEWEST_AT_CLOSE, _SHARE_AT_CLOSE = 5, 0.02


def reported_times(curves: CurveDefinition, most: int) -> np.ndarray:
    """Round times that every group reaches, ending with the study's close if it has one.

    A study closes at a time if follow-up ends there for many at once, or on a round number.
    """
    risks, study = curves.risks, curves.risks.study
    start, outcome = risks.start or 0.0, study.outcome
    end = study.follow_up_ends(risks.codes)[0].min()
    at_end = study.frequencies[(outcome.time == end) & (outcome.event == 0)].sum()
    is_close = at_end >= max(_FEWEST_AT_CLOSE, _SHARE_AT_CLOSE * study.frequencies.sum())
    if end > start and (is_close or _is_round(end)):
        for count in (4, 5, 3, 2):
            if _is_round(end / count):
                times = np.linspace(0, end, count + 1).round(10)
                return times[times > start]
        times = round_times(end, most, start)[1:]
        return np.append(times[times < start + 0.9 * (end - start)], end)
    last_events = curves.labels.groupby("group", sort=False)["time"].max()
    return np.unique(round_times(last_events.min(), most, start)[1:])


def _is_round(step: float) -> bool:
    leading = step / 10 ** np.floor(np.log10(step) + 1e-9)
    return bool(np.isclose(leading, (1, 2, 5)).any() or np.isclose(step, _CALENDAR_STEPS).any())
