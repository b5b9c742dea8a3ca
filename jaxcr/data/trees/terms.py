"""A fit's encoders as trees, each checked against the fit's own rows."""

from collections.abc import Iterable
from functools import reduce

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Literal
from jaxcr.data.formulas import coding
from jaxcr.data.formulas.column_types import ColumnType, as_literal
from jaxcr.data.formulas.design import Encoder
from jaxcr.data.formulas.parsing import categorized
from jaxcr.data.formulas.scope import Scope
from jaxcr.data.formulas.transforms import State
from jaxcr.data.tables.columns import is_label, levels
from jaxcr.data.trees.language import Tree, operations, references
from jaxcr.data.trees.rows import Inputs, TreeFactor, TreeRows
from jaxcr.data.trees.translation import Untranslatable, translate
from jaxcr.messages import listing

_REMEDY = "Compute it as a column of the data, or write a summary as its number, and fit again."
_FEW_LABELS = 10
_TOLERANCE = 1e-10


class TreeWriter:
    """Gathers the columns and factors that the trees of some encoders read."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.columns: dict[str, ColumnType] = {}
        self.factors: dict[str, TreeFactor] = {}
        self._listed: list[tuple[str, int]] = []  # each column that is looked up, and in how many

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.columns, self.factors)

    def refuse_ids(self, n_subjects: float) -> None:
        """Refuse a long list of the labels of anything that nearly tells the patients apart."""
        sizes = [(k, len(x.levels)) for own in (self.columns, self.factors) for k, x in own.items()]
        sizes += [(k, self.table[k].nunique()) for k, size in self._listed if size > _FEW_LABELS]
        for name, size in sizes:
            if size > _FEW_LABELS and 2 * size >= n_subjects:
                raise ValueError(
                    f"{name!r} has {size:,} labels for {n_subjects:,.0f} patients, so the file "
                    "would name them, one or two at a time. Fit again without it, with wider "
                    "groups, or with its term computed as a column."
                )

    def of(self, encoder: Encoder) -> tuple[list[Tree], Tree]:
        """A tree for each column of the matrix, and one for the offset, or None."""
        found = {x: self.trees(x, encoder.scope, state) for x, state in encoder.states.items()}
        parts = {x: self._parts(factor, found[x]) for x, factor in encoder.factors.items()}
        trees = []
        for term, products in encoder.pieces:
            for product in products:
                own = [parts[x.expression][id(x)] for x in product]
                trees.append(_joined("*", own if term.scale == 1 else [term.scale, *own]))
        offset = _joined("+", [found[x][0] for x in encoder.offsets]) if encoder.offsets else None

        rows = TreeRows(self.inputs, self.table)
        pairs = [*zip(encoder.columns, trees, encoder.encode(self.table).T, strict=True)]
        pairs += [("The offset", offset, encoder.offset(self.table))] * bool(encoder.offsets)
        for name, tree, fitted in pairs:
            if not agree(rows.numbers(name, tree), fitted) or rows.problems:
                raise ValueError(
                    f"{name} cannot be saved: in a saved model, which computes in double precision "
                    f"and by R's rules for missing values, it would have other values. {_REMEDY}"
                )
        return trees, offset

    def trees(self, expression: str, scope: Scope, state: State) -> list[Tree]:
        try:
            trees = translate(expression, scope, state, self.table)
        except Untranslatable as error:
            raise ValueError(
                f"{expression} cannot be saved. A saved model holds no code, only columns, "
                f"constants, operators and jaxcr's own transforms, and {error} is none of these. "
                f"{_REMEDY}"
            ) from None
        for tree in trees:
            for _, name in references(tree):
                self._declare(name, is_computed=tree != ("column", name))
            for own in operations(tree):
                if own[0] in ("in", "map") and not any(x[0] == "bin" for x in operations(own)):
                    self._listed += [(name, len(own[2])) for _, name in references(own)]
        return trees

    def add_factor(self, name: str) -> None:
        """A column as a factor, such as one of strata."""
        self._declare(name, is_computed=False)
        known = _literals(levels(self.table[name])[1])
        self.factors.setdefault(name, TreeFactor(("column", name), known))

    def _parts(self, factor: coding.Factor, trees: list[Tree]) -> dict[int, Tree]:
        """The tree of each of a factor's parts, by the part's identity."""
        if factor.levels is None:
            pairs = zip(factor.full, trees, strict=True)
            return {id(part): tree for part, tree in pairs}
        known, name = _literals(factor.levels), factor.name
        plain = categorized(name) or name
        # Messages name the column, where one factor alone is made of it.
        own = TreeFactor(trees[0], known)
        if trees[0] == ("column", plain) and set(self.factors.get(plain, own).levels) == {*known}:
            name = plain
        self.factors.setdefault(name, own)
        return {
            id(x): ("==", ("factor", name), known[x.source])
            if isinstance(x.source, int)
            else ("map", ("factor", name), known, tuple(np.asarray(x.source).tolist()))
            for x in (*factor.full, *(factor.reduced or ()))
        }

    def _declare(self, name: str, *, is_computed: bool) -> None:
        """A Categorical's unused labels are kept only if some expression could take them."""
        values = self.table[name]
        if not is_label(values):
            self.columns[name] = ColumnType(ColumnType.of(values).kind)
        elif is_computed or name not in self.columns:
            known = values.dtype.categories if is_computed else levels(values)[1]
            self.columns[name] = ColumnType("label", _literals(known))


def agree(saved: np.ndarray, fitted: np.ndarray, tolerance: float = _TOLERANCE) -> bool:
    return bool(np.abs(saved - fitted).max() <= tolerance * np.abs(fitted).max())


def _literals(labels: Iterable[object]) -> tuple[Literal, ...]:
    found = tuple(x for x in map(as_literal, labels) if x is not None)
    numbers = np.array([x for x in found if not isinstance(x, str)], float)
    if np.isinf(numbers).any() or len(np.unique(numbers)) < len(numbers):
        raise ValueError(
            f"The labels {listing(found, 3)} cannot be saved: a saved model's numbers are finite, "
            "with about 15 digits. Convert that column to text, and fit again."
        )
    return found


def _joined(operation: str, trees: list[Tree]) -> Tree:
    return reduce(lambda a, b: (operation, a, b), trees)
