"""Coefficients as a reader knows them: levels under their variable, with the reference."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.formulas.design import Encoder
from jaxcr.data.formulas.scope import columns_read
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.glossary import OUTSIDE_BRACKETS, Glossary, without_c
from jaxcr.display.glossary import Labels as Labels
from jaxcr.display.notes import Note, Notes, added
from jaxcr.display.tables import printable
from jaxcr.results.terms import TermPlaces


class Line(NamedTuple):
    """A coefficient, or the reference level that some are compared with."""

    term: str  # the coefficient's name, or the one that the reference would have had
    variable: str
    level: str
    is_reference: bool = False
    factor: str | None = None  # the formula's term, if this is a level of it


def factor_levels(encoder: Encoder) -> dict[str, dict[str, Label]]:
    """For each term that compares levels with a reference, every level by its column's name."""
    found = {}
    for term, factor in encoder.categorical_terms.items():
        names = {level: encoder.columns[k] for level, k in factor.columns.items()}
        found[term] = {names.get(x, f"{term}[T.{x}]"): x for x in factor.levels}
    return found


def places(
    labels: pd.DataFrame, encoders: Mapping[Label, Sequence[Encoder]], is_fixed: np.ndarray | None
) -> TermPlaces:
    """Where each cause's estimated coefficients are: by term, and then all as GLOBAL."""
    found = []
    for cause, own in encoders.items():
        by_term = defaultdict(list)
        for place, name in enumerate(labels["term"]):
            if is_fixed is not None and is_fixed[place]:
                continue
            if labels["cause"].iloc[place] == cause and (term := term_of(name, own)):
                by_term[term[0]].append(place)
        every = [place for some in by_term.values() for place in some]
        found += [(cause, *x) for x in [*by_term.items(), ("GLOBAL", every)] if every]
    return found


def references(encoders: Sequence[Encoder], labels: Labels = None) -> list[str]:
    """The note that names each factor's reference level, if there is a factor."""
    glossary = Glossary(labels)
    factors = [x for encoder in encoders for x in encoder.categorical_terms.items()]
    parts: dict[str, None] = {}
    for term, factor in factors:
        # Where a column has several references, only its term says which is meant.
        is_clear = len({x.reference for _, x in factors if x.variable == factor.variable}) == 1
        name = glossary.name(factor.variable) if is_clear else term
        level = glossary.level(term, factor.reference, f"{term}[T.{factor.reference}]")
        parts[f"{name} = {level}"] = None
    return [f"Reference level{'s' * (len(parts) > 1)}: {'; '.join(parts)}."] if parts else []


def interaction_notes(encoders: Sequence[Encoder]) -> Notes:
    """Where a variable's own effect holds, if that is not where the numbers beside it are 0."""
    points: dict[tuple[str, float], None] = {}
    notes: list[Note] = []
    for encoder in encoders:
        for term in (x for x, _ in encoder.pieces if len(x.expressions) > 1):
            for expression in (x for x in term.expressions if not encoder.factors[x].levels):
                name, *others = columns_read([expression], encoder.types) or [expression]
                zero = None if others else _zero_of(encoder, term.name, expression, name)
                if zero is not None:
                    points[name, zero] = None
                elif len(encoder.factors[expression].full) > 1:
                    notes.append(sentences.NO_ZERO(term=expression, name=name))
                else:
                    points[expression, 0] = None
    if notes or any(value for _, value in points):
        said = " and ".join(f"{name} = {value:.5g}" for name, value in points)
        notes += [sentences.INTERACTION(points=said)] * bool(points)
    return added(notes)


