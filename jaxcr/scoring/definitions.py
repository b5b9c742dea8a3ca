"""The insides of scores, and of the estimates that come from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display.glossary import Glossary, is_unnamed, shown
from jaxcr.display.notes import Note, Notes
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Stage
from jaxcr.engine.variance import variances
from jaxcr.results.definition import Definition, Variances
from jaxcr.results.quantity import FigureKind, Measure, Quantity
from jaxcr.scoring.measures import Horizon


class Heading(NamedTuple):
    """The parts of a title, which are kept apart so that `labels=` can reword them."""

    kind: str  # such as "Apparent" or "Cross-validated", or nothing
    what: str
    cause: Label
    start: float | None
    reference: Label = None  # the model that a contrast subtracts

    def text(self, glossary: Glossary | None = None) -> str:
        glossary = glossary or Glossary()
        cause = glossary.value("cause", self.cause)
        cause = "the event" if is_unnamed(cause) else cause
        cause = shown(cause) if isinstance(cause, str) else f"cause {shown(cause)}"
        since = "" if self.start is None else f", from {glossary.when(self.start)} on,"
        text = f"{self.kind.lower()} {self.what}{since} for the risk of {cause}".lstrip()
        if self.reference is None:
            return text[0].upper() + text[1:]
        return f"Differences from “{glossary.text('model', self.reference)}” in {text}"

    def quantity(
        self, chart: FigureKind, measures: Mapping[str, Measure] | None = None
    ) -> Quantity:
        null = None if self.reference is None else 0.0
        return Quantity(
            self.text(), null=null, chart=chart, measures=measures or {}, title=self.text
        )


def by_horizon(stage: Stage, sample: Sample, labels: pd.DataFrame) -> Variances:
    """Compute variances a horizon at a time, since each has its own weights to differentiate."""
    return partial(_variances, stage, sample, labels["time"].to_numpy())


def _variances(stage: Stage, sample: Sample, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    found = np.empty(len(rows))
    for is_own in times[rows] == np.unique(times[rows])[:, None]:
        found[is_own] = variances(stage, sample, rows[is_own])
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored(Definition):
    """Scores, with the risks and rows from which other estimates of accuracy are made."""

    heading: Heading
    horizons: list[Horizon]
    risks: dict[Label, np.ndarray]  # each model's (rows, times)
    is_scored: np.ndarray  # all rows but those of a fold that failed
    # Of the risks themselves, which a correction for optimism leaves apparent.
    kind: str
    risk_notes: Notes

    @property
    def times(self) -> list[float]:
        return [x.time for x in self.horizons]

    def of_risks(self, what: str) -> Heading:
        return self.heading._replace(kind=self.kind, what=what)

    def judged(
        self, quantity: Quantity, labels: pd.DataFrame, stage: Stage, notes: tuple[Note | str, ...]
    ) -> Definition:
        """Other estimates from the same risks and rows."""
        return Definition(
            labels=labels,
            stage=stage,
            sample=self.sample,
            quantity=quantity,
            quick_variances=by_horizon(stage, self.sample, labels),
            columns=self.columns,
            notes=notes,
        )
