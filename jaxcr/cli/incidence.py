"""The report's section on cumulative incidence."""

from functools import partial

import numpy as np
import pandas as pd

import jaxcr
from jaxcr.cli.request import Request
from jaxcr.data.formulas.parsing import sides
from jaxcr.display.document import Figure, Part, Section, Table
from jaxcr.display.glossary import Glossary
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import p_value

_MOST_CAUSES_DRAWN = 12


def section(request: Request, data: pd.DataFrame, group: str | None) -> Section:
    formula = grouped_formula(request, group)
    curves = jaxcr.cuminc(formula, data, id=request.id, **request.shared)
    glossary = curves.definition.glossary(request.labels)
    risks = curves.at(request.times or curves.definition.reported_times).tidy()
    numbers, outcome = {"incidence": risks}, curves.definition.risks.study.outcome
    if group:
        numbers["gray_test"] = jaxcr.gray_test(
            formula, data, strata=request.strata, id=request.id, **request.shared
        )
    notes = ["Aalen–Johansen estimates, with 95% log-log intervals. They are not adjusted."]
    if group:
        notes.append("Gray's test is of equal incidence in all groups, over all of follow-up.")
    if not glossary.unit:
        notes += glossary.time_notes()
    if risks["estimate"].isna().any():
        notes.append("A dash marks a time past the end of follow-up.")
    table = by_time(risks, numbers.get("gray_test"), bool(group), glossary)
    by = f" by {glossary.name(group)}" if group else ""
    parts: list[Part] = [
        Table(f"Cumulative incidence{by}, in percent", PaperTable.of(table, None, notes), 20)
    ]
    if len(outcome.causes) <= _MOST_CAUSES_DRAWN:
        draw = partial(curves.plot, labels=request.labels)
        parts.insert(0, Figure(f"Cumulative incidence{by}, with 95% intervals", draw))
    return Section("Cumulative incidence", parts, numbers)


def grouped_formula(request: Request, group: str | None) -> str:
    return f"{sides(request.formula, '')[0]} ~ {f'`{group}`' if group else 1}"


def by_time(
    risks: pd.DataFrame, tests: pd.DataFrame | None, has_groups: bool, glossary: Glossary
) -> pd.DataFrame:
    """A heading row for each cause, with Gray's test, and then a row for each group."""
    rows = []
    for number, (cause, own) in enumerate(risks.groupby("cause", sort=False)):
        variable = {"variable": glossary.text("cause", cause), "level": ""}
        if tests is not None:
            rows.append(variable | {"Gray's test, p": p_value(tests["p_value"].iloc[number])})
        for level, curve in own.groupby("group", sort=False):
            name = glossary.text("group", level) if has_groups else ""
            cells = {
                f"At {glossary.when(x.time)}": _percent(x.estimate, x.conf_low, x.conf_high)
                for x in curve.itertuples()
            }
            rows.append(variable | {"level": name} | cells)
    return pd.DataFrame(rows, columns=list(rows[-1] | rows[0])).fillna("")


def _percent(risk: float, low: float, high: float) -> str:
    if np.isnan(risk):
        return "–"
    return f"{100 * risk:.1f}" + (f" ({100 * low:.1f}, {100 * high:.1f})" if low < high else "")
