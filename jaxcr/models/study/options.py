"""The keywords that analyses share."""

from dataclasses import dataclass

from jaxcr.data.types import Censored, Columns, Combine, PerRow
from jaxcr.results.population import Weights


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The shared keywords, as the user gave them."""

    censored: Censored = None
    combine: Combine = None
    weights: Weights = None
    counts: PerRow = None
    cluster: Columns = None
    missing: str = "raise"
    id: Columns = None
    unknown: Censored = None
