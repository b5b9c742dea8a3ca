"""What kind of number some estimates are, which decides their limits and how they are shown."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxcr.display.glossary import Glossary
from jaxcr.results.confidence import COMPLEMENT_LOG_LOG, IDENTITY, LOG, LOG_LOG, Scale

FigureKind: TypeAlias = Literal["intervals", "effects", "measures", "decision"]
"""The figure that `plot` draws.

| chart | figure | labels that it needs |
|---|---|---|
| intervals | Curves over several times, and otherwise a forest | any |
| effects | Ratios over the covariate that the rows vary | `row`, and `Definition.patterns` |
| measures | A panel for each measure | `model, measure, time` |
| decision | Decision curves | `model, threshold, time` |
"""


class Measure(NamedTuple):
    """How one of several measures in a result gets its limits."""

    lowest: float = -np.inf
    largest: float = np.inf
    is_ratio: bool = False  # if so, its limits are formed on the log scale
    has_error: bool = True  # whether influence values and the jackknife suit it


@dataclass(frozen=True)
class Quantity:
    """Two results can be pooled only if their quantities are equal."""

    name: str  # for titles and axes
    scale: Scale = IDENTITY  # on which limits are formed
    null: float | None = None
    logarithmic: bool = False  # whether exponentiating it makes sense
    stepwise: bool = False  # whether it is a step function of time
    largest: float = np.inf  # an upper bound on the limits, where the scale does not impose it
    effect: str = ""  # a regression's, such as "odds ratio": the exponential, if `logarithmic`
    in_percent: bool = False  # whether a paper gives it so, as it does all on a log-log scale
    adds_up: bool = False  # whether a row's causes or states are parts of one whole, and can stack
    chart: FigureKind = "intervals"
    # Whether its times are every step of a curve. Otherwise they were asked for, and are all shown.
    is_whole: bool = field(default=False, compare=False)
    # By the label `measure`, where the rows are of several kinds.
    measures: Mapping[str, Measure] = field(default_factory=dict, compare=False)
    # The name in a reader's words, where it has parts that `labels=` can change.
    title: Callable[[Glossary], str] | None = field(default=None, compare=False)

    @property
    def is_ratio(self) -> bool:
        return self.scale is LOG and self.null == 1

    @property
    def is_percentage(self) -> bool:
        return self.in_percent or self.scale in (LOG_LOG, COMPLEMENT_LOG_LOG)

    @property
    def is_of_models(self) -> bool:
        """Whether it judges models' predictions, and so has no unit."""
        return self.chart in ("measures", "decision")

    def in_words(self, glossary: Glossary) -> str:
        return self.title(glossary) if self.title else glossary.title(self.name)
