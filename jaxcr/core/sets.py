"""Risk sets: indices, built once on the host, that turn any sum over rows at risk into O(n) work.

Rows stay in the caller's order. Each is added to the slot of the last event time at which it is
at risk, and a running sum over the slots gives every risk set's total.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.intervals import Intervals, covering_sum, index_intervals
from jaxcr.core.numerics import bin_sum, running_sum, take
from jaxcr.core.timeline import Grid, Timeline

Capacity = Callable[[int], int]
MAX_CENSORING_CELLS = 100_000_000


class RiskSets(NamedTuple):
    """What the likelihoods know of the outcome. Only `times` and `event` are for users to read.

    Parts that the data do not need are None, so that a plain fit compiles none of their work.
    """

    event: Array  # (n,) 0 for censored
    times: Array  # (slots,) event times by stratum, between a leading -inf and trailing +inf
    last: Array  # (n,) the last slot at or before the row's time
    strata: Array | None  # (slots,)
    row_strata: Array | None  # (n,)
    first: Array | None  # (n,) the last slot at or before the row's entry
    intervals: Intervals | None
    censoring: "Censoring | None"


class Censoring(NamedTuple):
    """Indices for the Fine–Gray weights. A layer is one censoring group within a stratum."""

    sets: RiskSets  # on the grid of censoring and entry times, by censoring group
    row_before: Array  # (n,) the last slot of that grid before the row's time
    before: Array  # (layers, slots) its last slot before each event time
    through: Array  # (layers, slots) its last slot at or before each event time
    tail: Array  # (n,) layer·slots + the first event slot after the row's time
    group: Array | None  # (layers, slots)
    rank: Array | None  # (slots,) ranks of the event times
    row_rank: Array | None  # (n,)


def event_grid(line: Timeline, is_event: np.ndarray, strata: Any, capacity: Capacity) -> Grid:
    """The distinct times of the marked rows, by stratum."""
    return Grid(_codes(strata, line)[is_event], line.exit[is_event], len(line.times), capacity)


def index_rows(line: Timeline, event: Any, strata: Any, grid: Grid) -> RiskSets:
    """Place the rows on a grid. `strata` holds codes from 0."""
    stratum = _codes(strata, line)
    last = grid.through(stratum, line.exit)
    first, intervals = None, None
    if line.entry is not None:
        first = grid.through(stratum, line.entry)
        intervals = index_intervals(grid.after(stratum, line.entry), last, grid.size)
    times: Any = np.full(grid.size, np.inf)
    times[0] = -np.inf
    times[grid.used] = line.times[grid.rank[grid.used]]
    slot_strata, row_strata = (None, None) if strata is None else (grid.stratum, stratum)
    event = event.astype(np.int32)
    return RiskSets(event, times, last, slot_strata, row_strata, first, intervals, None)


def with_censoring(
    sets: RiskSets, line: Timeline, grid: Grid, groups: Any, capacity: Capacity
) -> RiskSets:
    """Add what the Fine–Gray weights need. `groups` holds codes from 0."""
    stratum, group = _codes(sets.row_strata, line), _codes(groups, line)
    censored = np.asarray(sets.event) == 0
    marked_group, marked_rank = group[censored], line.exit[censored]
    if line.entry is not None:
        marked_group = np.concatenate([marked_group, group])
        marked_rank = np.concatenate([marked_rank, line.entry])
    steps = Grid(marked_group, marked_rank, len(line.times), capacity)
    layer, slot_group = _layers(stratum, groups, grid)
    group_ends = (None,) * 3 if groups is None else (slot_group, grid.rank, line.exit.astype("i4"))
    censoring = Censoring(
        index_rows(line, censored, groups, steps),
        steps.through(group, line.exit - 1),
        steps.through(slot_group, grid.rank - 1),
        steps.through(slot_group, grid.rank),
        layer * grid.size + grid.after(stratum, line.exit),
        *group_ends,
    )
    return sets._replace(censoring=censoring)


def _layers(stratum: np.ndarray, groups: Any, grid: Grid) -> tuple[Any, Any]:
    """Each row's layer, and the censoring group of each layer at each slot."""
    if groups is None:
        return 0, np.zeros((1, grid.size), np.int32)
    n_groups = int(groups.max()) + 1
    pairs, pair = np.unique(stratum.astype(np.int64) * n_groups + groups, return_inverse=True)
    pair_stratum, pair_group = np.divmod(pairs, n_groups)
    pair_layer = np.arange(len(pairs)) - np.searchsorted(pair_stratum, pair_stratum)
    n_layers = int(pair_layer.max()) + 1
    if n_layers * max(grid.size, int(stratum.max())) > MAX_CENSORING_CELLS:
        raise ValueError(
            f"{n_layers:,} censoring groups share a baseline of {grid.n_used:,} event times, which "
            "is too many to hold. Use fewer censoring_groups, or also pass them as strata."
        )
    table = np.zeros((n_layers, int(stratum.max()) + 1), np.int32)
    table[pair_layer, pair_stratum] = pair_group
    return pair_layer[pair].astype(np.int32), table[:, np.maximum(grid.stratum, 0)]


def _codes(labels: Any, line: Timeline) -> Any:
    return np.zeros(len(line.exit), np.int32) if labels is None else labels.astype(np.int32)


def at_risk(values: Array, sets: RiskSets) -> Array:
    """The sum of `values` over each slot's risk set."""
    if sets.intervals is not None:
        return covering_sum(values, sets.intervals)
    return running_sum(at_exit(values, sets), sets.strata, reverse=True)


def at_exit(values: Array, sets: RiskSets) -> Array:
    """The sum of `values` over the rows whose last slot this is, as it is for an event."""
    return bin_sum(values, sets.last, len(sets.times))


def row_weights(weights: Any, sets: RiskSets, dtype: Any = float) -> Array:
    """The weights as floats, and ones when none are given."""
    if weights is None:
        return jnp.ones(sets.event.shape, dtype)
    weights = one_per_row(weights, "weights", sets)
    return weights.astype(jnp.result_type(weights, dtype))


def one_per_row(values: Any, name: str, sets: RiskSets) -> Array:
    """Refuse any other shape, which would broadcast to a wrong answer."""
    values = jnp.asarray(values)
    if values.shape != sets.event.shape:
        raise ValueError(f"{name} must have the shape {sets.event.shape}, not {values.shape}.")
    return values


def blank_empty_strata(values: Array, weight: Array, sets: RiskSets) -> Array:
    """NaN at the slots of a stratum that has no weight, as when a replicate drew none of it."""
    if sets.strata is None or sets.row_strata is None:
        return values
    present = bin_sum(jax.lax.stop_gradient(weight), sets.row_strata, len(weight)) > 0
    return jnp.where(
        (sets.strata < 0) | take(present, jnp.maximum(sets.strata, 0)), values, jnp.nan
    )
