"""`MonteCarlo`: the results of a simulation study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr.data.types import Table
from jaxcr.display import numbers
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.layouts import nested
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import Display, Displayed
from jaxcr.messages import check_choice, check_whole, listing, plural, warn
from jaxcr.planning.ledger import StudyTables
from jaxcr.planning.measures import MEASURES, OutOfReachError, PowerCurve, covers, performance
from jaxcr.planning.routes import Sampler
from jaxcr.results.confidence import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLE = "Simulation study"
_HEADINGS = ("Bias", "Empirical SE", "Model SE", "RMSE", "Coverage, %", "Power, %")


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Displayed):
    """The results of `monte_carlo`. It holds no data sets, and draws one again when asked."""

    _tables: StudyTables
    _sampler: Sampler
    _sizes: list[int]
    _replicates: int
    _level: float
    _why_loop: str | None

    @property
    def route(self) -> str:
        """`"stacked"` if any data sets ran under `vmap`, or else `"loop"`. Printing says more."""
        return "stacked" if self._tables.n_stacked else "loop"

    @property
    def problems(self) -> pd.DataFrame:
        """How many data sets failed or warned, by `n`, `kind` and `reason`.

        `replicate` is the first of them, which `data` gives again.
        """
        return self._tables.problems.copy()

    def tidy(self) -> pd.DataFrame:
        """Every data set's results.

        Returns:
            `n, replicate`, the analysis's own columns, and `failed`, which marks the rows that the
            summary leaves out. A data set whose analysis raised an error has no rows.
        """
        rows, own = self._tables.rows, ["n", "replicate", "target", "failed"]
        labels = self._tables.targets.take(rows["target"]).reset_index(drop=True)
        return pd.concat([rows[own[:2]], labels, rows.drop(columns=own), rows[own[3:]]], axis=1)

    def data(self, replicate: int, n: int | None = None) -> Table:
        """One data set, drawn again.

        Args:
            replicate: Its number, from 0.
            n: Its size, if the study has several.

        Returns:
            The table that `generate` made.
        """
        check_whole("replicate", replicate, 0)
        if replicate >= self._replicates:
            raise ValueError(f"replicate runs from 0 to {self._replicates - 1}, not {replicate}.")
        if n not in self._sizes and (n is not None or len(self._sizes) > 1):
            raise ValueError(f"n must be one of the study's sizes, {listing(self._sizes)}.")
        return self._sampler.table(int(n or self._sizes[0]), int(replicate))

    def summary(self) -> pd.DataFrame:
        """How each estimate or test performs at each size (Morris, White and Crowther 2019).

        Returns:
            `n` and the analysis's labels, then `mean, bias, empirical_se, model_se, rmse, coverage,
            power, failed`. All but the first and the last have a Monte Carlo error, as in
            `bias_mcse`. `failed` counts the data sets that are left out. A measure is NaN if it
            needs a truth, an error or a p-value that is not there.
        """
        found = self._performance()
        labels = self._tables.targets.take(found.pop("target")).reset_index(drop=True)
        return pd.concat([found[["n"]], labels, found.drop(columns="n")], axis=1)

    def sample_size(self, power: float = 0.8) -> pd.DataFrame:
        """The size that reaches a power, from a probit regression of rejection on √n.

        It must lie within a factor of 1.5 of the sizes tried. Of several tests, one for which it
        does not has NaN, with a warning.

        Args:
            power: The share of data sets in which the test should reject.

        Returns:
            The labels of each test, `n`, and the limits of its Monte Carlo error, `conf_low` and
            `conf_high`.
        """
        if (
            isinstance(power, bool)
            or not isinstance(power, float | np.floating)
            or not 0 < power < 1
        ):
            raise ValueError(f"power must lie between 0 and 1, such as 0.8, not {power!r}.")
        if len(self._sizes) < 2:
            raise ValueError(
                "A sample size needs the power at several sizes. Give monte_carlo a list, such as "
                f"n={[self._sizes[0] // 2, self._sizes[0], self._sizes[0] * 2]}."
            )
        curves, names, refusals = self._power_curves(), self._names(Glossary()), []
        sizes = np.full((len(curves), 3), np.nan)
        for k, (target, curve) in enumerate(curves.items()):
            try:
                sizes[k] = curve.size_for(power, critical_value(self._level))
            except OutOfReachError as error:
                refusals.append(f"{names[target]}: {error}" if len(curves) > 1 else str(error))
        if len(refusals) == len(curves):
            raise ValueError(" ".join(refusals[:3]))
        if refusals:
            warn(" ".join(refusals[:3]))
        table = self._tables.targets.take(list(curves)).reset_index(drop=True)
        table[["n", "conf_low", "conf_high"]] = sizes if refusals else sizes.astype(int)
        return table

    def table(self, labels: Labels = None, digits: int | None = None) -> PaperTable:
        """The summary as a paper sets it, with Monte Carlo errors in brackets.

        Args:
            labels: Readable words for names in the data, as in `Estimates.table`.
            digits: The decimals of all but percentages. By default, what the errors call for.

        Returns:
            A DataFrame of text, with `.to_html()` and `.to_latex()`.
        """
        numbers.check_digits(digits)
        found, glossary, cells = self._performance(), Glossary(labels), pd.DataFrame()
        if digits is None:
            least = found["empirical_se_mcse"].where(lambda x: x > 0).min()
            digits = int(np.clip(np.nan_to_num(-np.floor(np.log10(least)), nan=3), 0, 6))

        def cell(value: float, error: float, decimals: int) -> str:
            texts = [numbers.number(x, decimals) for x in (value, error) if not np.isnan(x)]
            return " (".join(texts) + ")" * (len(texts) > 1)

        if found["bias"].isna().all():
            cells["Mean"] = [cell(x, np.nan, digits) for x in found["mean"]]
        for name, heading in zip(MEASURES, _HEADINGS, strict=True):
            factor, decimals = (100, 1) if "%" in heading else (1, digits)
            pairs = factor * found[[name, f"{name}_mcse"]].to_numpy()
            cells[heading] = [cell(x, error, decimals) for x, error in pairs]
        cells["Failed"] = [f"{x:,}" if found["failed"].any() else "" for x in found["failed"]]
        names = pd.DataFrame({"target": np.take(self._names(glossary), found["target"])})
        if len(self._sizes) > 1:
            names["n"] = [f"n = {x:,}" for x in found["n"]]
        rows = nested(names, cells.loc[:, (cells != "").any()])
        notes = [f"{self._design()} Monte Carlo errors are in brackets.", *self._trouble(False)]
        return PaperTable.of(rows, None, notes).with_title(glossary.title(_TITLE))

    def plot(
        self, ax: "Axes | None" = None, *, kind: str | None = None, labels: Labels = None
    ) -> "Axes":
        """Power against size, or a zip plot: every interval, ranked by its distance from the truth.

        Args:
            ax: Axes to draw on, in place of a new figure. Several panels divide them.
            kind: `"power"` or `"zip"`. By default, power if there are tests at several sizes.
            labels: Readable words for names in the data, as in `Estimates.table`.

        Returns:
            The first of the axes.
        """
        from jaxcr.display.plots import simulation

        found, names = self._performance(), self._names(Glossary(labels))
        zips = found.dropna(subset="coverage").sort_values("target", kind="stable")
        if kind is None:
            has_curve = len(self._sizes) > 1 and found["power"].notna().any()
            is_power = has_curve or (zips.empty and found["power"].notna().any())
            kind = "power" if is_power else "zip"
        check_choice("kind", kind, ("power", "zip"))
        if kind == "power":
            lines = []
            for target, curve in self._power_curves().items():
                own = found[found["target"] == target].sort_values("n")
                lines.append(
                    simulation.PowerLine(names[target], own, curve.at if curve.rises else None)
                )
            return simulation.power_curves(lines, self._level, ax)
        if zips.empty:
            raise ValueError("A zip plot needs intervals, and truth= in monte_carlo.")
        panels, kept = [], self._kept()
        for n, target in zips[["n", "target"]].to_numpy():
            truth, rows = self._tables.truth[target], kept[n, target]
            title = f"n = {n:,}: {names[target]}"
            panels.append(simulation.ZipPanel(title, rows, truth, covers(rows, truth)))
        return simulation.zip_plots(panels, self._level, ax)

    def _kept(self) -> dict[tuple[int, int], pd.DataFrame]:
        """The rows that did not fail, by size and target."""
        rows = self._tables.rows[~self._tables.rows["failed"]]
        found, targets = dict(iter(rows.groupby(["n", "target"]))), self._tables.targets.index
        return {(n, k): found.get((n, k), rows[:0]) for n in self._sizes for k in targets}

    def _performance(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"n": n, "target": target}
            | performance(rows, self._tables.truth[target], self._level)
            | {"failed": self._replicates - len(rows)}
            for (n, target), rows in self._kept().items()
        )

    def _power_curves(self) -> dict[int, PowerCurve]:
        found = self._performance().dropna(subset="power")
        if found.empty:
            raise ValueError(
                "The analysis gives no p-value, so it has no power. Return a test, a regression or "
                "a contrast."
            )
        return {
            target: PowerCurve.fit(
                x["n"].to_numpy(), x["power"].to_numpy(), self._replicates - x["failed"].to_numpy()
            )
            for target, x in found.groupby("target")
        }

    def _names(self, glossary: Glossary) -> list[str]:
        """Each target in words, from the labels that tell it from the others."""
        targets = self._tables.targets
        varying = [x for x in targets if targets[x].nunique() > 1] or list(targets)[-1:]
        names = [
            ", ".join(
                f"at {glossary.when(x)}" if name == "time" else glossary.text(name, x)
                for name, x in zip(varying, row, strict=True)
                if not pd.isna(x)
            )
            for row in targets[varying].astype(object).to_numpy()
        ]
        # Rows of a table that have one name would be merged.
        repeats = [names[:k].count(x) for k, x in enumerate(names)]
        pairs = zip(names, repeats, strict=True)
        return [(x or "Estimate") + f" ({k + 1})" * (k > 0) for x, k in pairs]

    def _design(self) -> str:
        size = "each size" if len(self._sizes) > 1 else f"size {self._sizes[0]:,}"
        return (
            f"{plural(self._replicates, 'data set')} of {size}, "
            f"with {100 * self._level:g}% intervals and tests at {100 * (1 - self._level):g}%."
        )

    def _trouble(self, with_reasons: bool = True) -> list[str]:
        """A sentence on the failures and one on the warnings, each with its commonest reason."""
        total, problems, said = self._replicates * len(self._sizes), self._tables.problems, []
        for kind, count, fate in (
            ("failed", self._tables.n_failed, "what they lack is left out"),
            ("warned", self._tables.n_warned, "a warning alone leaves nothing out"),
        ):
            if count:
                own = problems[problems["kind"] == kind]
                reason = f" Most often: {own['reason'][own['count'].idxmax()]}" * with_reasons
                said.append(f"{count:,} of {total:,} data sets {kind}, and {fate}.{reason}")
        return said + [".problems has every reason."] * (with_reasons and bool(said))

    def _display(self) -> Display:
        table = self.summary()
        table = table.loc[:, table.notna().any() & ~table.columns.str.endswith("_mcse")]
        labels = self._tables.targets.columns.intersection(table.columns)
        table[labels] = table[labels].fillna("")
        total, stacked = self._replicates * len(self._sizes), self._tables.n_stacked
        route = f"{stacked:,} ran stacked, and {total - stacked:,} by the loop."
        if not stacked:
            why = self._why_loop or "the data sets are large, or were all in doubt"
            route = f"All ran by the loop: {why}."
        notes = [f"{self._design()} {route}", ".summary() has the Monte Carlo errors."]
        return Display(_TITLE, table, [*notes, *self._trouble()])
