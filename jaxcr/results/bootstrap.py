"""The result of a bootstrap."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr.display import sentences
from jaxcr.display.glossary import Labels
from jaxcr.display.notes import Note, worded
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import Display, Displayed, rows_to_show
from jaxcr.engine.resampling.replication import Replicates
from jaxcr.engine.variance import accelerations
from jaxcr.messages import check_choice, check_whole
from jaxcr.results import confidence
from jaxcr.results.definition import Coefficients, Definition
from jaxcr.results.paper import paper_table
from jaxcr.results.terms import Terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Displayed):
    """Replicates of some `Estimates`. Replicate b depends on the seed, b and the data alone."""

    _definition: Definition
    _replicates: Replicates
    _seed: int
    _scheme: str
    _fit_terms: Terms | None = None

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate and a column for each row of `tidy`, NaN where it failed."""
        rows = pd.RangeIndex(len(self._values), name="replicate")
        return pd.DataFrame(self._natural, rows, self._definition.index, copy=True)

    @property
    def vcov(self) -> pd.DataFrame:
        """The replicates' covariance matrix. Each pair uses those in which neither failed."""
        return self.replicates.cov().where(np.outer(*[np.isfinite(self._spread)] * 2))

    @cached_property
    def failed(self) -> int:
        """How many replicates lack a value that the data themselves gave."""
        return int((np.isnan(self._natural) & ~np.isnan(self._definition.stage.value)).any(1).sum())

    def tidy(
        self, level: float = 0.95, exponentiate: bool = False, method: str = "percentile"
    ) -> pd.DataFrame:
        """The estimates, with the replicates' standard deviation and their interval.

        Args:
            level: Of the intervals.
            exponentiate: Turn coefficients and their limits into ratios.
            method: `"percentile"`, `"basic"`, `"normal"` or `"bca"`.

        Returns:
            The columns of `Estimates.tidy`. Any test is Wald's, with the bootstrap's error. Under
            an elastic net tests are NaN, and coefficients gain `selected`: the share of replicates
            in which each is not 0.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.bootstrap(100).tidy(exponentiate=True, method="bca").shape
            (4, 8)
        """
        check_choice("method", method, confidence.METHODS)
        if method == "bca" and self._definition.is_shrunken:
            raise ValueError(
                'BCa needs influence values, which an elastic net lacks. Use method="percentile".'
            )
        definition = self._definition
        working, scale = definition.working, definition.quantity.scale
        limits = confidence.from_replicates(
            working.value, self._working, level, method, scale, lambda: self._accelerations
        )
        return self._table(definition.from_working(limits), exponentiate)

    def table(
        self,
        labels: Labels = None,
        digits: int | None = None,
        *,
        level: float = 0.95,
        exponentiate: bool = False,
        method: str = "percentile",
    ) -> PaperTable:
        """The table of `Estimates.table`, with the bootstrap's intervals.

        Args:
            labels: Readable words for names in the data, as in `Estimates.table`.
            digits: The number of decimals. By default, what the intervals' widths call for.
            level: Of the intervals.
            exponentiate: As for `Estimates.table`.
            method: As for `tidy`.

        Returns:
            A DataFrame of text, with `.to_html()` and `.to_latex()`.
        """
        own, table = self._definition, self.tidy(level, method=method)
        how = sentences.BOOTSTRAP(
            method="BCa" if method == "bca" else method.capitalize(),
            size=len(self._values),
            is_bayesian=self._scheme == "bayesian",
            failed=self.failed,
        )
        tests = [sentences.BOOTSTRAP_TESTS()] * ("p_value" in table and not own.is_shrunken)
        notes = [how, *self._findings(), *tests, *own.all_notes]
        terms = self._fit_terms and self._fit_terms._replace(tests=None)
        return paper_table(own, table, notes, terms, labels, digits, level, exponentiate, True)

    def bands(self, level: float = 0.95) -> pd.DataFrame:
        """Like `tidy`, with limits that hold at all times of a curve at once.

        The sup-t band: the normal interval, widened until it holds `level` of the replicate curves
        whole. It is formed on the quantity's own scale, which for risks is log-log.

        Args:
            level: The share of replicate curves that a band holds.

        Returns:
            The columns of `tidy`.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> len(curves.at([60, 120]).bootstrap(100).bands())
            8
        """
        confidence.critical_value(level)
        definition = self._definition
        if "time" not in definition.labels:
            raise ValueError("Bands are for estimates over time. Use .tidy() for these.")
        value, error = definition.working.value, confidence.spread(self._working)
        known = np.isfinite(value + error)
        with np.errstate(invalid="ignore"):
            distance = np.abs(self._working - value) / np.where(error > 1e-12, error, np.inf)
        distance[:, ~known] = 0
        curves = definition.labels.drop(columns="time").assign(every=0)
        z = np.empty(len(value))
        for rows in curves.groupby(list(curves), sort=False, observed=True).indices.values():
            z[rows] = np.nanquantile(distance[:, rows].max(1), level)
        limits = confidence.wald(value, error, z, definition.quantity.scale)
        return self._table(definition.from_working(limits), False)

    def indices(self, b: int) -> np.ndarray:
        """The positions in the data that replicate `b` drew, in order and with repeats.

        Counts are written out as repeats too, so refit `data.iloc[indices]` without them.

        Args:
            b: The replicate's number, from 0.

        Returns:
            Positions for `iloc`.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> len(fit.bootstrap(5).indices(0))
            1384
        """
        if self._scheme != "multinomial":
            raise ValueError(
                'A Bayesian replicate draws weights, not rows. Use scheme="multinomial".'
            )
        check_whole("b", b, 0)
        if b >= len(self._values):
            raise ValueError(f"b must be below the number of replicates, {len(self._values):,}.")
        sample = self._definition.sample
        mass, _ = sample.draw(self._seed, range(int(b), int(b) + 1), self._scheme)
        return np.repeat(sample.positions, mass[0, : len(sample.positions)].astype(int))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        method: str = "percentile",
        labels: Labels = None,
        same_scale: bool = True,
    ) -> "Axes":
        """The replicates' distribution, with the estimate and its interval.

        Args:
            ax: Axes to draw on, in place of a new figure.
            level: Of the intervals.
            method: As for `tidy`.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether panels over time share the scale of the estimates.

        Returns:
            The first of the axes.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> ax = fit.bootstrap(100).plot()
        """
        from jaxcr.results.figures import Drawing

        drawing = Drawing(self._definition, self._fit_terms, ax, level, labels, same_scale)
        return drawing.of_replicates(self.tidy(level, method=method), self._natural)

    def _display(self) -> Display:
        table = self.tidy()
        note = (
            f"{len(self._values):,} {self._scheme} replicates, seed {self._seed}, "
            f"{self.failed:,} failed. 95% percentile intervals."
        )
        title = f"Bootstrap: {self._definition.quantity.name}"
        own, terms = self._definition, self._fit_terms
        said = [*self._findings(), *own.cautions, *own.caveats, *own.few_clusters]
        said += [*own.notes_under(table), *(terms.notes() if terms else ())]
        notes = [note, *worded(said, is_bootstrap=True)]
        if self._definition.is_shrunken:
            table = table.drop(columns=["statistic", "p_value"], errors="ignore")
        if "selected" in table:
            notes.append("selected is the share of replicates in which the coefficient is not 0.")
        return Display(title, table.iloc[rows_to_show(len(table))], notes, len(table))

    def _findings(self, *, only_failures: bool = False) -> list[Note]:
        return [
            sentences.FINDING(count=count, text=f"{finding.text} {finding.remedy}".strip())
            for finding, count in self._replicates.findings.items()
            if count and (finding.is_failure or not only_failures)
        ]

    def _warnings(self) -> list[str]:
        size = len(self._values)
        separated = [x for x in self._definition.caveats if x.kind == sentences.SEPARATED]
        messages = worded(separated, is_bootstrap=True)
        if self.failed:
            causes = worded(self._findings(only_failures=True)) or [
                "They lacked the rows that an estimate needs, such as a whole group or stratum. "
                'Merge rare levels, or pass scheme="bayesian", which leaves out no row.'
            ]
            messages.append(
                f"{self.failed:,} of {size:,} bootstrap replicates failed. {' '.join(causes)} "
                "Those that failed are NaN in .replicates and left out of the intervals, which may "
                "then be too narrow."
            )
        is_finite = np.isfinite(self._definition.working.value)
        if infinite := (np.isinf(self._working) & is_finite).any(1).sum():
            messages.append(
                f"{infinite:,} of {size:,} replicates are infinite, as a ratio is when its "
                "reference has no event yet, or a quantile that is not reached. Percentile and BCa "
                "intervals count them. Errors, tests and other intervals are NaN there: ask for a "
                "later time, a difference or a lower quantile."
            )
        return messages

    @property
    def _values(self) -> np.ndarray:
        """A column for each estimate, then for each of `Definition.working` if that differs."""
        return self._replicates.values

    @property
    def _natural(self) -> np.ndarray:
        return self._values[:, : len(self._definition.labels)]

    @property
    def _working(self) -> np.ndarray:
        return self._values[:, -len(self._definition.labels) :]

    @property
    def _spread(self) -> np.ndarray:
        return confidence.spread(self._natural)

    @cached_property
    def _accelerations(self) -> np.ndarray:
        return accelerations(self._definition.working, self._definition.sample)

    def _table(self, limits: dict[str, np.ndarray], exponentiate: bool) -> pd.DataFrame:
        rows = self._definition.every_row
        table = self._definition.table(rows, self._spread, limits, exponentiate)
        if self._definition.is_shrunken and "p_value" in table:
            table[["statistic", "p_value"]] = np.nan
        if self._definition.is_shrunken and isinstance(self._definition, Coefficients):
            table["selected"] = pd.DataFrame(np.abs(np.sign(self._natural))).mean()
        return table
