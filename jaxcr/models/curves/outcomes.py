"""The axis of outcomes along which curves run: competing causes, or states."""

from typing import NamedTuple


class OutcomeAxis(NamedTuple):
    """All that differs between results by cause and results by state."""

    label: str  # of the column in results, and of the keyword that chooses one outcome
    first_value: float | None  # of every curve. None where the curves' first step gives it
    # The names of the quantities.
    curve: str
    difference: str
    ratio: str
    area: str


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
