"""Which figure suits some estimates, and the plain tables behind it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import estimates, replicates, wording
from jaxcr.display.plots.forest import forest
from jaxcr.display.plots.measures import measures
from jaxcr.results.confidence import LOG
from jaxcr.results.definition import Coefficients, Definition

_FEWEST_ON_A_CURVE = 4


def draw_estimates(definition: Definition, level: float, ax: Axes | None) -> Axes:
    quantity = definition.quantity
    table = _name_rows(definition, definition.tidy(definition.every_row, level))
    if definition.holds_scores:
        return measures(table, quantity.name, quantity.null, ax)
    name = quantity.name
    if definition.against and "group" in table and table["group"].nunique() == 1:
        name += f", {wording.words(table['group'].iloc[0])}"  # no legend will name it
    name = _against(name, definition)
    if isinstance(definition, Coefficients):
        name = f"Coefficient ({name})"
    axis = estimates.Axis(name, quantity.null, quantity.scale is LOG and quantity.null == 1)
    if "time" in table and table["time"].nunique() > 1:
        return estimates.over_time(table, axis, ax, steps=quantity.stepwise)
    if "time" in table:
        axis = axis._replace(name=f"{name}, at time {wording.words(table['time'].iloc[0])}")
    return forest(table, axis, ax, level=level)


def draw_effects(definition: Definition, level: float, ax: Axes | None) -> Axes:
    """Log ratios by row, as ratios: a curve over the number that the rows vary, or a forest."""
    assert definition.patterns is not None
    name = definition.quantity.name.removeprefix("Log ").capitalize()
    patterns, axis = definition.patterns, estimates.Axis(_against(name, definition), 1.0, True)
    table = definition.tidy(definition.every_row, level, exponentiate=True)
    steps = definition.quantity.stepwise
    numbers = patterns.select_dtypes("number").nunique()
    if "time" in table and table["time"].nunique() > len(patterns):
        return estimates.over_time(_name_rows(definition, table), axis, ax, steps=steps)
    if not (numbers >= _FEWEST_ON_A_CURVE).any():
        return forest(_name_rows(definition, table), axis, ax, level=level)
    along, repeats = numbers.idxmax(), len(table) // len(patterns)
    others = _differences(patterns.drop(columns=along))
    if others.nunique() > len(patterns) / 2:
        return forest(_name_rows(definition, table), axis, ax, level=level)
    table["row"] = np.repeat(others.to_numpy(), repeats)
    table = table.rename(columns={"time": "at time"})
    table.insert(0, "time", np.repeat(patterns[along].to_numpy(float), repeats))
    return estimates.over_time(table, axis, ax, x_name=str(along))


def draw_replicates(
    definition: Definition,
    table: pd.DataFrame,
    values: np.ndarray,
    ax: Axes | None,
    level: float | None = None,
) -> Axes:
    quantity, table = definition.quantity, _name_rows(definition, table)
    if definition.holds_scores and table["time"].nunique() > 1:
        return measures(table, quantity.name, quantity.null, ax)
    return replicates.distribution(
        table, values, quantity.name, ax, steps=quantity.stepwise, level=level
    )


def _against(name: str, definition: Definition) -> str:
    return f"{name} against {wording.words(definition.against)}" if definition.against else name


def _name_rows(definition: Definition, table: pd.DataFrame) -> pd.DataFrame:
    """Name predictions by what differs between their rows, and keep those of one name apart."""
    if (patterns := definition.patterns) is None:
        return table
    names = _differences(patterns).tolist()
    for k, label in enumerate(patterns.index):
        if isinstance(label, str) or not names[k]:
            names[k] = ": ".join(filter(None, [wording.named("row", label), names[k]]))
    named = pd.Series(names)
    number = named.groupby(named).cumcount() + 1
    named = named.mask(named.duplicated(keep=False), named + " (" + number.astype(str) + ")")
    return table.assign(row=np.repeat(named.to_numpy(), len(table) // len(patterns)))


def _differences(patterns: pd.DataFrame) -> pd.Series:
    varying = patterns.loc[:, patterns.nunique() > 1]
    parts = [[f"{name} = {_short(x)}" for x in values] for name, values in varying.items()]
    return pd.Series([", ".join(row) for row in zip(*parts, strict=True)] or [""] * len(patterns))


def _short(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else wording.words(value)
