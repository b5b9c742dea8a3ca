"""The independent units of the data: how they are redrawn, and how their influence adds up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcr.inference.shapes import row_capacity

# PCG64's own jump, which gives each replicate a stream that depends on the seed and its number.
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
_MOST_DRAWS = 5_000_000
_PARTS = 8
_COMPARED_ROWS = 200


@dataclass(frozen=True, eq=False)
class Source:
    """Enough of the user's table to tell whether another holds the same rows."""

    index: pd.Index
    excerpt: pd.DataFrame

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Source":
        rows = np.linspace(0, len(frame) - 1, min(len(frame), _COMPARED_ROWS)).astype(int)
        return cls(frame.index, frame.iloc[rows].loc[:, ~frame.columns.duplicated()])

    def matches(self, other: "Source") -> bool:
        """Outcomes may be redefined between two analyses, so one equal column is enough."""
        if not self.index.equals(other.index):
            return False
        shared = self.excerpt.columns.intersection(other.excerpt.columns)
        return shared.empty or any(self.excerpt[x].equals(other.excerpt[x]) for x in shared)


@dataclass(frozen=True, eq=False)
class Sample:
    source: Source
    positions: np.ndarray  # of the rows in the user's table
    counts: np.ndarray | None = None
    units: np.ndarray | None = None  # each row's cluster or subject; None when rows are the units
    unit_counts: np.ndarray | None = None  # how many times each unit is repeated

    @property
    def capacity(self) -> int:
        return row_capacity(len(self.positions))

    @cached_property
    def n_units(self) -> int:
        return len(self.positions) if self.units is None else int(self.units.max()) + 1

    def check_same(self, other: "Sample") -> None:
        if not (
            self.source.matches(other.source) and np.array_equal(self.positions, other.positions)
        ):
            raise ValueError(
                "These estimates were not computed on the same rows. Use one table for all of "
                "them, in one order, and drop incomplete rows from it beforehand."
            )
        if not (same_values(self.units, other.units) and same_values(self.counts, other.counts)):
            raise ValueError(
                "These estimates differ in cluster=, id= or counts=. Give all the same."
            )

    def by_unit(self, influence: np.ndarray) -> np.ndarray:
        """Sum the rows' influence values, on the last axis, into those of one copy of each unit."""
        summed = influence[:, : len(self.positions)]
        if self.units is not None:
            summed = np.stack([np.bincount(self.units, row) for row in summed])
        return summed if self.unit_counts is None else summed / self.unit_counts

    def moment(self, values: np.ndarray, power: int) -> np.ndarray:
        powers = values**power
        return powers.sum(1) if self.unit_counts is None else powers @ self.unit_counts

    def parts(self) -> np.ndarray:
        """Masks that split the units at random into a few parts."""
        part = np.random.default_rng(0).permutation(self.n_units) % _PARTS
        masks = np.zeros((_PARTS, self.capacity), bool)
        masks[part if self.units is None else part[self.units], np.arange(len(self.positions))] = (
            True
        )
        return masks

    def draw(self, seed: int, numbers: range, scheme: str) -> tuple[np.ndarray, np.ndarray]:
        """Mass and repeats of these replicates. NumPy draws fast, and compiles nothing."""
        n_rows = len(self.positions)
        mass = np.zeros((len(numbers), self.capacity))
        bits = np.random.PCG64(seed)
        origin, generator = bits.state, np.random.Generator(bits)
        for row, number in zip(mass, numbers, strict=True):
            bits.state = origin
            bits.advance(number * _JUMP % 2**128)
            drawn = (
                self._dirichlet(generator) if scheme == "bayesian" else self._multinomial(generator)
            )
            row[:n_rows] = drawn if self.units is None else drawn[self.units]
        if self.counts is not None and self.unit_counts is None:
            mass[:, :n_rows] *= self.counts
        if scheme == "multinomial":
            return mass, mass
        repeats = np.zeros_like(mass)
        repeats[:, :n_rows] = 1 if self.counts is None else self.counts
        return mass, repeats

    def _multinomial(self, generator: np.random.Generator) -> np.ndarray:
        if self.unit_counts is None:
            drawn = generator.integers(self.n_units, size=self.n_units)
            return np.bincount(drawn, minlength=self.n_units)
        total = int(self.unit_counts.sum())
        if total > _MOST_DRAWS:
            return generator.multinomial(total, self.unit_counts / total)
        # The very draws that the repeated rows would get.
        return np.bincount(
            self._copies[generator.integers(total, size=total)], minlength=self.n_units
        )

    def _dirichlet(self, generator: np.random.Generator) -> np.ndarray:
        if self.unit_counts is None:
            drawn = generator.standard_exponential(self.n_units)
            return drawn / drawn.mean()
        total = int(self.unit_counts.sum())
        if total > _MOST_DRAWS:
            drawn = generator.standard_gamma(self.unit_counts)
        else:
            drawn = np.bincount(self._copies, generator.standard_exponential(total)).astype(float)
        return drawn * total / drawn.sum()

    @cached_property
    def _copies(self) -> np.ndarray:
        assert self.unit_counts is not None
        return np.repeat(np.arange(self.n_units), self.unit_counts.astype(int))


def same_values(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)
