"""How the factors of a formula become the columns of a model. As in R, `a:b` has two factors.

Names and columns are formulaic's. Its materializer is not used, since it codes an unseen level as
the reference, takes `2:x:g` for `4:x:g`, knows no strata, and takes twice as long.
"""

import inspect
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.formulas.column_types import positions_among
from jaxcr.data.formulas.operators import Value
from jaxcr.data.formulas.parsing import Term, as_column, categorized
from jaxcr.data.formulas.transforms import Categories
from jaxcr.data.tables.columns import in_days, is_label, numbers, refuse_rows
from jaxcr.data.types import Label


class Numbers(NamedTuple):
    """The values of a numeric factor. A spline has several columns."""

    columns: dict[str, np.ndarray]  # by what follows the factor's name, such as "[2]"
    redundant: str | None = None  # the column to leave out if they sum to the intercept


Evaluated: TypeAlias = Numbers | Categories


class Part(NamedTuple):
    """One column of one factor."""

    expression: str
    name: str  # such as "stage[T.II]"
    # A key of `Numbers.columns`, the level that an indicator marks, or a contrast's value by level.
    source: str | int | np.ndarray

    def values(self, read: np.ndarray | Mapping[str, np.ndarray]) -> np.ndarray:
        """From what `Factor.read` gives."""
        if isinstance(read, Mapping):
            return read[str(self.source)]
        return self.source[read] if isinstance(self.source, np.ndarray) else read == self.source


Product: TypeAlias = tuple[Part, ...]
"""One column of the model."""


@dataclass(frozen=True, kw_only=True)
class Factor:
    name: str
    levels: list[Label] | None  # None for numbers
    full: list[Part]
    reduced: list[Part] | None  # for use beside the intercept, if `full` is collinear with it

    def read(self, values: Evaluated) -> np.ndarray | Mapping[str, np.ndarray]:
        """Each row's position among the levels, or the columns of numbers."""
        if self.levels is not None:
            if isinstance(values, Categories):
                name = categorized(self.name) or self.name
                return positions_among(values.values, self.levels, name)
        elif isinstance(values, Numbers) and list(values.columns) == [x.source for x in self.full]:
            return values.columns
        raise ValueError(f"{self.name!r} gives other columns for these rows than in the fit.")

    def parts(self, is_reduced: bool) -> list[Part]:
        return self.reduced if is_reduced and self.reduced is not None else self.full


def classify(values: Value, expression: str, index: pd.Index, bare: str | None) -> Evaluated:
    """An expression's values as categories or floats. `bare` is set if it is just a column."""
    name = bare or expression
    if isinstance(values, Categories):
        return replace(values, values=_complete(as_column(values.values, name, index), name))
    notes = getattr(values, "__formulaic_metadata__", None)  # its transforms wrap their results
    values = values if notes is None else values.__wrapped__
    if isinstance(values, dict | pd.DataFrame):
        fields = dict(values.items())
    elif getattr(values, "ndim", 1) == 2:
        array = np.asarray(values)
        names = getattr(notes, "column_names", None) or range(array.shape[1])
        fields = dict(zip(names, array.T, strict=True))
    else:
        column = values if bare else as_column(values, name, index)
        # Python objects are labels, even where they are numbers.
        holds_objects = isinstance(values, pd.Series) and values.dtype == object
        if is_label(column) or (holds_objects and column.dtype.kind in "biuf"):
            return Categories(values=column if bare else _complete(column, name))
        return Numbers({"": _floats(column, name)})
    columns = {f"[{k}]": _floats(as_column(x, name, index), name) for k, x in fields.items()}
    return Numbers(columns, f"[{notes.drop_field}]" if notes and notes.spans_intercept else None)


def _complete(column: pd.Series, name: str) -> pd.Series:
    remedy = "Give every value a level, as with wider bins."
    refuse_rows(column.isna().to_numpy(), column.index, f"{name!r} is missing", remedy)
    return column


