"""The probabilities of the states under a Cox model of each transition."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.numerics import AnyArray
from jaxcr.core.occupancy import exponential_steps, in_blocks, occupancy
from jaxcr.engine.programs.shapes import power_of_two
from jaxcr.engine.rowwise import RowFunction
from jaxcr.models.hazards.row_curves import LARGEST_PREDICTOR, StepRow, Steps
from jaxcr.models.study.states import Chart


class _Chain(NamedTuple):
    steps: Steps
    chained: AnyArray | None  # (strata, some) cells at which one transition may follow another


def state_request(incidence: RowFunction, chart: Chart, first: np.ndarray) -> RowFunction:
    """It builds on the transitions' incidence, whose cells keep the events in order."""
    pairs, n_states = chart.pairs, len(chart.labels)
    increments = np.asarray(incidence.shared.split(incidence.parent.value)[1])
    is_left, is_entered = np.zeros((2, n_states, *increments.shape[1:]), bool)
    for (source, target), own in zip(pairs, increments != 0, strict=True):
        is_left[source] |= own
        is_entered[target] |= own
    cells, n_cells = [np.flatnonzero(x) for x in (is_left & is_entered).any(0)], increments.shape[2]
    chained = None
    if most := max(map(len, cells)):
        beyond = n_cells + np.arange(power_of_two(most, min(64, n_cells)))
        chained = np.stack([np.append(x, beyond[len(x) :]) for x in cells])
    return RowFunction(
        function=_Probabilities(tuple(map(tuple, pairs.tolist())), n_states),
        shared=_Chain(steps=incidence.shared, chained=chained),
        rows=(incidence.rows, first),
        parent=incidence.parent,
        width=incidence.width + n_states**2 * n_cells,
    )


@dataclass(frozen=True)
class _Probabilities:
    """Gives one row's probabilities, as (states, times)."""

    pairs: tuple[tuple[int, int], ...]
    n_states: int

    def __call__(self, chain: _Chain, own: tuple[StepRow, Array], summary: Array) -> Array:
        row, state = own
        steps, stratum = chain.steps, chain.steps.stratum(row)
        eta, baseline = steps.predictor_and_baseline(row, summary)
        hazards = jnp.exp(jnp.minimum(eta, LARGEST_PREDICTOR)) * baseline
        chained = None if chain.chained is None else chain.chained[stratum]
        first = (jnp.arange(self.n_states, dtype=state.dtype) == state).astype(hazards.dtype)
        moves = exponential_steps(hazards, self.pairs, self.n_states, chained)
        curves = jnp.hstack([first[:, None], occupancy(first, in_blocks(moves))])
        return curves[:, steps.reads[stratum]] + steps.blank_of(row)
