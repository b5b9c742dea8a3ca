"""`Curves`: risks by group, cause and time, and what is derived from them."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcr.data.outcome import choose
from jaxcr.display.tables import Display
from jaxcr.engine.stages import Linear, Quotient, Stage, pick, selection
from jaxcr.messages import check_choice
from jaxcr.models.curves.risks import CurveDefinition, Values, risks_at
from jaxcr.models.study.requests import check_result_size, read_times, round_times
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates, display_of
from jaxcr.results.intervals import LOG, LOG_LOG
from jaxcr.results.labels import label_grid
from jaxcr.results.unbounded import Reciprocals, reciprocal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Estimates):
    """Risks by group, cause and time. A time past a group's follow-up gives NaN."""

    definition: CurveDefinition

    def at(self, times: Any) -> Estimates:
        """The curves at those times, by group, then cause, then time."""
        return Estimates(risks_at(self.definition.risks, read_times(times), self.definition.notes))

    def survival(self, times: Any) -> Estimates:
        """Event-free survival, by group and time."""
        risks, times = self.definition.risks, read_times(times)
        check_result_size(groups=len(risks.groups), times=len(times))
        quantity = Quantity("Event-free survival", LOG_LOG, stepwise=risks.stepwise)
        return self._derived(
            label_grid(group=risks.groups, time=times), risks.survival(times), quantity
        )

    def time_lost(self, horizon: float) -> Estimates:
        """The restricted mean time lost to each cause: the area under its curve up to `horizon`."""
        risks, horizons = self.definition.risks, read_times(horizon, "horizon")
        if len(horizons) > 1:
            raise ValueError("horizon must be one number. Call time_lost once for each.")
        labels = label_grid(group=risks.groups, cause=risks.causes, time=horizons)
        quantity = Quantity(risks.named("restricted mean time lost"), LOG, largest=horizons[0])
        return self._derived(labels, Values(risks.time_lost(horizons[0])), quantity)

    def contrast(
        self, times: Any, measure: str = "difference", cause: Any = None, reference: Any = None
    ) -> Estimates:
        """Each group's risk against the reference's (default: the first group).

        `measure` is "difference", "ratio" or "nnt". The number needed to treat is one over the
        difference, and keeps its sign.
        """
        check_choice("measure", measure, ("difference", "ratio", "nnt"))
        risks, times = self.definition.risks, read_times(times)
        if len(risks.groups) < 2:
            raise ValueError("A contrast needs two groups. Put one on the formula's right side.")
        base = choose(risks.groups, reference, "group")[0]
        others = [k for k in range(len(risks.groups)) if k != base]
        causes = choose(risks.causes, cause, "cause")
        at = risks_at(risks, times, ())
        place = np.arange(len(at.labels)).reshape(len(risks.groups), len(risks.causes), -1)[
            :, causes
        ]
        own, theirs = place[others].ravel(), np.tile(place[base].ravel(), len(others))

        stage: Stage
        if measure == "ratio":
            stage = Quotient(pick(at.stage, own), pick(at.stage, theirs))
            with np.errstate(all="ignore"):
                slopes = np.array([np.ones(len(own)), stage.value]) / at.stage.value[theirs]
            quantity = Quantity(risks.named("risk ratio"), LOG, 1.0, stepwise=risks.stepwise)
        else:
            stage = Linear(
                selection(own, len(at.labels)) - selection(theirs, len(at.labels)), at.stage
            )
            slopes = np.ones((2, len(own)))
            quantity = Quantity(risks.named("risk difference"), null=0.0, stepwise=risks.stepwise)

        summed = partial(_summed_variances, at, np.array([own, theirs]), slopes)
        labels = at.labels.iloc[own].reset_index(drop=True)
        values = Values(stage, summed if risks.independent_groups else None)
        result = self._derived(labels, values, quantity, f"Reference: {risks.groups[base]}.")
        if measure != "nnt":
            return result
        return Estimates(
            Reciprocals(
                labels=labels,
                stage=reciprocal(stage),
                sample=self.definition.sample,
                quantity=Quantity(risks.named("number needed to treat"), stepwise=risks.stepwise),
                notes=result.definition.notes,
                difference=result.definition,
            )
        )

    def risk_table(self, times: Any) -> pd.DataFrame:
        """By group and time: the number at risk, and the events and censorings up to that time.

        These are numbers of people, whatever their weights. Someone who leaves exactly at a time
        is still at risk at it.
        """
        return self.definition.risks.risk_table(read_times(times))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float | None = 0.95,
        kind: str = "curves",
        cause: Any = None,
        at_risk: bool = True,
        overlay: "Curves | None" = None,
    ) -> "Axes":
        """Draw the curves, a panel for each cause if there are several groups.

        `kind` is "curves", "stacked" or "loglog". `level=None` leaves out the intervals. `overlay`
        adds other curves, dashed: conditional risks, or a model's from `standardize`.
        """
        from jaxcr.models.curves.figures import draw_curves

        if overlay is not None and (kind != "curves" or not isinstance(overlay, Curves)):
            raise ValueError(
                'overlay must come from cuminc or standardize, and needs kind="curves".'
            )
        above = None if overlay is None else overlay.definition
        return draw_curves(self.definition, ax, level, kind, cause, at_risk, above)

    def _display(self) -> Display:
        times = self.definition.labels["time"]
        if times.nunique() <= 8:
            return super()._display()
        shown = display_of(self.at(round_times(times.max(), 5)[1:]).definition)
        return shown._replace(notes=(*shown.notes, ".at(times) and .tidy() give other times."))

    def _derived(
        self, labels: pd.DataFrame, values: Values, quantity: Quantity, *notes: str
    ) -> Estimates:
        return Estimates(
            Definition(
                labels=labels,
                stage=values.stage,
                quick_variances=values.variances,
                sample=self.definition.sample,
                quantity=quantity,
                notes=(*notes, *self.definition.notes),
            )
        )


def _summed_variances(
    risks: Definition, pairs: np.ndarray, slopes: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Of a function of two independent risks."""
    with np.errstate(invalid="ignore"):
        return (slopes[:, rows] ** 2 * [risks.variance(x[rows]) for x in pairs]).sum(0)
