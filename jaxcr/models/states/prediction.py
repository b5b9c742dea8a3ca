"""The probabilities of the states under a Cox model of each transition."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcr.core.numerics import AnyArray
from jaxcr.core.occupancy import exponential_steps, in_blocks, occupancy
from jaxcr.data.tables.columns import refuse_rows
from jaxcr.engine.programs.shapes import power_of_two
from jaxcr.engine.rowwise import RowFunction
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.hazards.row_curves import LARGEST_PREDICTOR, Steps
from jaxcr.models.study.strata import strata_of


class _Chain(NamedTuple):
    steps: Steps
    chained: AnyArray | None  # (strata, some) cells at which one transition may follow another


def starting_states(model: HazardModel, frame: pd.DataFrame) -> np.ndarray:
    """Each new row's state. Its stratum must have had somebody in that state."""
    states = model.study.states
    assert states is not None
    first = states.named_in(frame)
    if model.strata is not None:
        size, strata = len(states.labels), strata_of(model.study, model.strata_names, frame)
        is_seen = np.isin(strata * size + first, model.strata * size + states.during)
        refuse_rows(
            ~is_seen & (first < states.n_transient),
            frame.index,
            "Nobody of that stratum was ever in that state",
            "Start from another state, or merge strata.",
        )
    return first


def state_predictor(
    incidence: RowFunction, pairs: np.ndarray, n_states: int, first: np.ndarray
) -> RowFunction:
    """From the request for the transitions' incidence, whose cells keep the events in order."""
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
        rows=(*incidence.rows, first),
        parent=incidence.parent,
        width=incidence.width + n_states**2 * n_cells,
    )


@dataclass(frozen=True)
class _Probabilities:
    """One row's (states, times)."""

    pairs: tuple[tuple[int, int], ...]
    n_states: int

    def __call__(self, chain: _Chain, row: tuple[Array, Array, Array], summary: Array) -> Array:
        steps, stratum = chain.steps, chain.steps.stratum(row[:2])
        eta, baseline = steps.predictor_and_baseline(row[:2], summary)
        hazards = jnp.exp(jnp.minimum(eta, LARGEST_PREDICTOR)) * baseline
        chained = None if chain.chained is None else chain.chained[stratum]
        first = (jnp.arange(self.n_states, dtype=row[2].dtype) == row[2]).astype(hazards.dtype)
        moves = exponential_steps(hazards, self.pairs, self.n_states, chained)
        curves = jnp.hstack([first[:, None], occupancy(first, in_blocks(moves))])
        return curves[:, steps.reads[stratum]] + steps.blank[stratum][None]
