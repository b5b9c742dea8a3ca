"""What a model with smooth curves must say of itself to have hazard ratios."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxcr.core.numerics import Tree
from jaxcr.data.formulas.design import Encoder
from jaxcr.data.types import Label
from jaxcr.models.fits.constraints import Constraints
from jaxcr.models.study.study import Study

_HEAVY_TIE, _LEAST_TIE = 0.1, 10  # a share of all events, and a number of them


class ProfileCurves(Protocol):
    """Hashable JAX functions of one profile, which has a row of each design.

    Their first axis is the kind: cause-specific, and then that of the subdistribution.
    """

    def log_hazards(
        self,
        params: Array,
        profile: Sequence[Array],
        shared: Tree,
        start: Array | None,
        times: Array,
    ) -> Array:
        """The (kinds, causes, times) log hazards."""

    def outflow(
        self,
        params: Array,
        profile: Sequence[Array],
        shared: Tree,
        start: Array | None,
        times: Array,
    ) -> tuple[Array, Array]:
        """The (causes, periods) risks between the times, and (kinds, causes, times) at risk."""

    def checked(self, params: Array, values: Array) -> Array:
        """The values, or infinities if the next route must be taken."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothModel(ABC):
    title: ClassVar[str]  # of its columns beside other models'
    noun: ClassVar[str]  # what a sentence calls it

    study: Study
    encoders: list[Encoder]
    constraints: Constraints  # it has the labels of all the coefficients
    start: float | None  # the time that its risks run from

    @property
    @abstractmethod
    def routes(self) -> Sequence[ProfileCurves]:
        """The exact one comes last, after any quicker one."""

    @abstractmethod
    def shared(self, last: float) -> Tree:
        """What the routes read, for times up to `last`."""

    @abstractmethod
    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
        """The designs of these rows."""

    @abstractmethod
    def likeness(self, designs: Sequence[np.ndarray], params: np.ndarray) -> list[np.ndarray]:
        """Columns, such as linear predictors, in which rows with like curves are close."""

    @property
    def codes(self) -> list[int]:
        """Those of the causes that were fitted."""
        return list(range(1, len(self.study.outcome.causes) + 1))

    @property
    def names(self) -> list[Label]:
        return [self.study.outcome.causes[code - 1] for code in self.codes]

    @property
    def kinds(self) -> list[str]:
        """A subdistribution needs every cause."""
        has_all = len(self.codes) == len(self.study.outcome.causes)
        return ["cause_specific", "subdistribution"][: 1 + has_all]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(x for each in self.encoders for x in each.variables))

    @cached_property
    def is_last(self) -> np.ndarray:
        """1 at the place of each subject's last row, if it ends after the start."""
        is_last = self.study.pad(last_rows(self.study).astype(float), 0)
        if self.start is None or self.start == self.study.start:
            return is_last
        return is_last * ~self.study.ended_by(self.start)

    def from_time(self, start: float | None) -> Self:
        """For ratios and checks from a later time, whose means leave out those who end by then."""
        if start is None or start == self.start:
            return self
        self.study.follow_up.check_followed(start)
        return replace(self, start=start)


def last_rows(study: Study) -> np.ndarray:
    """False for a row without an event that the subject's next row carries on."""
    if study.histories is None:
        return np.ones(len(study.places), bool)
    return ~study.histories.is_continued | (study.outcome.event > 0)


def coarse_times(study: Study, leniency: float = 1) -> str:
    """The start of a warning if one time has a heavy share of the events, or else no text."""
    tied = np.bincount(study.line.exit, study.repeats.value * (study.event > 0))
    if tied.max() < max(_LEAST_TIE, _HEAVY_TIE * leniency * tied.sum()):
        return ""
    return (
        f"The times are coarse: {tied.max() / tied.sum():.0%} of the events fall at "
        f"{study.line.times[tied.argmax()]:g}, and a density puts risks near there far too low."
    )


def truncation(start: float | None) -> np.ndarray | None:
    """A start as programs take it. Nobody has had an event by time 0."""
    return np.asarray(start, float) if start else None


def positive(times: np.ndarray) -> np.ndarray:
    if not times.all():
        raise ValueError("Hazards are not defined at time 0. Ask for times above it.")
    return times
