"""How a table is recognised again."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_COMPARED_ROWS = 200


@dataclass(frozen=True, eq=False)
class Source:
    """Enough of the user's table to tell whether another holds the same rows."""

    index: pd.Index
    excerpt: pd.DataFrame

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Source":
        rows = np.linspace(0, len(frame) - 1, min(len(frame), _COMPARED_ROWS)).astype(int)
        return cls(frame.index, frame.iloc[rows].loc[:, ~frame.columns.duplicated()])

    def matches(self, other: "Source") -> bool:
        """Outcomes may be redefined between two analyses, so one equal column is enough."""
        if not self.index.equals(other.index):
            return False
        shared = self.excerpt.columns.intersection(other.excerpt.columns)
        return shared.empty or any(self.excerpt[x].equals(other.excerpt[x]) for x in shared)
