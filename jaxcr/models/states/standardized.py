"""The g-formula for states: mean predictions, each from the subject's own first state."""

import numpy as np

from jaxcr.engine.stages import Stage
from jaxcr.models.curves.standardized import Standardized
from jaxcr.models.study.start import is_after


class StandardizedStates(Standardized):
    """The states are its causes."""

    def __init__(self, by_transition: Standardized) -> None:
        own, study = by_transition, by_transition.study
        assert study.states is not None
        states, entry = study.states, study.outcome.entry
        super().__init__(
            study, own.group_name, states.labels, own.predictor, own.quadrature, own.start, own.kind
        )
        is_late = entry is not None and is_after(entry[self.rows], self._origin).any()
        if is_late and np.ptp(states.during[self.rows]):
            raise ValueError(
                "Subjects enter at different times and in different states, so they have no common "
                "origin. Pass start=, to average over those who are followed then, each from their "
                "state at that time."
            )

    @property
    def _origin(self) -> float:
        return self.study.origin if self.start is None else self.start

    def time_lost(self, horizon: float) -> Stage:
        """Unlike an incidence, a probability is not 0 before the first event."""
        origin = min(self._origin, horizon)
        times, weights = self.quadrature(origin, horizon)
        return self._area(np.append(origin, times), np.append(times[0] - origin, weights))
