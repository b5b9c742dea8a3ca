"""New rows as numbers, in the way that a model's own rows were coded."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.formulas.design import Encoder
from jaxcr.models.study.states import Chart
from jaxcr.models.study.strata import Strata


class Patients(NamedTuple):
    """The rows to predict for. Each array has an element for each row."""

    matrix: np.ndarray  # (rows, columns) of terms and offsets, in the user's units
    strata: np.ndarray
    states: np.ndarray  # that the rows start from, or 0 if the prediction has no states
    starts: np.ndarray | None = None  # the times that they are event-free at, if any was chosen

    @property
    def first_start(self) -> float | None:
        return None if self.starts is None else float(self.starts.min())

    def take(self, rows: np.ndarray | slice) -> "Patients":
        starts = None if self.starts is None else self.starts[rows]
        return Patients(self.matrix[rows], self.strata[rows], self.states[rows], starts)


class RightSide(NamedTuple):
    """Where one right side stands among the columns of `Patients.matrix`."""

    columns: np.ndarray
    offset: int | None = None


class Coder(ABC):
    """Turns a table into `Patients`. A fit does so by its formulas, and a loaded model by trees."""

    @property
    @abstractmethod
    def variables(self) -> list[str]:
        """The columns that the terms and the strata read."""

    @abstractmethod
    def code(self, frame: pd.DataFrame, chart: Chart | None = None) -> Patients:
        """Refuses a row that it cannot code. With a chart, each row must name one of its states."""


@dataclass(frozen=True, eq=False)
class FormulaCoder(Coder):
    """The matrix has each encoder's columns in turn, followed by its offset if it has one."""

    encoders: Sequence[Encoder]
    strata: Strata | None = None

    @property
    def variables(self) -> list[str]:
        read = [name for encoder in self.encoders for name in encoder.variables]
        return list(dict.fromkeys(read + (self.strata.names if self.strata else [])))

    @cached_property
    def sides(self) -> dict[Encoder, RightSide]:
        found, first = {}, 0
        for encoder in self.encoders:
            last = first + len(encoder.columns)
            found[encoder] = RightSide(np.arange(first, last), last if encoder.offsets else None)
            first = last + bool(encoder.offsets)
        return found

    def code(self, frame: pd.DataFrame, chart: Chart | None = None) -> Patients:
        zeros = np.zeros(len(frame), int)
        strata = zeros if self.strata is None else self.strata.codes_in(frame)
        parts = []
        for encoder in self.encoders:
            parts.append(encoder.encode(frame))
            if encoder.offsets:
                parts.append(encoder.offset(frame)[:, None])
        matrix = parts[0] if len(parts) == 1 else np.hstack(parts)
        return Patients(matrix, strata, zeros if chart is None else chart.named_in(frame))
