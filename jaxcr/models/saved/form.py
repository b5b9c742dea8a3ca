"""What a family must add to its predictor to be saved and loaded."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Field, Json
from jaxcr.data.formulas.column_types import as_literal
from jaxcr.data.trees.language import Tree
from jaxcr.data.trees.terms import TreeWriter
from jaxcr.data.types import Label
from jaxcr.decimals import are_equal
from jaxcr.models.prediction.coding import FormulaCoder, RightSide
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.prediction.predictor import Predictor
from jaxcr.models.saved.design import TreeCoder
from jaxcr.models.study.times import is_past


class Draft:
    """A file in the making: the fit's coefficients, and each column of its matrix as a tree."""

    def __init__(
        self,
        coder: FormulaCoder,
        table: pd.DataFrame,
        estimates: np.ndarray,
        times: np.ndarray | None,
    ) -> None:
        self.coder, self._table, self.writer = coder, table, TreeWriter(table)
        self.estimates = estimates  # in the order of `tidy`
        self.times = times  # the only ones to keep
        self.trees: list[Tree] = []
        self.names: list[str] = []
        for encoder in coder.encoders:
            trees, offset = self.writer.of(encoder)
            self.trees += trees + [offset] * bool(encoder.offsets)
            self.names += encoder.columns + ["offset"] * bool(encoder.offsets)
        for name in coder.strata.names if coder.strata else ():
            self.writer.add_factor(name)

    @cached_property
    def centres(self) -> np.ndarray:
        """A round mean of each column. A fit's own centres may be medians, which are patients'."""
        found = []
        for values in self.coder.code(self._table).matrix.T:
            spread = values.std() or abs(values.mean()) or 1.0
            found.append(round(float(values.mean()), 1 - int(np.floor(np.log10(spread)))))
        return np.array(found)

    def regression(self, cause: Label, side: RightSide, estimates: np.ndarray) -> Json:
        """An item of `predictors` with an intercept, which `LinearPredictor.slopes` reads back."""
        terms = [("Intercept", 1), *((self.names[k], self.trees[k]) for k in side.columns)]
        return {
            "cause": as_literal(cause),
            "coefficients": [
                {"term": name, "estimate": estimate, "value": tree}
                for (name, tree), estimate in zip(terms, estimates.tolist(), strict=True)
            ],
            "offset": None if side.offset is None else self.trees[side.offset],
        }

    def end(self, end: float) -> float | None:
        """An end of follow-up. With `times`, the file says only which of them it comes before."""
        if (times := self.times) is None:
            return float(end)
        n_within = int((~is_past(times, np.array(end))).sum())
        before = times[n_within - 1] if n_within else 0.0
        if end <= before or are_equal(np.array(end), before):
            return float(before)
        return None if n_within == len(times) else float(before + times[n_within]) / 2


def end_in(field: Field) -> float:
    """Reads what `Draft.end` wrote."""
    return np.inf if field.is_null else field.number(0)


class FileForm(NamedTuple):
    """One value of a file's `model`."""

    keys: tuple[str, ...]  # beyond those that every file has
    kinds: tuple[str, ...]  # of prediction that the file may offer


class SaveablePredictor(Predictor):
    """A predictor that has a form in the saved model."""

    forms: ClassVar[Mapping[str, FileForm]]

    @abstractmethod
    def to_file(self, draft: Draft) -> dict[str, Json]:
        """The file's `model`, its `predictors`, its form's keys, and any `version` above 1."""

    @classmethod
    @abstractmethod
    def from_file(cls, document: Field, coder: TreeCoder, extent: Extent) -> Self:
        """The predictor with constant parameters. It checks its keys, and sets `extent.ends`."""
