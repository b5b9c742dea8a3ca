"""The outcome that a saved model was fitted to, read from other rows so that it can be scored."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Literal
from jaxcr.data.trees.language import Tree, as_numbers
from jaxcr.data.trees.rows import Inputs, Problem, Rows


@dataclass(frozen=True)
class SavedOutcome:
    inputs: Inputs
    entry: Tree
    time: Tree
    event: Tree
    causes: Mapping[Literal, Literal | None]  # by the event's label. None means censored

    def read(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """Any `entry`, the `time`, and the `event` as its labels. Gaps stay gaps."""
        rows, labels = Rows(self.inputs, frame), list(self.causes)
        events = rows.values(self.event)
        codes = rows.evaluate.positions(events, labels)
        rows.mark(
            Problem((codes < 0) & ~np.isnan(events), "The event is one that the fit never saw")
        )
        rows.refuse()
        trees = {"entry": self.entry, "time": self.time}
        times = {k: as_numbers(rows.values(x)) for k, x in trees.items() if x is not None}
        return times | {"event": np.array([*labels, None], object)[codes]}
