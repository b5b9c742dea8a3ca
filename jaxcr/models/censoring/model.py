"""G, the probability of being uncensored, as a product over the reasons for leaving."""

from functools import cached_property

import numpy as np

from jaxcr.data.formulas.design import build
from jaxcr.engine.stages import Stage
from jaxcr.messages import listing
from jaxcr.models.censoring.reasons import Reason
from jaxcr.models.hazards.coordinates import read_side
from jaxcr.models.study.study import Study

LARGE_WEIGHT = 50  # a modelled weight above this gets a warning


def right_sides(censoring: str | None) -> list[str]:
    """`censoring=` as a list of right sides, for `prepare` to read."""
    if censoring is not None and not isinstance(censoring, str):
        raise ValueError(
            'censoring must be a right side such as "age + sex". censored= names the label.'
        )
    return [] if censoring is None else [censoring]


class CensoringModel:
    """G for the rows of a study, estimated with `weight` in every replicate.

    With `right`, one of `right_sides`, each reason has a proportional-hazards model of those terms.
    Without, G is Kaplan–Meier's within `groups`, a code for each row. At one time events leave
    before censorings, so that Kaplan–Meier's weights give the Aalen–Johansen estimate.
    """

    def __init__(
        self, study: Study, right: str | None, weight: Stage, groups: np.ndarray | None = None
    ) -> None:
        self.study, self.right, self.weight = study, right, weight
        self.groups = groups if right is None else None
        self._is_censored, self._is_event = study.pad(study.is_censored, False), study.event > 0
        self._side, self._competing = None, dict[tuple[int, frozenset[int]], Reason]()
        if right is None:
            return
        study.refuse_unlinked_rows("censoring=")
        if not self._is_censored.any() and len(study.outcome.causes) < 2:
            build(right, study.rows.table, study.rows.counts)  # a faulty formula is still refused
        elif (side := read_side(study, right, (), None, False)).encoder.columns:
            self._side = side

    @property
    def note(self) -> str:
        if self.right is not None:
            return f"Censoring weights from a Cox model of {self.right}."
        within = "" if self.groups is None else ", within groups"
        return f"Censoring weights from the Kaplan–Meier curve{within}."

    @cached_property
    def overall(self) -> Reason:
        """All censoring, with its Kaplan–Meier curve."""
        groups = None if self.groups is None else self.study.pad(self.groups)
        return Reason(
            self.study, "censoring", self._is_censored, self._is_event, self.weight, groups=groups
        )

    def reasons(self, cause: int | None = None) -> list[Reason]:
        """The reasons that have a model, in order of the first time that anyone leaves for them.

        For the conditional risk of a `cause`, the competing causes are reasons too. At a tied time
        they come after that cause, as they do in 1 − Kaplan–Meier.
        """
        if self._side is None:
            return []
        found = [self._censoring]
        if cause is not None:
            others = [x for x in range(1, len(self.study.outcome.causes) + 1) if x != cause]
            found += [
                self._of_cause(x, frozenset([cause, *others[:k]])) for k, x in enumerate(others)
            ]
        found = [x for x in found if x.first_rank < len(self.study.line.times)]
        return sorted(found, key=lambda x: x.first_rank)

    @cached_property
    def _censoring(self) -> Reason:
        return self._modelled("censoring", self._is_censored, self._is_event)

    def _of_cause(self, code: int, ahead: frozenset[int]) -> Reason:
        event, rank = self.study.event, self.study.line.exit
        # Order matters only among causes that tie, so without ties each cause is fitted once.
        ahead &= frozenset(np.unique(event[np.isin(rank, rank[event == code])]).tolist())
        if (code, ahead) not in self._competing:
            name = f"the competing cause {listing([self.study.outcome.causes[code - 1]])}"
            self._competing[code, ahead] = self._modelled(
                name, event == code, np.isin(event, list(ahead))
            )
        return self._competing[code, ahead]

    def _modelled(self, name: str, leaves: np.ndarray, ahead: np.ndarray) -> Reason:
        return Reason(self.study, name, leaves, ahead, self.weight, side=self._side)
