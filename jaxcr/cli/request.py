"""What a user asked of `jaxcr report`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from jaxcr.data.types import Label


class ReportKeywords(TypedDict):
    """The keywords that every analysis of a report gets."""

    censored: list[Label] | None
    missing: str
    start: float | None
    weights: str | None
    cluster: list[str] | None


@dataclass(frozen=True, kw_only=True)
class Request:
    formula: str
    shared: ReportKeywords
    strata: list[str] | None
    id: str | None
    state: str | None
    times: list[float] | None
    mixture: bool
    bootstrap: int
    seed: int
    labels: dict[Label, str]  # with the unit of time, if it was given
    model_file: Path | None