def _floats(column: pd.Series, name: str) -> np.ndarray:
    column = in_days(column)
    return column.to_numpy(float) if column.dtype.kind in "biuf" else numbers(column, name)


def learn(expression: str, name: str, values: Evaluated) -> Factor:
    """A factor's levels and columns, from its values in the fit."""
    if isinstance(values, Numbers):
        full = [Part(expression, name + key, key) for key in values.columns]
        rest = [part for part in full if part.source != values.redundant]
        return Factor(name=name, levels=None, full=full, reduced=None if rest == full else rest)
    levels = values.levels()
    try:
        full = _code_levels(expression, name, values, levels, is_reduced=False)
        reduced = _code_levels(expression, name, values, levels, is_reduced=True)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"Cannot evaluate {name!r} in the formula: {error}") from None
    return Factor(
        name=name, levels=levels, full=full, reduced=reduced if values.spans_intercept else None
    )


def _code_levels(
    expression: str, name: str, values: Categories, levels: list[Label], is_reduced: bool
) -> list[Part]:
    if values.contrasts is None or len(levels) == 1:
        if not is_reduced:
            return [Part(expression, f"{name}[{x}]", k) for k, x in enumerate(levels)]
        base = values.base(levels)
        return [Part(expression, f"{name}[T.{x}]", k) for k, x in enumerate(levels) if k != base]

    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    given: Value = values.contrasts() if inspect.isclass(values.contrasts) else values.contrasts
    contrasts = given if isinstance(given, Contrasts) else CustomContrasts(given)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=is_reduced)
    form = contrasts.get_factor_format(levels, reduced_rank=is_reduced)
    if isinstance(contrasts, TreatmentContrasts):
        sources = [levels.index(x) for x in fields]
    else:
        sources = list(np.asarray(contrasts.get_coding_matrix(levels, is_reduced), float).T)
    return [
        Part(expression, form.format(name=name, field=field), source)
        for field, source in zip(fields, sources, strict=True)
    ]


_Piece: TypeAlias = tuple[tuple[str, bool], ...]
"""An interaction of factors: each one's expression, and whether its coding is the reduced one."""


def products_by_term(
    terms: Sequence[Term], factors: Mapping[str, Factor], absorbed: Collection[str]
) -> Iterator[list[Product]]:
    """Each term's columns: those that the intercept and the terms before it do not span.

    This is patsy's algorithm. A categorical factor spans the intercept and its contrasts, so `a:b`
    multiplies out into the pieces 1, a, b and a:b, of which only new ones are kept. Strata span any
    piece that has only `absorbed` factors, those that are constant within them.
    """
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()}
    for term in terms:
        choices = [
            [(x, False)] if factors[x].reduced is None else [(x, True), None]
            for x in term.expressions
        ]
        pieces = [tuple(filter(None, chosen)) for chosen in itertools.product(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        # A term that is absorbed whole stays, to be refused later as constant within strata.
        if not all(x in absorbed for x in term.expressions):
            new = [piece for piece in new if not all(x in absorbed for x, _ in piece)]
        yield [product for piece in _merged(new) for product in _products(piece, factors)]


def _merged(pieces: list[_Piece]) -> list[_Piece]:
    """`x`, and `x` times the contrasts of `a`, become `x` times every level of `a`."""
    done: list[_Piece] = []
    for piece in sorted(pieces, key=len):
        for earlier in done:
            extra = set(piece) - set(earlier)
            if len(piece) != len(earlier) + 1 or len(extra) != 1:
                continue
            added, is_reduced = extra.pop()
            if is_reduced:
                whole = tuple((added, False) if x == (added, True) else x for x in piece)
                done = _merged([*(x for x in done if x != earlier), whole])
                break
        else:
            done.append(piece)
    return done


def _products(piece: _Piece, factors: Mapping[str, Factor]) -> list[Product]:
    """As in R, the first factor changes fastest."""
    parts = [factors[x].parts(is_reduced) for x, is_reduced in piece]
    return [chosen[::-1] for chosen in itertools.product(*reversed(parts))]
