"""`.table()`: which layout suits some estimates, and its title and footnotes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxcr.display import layouts, numbers, sentences
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.notes import Note, worded
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import p_value
from jaxcr.results import naming
from jaxcr.results.confidence import COMPLEMENT_LOG_LOG, LOG, LOG_LOG
from jaxcr.results.definition import Definition

_MOST_ACROSS = 6
_OUTERMOST = ("cause", "state")
_THROUGH_INFINITY = "An interval in two parts passes through infinity, which means no effect."
_DASH = "A dash marks what the data cannot give, such as a value past the end of follow-up."


class Outline(Protocol):
    """A fit's way from its tidy table to lines by `variable` and `level`, with reference rows."""

    def __call__(
        self, table: pd.DataFrame, labels: Labels, *, for_table: bool, counted: bool
    ) -> pd.DataFrame: ...


class Terms(NamedTuple):
    """What the table of a fit needs beyond its coefficients."""

    outline: Outline
    tests: Callable[[], pd.DataFrame] | None = None  # `test_terms`, for splines
    counted: bool = True  # whether to give the numbers of people and events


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
    if exponentiate and (not quantity.logarithmic or "parameter" in table):
        raise ValueError(f"These values ({quantity.name}) are not log ratios. Drop exponentiate=.")
    are_ratios = quantity.logarithmic and (exponentiate or bool(quantity.effect))
    if are_ratios:
        with np.errstate(over="ignore"):
            table = table.assign(**{x: np.exp(table[x]) for x in numbers.INTERVAL})
    are_ratios |= quantity.scale is LOG and quantity.null == 1
    kind = "interval" if definition.is_shrunken else "CI"
    interval = f" ({100 * level:g}% {kind})" if table["conf_low"].notna().any() else ""
    said = [x for x in said if terms is None or x.kind != sentences.FORMULA]
    notes = worded(said, glossary, is_bootstrap)
    if terms is not None:
        heading = glossary.name(naming.capital(quantity.effect) or "Coefficient") + interval
        body, own = _of_terms(table, terms, labels, heading, are_ratios, digits)
        title = glossary.title(quantity.name)
        return PaperTable.of(body, None, [*own, *notes]).with_title(title)

    title = naming.title(definition, glossary)
    title += ", exponentiated" * (exponentiate and not quantity.effect)
    is_risk = quantity.in_percent or quantity.scale in (LOG_LOG, COMPLEMENT_LOG_LOG)
    if is_risk:
        table = table.assign(**{x: 100 * table[x] for x in numbers.INTERVAL})
        title += ", in percentage points" if quantity.null == 0 else ", in percent"
        if digits is None:
            digits = max(1, numbers.decimals_of(table, resolve_all=False))
    texts = numbers.intervals(table, are_ratios=are_ratios, digits=digits)
    is_unitless = is_risk or are_ratios or "model" in table
    if ("time" in table or "q" in table) and not (is_unitless and glossary.unit):
        notes = [*glossary.time_notes(), *notes]
    if any(" and " in x for x in texts):
        notes.append(_THROUGH_INFINITY)
    if any("–" in x for x in texts) and all(x.kind != sentences.NOT_REACHED for x in said):
        notes.append(_DASH)
    body = _of_estimates(naming.in_words(definition, table, glossary), texts, glossary)
    return PaperTable.of(body, None, notes).with_title(title + interval)


def _of_terms(
    table: pd.DataFrame,
    terms: Terms,
    labels: Labels,
    heading: str,
    are_ratios: bool,
    digits: int | None,
) -> tuple[pd.DataFrame, list[str]]:
    """The table of a fit, and the notes that it calls for."""
    lines = terms.outline(table, labels, for_table=True, counted=terms.counted)
    lines = with_joint_tests(lines, terms.tests).assign(model=heading)
    glossary, has_tests = Glossary(labels), bool(lines["p_value"].notna().any())
    if "parameter" in lines:
        pairs = zip(lines["cause"], lines["parameter"], strict=True)
        lines["cause"] = [
            f"{glossary.text('cause', cause)}: {glossary.text('parameter', x)}"
            for cause, x in pairs
        ]
    else:
        lines = glossary.relabel(lines, "cause")
    body = layouts.by_model(lines, has_tests, are_ratios=are_ratios, digits=digits)
    notes = layouts.term_notes(lines, has_tests and terms.tests is not None) if are_ratios else []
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


def _of_estimates(table: pd.DataFrame, texts: list[str], glossary: Glossary) -> pd.DataFrame:
    """One label runs across the page if it has few values, and the others nest down it."""
    names = naming.with_percentages(table.iloc[:, : table.columns.get_loc("estimate")])
    if "time" in names:
        names["time"] = [f"At {glossary.when(x)}" for x in names["time"]]
    if "group" in names and set(names["group"]) == {"all"}:
        names = names.drop(columns="group")

    sizes = names.nunique()
    candidates = [x for x in ("model", "time", "q") if x in names and sizes[x] <= _MOST_ACROSS]
    candidates.sort(key=lambda x: x == "model" and sizes[x] == 1 and sizes.get("time", 1) > 1)
    across = names.pop(candidates[0]) if candidates else pd.Series("Estimate", names.index)
    first = _OUTERMOST if not {"measure", "threshold"} & set(names) else ("model", "time")
    names = names[sorted(names, key=lambda x: x not in first)]
    if "row" in names and names.shape[1] > 1 and sizes["row"] == 1:
        names = names.drop(columns="row")
    # A time that was asked for twice must not hide a row.
    repeat = names.assign(_across=across).groupby([*names, "_across"]).cumcount()
    across = across.where(repeat == 0, across + " (" + (repeat + 1).astype(str) + ")")

    has_tests, cells = "p_value" in table and table["p_value"].notna().any(), {}
    for heading in across.unique():
        cells[heading] = pd.Series(texts, names.index, object).where(across == heading)
        if has_tests:
            name = "p" if across.nunique() == 1 else f"{heading}, p"
            cells[name] = table["p_value"].map(p_value).where(across == heading)
    return layouts.nested(names, pd.DataFrame(cells))
