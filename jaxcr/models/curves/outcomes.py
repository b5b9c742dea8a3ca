"""The axis of outcomes along which curves run: competing causes, states, or events that recur."""

from typing import NamedTuple


class OutcomeAxis(NamedTuple):
    """All that differs between results by cause, by state and of counts."""

    label: str  # of the column in results, and of the keyword that chooses one outcome
    first_value: float | None  # of every curve. None where the curves' first step gives it
    # The names of the quantities.
    curve: str
    difference: str
    ratio: str
    area: str
    is_share: bool = True  # whether the curves are probabilities


CAUSES = OutcomeAxis(
    label="cause",
    first_value=0.0,
    curve="cumulative incidence",
    difference="risk difference",
    ratio="risk ratio",
    area="restricted mean time lost",
)
STATES = OutcomeAxis(
    label="state",
    first_value=None,
    curve="probability of the state",
    difference="difference in probability",
    ratio="ratio of probabilities",
    area="restricted mean time in the state",
)
COUNTS = OutcomeAxis(
    label="cause",
    first_value=0.0,
    curve="mean number of events",
    difference="difference in the mean number of events",
    ratio="ratio of the mean numbers of events",
    area="area under the mean number of events",
    is_share=False,
)