def _zero_of(encoder: Encoder, term: str, expression: str, name: str) -> float | None:
    """A value of the column `name` at which a factor of a term makes all its columns 0."""
    if encoder.own is None or expression.strip("`") == name:
        return 0
    if name not in encoder.own or (values := encoder.own[name]).dtype.kind not in "iuf":
        return None
    # Splines keep their boundary, and center() its mean.
    learned = [np.ravel(x) for call in encoder.states[expression].values() for x in call.values()]
    likely = [x[0] for x in learned if x.size and x.dtype.kind in "iuf"]
    for value in (*likely, values.min(), 0, 1):
        with contextlib.suppress(ValueError):  # as for log(0), or outside a spline's bounds
            moved = encoder.encode_own(encoder.own.assign(**{name: float(value)}))
            if np.abs(moved[:, encoder.find(term)]).max() < 1e-9:
                return float(value)
    return None


def term_of(name: str, encoders: Sequence[Encoder]) -> tuple[str, str] | None:
    """A coefficient's term and column. Its name may add a suffix for a time-varying effect."""
    pairs = [x for each in encoders for x in zip(each.terms, each.columns, strict=True)]
    begun = [x for x in pairs if name == x[1] or name.startswith((f"{x[1]}:", f"{x[1]}, "))]
    return max(begun, key=lambda x: len(x[1]), default=None)


def outline(names: Sequence[str], encoders: Sequence[Encoder], labels: Labels) -> list[Line]:
    """A line for each of these coefficients and each reference, in the order of the formula."""
    glossary = Glossary(labels)
    factors = {term: x for each in encoders for term, x in factor_levels(each).items()}
    fitted = {x for each in encoders for x in each.columns}
    by_term: dict[str, list[tuple[str, str]]] = {}
    for name in names:
        term, column = term_of(name, encoders) or (name, name)
        by_term.setdefault(term, []).append((name, column))

    lines = []
    for term, own in by_term.items():
        parts = re.split(OUTSIDE_BRACKETS, term)
        variable = glossary.words.get(term) or " × ".join(map(glossary.variable, parts))
        for column in factors.get(term) or dict.fromkeys(column for _, column in own):
            factor = term if term in factors else None
            if factor is None:
                level = _levels_in(column, term, glossary)
            else:
                level = printable(glossary.level(term, factors[term][column], column))
            if factor is not None and column not in fitted:
                lines.append(Line(column, variable, level, True, factor))
            for name in (name for name, its in own if its == column):
                rest = name[len(column) :].lstrip(":, ")
                rest = f"× {rest}" if rest.endswith("(t)") else rest
                rest = f"time {rest}" if rest.startswith("(") else rest
                shown = (" " if rest.startswith("×") else ", ").join(filter(None, [level, rest]))
                if name in glossary.words and name != term:
                    shown = glossary.words[name]
                lines.append(Line(name, variable, shown, False, factor))
    return lines


def outlined(table: pd.DataFrame, encoders: Sequence[Encoder], labels: Labels) -> pd.DataFrame:
    """One cause's tidy rows with the columns of a `Line`, and a row for each reference."""
    lines = pd.DataFrame(outline(table["term"].tolist(), encoders, labels), columns=Line._fields)
    merged = lines.merge(table, "left", on="term")[[*table.columns, *Line._fields[1:]]]
    shared = [x for x in table.columns[: table.columns.get_loc("estimate")] if x != "term"]
    return merged.assign(**{x: [table[x].iloc[0]] * len(merged) for x in shared})


def relabelled(values: pd.Series, labels: Labels) -> pd.Series:
    glossary = Glossary(labels)
    return pd.Series([glossary.value("cause", x) for x in values], values.index)


def _levels_in(column: str, term: str, glossary: Glossary) -> str:
    """What distinguishes a column within its term: interaction levels or a spline's basis."""
    found = []
    for piece in re.split(OUTSIDE_BRACKETS, column) if column != term else ():
        if inner := re.fullmatch(r"(.*?)\[T\.(.*)\]|(.*)\[(.*)\]", piece):
            stem, level = inner[1] or inner[3], inner[2] or inner[4] or ""
            is_piece = inner[1] is None and without_c(stem).endswith(")") and level.isdigit()
            said = f"basis {level}" if is_piece else glossary.level(stem, level, piece)
            found.append(printable(said))
    return " × ".join(found) or ("" if column == term else printable(column))
