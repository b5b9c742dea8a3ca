"""`.table()`: which layout suits some estimates, and its title and footnotes."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxcr.display import layouts, numbers, sentences
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.notes import Note, worded
from jaxcr.display.paper import PaperTable
from jaxcr.results import naming
from jaxcr.results.definition import Definition
from jaxcr.results.terms import Terms

_THROUGH_INFINITY = "An interval in two parts passes through infinity, which means no effect."
_DASH = "A dash marks what the data cannot give, such as a value past the end of follow-up."


def paper_table(
    definition: Definition,
    table: pd.DataFrame,
    said: Sequence[Note],
    terms: Terms | None,
    labels: Labels,
    digits: int | None,
    level: float,
    exponentiate: bool,
    is_bootstrap: bool = False,
) -> PaperTable:
    """`table` is tidy, and its logarithms are not yet exponentiated."""
    numbers.check_digits(digits)
    quantity, glossary = definition.quantity, definition.glossary(labels)
    table = definition.abridged(table)
    if exponentiate and (not quantity.logarithmic or (terms and not quantity.effect)):
        raise ValueError(f"These values ({quantity.name}) are not log ratios. Drop exponentiate=.")
    said = [*(terms.notes() if terms else ()), *said, *definition.notes_under(table)]
    are_ratios = quantity.logarithmic and (exponentiate or bool(quantity.effect))
    if are_ratios:
        with np.errstate(over="ignore"):
            table = table.assign(**{x: np.exp(table[x]) for x in numbers.INTERVAL})
    are_ratios |= quantity.is_ratio
    kind = "interval" if definition.is_shrunken else "CI"
    interval = f" ({100 * level:g}% {kind})" if table["conf_low"].notna().any() else ""
    said = [x for x in said if terms is None or x.kind != sentences.FORMULA]
    notes = worded(said, glossary, is_bootstrap)
    if terms is not None:
        heading = glossary.name(naming.capital(quantity.effect) or "Coefficient") + interval
        body, own = _of_terms(table, terms, labels, heading, are_ratios, digits, said)
        title = glossary.title(quantity.name)
        return PaperTable.of(body, None, [*own, *notes]).with_title(title)

    title = naming.title(definition, glossary)
    title += ", exponentiated" * (exponentiate and not quantity.effect)
    if quantity.is_percentage:
        table = table.assign(**{x: 100 * table[x] for x in numbers.INTERVAL})
        title += ", in percentage points" if quantity.null == 0 else ", in percent"
        if digits is None:
            digits = max(1, numbers.decimals_of(table, resolve_all=False))
    texts = numbers.intervals(table, are_ratios=are_ratios, digits=digits)
    is_unitless = quantity.is_percentage or are_ratios or quantity.is_of_models
    if layouts.shows_times(table) and not (is_unitless and glossary.unit):
        notes = [*glossary.time_notes(), *notes]
    if any(" and " in x for x in texts):
        notes.append(_THROUGH_INFINITY)
    if any("–" in x for x in texts) and all(x.kind != sentences.NOT_REACHED for x in said):
        notes.append(_DASH)
    body = layouts.by_label(naming.in_words(definition, table, glossary), texts, glossary)
    return PaperTable.of(body, None, notes).with_title(title + interval)


def _of_terms(
    table: pd.DataFrame,
    terms: Terms,
    labels: Labels,
    heading: str,
    are_ratios: bool,
    digits: int | None,
    said: Sequence[Note],
) -> tuple[pd.DataFrame, list[str]]:
    """The table of a fit, and the notes that it calls for."""
    lines = terms.outline(table, labels, for_table=True, counted=terms.counted)
    lines = with_joint_tests(lines, terms.tests).assign(model=heading)
    glossary, has_tests = Glossary(labels), bool(lines["p_value"].notna().any())
    lines = layouts.with_sections(lines, glossary)
    body = layouts.by_model(lines, has_tests, are_ratios=are_ratios, digits=digits)
    is_joint = has_tests and terms.tests is not None
    notes = layouts.term_notes(lines, is_joint, [said]) if are_ratios else []
    if "selected" in lines:
        keys = ["cause", "variable", "level"]
        shares = body[keys].merge(lines, "left", on=keys)["selected"]
        body["Selected, %"] = ["" if np.isnan(x) else f"{100 * x:.0f}" for x in shares]
        notes.append("Selected is the share of replicates in which the coefficient is not 0.")
    return body.rename(columns={f"{heading}, p": "p", "events": "Events"}), notes


def with_joint_tests(lines: pd.DataFrame, tests: Callable[[], pd.DataFrame] | None) -> pd.DataFrame:
    """A spline's one line takes the p-value of its whole term."""
    known = {}
    if tests is not None and lines["is_curve"].any():
        known = tests().set_index(["cause", "term"])["p_value"].to_dict()
    joint = [known.get(key, np.nan) for key in zip(lines["cause"], lines["term"], strict=True)]
    return lines.assign(p_value=np.where(lines["is_curve"], joint, lines["p_value"]))
