"""The result of `score`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.engine.stages import Linear, selection
from jaxcr.messages import check_whole, listing
from jaxcr.results import confidence
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.jackknife import Jackknife
from jaxcr.scoring import plot_tables
from jaxcr.scoring.measures import Horizon

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, kw_only=True)
class _ByMeasure(Definition):
    def variance(self, rows: np.ndarray) -> np.ndarray:
        """Computed by horizon, since each has its own IPCW weights to differentiate."""
        times = self.labels["time"].to_numpy()[rows]
        for time in np.unique(times):
            super().variance(rows[times == time])
        return super().variance(rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored(_ByMeasure):
    horizons: list[Horizon]
    risks: dict[Label, np.ndarray]  # each model's (rows, times)
    is_scored: np.ndarray  # all rows but those of a fold that failed
    cause: Label
    censoring: str | None
    kind: str  # of the risks: "Apparent", "Cross-validated" or nothing

    def with_errors_from(self, jackknife: Jackknife) -> Self:
        is_ratio = self.labels["measure"].to_numpy() == "observed_expected"
        known = jackknife.variances(self.stage, confidence.LOG, is_ratio)
        return replace(self, quick_variances=known.take, df=jackknife.df)

    def limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        """Wald's within each measure's range, and on the log scale for the ratio."""
        value, measure = self.stage.value[rows], self.labels["measure"].to_numpy()[rows]
        plain, ratio = (
            confidence.wald(value, error, z, x) for x in (confidence.IDENTITY, confidence.LOG)
        )
        bounded = np.clip(plain, np.where(measure == "ipa", -np.inf, 0), 1)
        low, high = np.where(measure == "observed_expected", ratio, bounded)
        return {"conf_low": low, "conf_high": high}


@dataclass(frozen=True, eq=False, repr=False)
class Scores(Estimates):
    """The accuracy of some models, by model, measure and time.

    `plot` draws a panel for each measure, with the models side by side at each time.
    """

    definition: Scored

    def contrast(self, reference: Label) -> Estimates:
        """Each other model's scores less those of one, paired on the same rows.

        Args:
            reference: The name of a model.

        Returns:
            Estimates by `model`, `measure` and `time`, with a test of no difference.

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2()
            >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="death")
            >>> models = {"fit": fit, "age alone": data["age"] / 140}
            >>> gains = jaxcr.score(models, data, 120, cause="death").contrast("age alone")
            >>> round(float(gains.estimate["fit", "auc", 120]), 2)
            0.01
        """
        scored, names = self.definition, list(self.definition.risks)
        if len(names) < 2:
            raise ValueError("A contrast needs two models. Score them together, as a dict.")
        position = choose(names, "None" if reference is None else reference, "model")[0]
        rows = scored.every_row.reshape(len(names), -1)
        others = np.delete(rows, position, 0)
        against = np.broadcast_to(rows[position], others.shape)
        matrix = selection(others, rows.size) - selection(against, rows.size)
        notes = scored.notes
        if scored.kind:
            notes += (
                "Where one model holds another's terms and more, these tests are not valid on the "
                "rows that fitted them: test the added terms with test_terms().",
            )
        return Estimates(
            _ByMeasure(
                labels=scored.labels.iloc[others.ravel()].reset_index(drop=True),
                stage=Linear(matrix, scored.stage),
                sample=scored.sample,
                quantity=Quantity(
                    f"{scored.quantity.name}: differences from {listing([reference])}", null=0.0
                ),
                notes=notes,
            )
        )

    def plot_calibration(
        self, ax: "Axes | None" = None, *, groups: int = 10, level: float = 0.95
    ) -> "Axes":
        """Observed against predicted risk, in groups of rising risk, with a panel for each time.

        The observed risk is each group's Aalen–Johansen estimate, under any `censoring=`. A group
        whose follow-up ends before the horizon has none. After `folds=` the risks are those from
        the other folds, and after `optimism=` they are still the apparent ones.

        Args:
            ax: Axes to draw on, in place of a new figure.
            groups: How many groups of equal weight. Equal risks stay in one.
            level: That of the intervals round the observed risks.

        Returns:
            The first of the axes.

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2()
            >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="death")
            >>> ax = jaxcr.score(fit, data, 120, cause="death").plot_calibration()
        """
        from jaxcr.display.plots.calibration import calibration

        check_whole("groups", groups, 1)
        scored = self.definition
        table = plot_tables.calibration_table(
            scored.horizons, scored.risks, scored.is_scored, scored.censoring, groups, level
        )
        return calibration(table, scored.cause, scored.kind, ax)

    def plot_decision(
        self, ax: "Axes | None" = None, *, thresholds: ArrayLike | None = None
    ) -> "Axes":
        """Decision curves (Vickers and Elkin 2006), with a panel for each time.

        To treat those whose risk is at least p has the net benefit TP − FP·p/(1 − p), where TP and
        FP are the shares of all rows that are treated and do, or do not, have the cause by then.
        The risks are those of `plot_calibration`.

        Args:
            ax: Axes to draw on, in place of a new figure.
            thresholds: The values of p. Default: from 0 to just past nearly all predicted risks.

        Returns:
            The first of the axes.

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2()
            >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="death")
            >>> ax = jaxcr.score(fit, data, 120, cause="death").plot_decision()
        """
        from jaxcr.display.plots.decision import decision

        scored = self.definition
        table = plot_tables.decision_table(
            scored.horizons, scored.risks, scored.is_scored, thresholds
        )
        return decision(table, scored.cause, scored.kind, ax)
