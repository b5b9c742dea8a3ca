"""`Curves`: risks by group, cause and time, and what is derived from them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcr.data.outcome import choose
from jaxcr.inference.estimates import Estimates, Quantity, label_grid
from jaxcr.inference.intervals import LOG, LOG_LOG
from jaxcr.inference.stages import Linear, Quotient, Stage, pick, selection
from jaxcr.inference.unbounded import Reciprocals, reciprocal
from jaxcr.messages import check_choice
from jaxcr.models.requests import check_result_size, read_times, round_times
from jaxcr.models.risks import Risks, Values
from jaxcr.report.tables import Display

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curves(Estimates):
    """Risks by group, cause and time. A time past a group's follow-up gives NaN."""

    _risks: Risks

    def at(self, times: Any) -> Estimates:
        """The curves at those times, by group, then cause, then time."""
        return Estimates(**_fields_at(self._risks, read_times(times), self._notes))

    def survival(self, times: Any) -> Estimates:
        """Event-free survival, by group and time."""
        risks, times = self._risks, read_times(times)
        check_result_size(groups=len(risks.groups), times=len(times))
        quantity = Quantity("Event-free survival", LOG_LOG, stepwise=risks.stepwise)
        return self._derived(
            label_grid(group=risks.groups, time=times), risks.survival(times), quantity
        )

    def time_lost(self, horizon: float) -> Estimates:
        """The restricted mean time lost to each cause: the area under its curve up to `horizon`."""
        risks, horizons = self._risks, read_times(horizon, "horizon")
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
        risks, times = self._risks, read_times(times)
        if len(risks.groups) < 2:
            raise ValueError("A contrast needs two groups. Put one on the formula's right side.")
        base = choose(risks.groups, reference, "group")[0]
        others = [k for k in range(len(risks.groups)) if k != base]
        causes = choose(risks.causes, cause, "cause")
        at = self.at(times)
        place = np.arange(len(at._labels)).reshape(len(risks.groups), len(risks.causes), -1)[
            :, causes
        ]
        own, theirs = place[others].ravel(), np.tile(place[base].ravel(), len(others))

        stage: Stage
        if measure == "ratio":
            stage = Quotient(pick(at._stage, own), pick(at._stage, theirs))
            with np.errstate(all="ignore"):
                slopes = np.array([np.ones(len(own)), stage.value]) / at._stage.value[theirs]
            quantity = Quantity(risks.named("risk ratio"), LOG, 1.0, stepwise=risks.stepwise)
        else:
            stage = Linear(
                selection(own, len(at._labels)) - selection(theirs, len(at._labels)), at._stage
            )
            slopes = np.ones((2, len(own)))
            quantity = Quantity(risks.named("risk difference"), null=0.0, stepwise=risks.stepwise)

        def summed_variances(rows: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return (
                    slopes[:, rows] ** 2 * [at._variance(own[rows]), at._variance(theirs[rows])]
                ).sum(0)

        labels = at._labels.iloc[own].reset_index(drop=True)
        values = Values(stage, summed_variances if risks.independent_groups else None)
        result = self._derived(labels, values, quantity, f"Reference: {risks.groups[base]}.")
        if measure != "nnt":
            return result
        return Reciprocals(
            _labels=labels,
            _stage=reciprocal(stage),
            _sample=self._sample,
            _quantity=Quantity(risks.named("number needed to treat"), stepwise=risks.stepwise),
            _notes=result._notes,
            _difference=result,
        )

    def risk_table(self, times: Any) -> pd.DataFrame:
        """By group and time: the number at risk, and the events and censorings up to that time.

        These are numbers of people, whatever their weights. Someone who leaves exactly at a time
        is still at risk at it.
        """
        return self._risks.risk_table(read_times(times))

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
        from jaxcr.models.curve_figures import draw_curves

        return draw_curves(self, ax, level, kind, cause, at_risk, overlay)

    def _display(self) -> Display:
        times = self._labels["time"]
        if times.nunique() <= 8:
            return super()._display()
        shown = self.at(round_times(times.max(), 5)[1:])._display()
        return shown._replace(notes=(*shown.notes, ".at(times) and .tidy() give other times."))

    def _derived(
        self, labels: pd.DataFrame, values: Values, quantity: Quantity, *notes: str
    ) -> Estimates:
        return Estimates(
            _labels=labels,
            _stage=values.stage,
            _variances=values.variances,
            _sample=self._sample,
            _quantity=quantity,
            _notes=(*notes, *self._notes),
        )


def curves_at(risks: Risks, times: np.ndarray, notes: tuple[str, ...]) -> Curves:
    return Curves(**_fields_at(risks, times, notes), _risks=risks)


def _fields_at(risks: Risks, times: np.ndarray, notes: tuple[str, ...]) -> dict[str, Any]:
    check_result_size(groups=len(risks.groups), causes=len(risks.causes), times=len(times))
    stage, variances = risks.incidence(times)
    return {
        "_labels": label_grid(group=risks.groups, cause=risks.causes, time=times),
        "_stage": stage,
        "_variances": variances,
        "_sample": risks.study.sample,
        "_quantity": risks.quantity,
        "_notes": notes,
    }
