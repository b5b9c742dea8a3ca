"""Each group's estimates against those of a reference group, as differences or as ratios."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcr.engine.stages import Linear, Quotient, Stage, pick, selection
from jaxcr.results.definition import Definition


@dataclass(frozen=True, eq=False)
class AgainstReference:
    """`places` has the rows of `source` to compare, by group. `base` is the reference's place."""

    source: Definition
    places: Int[np.ndarray, "groups ..."]
    base: int
    is_ratio: bool

    def __post_init__(self) -> None:
        if len(self.places) < 2:
            raise ValueError("A contrast needs two groups. Put one on the formula's right side.")

    @cached_property
    def pairs(self) -> Int[np.ndarray, "2 contrasts"]:
        """For each contrast, its group's row of `source` and then the reference's."""
        theirs = np.tile(self.places[self.base].ravel(), len(self.places) - 1)
        return np.array([np.delete(self.places, self.base, 0).ravel(), theirs])

    @property
    def labels(self) -> pd.DataFrame:
        return self.source.labels.iloc[self.pairs[0]].reset_index(drop=True)

    @cached_property
    def stage(self) -> Stage:
        (own, theirs), stage, size = self.pairs, self.source.stage, len(self.source.labels)
        if self.is_ratio:
            return Quotient(pick(stage, own), pick(stage, theirs))
        return Linear(selection(own, size) - selection(theirs, size), stage)

    def variances(self, rows: np.ndarray) -> np.ndarray:
        """Return the delta method's variances, if the groups are independent."""
        return np.add(*self._terms(rows))

    def covariance(self) -> np.ndarray:
        """Return the covariance, if all rows of `source` are independent."""
        (own, shared), theirs = self._terms(np.arange(self.pairs.shape[1])), self.pairs[1]
        with np.errstate(invalid="ignore"):
            crossed = np.sqrt(np.outer(shared, shared))
        return np.diag(own) + np.where(theirs[:, None] == theirs, crossed, 0)

    def _terms(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the group and the reference each add to a contrast's variance."""
        own, theirs = (self.source.variance(x[rows]) for x in self.pairs)
        if not self.is_ratio:
            return own, theirs
        with np.errstate(all="ignore"):
            squared = self.source.stage.value[self.pairs[1, rows]] ** 2
            return own / squared, theirs * self.stage.value[rows] ** 2 / squared
