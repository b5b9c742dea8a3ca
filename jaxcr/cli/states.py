"""The report's section on the states: who moved where, and the probability of each."""

from functools import partial

import pandas as pd

import jaxcr
from jaxcr.cli.incidence import by_time, grouped_formula
from jaxcr.cli.request import Request
from jaxcr.display.document import Figure, Part, Section, Table
from jaxcr.display.paper import PaperTable

_MOST_STATES_DRAWN = 12


def section(request: Request, data: pd.DataFrame, group: str | None) -> Section:
    curves = jaxcr.multistate(
        grouped_formula(request, group), data, id=request.id, state=request.state, **request.shared
    )
    glossary = curves.definition.glossary(request.labels)
    found = curves.at(request.times or curves.definition.reported_times).tidy()
    notes = ["Aalen–Johansen estimates, with 95% log-log intervals. They are not adjusted."]
    notes += [] if glossary.unit else glossary.time_notes()
    notes += ["A dash marks a time past the end of follow-up."] * int(found["estimate"].hasnans)
    table = by_time(found.rename(columns={"state": "cause"}), None, bool(group), glossary)

    moves = pd.DataFrame(curves.transitions())
    counts = moves.map("{:,}".format).rename(columns=partial(glossary.text, "state"))
    names = [
        (glossary.text("state", state), glossary.text("group", level) if group else "")
        for level, state in moves.index
    ]
    counts = pd.concat(
        [pd.DataFrame(names, columns=["variable", "level"]), counts.reset_index(drop=True)], axis=1
    ).sort_values("variable", key=lambda x: pd.factorize(x)[0], kind="stable")

    by = f" by {glossary.name(group)}" if group else ""
    parts: list[Part] = [
        Table(f"Moves from each row's state to each column's{by}", PaperTable.of(counts, None)),
        Table(f"Probability of each state{by}, in percent", PaperTable.of(table, None, notes), 20),
    ]
    if found["state"].nunique() <= _MOST_STATES_DRAWN:
        draw = partial(curves.plot, kind="stacked", labels=request.labels)
        parts.insert(1, Figure(f"Probability of each state{by}", draw))
    numbers = {"transitions": moves.stack().rename("count").reset_index(), "states": found}
    return Section("States", parts, numbers)
