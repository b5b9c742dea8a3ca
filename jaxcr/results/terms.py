"""What a fit tells its table, its figure and `pool` about its coefficients."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.notes import Notes

if TYPE_CHECKING:
    from jaxcr.data.formulas.design import Encoder

TermPlaces: TypeAlias = list[tuple[Label, str, list[int]]]
"""A cause, a term or `GLOBAL`, and the positions of its coefficients."""


class Outline(Protocol):
    """A fit's way from its tidy table to lines by `variable` and `level`, with reference rows."""

    def __call__(
        self, table: pd.DataFrame, labels: Labels, *, for_table: bool, counted: bool
    ) -> pd.DataFrame: ...


class Terms(NamedTuple):
    """Only a fit has these. They are all that this room knows of it, beyond its definition."""

    outline: Outline
    tests: Callable[[], pd.DataFrame] | None  # `test_terms`, for splines
    notes: Callable[[], Notes]  # such as where an interaction's own effects hold
    places: Callable[[], TermPlaces]
    residual_df: Callable[[], np.ndarray]  # by coefficient: its cause's events less coefficients
    encoders: "list[Encoder]"  # of every right side
    converged: bool
    start: float | None
    counted: bool = True  # whether a table gives the numbers of people and events
    axis: Callable[[Glossary], str] | None = None  # a forest's title, if it is not just the effect
