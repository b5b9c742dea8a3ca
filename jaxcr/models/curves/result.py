"""`Curves`: risks by group, cause and time, and what is derived from them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxcr.data.types import Label
from jaxcr.display.glossary import Labels
from jaxcr.display.layouts import ResultTable
from jaxcr.engine.stages import Linear
from jaxcr.messages import check_choice
from jaxcr.models.curves.by_outcome import CurvesByOutcome
from jaxcr.models.curves.quantiles import quantiles_of
from jaxcr.models.curves.risks import Values, curve_definition, survival_at
from jaxcr.models.study.times import read_times, since
from jaxcr.results.confidence import LOG
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.labels import label_grid
from jaxcr.results.reciprocals import Reciprocals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = {"difference": "difference", "ratio": "ratio", "nnt": "difference", "time_lost": "area"}
_OF_ALL_CAUSES = ("survival", "time_free")
_TIME_FREE = "restricted mean event-free time"


@dataclass(frozen=True, eq=False, repr=False)
class Curves(CurvesByOutcome):
    """Risks by group, cause and time, from `cuminc`, `standardize` or `doubly_robust`.

    Past a group's follow-up they are NaN, unless nobody was left event-free. Only a mixture
    or a parametric fit extrapolates.

    Those of `mean_count` are mean numbers of events. Their `survival` is that of the terminal
    events, and their `time_lost` is the area under the count.
    """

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
        return self._at(times)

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
        return Estimates(survival_at(self.definition, self._read(times)))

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
        return self._area(horizon, "time_lost")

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
        if len(horizons := self._read(horizon, "horizon")) > 1:
            raise ValueError("horizon must be one number. Call time_free once for each.")
        return Estimates(self._time_free(horizons))

    def _time_free(self, horizons: np.ndarray) -> Definition:
        risks = self.definition.risks
        self._refuse_counts("Event-free time")
        if risks.conditional or len(risks.causes) < len(risks.study.outcome.causes):
            raise ValueError(
                "Event-free time needs the cumulative incidence of every cause. Drop "
                'conditional=True or kind="conditional", or fit the model without cause=.'
            )
        lost, spans = self._areas(horizons), horizons - (risks.start or 0)
        by_time = sparse.kron(np.ones((1, len(risks.causes))), sparse.eye_array(len(spans)), "csr")
        sums = sparse.kron(sparse.eye_array(len(risks.groups)), by_time, "csr")
        labels = label_grid(group=risks.groups, time=horizons)
        left = Values(Linear(-sums, lost.stage, offset=np.tile(spans, len(risks.groups))))
        quantity = Quantity(risks.named(_TIME_FREE), LOG, largest=spans.max())
        return curve_definition(risks, labels, left, lost.notes, quantity)

    def _refuse_counts(self, what: str) -> None:
        if not self.definition.risks.axis.is_share:
            raise ValueError(
                f"{what} needs risks, and these curves count events that recur. Use cuminc on each "
                "subject's rows up to their first event."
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
            times: A time or a list of times. For time lost or free, these are the horizons.
            measure: The `"difference"` or `"ratio"` of risks; `"nnt"`, one over the difference,
                with its sign; or the difference in `"time_lost"`, in event-free `"survival"` or in
                its restricted mean, `"time_free"`. The last two are of all causes together.
            cause: One cause. By default, each.
            reference: The group to compare with. By default, the first. For separable effects it
                may be a pair of levels.

        Returns:
            Estimates by group, cause and time. A cause's separable effects also have the label
            `effect`: "direct", "indirect", "total", or "mixed" where both pathways differ
            otherwise.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> curves.contrast(120, "time_lost", cause="death").estimate.round(1).tolist()
            [9.5]
        """
        check_choice("measure", measure, (*_MEASURES, *_OF_ALL_CAUSES))
        if measure in _OF_ALL_CAUSES:
            if cause is not None:
                raise ValueError(f"{measure!r} is of every cause together. Leave out cause=.")
            return Estimates(self._event_free_contrast(self._read(times), measure, reference))
        found = self._contrast(times, _MEASURES[measure], cause, reference)
        if measure != "nnt":
            return Estimates(found)
        name = self.definition.risks.named("number needed to treat")
        return Estimates(Reciprocals.of(found, name))

    def _event_free_contrast(self, times: np.ndarray, measure: str, reference: Label) -> Definition:
        risks = self.definition.risks
        source: Definition
        if measure == "survival":
            source = survival_at(self.definition, times)
            name = since(f"Difference in {risks.survival_name}", risks.start)
            quantity = Quantity(name, null=0.0, stepwise=risks.stepwise, in_percent=True)
        else:
            source = self._time_free(times)
            quantity = Quantity(risks.named(f"difference in {_TIME_FREE}"), null=0.0)
        places = source.every_row.reshape(len(risks.groups), -1)
        return self._against(source, places, quantity, reference)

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
        self._refuse_counts("A quantile")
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
        marks: bool = False,
        test: bool = False,
    ) -> "Axes":
        """Draw the curves, in a panel for each cause if there are several groups.

        Curves that have only a few times, as `standardize` may, are drawn as points or bars.

        Args:
            ax: The axes to draw in, or to divide into panels. By default, a new figure.
            level: The coverage of the pointwise intervals. `None` leaves them out.
            kind: `"curves"`, `"stacked"`, `"loglog"`, or `"survival"` for event-free survival.
            cause: One cause. By default, each.
            at_risk: Whether to write the numbers at risk under the ticks, for up to 20 groups.
            overlay: Other curves to add, dashed: conditional risks, or those of `standardize`.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether the causes' panels share a scale. `False` enlarges a rare cause.
            marks: Whether to put a tick on the curves of `cuminc` or `mean_count` at each time of
                censoring.
            test: Whether each panel gives the p-value of `gray_test`, over all of follow-up.
                Conditional risks and event-free survival get that of `logrank_test`.

        Returns:
            The first panel's axes.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> ax = curves.plot(cause="progression")
            >>> _ = ax.set(xlim=(0, 240), xticks=range(0, 241, 60), xlabel="Months")
        """
        from jaxcr.models.curves.figures import draw_curves

        check_choice("kind", kind, ("curves", "stacked", "loglog", "survival"))
        if overlay is not None and (kind != "curves" or not isinstance(overlay, Curves)):
            raise ValueError(
                'overlay must come from cuminc or standardize, and needs kind="curves".'
            )
        if kind in ("stacked", "loglog"):
            self._refuse_counts(f"kind={kind!r}")
            if marks or test:
                raise ValueError('marks= and test= need kind="curves" or kind="survival".')
        above = None if overlay is None else overlay.definition
        return draw_curves(
            self.definition, ax, level, kind, cause, at_risk, above, labels, same_scale, marks, test
        )
