"""`--label` and `--time-unit`, as the library's `labels=`."""

import re

import pandas as pd

from jaxcr.cli.flags import EXAMPLE
from jaxcr.data.formulas.parsing import columns_read, factors, outcome_arguments, sides
from jaxcr.data.tables.columns import is_label
from jaxcr.data.types import Label
from jaxcr.messages import unknown, warn

_MOST_LEVELS = 200


def read_labels(
    texts: list[str], time_unit: str | None, formula: str, data: pd.DataFrame, state: str | None
) -> dict[Label, str]:
    labels: dict[Label, str] = {"time_unit": time_unit.strip()} if time_unit else {}
    known = _names(formula, data) if texts else {}
    if state in data:
        known |= by_text(data[state].dropna().unique().tolist())
    for text in texts:
        # Either side may hold "=", as the level ">=65" does.
        splits = [(text[:k].strip(), text[k + 1 :].strip()) for k, x in enumerate(text) if x == "="]
        old, new = next((x for x in splits if x[0] in known), splits[0] if splits else ("", ""))
        if not old or not new:
            raise ValueError(f"--label must look like 'age=Age, years', not {text!r}.")
        if old not in known and not _is_a_term(old, known):
            problem = unknown("column, level or cause called", old, known)
            warn(f"--label {text!r} is not used. {problem}")
        labels[known.get(old, old)] = new
    return labels


def by_text(labels: list[Label]) -> dict[str, Label]:
    """Each label by the text that a user would type for it."""
    numbers = {f"{label:g}": label for label in labels if isinstance(label, float | bool)}
    return {str(label): label for label in labels} | numbers


def _names(formula: str, data: pd.DataFrame) -> dict[str, Label]:
    left, right = sides(formula, EXAMPLE)
    event, known = outcome_arguments(left).event.strip("`"), dict[str, Label]()
    for name in columns_read(factors(right), data.columns):
        levels = data[name].dropna().unique().tolist()
        if len(levels) <= _MOST_LEVELS:
            known |= {f"{name}[T.{x}]": f"{name}[T.{x}]" for x in by_text(levels)}
            known |= {x: x for x in levels if is_label(data[name]) and isinstance(x, str)}
    known |= {x: x for x in [*factors(right), *map(str, data.columns), "time"]}
    if event in data:
        known |= by_text(data[event].dropna().unique().tolist())
    return known


def _is_a_term(name: str, known: dict[str, Label]) -> bool:
    """Such as an interaction, or a coefficient of `C(stage)`."""
    return all(re.sub(r"(?<=\))\[.*\]$", "", x) in known for x in name.split(":"))
