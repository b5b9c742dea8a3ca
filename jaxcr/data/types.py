"""Names for the kinds of value that users pass."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike


class Convertible(Protocol):
    """A Polars DataFrame or an Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


Label: TypeAlias = Hashable
"""A cause, a group or a level, as the user's data spell it."""

Table: TypeAlias = pd.DataFrame | Convertible | Mapping[str, ArrayLike]
Columns: TypeAlias = str | Sequence[str] | None
PerRow: TypeAlias = str | pd.Series | ArrayLike | None
"""A column's name, a Series that is matched by its index, or an array in row order."""

Censored: TypeAlias = Label | Collection[Label]
Combine: TypeAlias = Mapping[Label, Label | Collection[Label]] | None
