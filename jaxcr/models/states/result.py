"""`StateCurves`: the probability of each state by group and time, and what is derived from it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display.glossary import Labels
from jaxcr.display.layouts import ResultTable
from jaxcr.display.tables import Display
from jaxcr.messages import check_choice
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.risks import CurveDefinition
from jaxcr.models.study.times import read_times, since
from jaxcr.results.definition import Definition
from jaxcr.results.estimates import Estimates
from jaxcr.results.labels import as_index, label_array, label_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kind = TypeVar("Kind", bound=Definition)

_PROBABILITY = "Probability of the state"
_MEASURES = {
    "difference": "Difference in probability",
    "ratio": "Ratio of probabilities",
    "time_in_state": "Difference in restricted mean time in the state",
}


@dataclass(frozen=True, eq=False, repr=False)
class StateCurves(Estimates):
    """Probabilities by group, state and time, from `multistate` or a fit's `standardize`.

    Past a group's follow-up they are NaN, unless everyone had reached an absorbing state.
    """

    definition: CurveDefinition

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
        return self._derived(self._curves.at(times), _PROBABILITY)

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
        if len(read_times(horizon, "horizon")) > 1:
            raise ValueError("horizon must be one number. Call time_in_state once for each.")
        return self._derived(self._curves.time_lost(horizon), "Restricted mean time in the state")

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
        choose(self.definition.risks.causes, state, "state")
        own = "time_lost" if measure == "time_in_state" else measure
        found = self._curves.contrast(times, own, state, reference)
        return self._derived(found, _MEASURES[measure])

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
        check_choice("kind", kind, ("curves", "stacked"))
        choose(self.definition.risks.causes, state, "state")
        return self._curves.plot(
            ax,
            level=level,
            kind=kind,
            cause=state,
            at_risk=at_risk,
            labels=labels,
            same_scale=same_scale,
        )

    @property
    def _curves(self) -> Curves:
        """The same, with the states for causes."""
        own = self.definition
        return Curves(replace(own, labels=own.labels.rename(columns={"state": "cause"})))

    def _for_table(self) -> Estimates:
        shown = self._curves._for_table().definition
        return Estimates(_by_state(shown, self.definition.quantity.name))

    def _display(self) -> Display:
        shown = self._curves._display()
        table = shown.table.rename(columns={"cause": "state"})
        return shown._replace(title=self.definition.quantity.name, table=table)

    def _derived(self, by_cause: Estimates, name: str) -> Estimates:
        return Estimates(_by_state(by_cause.definition, since(name, self.definition.risks.start)))


def state_curves(by_cause: CurveDefinition) -> StateCurves:
    """From a source of curves whose causes are states."""
    return StateCurves(_by_state(by_cause, since(_PROBABILITY, by_cause.risks.start)))


def _by_state(by_cause: Kind, name: str) -> Kind:
    return replace(
        by_cause,
        labels=by_cause.labels.rename(columns={"cause": "state"}),
        quantity=replace(by_cause.quantity, name=name),
    )
