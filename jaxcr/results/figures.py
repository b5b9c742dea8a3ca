"""Which figure suits some estimates, and the plain tables behind it."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.plots import estimates, replicates
from jaxcr.display.plots.decision import decision
from jaxcr.display.plots.forest import forest
from jaxcr.display.plots.layout.sheet import MOST_PANELS
from jaxcr.display.plots.measures import measures
from jaxcr.results import naming
from jaxcr.results.confidence import LOG
from jaxcr.results.definition import Coefficients, Definition

_FEWEST_ON_A_CURVE = 4
_MOST_HISTOGRAMS_OVER_TIME = 12


def draw_estimates(
    definition: Definition,
    level: float,
    ax: Axes | None,
    labels: Labels = None,
    same_scale: bool = True,
) -> Axes:
    quantity, glossary = definition.quantity, definition.glossary(labels)
    table = definition.tidy(definition.every_row, level)
    if drawn := _of_scores(definition, table, ax, level, glossary, same_scale):
        return drawn
    table = naming.in_words(definition, table, glossary)
    name = naming.title(definition, glossary)
    if isinstance(definition, Coefficients):
        name = "Coefficient"
    axis = estimates.Axis(name, quantity.null, quantity.scale is LOG and quantity.null == 1)
    if "time" in table and table["time"].nunique() > 1:
        return estimates.over_time(
            table, axis, ax, steps=quantity.stepwise, x_name=glossary.time, same_scale=same_scale
        )
    return _forest(table, axis, ax, level, glossary)


def draw_effects(
    definition: Definition, level: float, ax: Axes | None, labels: Labels, same_scale: bool
) -> Axes:
    """Log ratios by row, as ratios: a curve over the number that the rows vary, or a forest."""
    patterns, glossary = definition.patterns, definition.glossary(labels)
    assert patterns is not None
    axis = estimates.Axis(naming.title(definition, glossary), 1.0, True)
    table = definition.tidy(definition.every_row, level, exponentiate=True)
    table = naming.in_words(definition, table, glossary)
    lines = partial(estimates.over_time, axis=axis, ax=ax, same_scale=same_scale)
    numbers = patterns.select_dtypes("number").nunique()
    if "time" in table and table["time"].nunique() > len(patterns):
        return lines(table, steps=definition.quantity.stepwise, x_name=glossary.time)
    if not (numbers >= _FEWEST_ON_A_CURVE).any():
        return _forest(table, axis, ax, level, glossary)
    along, repeats = numbers.idxmax(), len(table) // len(patterns)
    others = naming.differences(patterns.drop(columns=along), glossary)
    if others.nunique() > len(patterns) / 2:
        return _forest(table, axis, ax, level, glossary)
    table["row"] = np.repeat(others.to_numpy(), repeats)
    table = _with_times_in_words(table, glossary)
    table.insert(0, "time", np.repeat(patterns[along].to_numpy(float), repeats))
    return lines(table, x_name=glossary.variable(str(along)))


def draw_replicates(
    definition: Definition,
    table: pd.DataFrame,
    values: np.ndarray,
    ax: Axes | None,
    level: float | None = None,
    labels: Labels = None,
    same_scale: bool = True,
) -> Axes:
    """A histogram for each estimate. Curves, or very many estimates, get their intervals."""
    quantity, glossary = definition.quantity, definition.glossary(labels)
    is_over_time = "time" in table and table["time"].nunique() > 1
    is_many = is_over_time or len(table) > MOST_PANELS
    if is_many and (drawn := _of_scores(definition, table, ax, level, glossary, same_scale)):
        return drawn
    table = naming.in_words(definition, table, glossary)
    is_fit = isinstance(definition, Coefficients)
    axis = estimates.Axis("Coefficient" if is_fit else naming.title(definition, glossary))
    if quantity.effect and quantity.logarithmic and not is_fit:
        axis = axis._replace(name=f"Log of the {axis.name[0].lower()}{axis.name[1:]}")
    if is_over_time and len(table) > _MOST_HISTOGRAMS_OVER_TIME:
        return estimates.over_time(
            table, axis, ax, steps=quantity.stepwise, x_name=glossary.time, same_scale=same_scale
        )
    if len(table) > MOST_PANELS:
        return _forest(table, axis, ax, level, glossary)
    table = _with_times_in_words(table, glossary)
    return replicates.distribution(table, values, axis.name, ax, level=level, same_scale=same_scale)


def _of_scores(
    definition: Definition,
    table: pd.DataFrame,
    ax: Axes | None,
    level: float | None,
    glossary: Glossary,
    same_scale: bool,
) -> Axes | None:
    """The figure of measures of accuracy, or of decision curves. Other estimates get None."""
    title, null = definition.name(glossary), definition.quantity.null
    if definition.holds_scores:
        return measures(table, title, null, ax, glossary, level=level, same_scale=same_scale)
    if list(definition.labels) != ["model", "threshold", "time"]:
        return None
    if table["threshold"].nunique() < _FEWEST_ON_A_CURVE:
        return _forest(glossary.spell_out(table), estimates.Axis(title, 0.0), ax, level, glossary)
    return decision(table, title, ax, glossary, same_scale=same_scale)


def _forest(
    table: pd.DataFrame,
    axis: estimates.Axis,
    ax: Axes | None,
    level: float | None,
    glossary: Glossary,
) -> Axes:
    if "time" in table and table["time"].nunique() == 1:
        axis = axis._replace(name=f"{axis.name}, at {glossary.when(table['time'].iloc[0])}")
        table = table.drop(columns="time") if table.columns.get_loc("estimate") > 1 else table
    return forest(_with_times_in_words(table, glossary), axis, ax, level=level)


def _with_times_in_words(table: pd.DataFrame, glossary: Glossary) -> pd.DataFrame:
    table = naming.with_percentages(table)
    if "time" not in table:
        return table
    words = [f"at {glossary.when(x)}" for x in table["time"]]
    return table.assign(time=words).rename(columns={"time": "when"})
