"""`StateCurves`: the probability of each state by group and time, and what is derived from it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.types import Label
from jaxcr.display.glossary import Labels
from jaxcr.display.layouts import ResultTable
from jaxcr.display.notes import Notes
from jaxcr.messages import check_choice
from jaxcr.models.curves.by_outcome import CurvesByOutcome
from jaxcr.models.curves.outcomes import STATES
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.risks import Risks, risks_at
from jaxcr.results.estimates import Estimates
from jaxcr.results.labels import as_index, label_array, label_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = {"difference": "difference", "ratio": "ratio", "time_in_state": "area"}


@dataclass(frozen=True, eq=False, repr=False)
class StateCurves(CurvesByOutcome):
    """Probabilities by group, state and time, from `multistate` or a fit's `standardize`.

    Past a group's follow-up they are NaN, unless everyone had reached an absorbing state.
    """

    def at(self, times: ArrayLike) -> Estimates:
        """The probabilities at some times.

        Args:
            times: A time or a list of times, in the unit of follow-up.

        Returns:
            Estimates by group, then state, then time.

        Examples:
            >>> import jaxcr
            >>> states = jaxcr.multistate("Surv(time, event) ~ 1", jaxcr.datasets.mgus2(), id="id")
            >>> states.at(120).estimate.round(3).tolist()
            [0.404, 0.532, 0.064]
        """
        return self._at(times)

    def time_in_state(self, horizon: float) -> Estimates:
        """The restricted mean time in each state: the area under its curve, from 0 or `start`.

        Args:
            horizon: The time up to which the area is taken.

        Returns:
            Estimates by group and state, in the unit of follow-up.

        Examples:
            >>> import jaxcr
            >>> states = jaxcr.multistate("Surv(time, event) ~ 1", jaxcr.datasets.mgus2(), id="id")
            >>> states.time_in_state(120).estimate.round(1).tolist()
            [78.5, 37.4, 4.1]
        """
        return self._area(horizon, "time_in_state")

    def contrast(
        self,
        times: ArrayLike,
        measure: str = "difference",
        state: Label = None,
        reference: Label = None,
    ) -> Estimates:
        """Each group against a reference group.

        Args:
            times: A time or a list of times. For time in a state, these are the horizons.
            measure: The `"difference"` or `"ratio"` of probabilities, or `"time_in_state"`, the
                difference in restricted mean time.
            state: One state. By default, each.
            reference: The group to compare with. By default, the first.

        Returns:
            Estimates by group, state and time.

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2()
            >>> states = jaxcr.multistate("Surv(time, event) ~ sex", data, id="id")
            >>> states.contrast(120, "time_in_state", state="initial").estimate.round(1).tolist()
            [-8.2]
        """
        check_choice("measure", measure, _MEASURES)
        return Estimates(self._contrast(times, _MEASURES[measure], state, reference))

    def transitions(self) -> ResultTable:
        """How often people moved from each state to each other, whatever their weights.

        Returns:
            A DataFrame with a row for each group and state left, and a column for each state
            entered. The last, `censored`, counts those whose follow-up ended with no event.

        Examples:
            >>> import jaxcr
            >>> states = jaxcr.multistate("Surv(time, event) ~ 1", jaxcr.datasets.mgus2(), id="id")
            >>> states.transitions().loc["all", "initial"].to_dict()
            {'death': 860, 'progression': 115, 'censored': 409}
        """
        risks = self.definition.risks
        study, states = risks.study, risks.study.states
        assert states is not None
        entered, column = np.unique(states.pairs[:, 1], return_inverse=True)
        counts = np.zeros((len(risks.groups), states.n_transient, len(entered) + 1), int)
        np.add.at(
            counts,
            (risks.codes, states.during, np.append(-1, column)[study.outcome.event]),
            study.frequencies.astype(int) * (study.is_censored | (study.outcome.event > 0)),
        )
        rows = label_grid(group=risks.groups, **{"from": states.labels[: states.n_transient]})
        names = label_array([*(states.labels[k] for k in entered), "censored"]).rename("to")
        table = pd.DataFrame(counts.reshape(len(rows), -1), as_index(rows), names)
        return ResultTable.titled(table, "Transitions", columns=self.definition.columns)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float | None = 0.95,
        kind: str = "curves",
        state: Label = None,
        at_risk: bool = True,
        labels: Labels = None,
        same_scale: bool = True,
    ) -> "Axes":
        """Draw the curves, in a panel for each state if there are several groups.

        Args:
            ax: The axes to draw in, or to divide into panels. By default, a new figure.
            level: The coverage of the pointwise intervals. `None` leaves them out.
            kind: `"curves"`, or `"stacked"` for a panel of all states for each group.
            state: One state. By default, each.
            at_risk: Whether to write under the ticks how many are still followed, in any state.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether the states' panels share a scale. `False` enlarges a rare state.

        Returns:
            The first panel's axes.

        Examples:
            >>> import jaxcr
            >>> states = jaxcr.multistate("Surv(time, event) ~ 1", jaxcr.datasets.mgus2(), id="id")
            >>> ax = states.plot(kind="stacked")
        """
        from jaxcr.models.curves.figures import draw_curves

        check_choice("kind", kind, ("curves", "stacked"))
        return draw_curves(
            self.definition, ax, level, kind, state, at_risk, None, labels, same_scale
        )


def curves_at(risks: Risks, times: np.ndarray, notes: Notes) -> Curves | StateCurves:
    """A source's curves at some times, as the class that suits its axis of outcomes."""
    kind = StateCurves if risks.axis == STATES else Curves
    return kind(risks_at(risks, times, notes))
