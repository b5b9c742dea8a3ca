"""The result of `score`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.glossary import TREAT_ALL, Labels
from jaxcr.engine.stages import Linear, selection
from jaxcr.messages import check_whole
from jaxcr.results.estimates import Estimates
from jaxcr.scoring import calibration, net_benefit, plot_tables
from jaxcr.scoring.definitions import Scored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Scores(Estimates):
    """The accuracy of some models, by model, measure and time.

    `plot` draws a forest at one time, and over several a panel for each measure.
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
            notes += (sentences.NESTED_MODELS(),)
        quantity = scored.heading._replace(reference=names[position]).quantity("measures")
        labels = scored.labels.iloc[others.ravel()].reset_index(drop=True)
        return Estimates(scored.judged(quantity, labels, Linear(matrix, scored.stage), notes))

    def calibration(self, df: int = 3) -> Estimates:
        """How near the predicted risks are to the observed ones (van Geloven et al. 2022).

        With z = log(−log(1 − risk)), pseudo-values are fitted by least squares:

        - `intercept` is the a of 1 − exp(−exp(a + z)). Below 0, the risks are too high.
        - `slope` is the b of 1 − exp(−exp(a + b·z)). Below 1, they are too extreme.

        The smooth curve is the risk that Fine–Gray predicts from `ns(z, df)`, with follow-up cut at
        the horizon (Austin et al. 2022). Under a model of censoring or heavy ties, a weighted
        regression at the horizon takes its place.

        - `ici`, `e50`, `e90` and `emax` are the mean, median, 90th centile and maximum of the rows'
          distances from that curve. The last three have limits only by `.bootstrap()`.

        The risks are those of `plot_calibration`, and must lie strictly between 0 and 1.

        Args:
            df: The spline's degrees of freedom.

        Returns:
            Estimates by `model`, `measure` and `time`.

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2()
            >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="death")
            >>> found = jaxcr.score(fit, data, 120, cause="death").calibration()
            >>> round(float(found.estimate["model", "slope", 120]), 2)
            1.11
        """
        return Estimates(calibration.calibration(self.definition, df))

    def net_benefit(self, thresholds: ArrayLike) -> Estimates:
        """The net benefit of treating those whose risk is at least p (Vickers and Elkin 2006).

        It is TP − FP·p/(1 − p), where TP and FP are the shares of all rows that are treated and do,
        or do not, have the cause by the horizon. They have the scores' censoring weights. The risks
        are those of `plot_calibration`.

        Args:
            thresholds: One value of p or several, from 0 to below 1.

        Returns:
            Estimates by `model`, rising `threshold` and `time`. The last model is "Treat all".

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2()
            >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="death")
            >>> scores = jaxcr.score(fit, data, 120, cause="death")
            >>> scores.net_benefit(0.5).estimate.round(2).tolist()
            [0.23, 0.06]
        """
        if TREAT_ALL in self.definition.risks:
            raise ValueError(f"{TREAT_ALL!r} is added as a model. Give yours another name.")
        cuts = net_benefit.read_thresholds(thresholds, 1)
        return Estimates(net_benefit.net_benefit(self.definition, cuts))

    def plot_calibration(
        self,
        ax: "Axes | None" = None,
        *,
        groups: int = 10,
        smooth: bool = False,
        df: int = 3,
        level: float = 0.95,
        labels: Labels = None,
        same_scale: bool = True,
    ) -> "Axes":
        """Observed against predicted risk, in groups or as a curve, with a panel for each time.

        A group's observed risk is its Aalen–Johansen estimate, under any `censoring=`. A group
        whose follow-up ends before the horizon has none. After `folds=` the risks are those from
        the other folds, and after `optimism=` they are still the apparent ones.

        Args:
            ax: Axes to draw on, in place of a new figure.
            groups: How many groups of equal weight. Equal risks stay in one.
            smooth: In place of groups, draw the curve of `calibration` with its pointwise band,
                over a histogram of the risks.
            df: That curve's degrees of freedom.
            level: That of the intervals round the observed risks.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether the panels share their scales.

        Returns:
            The first of the axes.

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2()
            >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="death")
            >>> ax = jaxcr.score(fit, data, 120, cause="death").plot_calibration(smooth=True)
        """
        from jaxcr.display.plots import calibration as draw

        check_whole("groups", groups, 1)
        scored, histograms = self.definition, None
        glossary = scored.glossary(labels)
        if smooth:
            table, histograms = calibration.smooth_tables(scored, df, level, draw.FEW_RISKS)
        else:
            table = plot_tables.calibration_table(
                scored.horizons, scored.risks, scored.is_scored, groups, level
            )
        title = scored.of_risks("calibration").text(glossary)
        return draw.calibration(table, histograms, title, ax, glossary, same_scale=same_scale)

    def plot_decision(
        self,
        ax: "Axes | None" = None,
        *,
        thresholds: ArrayLike | None = None,
        labels: Labels = None,
        same_scale: bool = True,
    ) -> "Axes":
        """Decision curves: `net_benefit` by threshold, with a panel for each time.

        For bands round them, use `net_benefit(thresholds).plot()`.

        Args:
            ax: Axes to draw on, in place of a new figure.
            thresholds: Two or more. Default: from 0 to just past nearly all predicted risks.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether the panels share their scales.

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
        glossary, table = scored.glossary(labels), net_benefit.curves(scored, thresholds)
        title = scored.of_risks("net benefit").text(glossary)
        return decision(table, title, ax, glossary, same_scale=same_scale)
