"""The strata of new rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.data.formulas.column_types import ColumnType, positions_among
from jaxcr.data.tables.columns import levels, refuse_rows
from jaxcr.data.types import Label
from jaxcr.models.study.study import Study


@dataclass(frozen=True, eq=False)
class Strata:
    """The combinations of some columns that a fit has, in the order of `study.codes(names)`."""

    known: pd.DataFrame  # a row for each stratum

    @classmethod
    def of(cls, study: Study, names: list[str]) -> "Strata | None":
        if (codes := study.codes(names)) is None:
            return None
        first = np.unique(codes, return_index=True)[1]
        return cls(study.rows.table[names].iloc[first].reset_index(drop=True))

    @property
    def names(self) -> list[str]:
        return list(self.known)

    @property
    def labels(self) -> list[list[Label]]:
        """For each column, its level in each stratum."""
        coded = (levels(values) for _, values in self.known.items())
        return [[labels[k] for k in codes] for codes, labels in coded]

    def codes_in(self, frame: pd.DataFrame) -> np.ndarray:
        """Each new row's stratum."""
        own, new = [], []
        for name in self.names:
            positions, labels = levels(self.known[name])
            own.append(positions)
            values = ColumnType.of(self.known[name]).impose(frame, name)
            new.append(positions_among(values, labels, name))
        found = pd.MultiIndex.from_arrays(own).get_indexer(pd.MultiIndex.from_arrays(new))
        remedy = "Use its own combinations."
        refuse_rows(found < 0, frame.index, "The fit has no such stratum", remedy)
        return found
