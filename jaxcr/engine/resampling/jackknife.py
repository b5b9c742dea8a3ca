"""A stage refitted without each unit in turn."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcr.engine.programs.shapes import cpu_batch
from jaxcr.engine.resampling.refits import refit
from jaxcr.engine.resampling.replication import Replicates
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Stage

_CELLS_AT_ONCE = 2**20


class LeftOut(NamedTuple):
    """A block of the jackknife holds the refits without each of some units."""

    units: Int[np.ndarray, "units"]
    copies: Float[np.ndarray, "units"]  # how many equal units each stands for
    refits: Replicates


def leave_each_out(stage: Stage, sample: Sample) -> Iterator[LeftOut]:
    """Refit without each unit, in blocks. Of a row or a subject with a count, one copy goes."""
    n_rows, batch = len(sample.positions), cpu_batch(sample.capacity)
    size = batch * max(1, _CELLS_AT_ONCE // (batch * max(sample.capacity, len(stage.value))))
    counts = np.ones(n_rows) if sample.counts is None else sample.counts
    copies = np.ones(sample.n_units) if sample.unit_counts is None else sample.unit_counts
    one_copy = counts / copies[sample.unit_of_row]
    for first in range(0, sample.n_units, size):
        units = np.arange(first, min(first + size, sample.n_units))
        mass = np.zeros((len(units), sample.capacity))
        mass[:, :n_rows] = counts - one_copy * (sample.unit_of_row == units[:, None])
        yield LeftOut(units=units, copies=copies[units], refits=refit(stage, mass))
