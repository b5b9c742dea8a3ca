"""Separable effects: the g-formula with one treatment for a cause, and one for the others."""

from itertools import product

import numpy as np
import pandas as pd

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.glossary import shown
from jaxcr.display.notes import Notes
from jaxcr.models.curves.standardized import Standardized
from jaxcr.models.prediction.question import Question
from jaxcr.models.study.study import Study


class Separable(Standardized):
    """A group for each pair of the treatment's levels. The first of a pair acts on `cause`."""

    groups_are_observed = False

    def __init__(self, study: Study, question: Question, treatment: str, cause: Label) -> None:
        if question.kind != "cif":
            raise ValueError(
                'kind="conditional" removes the competing hazards that separable= sets. Use one.'
            )
        question.predictor.check_first_events("separable=")
        super().__init__(study, question, treatment)
        if len(self.causes) < 2:
            raise ValueError("separable= needs a competing cause, and this model has only one.")
        (self.position,) = choose(self.causes, cause, "cause")
        self.pairs = list(product(self.levels, repeat=2))
        self.codes = self.codes * (len(self.levels) + 1)  # people are in the pairs (a, a)
        self.settings = [
            [own if k == self.position else other for k in range(len(self.causes))]
            for own, other in self.pairs
        ]
        others = [x if isinstance(x, str) else f"cause {shown(x)}" for x in self.causes]
        own = others.pop(self.position)
        self._parts = (own, others[0] if len(others) == 1 else "other causes")
        self.groups = [
            f"{shown(a)} on {own} and {shown(b)} on {self._parts[1]}" for a, b in self.pairs
        ]

    @property
    def assumptions(self) -> Notes:
        own, other = self._parts
        return (sentences.SEPARABLE(treatment=self.group_name, own=own, other=other),)

    def find_group(self, reference: Label) -> int:
        """It may also be a pair of levels, or one level for both parts."""
        if reference is None or (isinstance(reference, str) and reference in self.groups):
            return super().find_group(reference)
        pair = (reference, reference)
        if isinstance(reference, tuple | list) and len(reference) == 2:
            pair = (reference[0], reference[1])
        first, second = (choose(self.levels, x, "level")[0] for x in pair)
        return first * len(self.levels) + second

    def contrasted(self, labels: pd.DataFrame, base: int) -> pd.DataFrame:
        """Name each effect by the part that differs: the one on the row's own cause is direct."""
        if "cause" not in labels:  # both parts act directly on event-free survival
            return labels
        pairs = np.array(
            np.divmod(pd.Index(self.groups).get_indexer(labels["group"]), len(self.levels))
        )
        theirs = divmod(base, len(self.levels))
        first, second = (x != y for x, y in zip(pairs, theirs, strict=True))
        is_named = (labels["cause"] == self.causes[self.position]).to_numpy()
        effects = {
            "total": (pairs[0] == pairs[1]) & (theirs[0] == theirs[1]),
            # With three causes, the second part acts on one of them and on its competitor.
            "direct": np.where(is_named, ~second, ~first & (len(self.causes) == 2)),
            "indirect": np.where(is_named, ~first, ~second),
        }
        labels.insert(0, "effect", np.select(list(effects.values()), list(effects), "mixed"))
        return labels
