"""The Aalen–Johansen estimator of several states, as a function of the rows' weights.

A cell is a group's event time. Each group opens with one more, whose step sends every state to the
group's first probabilities, so that one product runs through all groups.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcr.core.at_risk.risk_sets import event_grid
from jaxcr.core.at_risk.timeline import Grid, Timeline
from jaxcr.core.numerics import AnyArray, bin_sum, only, ratio, remainder, running_sum, take
from jaxcr.core.occupancy import in_blocks, occupancy
from jaxcr.engine.programs.shapes import once_capacity, power_of_two
from jaxcr.memory import check_fits
from jaxcr.models.study.start import is_after
from jaxcr.models.study.study import Study


class Entrants(NamedTuple):
    """Who counts towards the first probabilities, where subjects do not all start alike."""

    entry: Int[AnyArray, "rows"]  # as cells
    exit: Int[AnyArray, "rows"]
    has_event: Bool[AnyArray, "rows"]
    is_first: Bool[AnyArray, "rows"]  # of its subject
    is_at_start: Bool[AnyArray, "rows"]  # whether it is followed just after `start=`


class Moves(NamedTuple):
    """A slot is a time at which somebody leaves a state, by group and state."""

    before: Int[AnyArray, "rows"]  # a row is at risk in the slots after this one
    last: Int[AnyArray, "rows"]  # through this one
    target: Int[AnyArray, "rows"]  # the state entered, or -1
    slot_state: Int[AnyArray, "slots"]
    reads: Int[AnyArray, "states cells"]  # which of `Parts.moving` is each state's row of the step
    cell_group: Int[AnyArray, "cells"]
    group: Int[AnyArray, "rows"]
    state: Int[AnyArray, "rows"]
    entrants: Entrants | None
    common_start: Float[AnyArray, "states groups"]  # without entrants, the first probabilities


def index_moves(study: Study, groups: np.ndarray) -> tuple[Moves, Grid]:
    """The indices, and the grid of their cells."""
    states, line, event = study.states, study.line, study.event
    assert states is not None
    n_states, n_groups = len(states.labels), int(groups.max()) + 1
    group, state, has_event = study.pad(groups), study.pad(states.during), event > 0
    capacity = partial(once_capacity, padded_rows=study.sample.capacity + n_groups)
    owners = np.append(group[has_event], np.arange(n_groups))
    ranks = np.append(line.exit[has_event], np.full(n_groups, -1))
    cells = Grid(owners, ranks, len(line.times), capacity)
    check_fits(
        64 * n_states**2 * cells.size,
        f"Steps between {n_states} states at {cells.n_used:,} times",
        "Merge states with combine=, or round the times.",
    )
    target = np.append(-1, states.pairs[:, 1])[event].astype(np.int32)
    target[target == state] = -1  # an event that keeps its state moves nobody
    strata = group * n_states + state
    grid = event_grid(line, has_event, strata, capacity)
    before, last = (grid.through(strata, x) for x in (_entries(line), line.exit))
    common_start = np.zeros((n_states, power_of_two(n_groups, 2)))
    reads = np.tile(grid.size + np.arange(n_states, dtype=np.int32)[:, None], cells.size)
    reads[:, cells.rank < 0] = grid.size + n_states + np.arange(n_groups)
    owners, left = np.divmod(grid.stratum[grid.used], n_states)
    reads[left, cells.through(owners, grid.rank[grid.used])] = np.arange(1, grid.n_used + 1)

    starts, entrants = np.unique(states.during[states.is_first]), None
    if len(starts) > 1:
        entry, exits = row_cells(study, group, cells)
        at_start = np.zeros(len(groups), bool)
        if study.start is not None and study.outcome.entry is not None:
            at_start = ~is_after(study.outcome.entry, study.start)
        flags = (study.pad(x, False) for x in (states.is_first, at_start))
        entrants = Entrants(entry, exits, has_event, *flags)
    common_start[starts[0]] = 1
    moves = Moves(
        before=np.where((before == 0) & (last > 0), grid.after(strata, _entries(line)) - 1, before),
        last=last,
        target=target,
        slot_state=grid.stratum % n_states,
        reads=reads,
        cell_group=np.maximum(cells.stratum, 0),
        group=group.astype(np.int32),
        state=state.astype(np.int32),
        entrants=entrants,
        common_start=common_start,
    )
    return moves, cells


def row_cells(study: Study, group: np.ndarray, cells: Grid) -> tuple[np.ndarray, np.ndarray]:
    """A padded row is at risk in the cells after the first of these, through the second."""
    return cells.through(group, _entries(study.line)), cells.through(group, study.line.exit)


def _entries(line: Timeline) -> np.ndarray:
    return np.full_like(line.exit, -1) if line.entry is None else line.entry


class Parts(NamedTuple):
    probabilities: Float[AnyArray, "states cells"]
    # Where people go: at each slot, from each state if none leaves it, and as each group opens.
    moving: Float[AnyArray, "states ways"]
    at_risk: Float[AnyArray, "slots"]
    share_of_start: Float[AnyArray, "rows"]  # of the weight behind its group's first probabilities


def parts(moves: Moves, weight: Array) -> Parts:
    """p(t) = p(t−)·(I + ΔA(t)), where ΔA has the shares of those in each state who move."""
    (n_states, n_groups), n_slots = moves.common_start.shape, len(moves.slot_state)
    moved = bin_sum(weight, (moves.target + 1) * n_slots + moves.last, (n_states + 1) * n_slots)
    moved, size = moved.reshape(-1, n_slots)[1:], _at_risk(moves, weight)
    left = reduce(jnp.add, moved)
    stays = jnp.where(left > 0, ratio(remainder(size, left), size), 1)
    is_own = jnp.arange(n_states, dtype=jnp.int32)[:, None] == moves.slot_state[None]
    moving = jnp.where(is_own, stays[None], ratio(moved, size[None]))

    first, share = jnp.asarray(moves.common_start), jnp.zeros_like(weight)
    if moves.entrants is not None:
        counted = only(_are_counted(moves.entrants, moves.group, n_groups, weight), weight)
        totals = bin_sum(counted, moves.group, n_groups)
        share = ratio(counted, take(totals, moves.group))
        shares = bin_sum(counted, moves.state * n_groups + moves.group, first.size)
        shares = ratio(shares.reshape(first.shape), totals[None])
        first = jnp.where(totals[None] > 0, shares, first)
    moving = jnp.hstack([moving, jnp.eye(n_states, dtype=weight.dtype), first])
    reads = in_blocks(moves.reads)
    steps = jnp.stack([take(x, reads) for x in moving], 2)
    return Parts(
        probabilities=occupancy(first[:, 0], steps)[:, : len(moves.cell_group)],
        moving=moving,
        at_risk=size,
        share_of_start=share,
    )


def _at_risk(moves: Moves, weight: Array) -> Array:
    """Those who leave later, less those who enter later.

    That would lose digits, so each weight is split into a multiple of a unit whose sums are all
    exact, and a rest too small for its rounding to matter.
    """
    known, n_slots = lax.stop_gradient(weight), len(moves.slot_state)
    unit = jnp.ldexp(jnp.finfo(known.dtype).eps, jnp.frexp(known.sum())[1])
    whole = jnp.round(known / unit) * unit

    def net(values: Array) -> Array:
        leaving, entering = (bin_sum(values, x, n_slots) for x in (moves.last, moves.before))
        return running_sum(leaving - entering, reverse=True)

    return net(whole) + net(weight - whole)


def _are_counted(rows: Entrants, group: AnyArray, n_groups: int, weight: Array) -> Array:
    """As in R's survfit: those followed at `start=`, or else those at risk at the first event.

    A group that has neither counts all its subjects.
    """
    never = np.iinfo(np.int32).max
    events = jnp.where(rows.has_event & (weight > 0), rows.exit, never)
    first = take(jnp.full(n_groups, never, jnp.int32).at[group].min(events), group)
    at_first = jnp.where(first == never, rows.is_first, (rows.entry < first) & (first <= rows.exit))
    has_start = bin_sum(only(rows.is_at_start, weight), group, n_groups) > 0
    return jnp.where(take(has_start, group), rows.is_at_start, at_first)


@dataclass(frozen=True)
class Probabilities:
    """By state and cell. A group that has no weight, as in some replicates, is NaN."""

    one_at_a_time = True

    def __call__(self, moves: Moves, weight: Array) -> Array:
        is_present = bin_sum(weight, moves.group, moves.common_start.shape[1]) > 0
        found = parts(moves, weight).probabilities
        return jnp.where(take(is_present, moves.cell_group)[None], found, jnp.nan).ravel()
