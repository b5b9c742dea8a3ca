"""How each factor of a formula becomes columns, and which of them each term needs."""

import inspect
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.formula import Term, as_column, categorized
from jaxcr.data.kinds import positions_among
from jaxcr.data.operators import Value
from jaxcr.data.table import in_days, is_label, numbers, refuse_rows
from jaxcr.data.transforms import Categories, State
from jaxcr.data.types import Label


class Numbers(NamedTuple):
    """A factor's values, where they are not categories."""

    columns: dict[str, np.ndarray]  # by what follows the factor's name, such as "[2]"
    redundant: str | None = None  # the column to leave out if they sum to the intercept


Evaluated: TypeAlias = Numbers | Categories


class Coding(NamedTuple):
    suffixes: list[str]
    kept: np.ndarray  # the level of each indicator; or other contrasts, as (levels, columns)


@dataclass(frozen=True, kw_only=True)
class Factor:
    name: str
    state: State
    levels: list[Label] | None
    full: Coding
    reduced: Coding | None  # without the intercept, if `full` spans it

    def read(self, values: Evaluated) -> np.ndarray | Mapping[str, np.ndarray]:
        """Each row's level, or the columns of numbers."""
        if isinstance(values, Categories) and self.levels is not None:
            return positions_among(values.values, self.levels, categorized(self.name) or self.name)
        if isinstance(values, Numbers) and list(values.columns) == self.full.suffixes:
            return values.columns
        raise ValueError(f"{self.name!r} gives other columns for these rows than in the fit.")

    def coding(self, is_reduced: bool) -> Coding:
        return self.reduced if is_reduced and self.reduced else self.full


def classify(values: Value, expression: str, index: pd.Index, bare: str | None) -> Evaluated:
    """What an expression gave, as categories or as columns of floats. `bare` is its column."""
    name = bare or expression
    if isinstance(values, Categories):
        return replace(values, values=_complete(as_column(values.values, name, index), name))
    notes = getattr(values, "__formulaic_metadata__", None)
    values = values if notes is None else values.__wrapped__
    if isinstance(values, dict | pd.DataFrame):
        fields = dict(values.items())
    elif getattr(values, "ndim", 1) == 2:
        array = np.asarray(values)
        names = getattr(notes, "column_names", None) or range(array.shape[1])
        fields = dict(zip(names, array.T, strict=True))
    else:
        column = values if bare else as_column(values, name, index)
        if is_label(column) or (isinstance(values, pd.Series) and _is_mixed(values, column)):
            return Categories(values=column if bare else _complete(column, name))
        return Numbers({"": _floats(column, name)})
    columns = {f"[{k}]": _floats(as_column(x, name, index), name) for k, x in fields.items()}
    is_full = notes is not None and notes.spans_intercept
    return Numbers(columns, f"[{notes.drop_field}]" if notes and is_full else None)


def _complete(column: pd.Series, name: str) -> pd.Series:
    remedy = "Give every value a level, as with wider bins."
    refuse_rows(column.isna().to_numpy(), column.index, f"{name!r} is missing", remedy)
    return column


def _is_mixed(given: pd.Series, column: pd.Series) -> bool:
    """Python objects are labels, even where they are numbers."""
    return given.dtype == object and column.dtype.kind in "biuf"


def _floats(column: pd.Series, name: str) -> np.ndarray:
    column = in_days(column)
    return column.to_numpy(float) if column.dtype.kind in "biuf" else numbers(column, name)


def learn(name: str, values: Evaluated, state: State) -> Factor:
    if isinstance(values, Numbers):
        full = Coding(list(values.columns), np.arange(len(values.columns)))
        has_spare = values.redundant in full.suffixes
        kept = [k for k, x in enumerate(full.suffixes) if x != values.redundant]
        reduced = Coding([full.suffixes[k] for k in kept], np.array(kept)) if has_spare else None
        return Factor(name=name, state=state, levels=None, full=full, reduced=reduced)
    levels = values.levels()
    try:
        full, reduced = (_code_levels(values, levels, x) for x in (False, True))
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"Cannot evaluate {name!r} in the formula: {error}") from None
    reduced = reduced if values.spans_intercept else None
    return Factor(name=name, state=state, levels=levels, full=full, reduced=reduced)


def _code_levels(values: Categories, levels: list[Label], is_reduced: bool) -> Coding:
    if values.contrasts is None or len(levels) == 1:
        base = 0 if values.reference is None else levels.index(values.reference)
        kept = [k for k in range(len(levels)) if k != base or not is_reduced]
        return Coding([f"[{'T.' * is_reduced}{levels[k]}]" for k in kept], np.array(kept, int))

    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    given: Value = values.contrasts() if inspect.isclass(values.contrasts) else values.contrasts
    contrasts = given if isinstance(given, Contrasts) else CustomContrasts(given)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=is_reduced)
    form = contrasts.get_factor_format(levels, reduced_rank=is_reduced)
    suffixes = [form.format(name="", field=field) for field in fields]
    if isinstance(contrasts, TreatmentContrasts):
        return Coding(suffixes, np.array([levels.index(x) for x in fields]))
    return Coding(suffixes, np.asarray(contrasts.get_coding_matrix(levels, is_reduced), float))


def columns_of(read: np.ndarray | Mapping[str, np.ndarray], coding: Coding) -> list[np.ndarray]:
    if isinstance(read, Mapping):
        return [read[suffix] for suffix in coding.suffixes]
    if coding.kept.ndim == 1:
        return [read == level for level in coding.kept]
    return [weights[read] for weights in coding.kept.T]


Piece: TypeAlias = tuple[tuple[str, bool], ...]
"""A product of factors: each one's expression, and whether it is coded without the intercept."""


def pieces_by_term(
    terms: Sequence[Term], factors: Mapping[str, Factor], absorbed: Collection[str]
) -> Iterator[list[Piece]]:
    """For each term, what it adds to the span of the intercept and of the terms before it.

    A categorical factor is the sum of the intercept and its contrasts, so a term multiplies out
    into pieces. `absorbed` are the factors that are constant within strata: the baselines span
    any piece that is made of those alone.
    """
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()}
    for term in terms:
        choices = [
            [(x, True), None] if factors[x].reduced else [(x, False)] for x in term.expressions
        ]
        pieces = [tuple(filter(None, chosen)) for chosen in itertools.product(*choices)]
        new = [x for x in pieces if frozenset(x) not in spanned]
        spanned.update(map(frozenset, new))
        if not all(x in absorbed for x in term.expressions):
            new = [piece for piece in new if not all(x in absorbed for x, _ in piece)]
        yield _merged(new)


def _merged(pieces: list[Piece]) -> list[Piece]:
    """A piece, and the same times a factor's contrasts, are one piece with all of its levels."""
    done: list[Piece] = []
    for piece in sorted(pieces, key=len):
        for earlier in done:
            extra = set(piece) - set(earlier)
            if len(piece) == len(earlier) + 1 and len(extra) == 1 and min(extra)[1]:
                whole = tuple((x, is_reduced and (x, True) not in extra) for x, is_reduced in piece)
                done = _merged([*(x for x in done if x != earlier), whole])
                break
        else:
            done.append(piece)
    return done


def products(parts: Sequence[Sequence[Value]]) -> Iterator[tuple[Value, ...]]:
    """One item from each part, with the first part changing fastest."""
    return (chosen[::-1] for chosen in itertools.product(*reversed(parts)))
