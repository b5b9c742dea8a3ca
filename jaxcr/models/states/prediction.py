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
from jaxcr.messages import listing, warn
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.hazards.row_curves import LARGEST_PREDICTOR, Steps
from jaxcr.models.study.strata import strata_of
from jaxcr.models.study.times import is_past


class _Chain(NamedTuple):
    steps: Steps
    chained: AnyArray | None  # (strata, some) cells at which one transition may follow another


def check_strata(model: HazardModel) -> None:
    """A prediction stays in one stratum, which must know the ways out of each state it enters."""
    study, states = model.study, model.study.states
    if states is None or model.strata is None or study.histories is None:
        return
    later = np.flatnonzero(~states.is_first)
    size, earlier = len(states.labels), study.histories.previous[later]
    entered = size * model.strata[earlier] + states.during[later]
    if (is_lost := ~np.isin(entered, size * model.strata + states.during)).any():
        state = states.labels[entered[is_lost][0] % size]
        raise ValueError(
            f"People change stratum as they enter {listing([state])}, so a prediction in one "
            "stratum could never leave that state. Each transition has its own baseline already: "
            "keep in strata= only columns that do not change with the state."
        )


def starting_states(
    model: HazardModel, frame: pd.DataFrame, times: np.ndarray, start: float | None
) -> np.ndarray:
    """Each new row's state. The fit knows the ways out of it only while somebody was in it."""
    study, states = model.study, model.study.states
    assert states is not None
    first, strata = states.named_in(frame), strata_of(study, model.strata_names, frame)
    own = np.zeros_like(states.during) if model.strata is None else model.strata
    last = np.full((own.max() + 1, len(states.labels)), -np.inf)
    np.maximum.at(last, (own, states.during), study.outcome.time)
    ends = np.where(first < states.n_transient, last[strata, first], np.inf)
    refuse_rows(
        ends <= (-1 if start is None else start),
        frame.index,
        f"Nobody{' of that stratum' * (len(last) > 1)} was followed in the state to start from",
        "Start from another state, or at an earlier time.",
    )
    # Past the end of all follow-up, predictions are NaN and have their own warning.
    is_unseen = is_past(times, ends) & ~is_past(times, last.max(1)[strata])
    if is_unseen.any():
        row = is_unseen.any(1).argmax()
        warn(
            f"Nobody was followed in {listing([states.labels[first[row]]])} after time "
            f"{ends[row]:g}, so predictions let nobody leave it later. Choose an earlier time."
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
