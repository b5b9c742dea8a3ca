"""The outcome that a saved model was fitted to, read from other rows so that it can be scored."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Literal
from jaxcr.data.formulas.column_types import ColumnType
from jaxcr.data.tables.columns import column
from jaxcr.data.trees.language import Tree, as_numbers, references
from jaxcr.data.trees.rows import Inputs, RowProblem, TreeRows


@dataclass(frozen=True)
class SavedOutcome:
    columns: Mapping[str, ColumnType]
    trees: Mapping[str, Tree]  # any "entry", the "time" and the "event"
    causes: Mapping[Literal, Literal | None]  # by the event's label. None means censored

    def read(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The arguments of `Surv`, by names that are safe in a formula. Gaps stay gaps."""
        found = {}
        for role, tree in self.trees.items():
            name, values = f"(the {role})", None
            if isinstance(tree, tuple) and tree[0] == "column":
                values = column(frame, tree[1])
                if tree[1].isascii() and tree[1].isidentifier() and tree[1] not in found:
                    name = tree[1]
            found[name] = self._computed(role, frame) if values is None else values
        return found

    def _computed(self, role: str, frame: pd.DataFrame) -> pd.Series:
        tree, labels = self.trees[role], list(self.causes)
        rows = TreeRows(Inputs({x: self.columns[x] for _, x in references(tree)}, {}), frame)
        values = rows.values(tree)
        if role == "event":
            codes = rows.evaluate.positions(values, labels)
            rows.mark(RowProblem((codes < 0) & ~np.isnan(values), "The fit never saw the event"))
        rows.refuse()
        found = np.array([*labels, None], object)[codes] if role == "event" else as_numbers(values)
        return pd.Series(found, frame.index)
