"""The independent units of the data: how they are redrawn, and how their influence adds up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxcr.data.tables.fingerprint import Source
from jaxcr.data.types import Label
from jaxcr.engine.programs.kernels import AXIS, Resident, over_batch, place_of, upload
from jaxcr.engine.programs.shapes import aligned, pad, row_capacity
from jaxcr.engine.resampling.device_draws import DrawTables, StreamDraws, jump_tables, split

_BLOCK, _FEW_DRAWS = 16, 2500
_MOST_DRAWS = 5_000_000
_PARTS = 8


@dataclass(frozen=True, eq=False)
class Sample:
    """A sample says which rows of a table are analysed, and which unit each belongs to."""

    source: Source
    positions: Int[np.ndarray, "rows"]  # of the rows in the user's table
    counts: Float[np.ndarray, "rows"] | None = None
    units: Int[np.ndarray, "rows"] | None = None  # clusters or subjects; None if rows are the units
    unit_counts: Float[np.ndarray, "units"] | None = None  # how many times each unit is repeated
    names: Sequence[Label] | None = None  # of the units, as the user's table has them

    @property
    def capacity(self) -> int:
        return row_capacity(len(self.positions))

    @cached_property
    def n_units(self) -> int:
        return len(self.positions) if self.units is None else int(self.units.max()) + 1

    @cached_property
    def total(self) -> int:
        """Count the units with their repeats, which is how many a replicate draws."""
        return self.n_units if self.unit_counts is None else int(self.unit_counts.sum())

    @property
    def unit_of_row(self) -> Int[np.ndarray, "rows"]:
        return np.arange(len(self.positions)) if self.units is None else self.units

    def is_split_by(self, parts: Int[np.ndarray, "rows"]) -> bool:
        """Say whether some unit has rows in several parts."""
        if self.units is None:
            return False
        of_unit = np.zeros(self.n_units, int)
        of_unit[self.units] = parts
        return bool((of_unit[self.units] != parts).any())

    def check_same(self, other: "Sample") -> None:
        """Raise unless the other sample has the same rows, units and counts."""
        if not (
            self.source.matches(other.source) and np.array_equal(self.positions, other.positions)
        ):
            raise ValueError(
                "These estimates were not computed on the same rows. Use one table for all of "
                "them, in one order and with one start=, and drop incomplete rows from it "
                "beforehand."
            )
        if not (same_values(self.units, other.units) and same_values(self.counts, other.counts)):
            raise ValueError(
                "These estimates differ in cluster=, id= or counts=. Give all the same."
            )

    def by_unit(
        self, influence: Float[np.ndarray, "outputs padded"]
    ) -> Float[np.ndarray, "outputs units"]:
        """Sum the rows' influence values, on the last axis, into those of one copy of each unit."""
        summed = influence[:, : len(self.positions)]
        if self.units is not None:
            summed = np.stack([np.bincount(self.units, row) for row in summed])
        return summed if self.unit_counts is None else summed / self.unit_counts

    def moment(self, values: np.ndarray, power: int) -> np.ndarray:
        """Sum a power of the units' values over every copy of each unit."""
        powers = values**power
        return powers.sum(1) if self.unit_counts is None else powers @ self.unit_counts

    def parts(self) -> Bool[np.ndarray, "parts padded"]:
        """Return masks that split the units at random into a few parts."""
        part = np.random.default_rng(0).permutation(self.n_units) % _PARTS
        masks = np.zeros((_PARTS, self.capacity), bool)
        masks[part[self.unit_of_row], np.arange(len(self.positions))] = True
        return masks

    def draw(
        self, seed: int, numbers: range, scheme: str
    ) -> tuple[Float[np.ndarray, "replicates padded"], Float[np.ndarray, "replicates padded"]]:
        """Draw the mass and repeats of these replicates, in NumPy, which compiles nothing."""
        n_rows = len(self.positions)
        mass = aligned((len(numbers), self.capacity))
        mass[:, n_rows:] = 0
        block = self._block
        draw_block = self._dirichlet if scheme == "bayesian" else self._multinomial
        for stream in range(numbers.start // block, -(-numbers.stop // block)):
            generator = np.random.Generator(np.random.PCG64([seed, stream]))
            drawn = draw_block(generator, block)
            first = stream * block - numbers.start
            drawn = drawn[max(-first, 0) : len(numbers) - first]
            mass[max(first, 0) : first + block, :n_rows] = (
                drawn if self.units is None else drawn[:, self.units]
            )
        if self.counts is not None and self.unit_counts is None:
            mass[:, :n_rows] *= self.counts
        if scheme == "multinomial":
            return mass, mass
        repeats = np.zeros_like(mass)
        repeats[:, :n_rows] = 1 if self.counts is None else self.counts
        return mass, repeats

    def draw_on_device(
        self, seed: int, numbers: range, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array] | None:
        """Draw the multinomial mass that `draw` would, and mark the replicates to redraw.

        It returns None if the device cannot draw these replicates.
        """
        block = self._block
        lanes = block * (1 if mesh is None else mesh.size)
        if numbers.start % block or len(numbers) % lanes or not 1 < self.total <= _MOST_DRAWS:
            return None
        streams = range(numbers.start // block, numbers.stop // block)
        states = [np.random.PCG64([seed, stream]).state["state"] for stream in streams]
        seeds = [np.stack([split(x[name]) for x in states]) for name in ("state", "inc")]
        seeds = upload(seeds, place_of(mesh), AXIS)
        mass, is_short = over_batch(StreamDraws(block), mesh, self._draw_tables, *seeds)
        with jax.enable_x64(True):
            return mass.reshape(len(numbers), -1), is_short.reshape(-1)

    @cached_property
    def _draw_tables(self) -> Resident:
        scales = self.counts is not None and self.unit_counts is None
        factors = self.counts if scales else np.ones(len(self.positions))
        assert factors is not None
        powers, sums = jump_tables(self.total, self._block)
        units = None if self.units is None else pad(self.units.astype(np.int32), self.capacity)
        tables = DrawTables(
            powers=powers,
            sums=sums,
            total=np.array(self.total, np.uint64),
            copies=None if self.unit_counts is None else self._copies.astype(np.int32),
            units=units,
            factors=pad(factors.astype(float), self.capacity, 0),
        )
        return Resident(tables)

    @property
    def _block(self) -> int:
        """Choose how many replicates share a stream. On small samples seeding costs the most."""
        return _BLOCK if self.total <= _FEW_DRAWS else 1

    def _multinomial(self, generator: np.random.Generator, count: int) -> np.ndarray:
        if self.unit_counts is not None and self.total > _MOST_DRAWS:
            return generator.multinomial(self.total, self.unit_counts / self.total, count)
        drawn = generator.integers(self.total, size=(count, self.total))
        if self.unit_counts is not None:
            drawn = self._copies[drawn]  # the very draws that the repeated rows would get
        if count > 1:
            drawn += self.n_units * np.arange(count)[:, None]
        return np.bincount(drawn.ravel(), minlength=count * self.n_units).reshape(count, -1)

    def _dirichlet(self, generator: np.random.Generator, count: int) -> np.ndarray:
        if self.unit_counts is not None and self.total > _MOST_DRAWS:
            drawn = generator.standard_gamma(self.unit_counts, (count, self.n_units))
        else:
            drawn = generator.standard_exponential((count, self.total))
            if self.unit_counts is not None:
                drawn = np.stack([np.bincount(self._copies, row) for row in drawn])
        return drawn * self.total / drawn.sum(1, keepdims=True)

    @cached_property
    def _copies(self) -> np.ndarray:
        assert self.unit_counts is not None
        return np.repeat(np.arange(self.n_units), self.unit_counts.astype(int))


def same_values(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)
