"""The report's sections on hazard ratios: a table for each cause."""

from collections.abc import Iterator, Sequence

import pandas as pd

from jaxcr.display.document import Figure, Part, Section, Table
from jaxcr.display.glossary import Glossary, cause_name
from jaxcr.display.paper import PaperTable
from jaxcr.models.mixture.result import MixtureFit
from jaxcr.models.summaries.comparison import Ratios, intervals_in_words, paper_table

LEVEL = 0.95
_MOST_DRAWN_TOGETHER, _MOST_DRAWN, _MOST_FIGURES = 30, 50, 6
_MEANINGS = (
    "A cause-specific hazard ratio (HR), from a Cox model, compares the rates of a cause among "
    "those still free of every event.",
    "A subdistribution HR, from a Fine–Gray model, gives the direction of the effect on that "
    "cause's cumulative incidence.",
)
_OF_STATES = (
    "Each transition has a Cox model, whose hazard ratio (HR) compares the rates of that move "
    "among those in the state that it leaves. Time runs on from the origin in every state."
)


def sections(parts: Sequence[Ratios], bootstrap: int, glossary: Glossary) -> Iterator[Section]:
    hazards = [x for x in parts if not isinstance(x.fit, MixtureFit)]
    intervals, table = intervals_in_words(LEVEL, bootstrap), _paper(hazards, glossary)
    reading = (
        "Each ratio is adjusted for the other terms, and that of a number is for one unit more. "
        "The p-values are Wald's" + (", from the spread of the replicates." if bootstrap else ".")
    )
    meanings = _MEANINGS[: len(hazards)] if hazards[0].fit.study.states is None else (_OF_STATES,)
    shown: list[Part] = [" ".join([*meanings, reading, *table.notes])]
    shown += [note for x in hazards for note in x.footnotes()]
    shown += _by_cause(table, "Hazard ratios", intervals)
    if (table["Cox"] != "Curve").any():
        shown += _forests(hazards, glossary)
    numbers = pd.concat([x.table for x in parts], ignore_index=True)
    yield Section("Hazard ratios", shown, {"hazard_ratios": numbers})
    yield from (_mixture(x, intervals, glossary) for x in parts if isinstance(x.fit, MixtureFit))


def _paper(parts: Sequence[Ratios], glossary: Glossary) -> PaperTable:
    """The report has its own headings for the models, so labels leave their names alone."""
    models = {name for part in parts for name in part.table["model"]}
    labels = {old: new for old, new in glossary.words.items() if old not in models}
    return paper_table(parts, labels, True, LEVEL)


def _by_cause(table: PaperTable, what: str, intervals: str) -> Iterator[Table]:
    for cause, own in table.groupby("cause", sort=False):
        own = own.drop(columns="cause").rename(columns=_heading)
        yield Table(f"{what} for {cause_name(cause)}, with {intervals}", PaperTable.of(own, None))


def _heading(column: str) -> str:
    if column in ("Cox", "Mixture, cause-specific"):
        return "Cause-specific HR"
    if column in ("Fine–Gray", "Mixture, subdistribution"):
        return "Subdistribution HR"
    return "p" if column.endswith(", p") else column.replace("events", "Events")


def _forests(parts: Sequence[Ratios], glossary: Glossary) -> list[Figure]:
    """One figure if it stays short, and otherwise one for each cause."""
    count, causes = sum(len(x.table) for x in parts), parts[0].fit.causes
    if count <= _MOST_DRAWN_TOGETHER:
        return [Figure("Hazard ratios for every cause", _paper(parts, glossary).plot)]
    if count > _MOST_DRAWN * len(causes) or len(causes) > _MOST_FIGURES:
        return []
    return [
        Figure(
            f"Hazard ratios for {glossary.text('cause', cause)}",
            _paper(
                [x._replace(table=x.table[x.table["cause"] == cause]) for x in parts], glossary
            ).plot,
            True,
        )
        for cause in causes
    ]


def _mixture(part: Ratios, intervals: str, glossary: Glossary) -> Section:
    summary = " ".join(part.footnotes(are_named=False))
    coefficients = part.fit.table(glossary.words).with_title("")
    shown: list[Part] = [
        f"The mixture's ratios change with time, so each is a summary. {summary}",
        *_by_cause(_paper([part], glossary), "Summary hazard ratios", intervals),
        Table("The mixture's coefficients", coefficients, 0),
    ]
    return Section("The generalized-gamma mixture", shown, {"mixture": part.fit.tidy()})
