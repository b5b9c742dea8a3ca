"""The insides of scores, and of the estimates that come from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display.glossary import Glossary, shown
from jaxcr.display.notes import Note, Notes
from jaxcr.engine.stages import Stage
from jaxcr.results import confidence
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.jackknife import Jackknife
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
        cause = shown(cause) if isinstance(cause, str) else f"cause {shown(cause)}"
        since = "" if self.start is None else f", from {glossary.when(self.start)} on,"
        text = f"{self.kind.lower()} {self.what}{since} for the risk of {cause}".lstrip()
        if self.reference is None:
            return text[0].upper() + text[1:]
        return f"Differences from “{glossary.text('model', self.reference)}” in {text}"


@dataclass(frozen=True, eq=False, kw_only=True)
class ByHorizon(Definition):
    heading: Heading

    def name(self, glossary: Glossary) -> str:
        return self.heading.text(glossary)

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """Computed by horizon, since each has its own IPCW weights to differentiate."""
        times = self.labels["time"].to_numpy()[rows]
        for time in np.unique(times):
            super().variance(rows[times == time])
        return super().variance(rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored(ByHorizon):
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
        self,
        kind: type[ByHorizon],
        what: str,
        labels: pd.DataFrame,
        stage: Stage,
        notes: list[Note],
    ) -> ByHorizon:
        """Other estimates from the same risks and rows."""
        heading = self.of_risks(what)
        return kind(
            labels=labels,
            stage=stage,
            sample=self.sample,
            quantity=Quantity(heading.text()),
            heading=heading,
            columns=self.columns,
            notes=(*self.risk_notes, *notes),
        )

    def with_errors_from(self, jackknife: Jackknife) -> Self:
        is_ratio = self.labels["measure"].to_numpy() == "observed_expected"
        known = jackknife.variances(self.stage, confidence.LOG, is_ratio)
        return replace(self, quick_variances=known.take, df=jackknife.df)

    def limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        """Wald's within each measure's range, and on the log scale for the ratio."""
        value, measure = self.stage.value[rows], self.labels["measure"].to_numpy()[rows]
        plain, ratio = (
            confidence.wald(value, error, z, x) for x in (confidence.IDENTITY, confidence.LOG)
        )
        bounded = np.clip(plain, np.where(measure == "ipa", -np.inf, 0), 1)
        low, high = np.where(measure == "observed_expected", ratio, bounded)
        return {"conf_low": low, "conf_high": high}
