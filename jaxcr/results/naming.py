"""What figures and tables call some estimates, and each of their rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcr.display.glossary import Glossary
from jaxcr.results.definition import Definition


def title(definition: Definition, glossary: Glossary) -> str:
    """The quantity, with what it compares: "Risk difference, M against F"."""
    effect, against = definition.quantity.effect, definition.against
    name = glossary.title(capital(effect)) if effect else definition.quantity.in_words(glossary)
    if isinstance(against, Mapping):
        return f"{name} against {glossary.pattern(against)}" if against else name
    if against == "":
        return name
    groups = definition.labels.get("group", pd.Series()).unique()
    only = f", {glossary.text('group', groups[0])}" if len(groups) == 1 else ""
    return f"{name}{only} against {glossary.text('group', against)}"


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def in_words(definition: Definition, table: pd.DataFrame, glossary: Glossary) -> pd.DataFrame:
    """A tidy table with text for its labels. Predictions are named by what differs between them."""
    table = glossary.spell_out(table)
    if (patterns := definition.patterns) is None:
        return table
    names = differences(patterns, glossary).tolist()
    for k, label in enumerate(patterns.index):
        if isinstance(label, str) or not names[k]:
            names[k] = ": ".join(filter(None, [glossary.text("row", label), names[k]]))
    named = pd.Series(names)
    number = named.groupby(named).cumcount() + 1
    named = named.mask(named.duplicated(keep=False), named + " (" + number.astype(str) + ")")
    return table.assign(row=np.repeat(named.to_numpy(), len(table) // len(patterns)))


def differences(patterns: pd.DataFrame, glossary: Glossary) -> pd.Series:
    """Each row's values of the covariates that vary."""
    rows = patterns.loc[:, patterns.nunique() > 1].to_dict("records")
    return pd.Series([glossary.pattern(x) for x in rows] or [""] * len(patterns))
