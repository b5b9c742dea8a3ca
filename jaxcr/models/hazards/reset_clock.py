"""The probabilities of the states where each hazard runs on the time since entering its state.

A stay's length then has the same distribution whenever it begins. So the time of entering a state
is a sum of independent lengths, and its distribution is their convolution. Lengths take only the
fit's event times, and the sums are listed exactly, with no grid.
"""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.at_risk.timeline import rank_through, starts_a_time
from jaxcr.core.hazards.baselines import incidence_steps
from jaxcr.core.numerics import AnyArray, shift
from jaxcr.decimals import TOLERANCE
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.rowwise import RowFunction, padded_rows
from jaxcr.messages import listing
from jaxcr.models.hazards.prediction import Baselines, step_request
from jaxcr.models.hazards.row_curves import RowCurve, StepRow, Steps
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.study.states import Chart
from jaxcr.models.study.times import is_past

_MOST_SUMS = 2**22  # for one row. Errors hold that many numbers for each of many estimates at once
_BY_SIMULATION = "Or draw many paths with .simulate(), and give them to multistate."


class _Move(NamedTuple):
    """One transition's lengths, beside the times of arrival in the state that it leaves."""

    cells: AnyArray  # (lengths,) their places among the lengths of all transitions
    lengths: AnyArray
    left: AnyArray  # (arrivals, times) the time from each arrival to each time asked
    reads: AnyArray  # (arrivals, times) how many of the lengths fit into that
    sums: AnyArray | None  # (arrivals, lengths) places among the next state's arrivals, if needed


class _Paths(NamedTuple):
    steps: Steps
    moves: list[_Move]
    at_zero: list[AnyArray]  # for each state, 1 for the arrival at time 0 and 0 for the others
    times: AnyArray
    blank: AnyArray  # (strata, times) NaN past the end of follow-up, and otherwise 0


def reset_request(
    model: Baselines, patients: Patients, times: np.ndarray, chart: Chart, *, is_area: bool
) -> RowFunction:
    """Each state's probability at the times or, with `is_area`, the mean time in it up to them."""
    last, order = times.max() * (1 + TOLERANCE), _in_order(chart)
    own = [np.unique(model.times[x.grid.rank[x.grid.used]]) for x in model.causes]
    own = [x[x <= last] for x in own]
    arrivals, size = [np.zeros(1) for _ in chart.labels], 0
    for k in order:
        source, target = chart.pairs[k]
        size += len(arrivals[source]) * (len(times) + len(own[k]) * (target < chart.n_transient))
        if size > _MOST_SUMS:
            raise ValueError(
                "With the clock reset, these probabilities need too many sums of the lengths of "
                "stays. Ask for fewer times, or round the data's times, as to whole weeks. "
                + _BY_SIMULATION
            )
        if target < chart.n_transient:
            sums = np.union1d(arrivals[target], arrivals[source][:, None] + own[k])
            arrivals[target] = sums[starts_a_time(sums) & (sums <= last)]
    # Padding lets other data share the program. Its arrivals have no mass, and its lengths no
    # hazard, since they read a repeat of the last length.
    lengths = np.unique(np.concatenate([[0.0], *own]))
    lengths, moves = pad(lengths, padded_rows(len(lengths) + 1), lengths[-1]), []
    entries = [pad(x, padded_rows(len(x)) if x[1:].size else 1, last + 1) for x in arrivals]
    for k in order:
        source, target = chart.pairs[k]
        entry, places, n_own = entries[source][:, None], None, padded_rows(len(own[k]))
        cells = pad(np.searchsorted(lengths, own[k]), n_own, len(lengths) - 1)
        if target < chart.n_transient:
            # A sum after the last time asked gets a place past the end, and is dropped.
            sums, beyond = entry + lengths[cells], len(entries[target])
            places = np.where(sums <= last, rank_through(arrivals[target], sums), beyond)
        reads = np.searchsorted(own[k], times * (1 + TOLERANCE) - entry, "right")
        moves.append(_Move(cells, lengths[cells], times - entry, reads, places))
    hazards = step_request(model, patients, lengths, "cumulative_hazard")
    ends = model.ends[np.unique(patients.strata)]
    paths = _Paths(
        steps=hazards.shared._replace(blank=np.zeros_like(hazards.shared.blank)),
        moves=moves,
        at_zero=[1.0 * (x == 0) for x in entries],
        times=times,
        blank=np.where(is_past(times, ends), np.nan, 0),
    )
    function = _Convolution(tuple(map(tuple, chart.pairs.tolist())), tuple(order), is_area)
    rows = (hazards.rows, patients.states)
    return RowFunction(function, paths, rows, hazards.parent, int(hazards.width + size))


def _in_order(chart: Chart) -> list[int]:
    """The transitions' positions, with all those into a state before any out of it."""
    sources, targets = chart.pairs.T
    before = {state: sources[targets == state].tolist() for state in range(len(chart.labels))}
    try:
        states = list(TopologicalSorter(before).static_order())
    except CycleError as error:
        raise ValueError(
            f"People can return to {listing([chart.labels[error.args[1][0]]])}, so with the clock "
            "reset its probability is a sum over endless paths. Leave out clock=. " + _BY_SIMULATION
        ) from None
    return sorted(range(len(sources)), key=lambda k: states.index(sources[k]))


@dataclass(frozen=True)
class _Convolution:
    """This function gives one row's probabilities, or their areas, as (states, times)."""

    pairs: tuple[tuple[int, int], ...]
    order: tuple[int, ...]
    is_area: bool

    def __call__(self, paths: _Paths, own: tuple[StepRow, Array], summary: Array) -> Array:
        row, first = own
        total = RowCurve("cumulative_hazard")(paths.steps, row, summary)
        hazards, sources = jnp.diff(total, prepend=0.0), np.array(self.pairs)[:, 0]
        arrives = [jnp.where(first == state, x, 0) for state, x in enumerate(paths.at_zero)]
        whole = paths.times if self.is_area else jnp.ones_like(paths.times)
        curves = [x[0] * whole for x in arrives]
        for k, move in zip(self.order, paths.moves, strict=True):
            source, target = self.pairs[k]
            rivals = np.flatnonzero(sources == source)
            exits = incidence_steps(hazards[rivals], shift(total[rivals].sum(0)))
            chances = exits[rivals.tolist().index(k)][move.cells]
            moved = jnp.pad(chances.cumsum(), (1, 0))[move.reads]
            if self.is_area:  # each move counts for the time that is left after it
                waited = jnp.pad((chances * move.lengths).cumsum(), (1, 0))[move.reads]
                moved = moved * move.left - waited
            flow = arrives[source] @ moved
            curves[source] -= flow
            curves[target] += flow
            if move.sums is not None:
                both = jnp.outer(arrives[source], chances).ravel()
                size = len(arrives[target])
                arrives[target] += jax.ops.segment_sum(both, move.sums.ravel(), size)
        found = jnp.stack(curves)
        inside = jnp.where(found < 0, 0, jnp.where(found > whole[None], whole[None], found))
        return inside + paths.blank[paths.steps.stratum(row)][None]
