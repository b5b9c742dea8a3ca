"""A formula's right side as a checked matrix, and the encoder that gives the same for new rows.

formulaic's ModelSpec would recompute a median or pandas' bins from the new rows, and code them
wrongly where a column's type has changed, as from 0 and 1 to booleans.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.formulas import coding, parsing
from jaxcr.data.formulas.coding import Evaluated, Factor, Numbers, Product
from jaxcr.data.formulas.column_types import ColumnType
from jaxcr.data.formulas.covariate_checks import check_covariates
from jaxcr.data.formulas.missing import gaps_in
from jaxcr.data.formulas.scope import Scope, bare_column, columns_read
from jaxcr.data.formulas.transforms import State
from jaxcr.data.tables.columns import column, refuse_rows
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
    pieces: list[tuple[parsing.Term, list[Product]]]  # each term, with its columns
    offsets: tuple[str, ...]  # the expressions within offset()
    states: dict[str, State]  # knots, centres and bins, by expression
    own: pd.DataFrame | None = None  # the fit's rows, if any term is more than a column
    checksums: np.ndarray | None = None  # of their encoding, if it calls a user's function

    @property
    def variables(self) -> list[str]:
        return list(self.types)

    @cached_property
    def reads(self) -> dict[str, list[str]]:
        """The variables that each term reads."""
        return {term.name: columns_read(term.expressions, self.types) for term, _ in self.pieces}

    @cached_property
    def categorical_terms(self) -> dict[str, CategoricalTerm]:
        found = {}
        for term, _ in self.pieces:
            factor, *others = (self.factors[x] for x in term.expressions)
            if others or not factor.levels or not factor.reduced:
                continue
            coded = [factor.levels[x.source] for x in factor.reduced if isinstance(x.source, int)]
            if not coded:  # it has other contrasts than indicators
                continue
            positions = [k for k, name in enumerate(self.terms) if name == term.name]
            found[term.name] = CategoricalTerm(
                variable=parsing.categorized(factor.name) or factor.name,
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
        moving = self._terms_reading_other_rows
        # If the fit's rows had no gap, x.fillna(x.median()) shows itself only now.
        if self.own is not None and any(column(frame, name).hasnans for name in self.types):
            moving = moving or self._terms_changed_alone(frame)
        if moving:
            raise ValueError(
                f"{listing(moving)} depends on other rows, as through a mean or a "
                "median, so new rows would not get the fit's values. Write that number in the "
                "formula, or use center() or scale(), and fit again."
            )
        return self.encode_own(frame)

    def encode_own(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows of the fit itself, which need none of the checks of `encode`."""
        return self._assemble(self._evaluate(self.factors, frame), frame.index)

    def offset(self, frame: pd.DataFrame) -> np.ndarray:
        """The sum of the offsets in each row, which is 0 if there are none."""
        total = np.zeros(len(frame))
        if not self.offsets:
            return total
        for expression, values in self._evaluate(self.offsets, frame).items():
            if not isinstance(values, Numbers) or len(values.columns) != 1:
                raise ValueError(f"offset({expression}) must give one number a row.")
            total += next(iter(values.columns.values()))
            refuse_rows(~np.isfinite(total), frame.index, f"'offset({expression})' is not finite")
        return total

    def level_codes(self, expression: str, frame: pd.DataFrame) -> np.ndarray:
        """For one of the categorical `factors`, each row's position among its levels."""
        values = self._evaluate([expression], frame)[expression]
        return np.asarray(self.factors[expression].read(values))

    def terms_unlike(self, other: "Encoder") -> list[str]:
        """The terms that mean something else in another fit, as when knots have moved."""
        found = [
            term.name
            for term, _ in self.pieces
            for x in term.expressions
            if x in other.factors and not _same_state(self.states[x], other.states[x])
        ]
        if self.own is None or other.own is None or self.columns != other.columns:
            return found
        if self._terms_reading_other_rows and self.own.shape == other.own.shape:
            # A mean or a median leaves no state, but shows in the rows that the tables share.
            ours, theirs = (x.to_numpy(object, na_value=None) for x in (self.own, other.own))
            is_shared = ours == theirs
            differs = ~np.isclose(self.encode_own(self.own), other.encode_own(other.own), 1e-9, 0)
            for term, names in self.reads.items():
                rows = is_shared[:, self.own.columns.get_indexer(names)].all(1)
                if differs[np.ix_(rows, self.find(term))].any():
                    found.append(term)
        return found

    def _evaluate(self, expressions: Iterable[str], frame: pd.DataFrame) -> dict[str, Evaluated]:
        columns = self._typed(frame)
        return {
            x: _evaluate(self.scope, x, columns, frame.index, self.states[x], is_fit=False)
            for x in expressions
        }

    def _typed(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The variables in the fit's types. A gap is refused unless the terms fill it."""
        columns = {x: each.impose(frame, x) for x, each in self.types.items()}
        if any(values.hasnans for values in columns.values()):
            table = pd.DataFrame({x: each.array for x, each in columns.items()})
            self.scope.attach(table)
            for expression in self.states:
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
            for term, products in self.pieces:
                for product in products:
                    parts = (part.values(read[part.expression]) for part in product)
                    next(targets)[:] = term.scale * reduce(np.multiply, parts)
            is_finite = np.isfinite(matrix.sum())
        if not is_finite:
            for name, values in zip(self.columns, matrix.T, strict=True):
                refuse_rows(~np.isfinite(values), index, f"{name!r} is not finite")
        return matrix

    def _with_offset(self, frame: pd.DataFrame) -> np.ndarray:
        return np.column_stack([self.encode_own(frame), self.offset(frame)])

    def _terms_where(self, chosen: np.ndarray) -> list[str]:
        """The terms of the chosen columns of `_with_offset`."""
        return list(dict.fromkeys(np.array([*self.terms, "offset"])[chosen].tolist()))

    @cached_property
    def _terms_reading_other_rows(self) -> list[str]:
        return [] if self.own is None else self._terms_changed_alone(self.own)

    def _terms_changed_alone(self, frame: pd.DataFrame) -> list[str]:
        """The terms whose value changes when a row is encoded alone."""
        fitted = self._with_offset(frame)
        # Try the rows with each variable's extremes, which are furthest from its mean or median.
        # A gap has the rank -1, so the second list of ranks finds the least value that is known.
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
    side = parsing.parse(right)
    if not side.has_intercept:
        raise ValueError(
            f"Remove the '0' or '- 1' from {right!r}: every model here has an intercept, or a "
            "baseline hazard that stands for one."
        )
    if not takes_offsets:
        parsing.refuse_offsets(right)
    for written, meant in parsing.lost_powers(right):
        warn(f"In a formula, {written} is no power, and adds nothing. Write {meant}.")
    expressions = parsing.factors(right)
    scope = Scope.of(expressions, table)
    columns = {name: table[name] for name in columns_read(expressions, table.columns)}
    states: dict[str, State] = {x: {} for x in expressions}
    evaluated = {x: _evaluate(scope, x, columns, table.index, states[x]) for x in expressions}
    check_covariates(side.terms, evaluated, columns, len(table))
    if counts is not None and (learning := [x for x in expressions if any(states[x].values())]):
        # Knots and centres must be those of the repeated rows.
        n_bytes = int(counts.sum()) * 32 * sum(_n_arrays(evaluated[x]) for x in learning)
        check_fits(n_bytes, f"Placing the knots of {right!r}", "Give knots=.")
        copies = np.repeat(np.arange(len(table)), counts.astype(int))
        repeated = {name: values.iloc[copies] for name, values in columns.items()}
        for x in learning:
            states[x] = {}
            scope.evaluate(x, repeated, states[x])
            evaluated[x] = _evaluate(scope, x, columns, table.index, states[x])

    factors = {
        x: coding.learn(x, bare_column(x, columns) or x, evaluated[x])
        for x in dict.fromkeys(x for term in side.terms for x in term.expressions)
    }
    absorbed = [x for x in factors if strata and set(columns_read([x], columns)) <= set(strata)]
    products = coding.products_by_term(side.terms, factors, absorbed)
    pieces = list(zip(side.terms, products, strict=True))
    is_computed = any(_is_computed(x, columns) for x in expressions)
    encoder = Encoder(
        right=right,
        columns=_column_names(pieces),
        terms=[term.name for term, own in pieces for _ in own],
        types={name: ColumnType.of(values) for name, values in columns.items()},
        scope=scope,
        factors=factors,
        pieces=pieces,
        offsets=side.offsets,
        states=states,
        own=table[list(columns)] if is_computed else None,
    )
    matrix, offset = encoder._assemble(evaluated, table.index), encoder.offset(table)
    if scope.may_change:
        encoder = replace(encoder, checksums=_checksums(np.column_stack([matrix, offset])))
    if counts is not None and np.ptp(counts) and (moving := encoder._terms_reading_other_rows):
        warn(
            f"{listing(moving)} depends on other rows, as through a mean or a median, which "
            "ignores counts= and id=. Write that number in the formula."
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


def _n_arrays(values: Evaluated) -> int:
    return len(values.columns) if isinstance(values, Numbers) else 1


def _is_computed(expression: str, known: Collection[str]) -> bool:
    """Whether it is anything but `column` or `C(column)`."""
    is_wrapped = expression == f"C({parsing.categorized(expression)})"
    return bare_column(expression, known) is None and not is_wrapped


def _column_names(pieces: list[tuple[parsing.Term, list[Product]]]) -> list[str]:
    names = [":".join(part.name for part in product) for _, own in pieces for product in own]
    if empty := [term.name for term, own in pieces if not own]:
        raise ValueError(f"{listing(empty)} is constant: it has one level. Remove it.")
    if same := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"Several terms would be called {listing(same)}. Rename a column or level."
        )
    return names


def _checksums(matrix: np.ndarray) -> np.ndarray:
    """A weighted sum of each column. Nothing cancels in it, yet it tells x from -x."""
    weights = np.random.default_rng(0).uniform(1, 2, len(matrix))
    return weights @ np.abs(matrix) + weights @ np.maximum(matrix, 0)
