"""The report's section on cumulative incidence."""

import numpy as np
import pandas as pd

import jaxcr
from jaxcr.cli.request import Request
from jaxcr.data.formulas.parsing import sides
from jaxcr.display.document import Figure, Part, Section, Table
from jaxcr.display.paper import PaperTable, cause_name
from jaxcr.display.tables import p_value
from jaxcr.models.study.times import round_times

_MOST_CAUSES_DRAWN = 12


def section(request: Request, data: pd.DataFrame, group: str | None) -> Section:
    formula = f"{sides(request.formula, '')[0]} ~ {f'`{group}`' if group else 1}"
    curves = jaxcr.cuminc(formula, data, id=request.id, **request.shared)
    shortest = curves.definition.labels.groupby("group", sort=False)["time"].max().min()
    risks = curves.at(request.times or round_times(shortest, 4, request.shared["start"])[1:]).tidy()
    numbers, outcome = {"incidence": risks}, curves.definition.risks.study.outcome
    if group:
        numbers["gray_test"] = jaxcr.gray_test(
            formula, data, strata=request.strata, id=request.id, **request.shared
        )
    notes = ["Aalen–Johansen estimates, with 95% log-log intervals. They are not adjusted."]
    if group:
        notes.append("Gray's test is of equal incidence in all groups, over all of follow-up.")
    if not outcome.is_in_days:
        notes.append(f"Times are in the unit of {outcome.time_name!r}.")
    if risks["estimate"].isna().any():
        notes.append("A dash marks a time past the end of follow-up.")
    table = _by_time(risks, numbers.get("gray_test"), group, " days" * outcome.is_in_days)
    by = f" by {group}" if group else ""
    parts: list[Part] = [
        Table(f"Cumulative incidence{by}, in percent", PaperTable.of(table, None, notes), 20)
    ]
    if len(outcome.causes) <= _MOST_CAUSES_DRAWN:
        parts.insert(0, Figure(f"Cumulative incidence{by}, with 95% intervals", curves.plot))
    return Section("Cumulative incidence", parts, numbers)


def _by_time(
    risks: pd.DataFrame, tests: pd.DataFrame | None, group: str | None, unit: str
) -> pd.DataFrame:
    """A heading row for each cause, with Gray's test, and then a row for each group."""
    rows = []
    for number, (cause, own) in enumerate(risks.groupby("cause", sort=False)):
        variable = {"variable": cause_name(cause), "level": ""}
        if tests is not None:
            rows.append(variable | {"Gray's test, p": p_value(tests["p_value"].iloc[number])})
        for level, curve in own.groupby("group", sort=False):
            shown = f"{level:.10g}" if isinstance(level, float) else level
            name = level if isinstance(level, str) else f"{group} = {shown}"
            cells = {
                f"At {x.time:,.10g}{unit}": _percent(x.estimate, x.conf_low, x.conf_high)
                for x in curve.itertuples()
            }
            rows.append(variable | {"level": name if group else ""} | cells)
    return pd.DataFrame(rows, columns=list(rows[-1] | rows[0])).fillna("")


def _percent(risk: float, low: float, high: float) -> str:
    if np.isnan(risk):
        return "–"
    return f"{100 * risk:.1f}" + (f" ({100 * low:.1f}, {100 * high:.1f})" if low < high else "")
