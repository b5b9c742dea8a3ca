"""The g-formula for states: mean predictions, each from the subject's own first state."""

import numpy as np

from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.stages import Stage
from jaxcr.models.curves.outcomes import STATES
from jaxcr.models.curves.risks import Risks
from jaxcr.models.curves.standardized import Standardized
from jaxcr.models.study.start import is_after
from jaxcr.results.caveats import with_caveats


def counted_from_zero(area: Stage, risks: Risks) -> Stage:
    """Time in a state runs from 0, as in `time_free` and in R. Say so if follow-up starts later."""
    if risks.start is not None or (entry := risks.study.origin) == 0:
        return area
    return with_caveats(area, sentences.COUNTED_FROM_ZERO(entry=entry))


class StandardizedStates(Standardized):
    """The mean probability of each state."""

    axis = STATES

    def __init__(self, by_transition: Standardized) -> None:
        own, study = by_transition, by_transition.study
        assert study.states is not None
        states, entry = study.states, study.outcome.entry
        super().__init__(
            study, own.group_name, states.labels, own.predictor, own.quadrature, own.start, own.kind
        )
        origin = study.origin if self.start is None else self.start
        is_late = entry is not None and is_after(entry[self.rows], origin).any()
        if is_late and np.ptp(states.during[self.rows]):
            raise ValueError(
                "Subjects enter at different times and in different states, so they have no common "
                "origin. Pass start=, to average over those who are followed then, each from their "
                "state at that time."
            )

    @property
    def assumptions(self) -> Notes:
        return (sentences.MARKOV(),)

    def time_lost(self, horizon: float) -> Stage:
        """Unlike an incidence, a probability is not 0 before the first event."""
        origin = self.start or 0
        times, weights = self.quadrature(origin, horizon)
        area = self._area(np.append(origin, times), np.append(times[0] - origin, weights))
        return counted_from_zero(area, self)
