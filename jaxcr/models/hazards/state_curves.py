"""The probabilities of the states under a Cox model of each transition."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcr.core.numerics import AnyArray
from jaxcr.core.occupancy import exponential_steps, in_blocks, occupancy
from jaxcr.engine.programs.shapes import power_of_two
from jaxcr.engine.rowwise import RowFunction
from jaxcr.models.hazards.row_curves import LARGEST_PREDICTOR, StepRow, Steps
from jaxcr.models.hazards.state_probes import state_probes
from jaxcr.models.study.states import Chart


class Chain(NamedTuple):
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
        function=StateProbabilities(tuple(map(tuple, pairs.tolist())), n_states),
        shared=Chain(steps=incidence.shared, chained=chained),
        rows=(incidence.rows, first),
        parent=incidence.parent,
        width=incidence.width + n_states**2 * n_cells,
        probes=partial(state_probes, pairs),
    )


@dataclass(frozen=True)
class StateProbabilities:
    """This function gives one row's probabilities, as (states, times)."""

    pairs: tuple[tuple[int, int], ...]
    n_states: int

    def __call__(self, chain: Chain, own: tuple[StepRow, Array], summary: Array) -> Array:
        (row, state), steps = own, chain.steps
        curves = self.curves(state, self.moves(chain, row, summary))
        return curves[:, steps.reads[steps.stratum(row)]] + steps.blank_of(row)

    def moves(
        self, chain: Chain, row: StepRow, summary: Array
    ) -> Float[Array, "states states cells"]:
        eta, baseline = chain.steps.predictor_and_baseline(row, summary)
        hazards = jnp.exp(jnp.minimum(eta, LARGEST_PREDICTOR)) * baseline
        chained = None if chain.chained is None else chain.chained[chain.steps.stratum(row)]
        return exponential_steps(hazards, self.pairs, self.n_states, chained)

    def curves(self, state: Array, moves: Array) -> Float[Array, "states padded"]:
        """Return the probabilities before the first cell, and after each."""
        first = (jnp.arange(self.n_states, dtype=state.dtype) == state).astype(moves.dtype)
        return jnp.hstack([first[:, None], occupancy(first, in_blocks(moves))])
