"""The figure that a quantity asks for, and the plain tables behind it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.layouts import with_percentages
from jaxcr.display.plots import curves, replicates
from jaxcr.display.plots.decision import decision
from jaxcr.display.plots.estimates import Axis, over_time
from jaxcr.display.plots.forest import forest
from jaxcr.display.plots.layout.sheet import MOST_PANELS
from jaxcr.display.plots.measures import measures
from jaxcr.display.plots.series import trace_of
from jaxcr.results import naming
from jaxcr.results.definition import Definition
from jaxcr.results.terms import Terms

_FEWEST_ON_A_CURVE = 4
_MOST_HISTOGRAMS_OVER_TIME = 12


@dataclass(frozen=True)
class Drawing:
    """One call of `plot`. `terms` are those of a fit, if the estimates are its coefficients."""

    definition: Definition
    terms: Terms | None
    ax: Axes | None
    level: float | None
    labels: Labels
    same_scale: bool

    def of_estimates(self) -> Axes:
        quantity = self.definition.quantity
        is_ratio = quantity.logarithmic and bool(quantity.effect)
        table = self._table(is_ratio)
        axis = Axis(self._title, 1.0 if is_ratio else quantity.null, is_ratio or quantity.is_ratio)
        if self.terms is not None and quantity.effect:
            lines = self.terms.outline(table, self.labels, for_table=False, counted=False)
            name = (self.terms.axis or self._effect)(self._glossary)
            lines = self._glossary.relabel(lines, "cause")
            return forest(lines, axis._replace(name=name), self.ax, level=self.level)
        if quantity.chart == "effects":
            return self._effects(table, axis)
        return self._intervals(table, axis)

    def stacked(self) -> Axes:
        own, glossary = self.definition, self._glossary
        if not own.quantity.adds_up:
            raise ValueError(
                "Only predicted incidences and probabilities of states add up, and can be stacked. "
                "Leave out kind=. Curves stack too, before .at() picks their times."
            )
        member = "state" if "state" in own.labels else "cause"
        table = naming.in_words(own, own.labels.assign(estimate=own.stage.value), glossary)
        table = table.rename(columns={"row": "group", member: "outcome"})
        table = table.sort_values("time", kind="stable")
        trace = trace_of(table["time"], is_whole=False, stepwise=own.quantity.stepwise)
        lines = curves.Lines(table, self._title, trace, table["time"].min() * (trace == "line"))
        words = curves.Words(glossary.time, self._title, "Row", member.capitalize())
        return curves.stacked(lines, None, words, self.ax)

    def of_replicates(self, table: pd.DataFrame, values: np.ndarray) -> Axes:
        """Draw a histogram for each estimate. Curves, or very many estimates, get intervals."""
        quantity, name, most = self.definition.quantity, self._title, MOST_PANELS
        if quantity.effect and quantity.logarithmic and self.terms is None:
            name = f"Log of the {name[0].lower()}{name[1:]}"
        if _is_over_time(table):
            most = 0 if quantity.is_of_models else _MOST_HISTOGRAMS_OVER_TIME
        if len(table) > most:
            return self._intervals(table, Axis(name))
        table = self._with_times_in_words(naming.in_words(self.definition, table, self._glossary))
        return replicates.distribution(
            table, values, name, self.ax, level=self.level, same_scale=self.same_scale
        )

    def _table(self, is_ratio: bool) -> pd.DataFrame:
        own = self.definition
        if self.level is not None:
            return own.tidy(own.every_row, self.level, is_ratio)
        blank = np.full(len(own.labels), np.nan)
        return own.table(own.every_row, blank, {"conf_low": blank, "conf_high": blank}, is_ratio)

    @property
    def _glossary(self) -> Glossary:
        return self.definition.glossary(self.labels)

    @property
    def _title(self) -> str:
        return "Coefficient" if self.terms else naming.title(self.definition, self._glossary)

    def _effect(self, glossary: Glossary) -> str:
        return glossary.name(naming.capital(self.definition.quantity.effect))

    def _intervals(self, table: pd.DataFrame, axis: Axis) -> Axes:
        quantity, glossary, same_scale = self.definition.quantity, self._glossary, self.same_scale
        if quantity.chart == "measures":
            axis = axis._replace(null=quantity.null)
            return measures(table, axis, self.ax, glossary, level=self.level, same_scale=same_scale)
        if quantity.chart == "decision":
            if table["threshold"].nunique() >= _FEWEST_ON_A_CURVE:
                return decision(table, axis.name, self.ax, glossary, same_scale=same_scale)
            return self._forest(glossary.spell_out(table), axis._replace(null=0.0))
        table = naming.in_words(self.definition, table, glossary)
        return self._over_time(table, axis) if _is_over_time(table) else self._forest(table, axis)

    def _effects(self, table: pd.DataFrame, axis: Axis) -> Axes:
        """Ratios by row are a curve over the number that the rows vary, or else a forest."""
        patterns, glossary = self.definition.patterns, self._glossary
        if patterns is None or ("time" in table and table["time"].nunique() > len(patterns)):
            return self._intervals(table, axis)
        table = naming.in_words(self.definition, table, glossary)
        numbers = patterns.select_dtypes("number").nunique()
        if not (numbers >= _FEWEST_ON_A_CURVE).any():
            return self._forest(table, axis)
        along, repeats = numbers.idxmax(), len(table) // len(patterns)
        others = naming.differences(patterns.drop(columns=along), glossary)
        if others.nunique() > len(patterns) / 2:
            return self._forest(table, axis)
        table = self._with_times_in_words(table.assign(row=np.repeat(others.to_numpy(), repeats)))
        table.insert(0, "time", np.repeat(patterns[along].to_numpy(float), repeats))
        return over_time(
            table, axis, self.ax, "line", glossary.variable(str(along)), self.same_scale
        )

    def _over_time(self, table: pd.DataFrame, axis: Axis) -> Axes:
        quantity = self.definition.quantity
        trace = trace_of(table["time"], is_whole=quantity.is_whole, stepwise=quantity.stepwise)
        return over_time(table, axis, self.ax, trace, self._glossary.time, self.same_scale)

    def _forest(self, table: pd.DataFrame, axis: Axis) -> Axes:
        if "time" in table and table["time"].nunique() == 1:
            when = self._glossary.when(table["time"].iloc[0])
            axis = axis._replace(name=f"{axis.name}, at {when}")
            table = table.drop(columns="time") if table.columns.get_loc("estimate") > 1 else table
        return forest(self._with_times_in_words(table), axis, self.ax, level=self.level)

    def _with_times_in_words(self, table: pd.DataFrame) -> pd.DataFrame:
        table = with_percentages(table)
        if "time" not in table:
            return table
        words = [f"at {self._glossary.when(x)}" for x in table["time"]]
        return table.assign(time=words).rename(columns={"time": "when"})


def _is_over_time(table: pd.DataFrame) -> bool:
    return "time" in table and table["time"].nunique() > 1
