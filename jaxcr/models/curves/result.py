"""`Curves`: risks by group, cause and time, and what is derived from them."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.glossary import Labels
from jaxcr.display.layouts import ResultTable
from jaxcr.display.tables import Display
from jaxcr.engine.stages import Linear, Quotient, Stage, join, pick, selection
from jaxcr.messages import check_choice
from jaxcr.models.curves.quantiles import quantiles_of
from jaxcr.models.curves.risks import CurveDefinition, Values, risks_at
from jaxcr.models.study.times import check_result_size, read_times, round_times, since
from jaxcr.results.caveats import with_caveats
from jaxcr.results.confidence import LOG, LOG_LOG
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates, display_of
from jaxcr.results.labels import label_grid
from jaxcr.results.reciprocals import Reciprocals, reciprocal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Estimates):
    """Risks by group, cause and time, from `cuminc`, `standardize` or `doubly_robust`.

    Past a group's follow-up they are NaN, unless nobody was left event-free. Only a mixture
    extrapolates.
    """

    definition: CurveDefinition

    def at(self, times: ArrayLike) -> Estimates:
        """The curves at some times.

        Args:
            times: A time or a list of times, in the unit of follow-up.

        Returns:
            Estimates by group, then cause, then time.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> curves.at(120).estimate.round(3).tolist()
            [0.48, 0.074, 0.575, 0.055]
        """
        return Estimates(risks_at(self.definition.risks, self._read(times), self.definition.notes))

    def survival(self, times: ArrayLike) -> Estimates:
        """The chance of being free of every cause. `plot(kind="survival")` draws the whole curve.

        Args:
            times: A time or a list of times, in the unit of follow-up.

        Returns:
            Estimates by group and time.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> curves.survival(120).estimate.round(3).tolist()
            [0.446, 0.37]
        """
        risks, times = self.definition.risks, self._read(times)
        check_result_size(groups=len(risks.groups), times=len(times))
        quantity = Quantity(
            since("Event-free survival", risks.start), LOG_LOG, stepwise=risks.stepwise
        )
        return self._derived(
            label_grid(group=risks.groups, time=times), risks.survival(times), quantity
        )

    def time_lost(self, horizon: float) -> Estimates:
        """The restricted mean time lost to each cause: the area under its curve (Andersen 2013).

        Args:
            horizon: The time up to which the area is taken, from 0 or from `start`.

        Returns:
            Estimates by group and cause, in the unit of follow-up.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> curves.time_lost(120).estimate.round(1).tolist()
            [32.2, 4.8, 41.7, 3.5]
        """
        risks, horizons = self.definition.risks, self._read(horizon, "horizon")
        if len(horizons) > 1:
            raise ValueError("horizon must be one number. Call time_lost once for each.")
        labels = label_grid(group=risks.groups, cause=risks.causes, time=horizons)
        span = horizons[0] - (risks.start or 0)
        quantity = Quantity(risks.named("restricted mean time lost"), LOG, largest=span)
        return self._derived(labels, Values(risks.time_lost(horizons[0])), quantity)

    def time_free(self, horizon: float) -> Estimates:
        """The restricted mean event-free time: all the time, less that lost to every cause.

        Args:
            horizon: The time up to which the mean is taken, from 0 or from `start`.

        Returns:
            Estimates by group, in the unit of follow-up.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> curves.time_free(120).estimate.round(1).tolist()
            [83.0, 74.8]
        """
        risks = self.definition.risks
        if risks.conditional or len(risks.causes) < len(risks.study.outcome.causes):
            raise ValueError(
                "Event-free time needs the cumulative incidence of every cause. Drop "
                'conditional=True or kind="conditional", or fit the model without cause=.'
            )
        lost = self.time_lost(horizon).definition
        span = lost.quantity.largest
        sums = sparse.kron(sparse.eye_array(len(risks.groups)), np.ones((1, len(risks.causes))))
        return self._derived(
            label_grid(group=risks.groups, time=self._read(horizon)),
            Values(Linear(-sums, lost.stage, offset=span)),
            Quantity(risks.named("restricted mean event-free time"), LOG, largest=span),
        )

    def contrast(
        self,
        times: ArrayLike,
        measure: str = "difference",
        cause: Label = None,
        reference: Label = None,
    ) -> Estimates:
        """Each group against a reference group.

        Args:
            times: A time or a list of times. For time lost, these are the horizons.
            measure: The `"difference"` or `"ratio"` of risks; `"nnt"`, one over the difference,
                with its sign; or `"time_lost"`, the difference in restricted mean time lost.
            cause: One cause. By default, each.
            reference: The group to compare with. By default, the first. For separable effects it
                may be a pair of levels.

        Returns:
            Estimates by group, cause and time. Separable effects also have the label `effect`:
            "direct", "indirect", "total", or "mixed" where both pathways differ otherwise.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> curves.contrast(120, "time_lost", cause="death").estimate.round(1).tolist()
            [9.5]
        """
        check_choice("measure", measure, ("difference", "ratio", "nnt", "time_lost"))
        risks, times = self.definition.risks, self._read(times)
        if len(risks.groups) < 2:
            raise ValueError("A contrast needs two groups. Put one on the formula's right side.")
        base = risks.find_group(reference)
        others = [k for k in range(len(risks.groups)) if k != base]
        causes = choose(risks.causes, cause, "cause")
        at = self._times_lost(times) if measure == "time_lost" else risks_at(risks, times, ())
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
            quantity = Quantity(
                risks.named("risk difference"), null=0.0, stepwise=risks.stepwise, in_percent=True
            )
        if measure == "time_lost":
            quantity = Quantity(risks.named("difference in restricted mean time lost"), null=0.0)

        summed = partial(_summed_variances, at, np.array([own, theirs]), slopes)
        labels = risks.contrasted(at.labels.iloc[own].reset_index(drop=True), base)
        values = Values(stage, summed if risks.independent_groups else None)
        against = risks.groups[base]
        result = self._derived(labels, values, quantity, against)
        if measure != "nnt":
            return result
        return Estimates(
            Reciprocals(
                labels=labels,
                stage=reciprocal(stage),
                sample=self.definition.sample,
                quantity=Quantity(risks.named("number needed to treat"), stepwise=risks.stepwise),
                notes=result.definition.notes,
                against=against,
                columns=self.definition.columns,
                difference=result.definition,
            )
        )

    def quantiles(self, q: ArrayLike) -> Estimates:
        """The first event time at which each curve reaches the risk `q`, or NaN if it never does.

        The limits are the times at which the curve's own limits reach `q` (Brookmeyer and Crowley
        1982), and are NaN where they never do. `std_error` is the width of the 95% interval over
        3.92 (Woodruff 1952). A bootstrap replicate that never reaches `q` is infinite.

        Args:
            q: A risk or a list of risks, between 0 and 1.

        Returns:
            Estimates by group, cause and q.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> curves.quantiles(0.25).estimate.tolist()
            [54.0, nan, 36.0, nan]
        """
        return Estimates(quantiles_of(self.definition, q))

    def risk_table(self, times: ArrayLike) -> ResultTable:
        """The number at risk at some times, and the events and censorings up to them.

        These are numbers of people, whatever their weights. Someone who leaves exactly at a time
        is still at risk at it.

        Args:
            times: A time or a list of times, in the unit of follow-up.

        Returns:
            A DataFrame by group and time.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> curves.risk_table(0)["at_risk"].tolist()
            [631, 753]
        """
        table = self.definition.risks.risk_table(read_times(times))
        title = "Numbers at risk, and the events and censorings so far"
        return ResultTable.titled(table, title, columns=self.definition.columns)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float | None = 0.95,
        kind: str = "curves",
        cause: Label = None,
        at_risk: bool = True,
        overlay: "Curves | None" = None,
        labels: Labels = None,
        same_scale: bool = True,
    ) -> "Axes":
        """Draw the curves, in a panel for each cause if there are several groups.

        Args:
            ax: The axes to draw in, or to divide into panels. By default, a new figure.
            level: The coverage of the pointwise intervals. `None` leaves them out.
            kind: `"curves"`, `"stacked"`, `"loglog"`, or `"survival"` for event-free survival.
            cause: One cause. By default, each.
            at_risk: Whether to write the numbers at risk under the ticks, for up to 20 groups.
            overlay: Other curves to add, dashed: conditional risks, or those of `standardize`.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether the causes' panels share a scale. `False` enlarges a rare cause.

        Returns:
            The first panel's axes.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> ax = curves.plot(cause="progression")
            >>> _ = ax.set(xlim=(0, 240), xticks=range(0, 241, 60), xlabel="Months")
        """
        from jaxcr.models.curves.figures import draw_curves

        if overlay is not None and (kind != "curves" or not isinstance(overlay, Curves)):
            raise ValueError(
                'overlay must come from cuminc or standardize, and needs kind="curves".'
            )
        above = None if overlay is None else overlay.definition
        return draw_curves(
            self.definition, ax, level, kind, cause, at_risk, above, labels, same_scale
        )

    def _for_table(self) -> Estimates:
        return self.at(self.definition.reported_times) if self.definition.is_long else self

    def _display(self) -> Display:
        if not self.definition.is_long:
            return super()._display()
        times, start = self.definition.labels["time"], self.definition.risks.start
        shown = display_of(self.at(round_times(times.max(), 5, start)[1:]).definition)
        return shown._replace(notes=(*shown.notes, ".at(times) and .tidy() give other times."))

    def _read(self, times: ArrayLike, name: str = "times") -> np.ndarray:
        return read_times(times, name, self.definition.risks.start)

    def _times_lost(self, horizons: np.ndarray) -> Definition:
        """By group, cause and horizon, as risks are by time."""
        risks = self.definition.risks
        labels = label_grid(group=risks.groups, cause=risks.causes, time=horizons)
        order = np.arange(len(labels)).reshape(len(horizons), -1).T
        stage = pick(join(*map(risks.time_lost, horizons)), order)
        return self._derived(labels, Values(stage), Quantity("Time lost")).definition

    def _derived(
        self, labels: pd.DataFrame, values: Values, quantity: Quantity, against: Label = ""
    ) -> Estimates:
        notes = [sentences.REFERENCE(group=against)] if against != "" else []
        return Estimates(
            Definition(
                labels=labels,
                stage=with_caveats(values.stage, *self.definition.risks.assumptions),
                quick_variances=values.variances,
                sample=self.definition.sample,
                quantity=quantity,
                notes=(*notes, *self.definition.notes),
                against=against,
                columns=self.definition.columns,
            )
        )


def _summed_variances(
    risks: Definition, pairs: np.ndarray, slopes: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The delta-method variance of a function of two independent risks."""
    with np.errstate(invalid="ignore"):
        return (slopes[:, rows] ** 2 * [risks.variance(x[rows]) for x in pairs]).sum(0)
