"""A formula's right side as a checked matrix, which new data can be encoded to match."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data import coding, formula
from jaxcr.data.coding import Evaluated, Factor, Numbers, Piece
from jaxcr.data.covariates import check_covariates
from jaxcr.data.gaps import gaps_in
from jaxcr.data.kinds import ColumnType
from jaxcr.data.scope import Scope, bare_column, columns_read
from jaxcr.data.table import column, refuse_rows
from jaxcr.data.transforms import State
from jaxcr.data.types import Label
from jaxcr.memory import check_fits
from jaxcr.messages import listing, warn


class CategoricalTerm(NamedTuple):
    """A term that is one factor, with an indicator for each level but the reference."""

    variable: str  # the column of the data, or the expression if the levels are computed
    levels: list[Label]  # all of them, in order
    reference: Label
    columns: dict[Label, int]  # the position in the matrix for each other level


@dataclass(frozen=True, eq=False, kw_only=True)
class Encoder:
    """How columns of data become columns of the matrix. The intercept is left out."""

    right: str
    columns: list[str]
    terms: list[str]  # the formula's term for each column
    types: dict[str, ColumnType]  # of the columns that are read, those of offsets included
    scope: Scope
    factors: dict[str, Factor]  # by expression
    pieces: list[tuple[formula.Term, list[Piece]]]
    offsets: dict[str, State]  # by the expression within offset()
    own: pd.DataFrame | None = None  # the fit's rows, if anything is computed from them
    checksums: np.ndarray | None = None  # of their encoding, if a user's function has a part in it

    @property
    def variables(self) -> list[str]:
        return list(self.types)

    @property
    def categories(self) -> dict[str, list[Label]]:
        """The labels of each variable that holds labels, unused ones included."""
        return {
            name: each.dtype.categories.tolist()
            for name, each in self.types.items()
            if isinstance(each.dtype, pd.CategoricalDtype)
        }

    @cached_property
    def reads(self) -> dict[str, list[str]]:
        """The variables that each term reads."""
        return {term.name: columns_read(term.expressions, self.types) for term, _ in self.pieces}

    @cached_property
    def categorical_terms(self) -> dict[str, CategoricalTerm]:
        found = {}
        for term, _ in self.pieces:
            factor, *others = (self.factors[x] for x in term.expressions)
            if others or not factor.levels or not factor.reduced or factor.reduced.kept.ndim > 1:
                continue
            coded = [factor.levels[k] for k in factor.reduced.kept]
            positions = [k for k, name in enumerate(self.terms) if name == term.name]
            found[term.name] = CategoricalTerm(
                variable=formula.categorized(factor.name) or factor.name,
                levels=factor.levels,
                reference=next(x for x in factor.levels if x not in coded),
                columns=dict(zip(coded, positions, strict=True)),
            )
        return found

    def find(self, term: str) -> list[int]:
        """The columns of a term, or the one column of that name."""
        names = zip(self.columns, self.terms, strict=True)
        return [position for position, pair in enumerate(names) if term in pair]

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """New rows, with the fit's types, levels and spline knots."""
        if self.checksums is not None and self.own is not None:
            now = _checksums(self._with_offset(self.own))
            if changed := self._terms_where(~np.isclose(now, self.checksums, 1e-11, 0)):
                raise ValueError(
                    f"{listing(changed)} no longer gives the values that it gave in the fit: "
                    "something that your function reads has changed. Restore it, or fit again."
                )
        has_gaps = self.own is not None and any(column(frame, name).hasnans for name in self.types)
        if moving := self._read_other_rows or (self._changed_alone(frame) if has_gaps else []):
            raise ValueError(
                f"{listing(moving)} depends on other rows, as through a mean or a "
                "median, so new rows would not get the fit's values. Write that number in the "
                "formula, or use center() or scale(), and fit again."
            )
        return self.encode_own(frame)

    def encode_own(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows of the fit itself."""
        columns = self._typed(frame)
        evaluated = {
            expression: _evaluate(self.scope, expression, columns, frame.index, x.state, False)
            for expression, x in self.factors.items()
        }
        return self._assemble(evaluated, frame.index)

    def offset(self, frame: pd.DataFrame) -> np.ndarray:
        """The sum of the offsets in each row, which is 0 if there are none."""
        total, columns = np.zeros(len(frame)), self._typed(frame) if self.offsets else {}
        for expression, state in self.offsets.items():
            values = _evaluate(self.scope, expression, columns, frame.index, state, False)
            if not isinstance(values, Numbers) or len(values.columns) != 1:
                raise ValueError(f"offset({expression}) must give one number a row.")
            total += next(iter(values.columns.values()))
            refuse_rows(~np.isfinite(total), frame.index, f"'offset({expression})' is not finite")
        return total

    def level_codes(self, expression: str, frame: pd.DataFrame) -> np.ndarray:
        """For one of the categorical `factors`, each row's position among its levels."""
        factor, columns = self.factors[expression], self._typed(frame)
        values = _evaluate(self.scope, expression, columns, frame.index, factor.state, False)
        return np.asarray(factor.read(values))

    def terms_unlike(self, other: "Encoder") -> list[str]:
        """Those that mean something else in a fit to another table, as when knots have moved."""
        found = [
            term.name
            for term, _ in self.pieces
            for x in term.expressions
            if x in other.factors and not _same_state(self.factors[x].state, other.factors[x].state)
        ]
        if self.own is None or other.own is None or self.columns != other.columns:
            return found
        if self._read_other_rows and self.own.shape == other.own.shape:
            # A mean or a median leaves no state, but shows in the rows that the tables share.
            is_kept = self.own.to_numpy(object, na_value=None) == other.own.to_numpy(
                object, na_value=None
            )
            differs = ~np.isclose(self.encode_own(self.own), other.encode_own(other.own), 1e-9, 0)
            for term, names in self.reads.items():
                rows = is_kept[:, self.own.columns.get_indexer(names)].all(1)
                found += [term] * bool(differs[np.ix_(rows, self.find(term))].any())
        return found

    def _typed(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """A gap is refused unless every term that reads it fills it."""
        columns = {x: each.impose_where_known(column(frame, x)) for x, each in self.types.items()}
        if any(values.hasnans for values in columns.values()):
            table = pd.DataFrame({x: each.array for x, each in columns.items()})
            self.scope.attach(table)
            for expression in (*self.factors, *self.offsets):
                gaps = gaps_in(expression, table)
                for name in columns_read([expression], columns):
                    lacks = gaps & columns[name].isna().to_numpy()
                    refuse_rows(lacks, frame.index, f"{name!r} is missing")
        return columns

    def _assemble(self, evaluated: Mapping[str, Evaluated], index: pd.Index) -> np.ndarray:
        read = {x: factor.read(evaluated[x]) for x, factor in self.factors.items()}
        matrix = np.empty((len(index), len(self.columns)), order="F")
        targets = iter(matrix.T)
        with np.errstate(all="ignore"):
            for term, pieces in self.pieces:
                for piece in pieces:
                    parts = [
                        coding.columns_of(read[x], self.factors[x].coding(k)) for x, k in piece
                    ]
                    for chosen in coding.products(parts):
                        next(targets)[:] = term.scale * reduce(np.multiply, chosen)
            is_finite = np.isfinite(matrix.sum())
        if not is_finite:
            for name, values in zip(self.columns, matrix.T, strict=True):
                refuse_rows(~np.isfinite(values), index, f"{name!r} is not finite")
        return matrix

    def _with_offset(self, frame: pd.DataFrame) -> np.ndarray:
        return np.column_stack([self.encode_own(frame), self.offset(frame)])

    def _terms_where(self, chosen: np.ndarray) -> list[str]:
        """For the columns of `_with_offset`."""
        return list(dict.fromkeys(np.array([*self.terms, "offset"])[chosen].tolist()))

    @cached_property
    def _read_other_rows(self) -> list[str]:
        return [] if self.own is None else self._changed_alone(self.own)

    def _changed_alone(self, frame: pd.DataFrame) -> list[str]:
        """The terms whose value changes when a row is encoded alone."""
        fitted = self._with_offset(frame)
        # A least or a greatest value is far from any summary of its column. Gaps rank first.
        ranks = [pd.factorize(column(frame, name), sort=True)[0] for name in self.types]
        ranks += [np.where(x < 0, x.max(), x) for x in ranks]
        rows = {int(pick(x)) for x in ranks for pick in (np.argmin, np.argmax)}
        changed = np.zeros(fitted.shape[1], bool)
        margin = 1e-9 * np.abs(fitted).max(0)
        for row in sorted(rows):
            try:
                alone = self._with_offset(frame.iloc[[row]])[0]
            except ValueError:
                return [self.right]
            changed |= ~np.isclose(alone, fitted[row], 1e-9, margin)
        return self._terms_where(changed)


def build(
    right: str,
    table: pd.DataFrame,
    counts: np.ndarray | None,
    *,
    strata: Collection[str] = (),
    takes_offsets: bool = False,
) -> tuple[Encoder, np.ndarray]:
    """The encoder and the matrix, from plain columns with no missing values.

    `strata` names the columns whose own effects the baselines absorb, so that interactions with
    them leave those out. A caller that `takes_offsets` must add `Encoder.offset` to its predictor.
    """
    side = formula.parse(right)
    if not side.has_intercept:
        raise ValueError(
            f"Remove the '0' or '- 1' from {right!r}: every model here has an intercept, or a "
            "baseline hazard that stands for one."
        )
    if not takes_offsets:
        formula.refuse_offsets(right)
    for written, meant in formula.lost_powers(right):
        warn(f"In a formula, {written} is no power, and adds nothing. Write {meant}.")
    expressions = formula.factors(right)
    scope = Scope.of(expressions, table)
    columns = {name: table[name] for name in columns_read(expressions, table.columns)}
    states: dict[str, State] = {x: {} for x in expressions}
    evaluated = {x: _evaluate(scope, x, columns, table.index, states[x]) for x in expressions}
    check_covariates(side.terms, evaluated, columns, len(table))
    if counts is not None and (learning := [x for x in expressions if any(states[x].values())]):
        # Knots and centres must be those of the repeated rows.
        n_bytes = int(counts.sum()) * 32 * sum(_width(evaluated[x]) for x in learning)
        check_fits(n_bytes, f"Placing the knots of {right!r}", "Give knots=.")
        copies = np.repeat(np.arange(len(table)), counts.astype(int))
        repeated = {name: values.iloc[copies] for name, values in columns.items()}
        for x in learning:
            states[x] = {}
            scope.evaluate(x, repeated, states[x])
            evaluated[x] = _evaluate(scope, x, columns, table.index, states[x])

    factors = {
        x: coding.learn(bare_column(x, columns) or x, evaluated[x], states[x])
        for x in dict.fromkeys(x for term in side.terms for x in term.expressions)
    }
    absorbed = [x for x in factors if strata and set(columns_read([x], columns)) <= set(strata)]
    pieces = list(
        zip(side.terms, coding.pieces_by_term(side.terms, factors, absorbed), strict=True)
    )
    names, owners = _column_names(pieces, factors)
    computed = [x for x in expressions if _is_computed(x, columns)]
    encoder = Encoder(
        right=right,
        columns=names,
        terms=owners,
        types={name: ColumnType(name, values.dtype) for name, values in columns.items()},
        scope=scope,
        factors=factors,
        pieces=pieces,
        offsets={x: states[x] for x in side.offsets},
        own=table[list(columns)] if computed else None,
    )
    matrix, offset = encoder._assemble(evaluated, table.index), encoder.offset(table)
    if scope.may_change:
        encoder = replace(encoder, checksums=_checksums(np.column_stack([matrix, offset])))
    if counts is not None and np.ptp(counts) and encoder._read_other_rows:
        warn(
            f"{listing(encoder._read_other_rows)} depends on other rows, as through a mean or a "
            "median, which ignores counts= and id=. Write that number in the formula."
        )
    return encoder, matrix


def _evaluate(
    scope: Scope,
    expression: str,
    columns: Mapping[str, pd.Series],
    index: pd.Index,
    state: State,
    is_fit: bool = True,
) -> Evaluated:
    values = scope.evaluate(expression, columns, state, is_fit)
    return coding.classify(values, expression, index, bare_column(expression, columns))


def _same_state(first: object, second: object) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            _same_state(first[k], second[k]) for k in first
        )
    ours, theirs = np.asarray(first), np.asarray(second)
    is_numeric = ours.dtype.kind in "iuf" and ours.shape == theirs.shape
    return np.allclose(ours, theirs, 1e-9, 0) if is_numeric else np.array_equal(ours, theirs)


def _width(values: Evaluated) -> int:
    return len(values.columns) if isinstance(values, Numbers) else 1


def _is_computed(expression: str, known: Collection[str]) -> bool:
    is_wrapped = expression == f"C({formula.categorized(expression)})"
    return bare_column(expression, known) is None and not is_wrapped


def _column_names(
    pieces: list[tuple[formula.Term, list[Piece]]], factors: Mapping[str, Factor]
) -> tuple[list[str], list[str]]:
    """Each column's name, and its term's."""
    names, owners = [], []
    for term, own in pieces:
        for piece in own:
            parts = [
                [factors[x].name + end for end in factors[x].coding(k).suffixes] for x, k in piece
            ]
            for chosen in coding.products(parts):
                names.append(":".join(chosen))
                owners.append(term.name)
    if empty := [term.name for term, _ in pieces if term.name not in owners]:
        raise ValueError(f"{listing(empty)} is constant: it has one level. Remove it.")
    if same := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"Several terms would be called {listing(same)}. Rename a column or level."
        )
    return names, owners


def _checksums(matrix: np.ndarray) -> np.ndarray:
    """Sums of positive numbers, in which rounding stays small, that still tell x from -x."""
    weights = np.random.default_rng(0).uniform(1, 2, len(matrix))
    return weights @ np.abs(matrix) + weights @ np.maximum(matrix, 0)
