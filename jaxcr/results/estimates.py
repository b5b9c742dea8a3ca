"""`Estimates`: labelled numbers that know how they depend on the rows' weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.core.resampling import check_scheme
from jaxcr.display.glossary import Labels
from jaxcr.display.notes import added, worded
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import Display, Displayed, rows_to_show, with_ratios
from jaxcr.engine.resampling.replication import replicate
from jaxcr.engine.stages import join
from jaxcr.messages import check_choice, check_whole, warn
from jaxcr.results.bootstrap import Bootstrap
from jaxcr.results.covariance import covariance_table, influence_table
from jaxcr.results.definition import Definition
from jaxcr.results.jackknife import Jackknife
from jaxcr.results.paper import paper_table
from jaxcr.results.terms import Terms

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes

_MOST_COVARIATES = 6  # the most to print beside predictions


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Displayed):
    """Every fit, and every quantity derived from one. It is immutable."""

    definition: Definition

    @property
    def estimate(self) -> pd.Series:
        """The values alone, in the order of `tidy`'s rows. No errors are computed."""
        definition = self.definition
        return pd.Series(np.array(definition.stage.value), definition.index, name="estimate")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `estimate`. Its diagonal is the square of `tidy`'s `std_error`.

        It is model-based, robust, the jackknife's or Rubin's, as those errors are. An estimate that
        has no error has NaN. With `variance="aalen"`, the correlations are the influence values'.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ 1", jaxcr.datasets.mgus2())
            >>> (1e4 * curves.at(120).vcov).round(2).to_numpy().tolist()
            [[1.98, -0.25], [-0.25, 0.46]]
        """
        return covariance_table(self.definition)

    @property
    def influence(self) -> pd.DataFrame:
        """About how much each estimate would fall without each unit, as R's dfbeta.

        It has a column for each estimate, and a row for each cluster, each subject, or else each
        row that was used, under its label in the data. A value is the unit's weight times the
        estimate's derivative in that weight, through every fitted stage. So `x.T @ x` is the robust
        covariance, even where `vcov` is model-based or the jackknife's. A row or a subject with
        `counts` has the values of one copy, which enter that product as many times.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.standardize("sex", 120).contrast(120).influence.shape
            (1384, 2)
        """
        return influence_table(self.definition)

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates as a table.

        Args:
            level: Of the confidence intervals.
            exponentiate: Turn coefficients and their limits into ratios. `std_error` stays on the
                log scale, as in R's broom.

        Returns:
            The labels, then `estimate, std_error, conf_low, conf_high`, and `statistic, p_value`
            where there is a null value to test.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.tidy(exponentiate=True)["estimate"].round(2).tolist()
            [1.07, 1.48, 1.01, 0.98]
        """
        return self.definition.tidy(self.definition.every_row, level, exponentiate)

    def table(
        self,
        labels: Labels = None,
        digits: int | None = None,
        *,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> PaperTable:
        """The estimates as a journal sets them, with a title, and their caveats as footnotes.

        A fit gives its ratios, with levels under their variable and reference rows. Risks are in
        percent, and whole curves are given at a few round times: `curves.at(times).table()` has
        others. Up to six times or models run across the page, and other labels down it.

        Args:
            labels: Readable words for columns, levels, coefficients, causes, states, models and
                measures, such as `{"age": "Age, years", "F": "Female"}`. A level that is a number
                is written `"stage[T.1]"`. `"time"` names the time axis, and `"time_unit"` its
                unit. Other keys are ignored.
            digits: The number of decimals. By default, what the intervals' widths call for.
            level: Of the confidence intervals.
            exponentiate: Give ratios for the logarithms of `derive` or `estimate`. The table of a
                regression has ratios without it.

        Returns:
            A DataFrame of text, with `.to_html()` and `.to_latex()`.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> table = curves.at(120).table({"F": "Women", "time_unit": "months"})
            >>> table.loc[0, ["variable", "level", "At 120 months"]].tolist()
            ['death', 'Women', '48.0 (43.9, 52.1)']
        """
        own = self._for_table().definition
        table = own.tidy(own.every_row, level)
        return paper_table(
            own, table, own.all_notes, self._terms(), labels, digits, level, exponentiate
        )

    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int = 0,
        scheme: str = "multinomial",
        progress: bool | None = None,
        client: "Client | None" = None,
    ) -> Bootstrap:
        """Refit every stage on `n` resamples of the rows, or of the clusters or subjects.

        Args:
            n: How many replicates.
            seed: Replicate b depends on it, on b and on the data alone.
            scheme: `"multinomial"` draws rows. `"bayesian"` draws Dirichlet weights, and so leaves
                out no row.
            progress: Whether to show a bar. `None` shows one in a terminal or a notebook, once the
                run proves long.
            client: A `dask.distributed.Client` to spread the work over.

        Returns:
            The replicates. Those that fail are NaN, and a warning says how many did, and why.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.bootstrap(100, seed=1).replicates.shape
            (100, 4)
        """
        check_whole("n", n, 1)
        check_whole("seed", seed, 0)
        check_scheme(scheme)
        own = self.definition
        stage = own.stage if own.working is own.stage else join(own.stage, own.working)
        replicates = replicate(stage, own.sample, int(n), int(seed), scheme, progress, client)
        result = Bootstrap(replace(own, df=np.inf), replicates, int(seed), scheme, self._terms())
        for message in result._warnings():
            warn(message)
        return result

    def jackknife(self) -> "Estimates":
        """The same estimates, with errors from leaving out each cluster, subject or row in turn.

        Use it below about 30 clusters, where robust errors and the bootstrap's are too small. With
        θ₍ₖ₎ the estimate without unit k, on the scale of its interval, the variance is
        (K − 1)/K·Σ(θ₍ₖ₎ − θ̂)². Limits and tests use t on K − 1 degrees of freedom. Every stage is
        refitted K times. Jackknife last: take predictions and contrasts first.

        Returns:
            Estimates with the same labels and values. One that some refit cannot give has no
            error, and a warning says why. Those of a fit keep its `se`, `vcov` and `test_terms`.

        Examples:
            >>> import jaxcr
            >>> data = jaxcr.datasets.mgus2().assign(site=lambda d: d["id"] % 8)
            >>> fit = jaxcr.cox("Surv(time, event) ~ sex", data, cause="death", cluster="site")
            >>> fit.jackknife().tidy()[["estimate", "std_error"]].round(3).values.tolist()
            [[0.228, 0.084]]
        """
        plain = self.definition
        if plain.is_jackknifed:
            return self
        if plain.is_shrunken:
            raise ValueError(
                "An elastic net shrinks and selects, so it has no errors, by the jackknife or "
                "otherwise. .bootstrap() shows how much the estimates vary."
            )
        if plain.sample.total < 2:
            raise ValueError("The jackknife leaves out one row at a time, so it needs two or more.")
        jackknife = Jackknife(plain.sample)
        definition = plain.with_errors_from(jackknife)
        notes = added((*plain.notes, *plain.caveats), *jackknife.report())
        return self._jackknifed(replace(definition, notes=notes))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float | None = 0.95,
        kind: str = "curves",
        labels: Labels = None,
        same_scale: bool = True,
    ) -> "Axes":
        """The estimates and their intervals: over time if there are several times, or in a forest.

        Times that were asked for are points, unless they trace a model's curve closely. A fit's
        forest has its ratios and reference rows, and its `contrast` draws the effect curve. Curves
        that are drawn on the axes of an earlier plot take new colours, and join its legend.

        Args:
            ax: Axes to draw on, in place of a new figure. Several panels divide them.
            level: Of the confidence intervals. `None` leaves them out, and computes no errors.
            kind: `"stacked"` piles up a prediction's states or causes, in a panel for each row.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether panels share the scale of the estimates.

        Returns:
            The first of the axes.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> ax = curves.contrast([60, 120]).plot()
        """
        from jaxcr.results.figures import Drawing

        check_choice("kind", kind, ("curves", "stacked"))
        drawing = Drawing(self.definition, self._terms(), ax, level, labels, same_scale)
        return drawing.stacked() if kind == "stacked" else drawing.of_estimates()

    @property
    def _at(self) -> "Callable[[ArrayLike], Estimates] | None":
        """The function that gives curves at other times. Other estimates have none."""
        return None

    def _jackknifed(self, definition: Definition) -> "Estimates":
        """A plain `Estimates`: a subclass's derived results would lack the jackknife's errors."""
        return Estimates(definition)

    def _for_table(self) -> "Estimates":
        """What a table shows: all of the estimates, unless they are whole curves."""
        return self

    def _terms(self) -> Terms | None:
        """A fit's terms. Other estimates have none."""
        return None

    def _display(self) -> Display:
        shown, is_effect = display_of(self.definition), self.definition.quantity.chart == "effects"
        return shown._replace(table=with_ratios(shown.table)) if is_effect else shown


def inside_of(result: Estimates | Bootstrap) -> tuple[Definition, Terms | None]:
    """A result's definition, and its terms if it is of a fit, for the rooms above."""
    if isinstance(result, Bootstrap):
        return result._definition, result._fit_terms
    return result.definition, result._terms()


def display_of(definition: Definition) -> Display:
    size = len(definition.labels)
    rows = rows_to_show(size)
    table = definition.tidy(rows)
    if (patterns := definition.patterns) is not None:
        varying = [x for x in patterns if x not in table and patterns[x].nunique() > 1]
        for place, name in enumerate(varying if len(varying) <= _MOST_COVARIATES else (), start=1):
            table.insert(place, name, patterns[name].to_numpy()[rows // (size // len(patterns))])
    notes = worded((*definition.all_notes, *definition.notes_under(table)))
    return Display(definition.quantity.name, table, notes, size)
