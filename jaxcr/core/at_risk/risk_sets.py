"""Risk sets: indices, built once on the host, that turn any sum over rows at risk into O(n) work.

Rows stay in the caller's order. Each is added to the slot of the last event time at which it is
at risk, and a running sum over the slots gives every risk set's total.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxcr.core.at_risk.delayed_entry import Intervals, covering_sum, index_intervals
from jaxcr.core.at_risk.timeline import Grid, Timeline
from jaxcr.core.numerics import AnyArray, as_floats, bin_sum, running_sum, take

Capacity: TypeAlias = Callable[[int], int]
Codes: TypeAlias = Int[np.ndarray, "rows"] | None
ByRow: TypeAlias = Float[Array, "rows"]
BySlot: TypeAlias = Float[Array, "slots"]

MAX_CENSORING_CELLS = 100_000_000


class RiskSets(NamedTuple):
    """What the likelihoods know of the outcome. Only `times` and `event` are for users to read.

    Parts that the data do not need are None, so that a plain fit compiles none of their work.
    """

    event: Int[AnyArray, "rows"]  # 0 for censored
    times: Float[AnyArray, "slots"]  # event times by stratum, between a leading -inf and +inf
    last: Int[AnyArray, "rows"]  # the last slot at or before the row's time
    strata: Int[AnyArray, "slots"] | None = None
    row_strata: Int[AnyArray, "rows"] | None = None
    first: Int[AnyArray, "rows"] | None = None  # the last slot at or before the row's entry
    intervals: Intervals | None = None
    censoring: "Censoring | None" = None


class Censoring(NamedTuple):
    """Indices for the Fine–Gray weights. A layer is one censoring group within a stratum."""

    sets: RiskSets  # on the grid of censoring and entry times, by censoring group
    row_before: Int[AnyArray, "rows"]  # the last slot of that grid before the row's time
    before: Int[AnyArray, "layers slots"]  # its last slot before each event time
    through: Int[AnyArray, "layers slots"]  # its last slot at or before each event time
    tail: Int[AnyArray, "rows"]  # layer·slots + the first event slot after the row's time
    group: Int[AnyArray, "layers slots"] | None = None
    rank: Int[AnyArray, "slots"] | None = None  # of the event times
    row_rank: Int[AnyArray, "rows"] | None = None


def event_grid(line: Timeline, is_event: np.ndarray, strata: Codes, capacity: Capacity) -> Grid:
    """The distinct times of the marked rows, by stratum."""
    return Grid(_codes(strata, line)[is_event], line.exit[is_event], len(line.times), capacity)


def index_rows(line: Timeline, event: np.ndarray, strata: Codes, grid: Grid) -> RiskSets:
    """Place the rows on a grid. `strata` holds codes from 0."""
    stratum = _codes(strata, line)
    last = grid.through(stratum, line.exit)
    first, intervals = None, None
    if line.entry is not None:
        first = grid.through(stratum, line.entry)
        intervals = index_intervals(grid.after(stratum, line.entry), last, grid.size)
    times = np.full(grid.size, np.inf)
    times[0] = -np.inf
    times[grid.used] = line.times[grid.rank[grid.used]]
    return RiskSets(
        event=event.astype(np.int32),
        times=times,
        last=last,
        strata=None if strata is None else grid.stratum,
        row_strata=None if strata is None else stratum,
        first=first,
        intervals=intervals,
    )


def with_censoring(
    sets: RiskSets, line: Timeline, grid: Grid, groups: Codes, capacity: Capacity
) -> RiskSets:
    """Add what the Fine–Gray weights need. `groups` holds codes from 0."""
    stratum, group = _codes(sets.row_strata, line), _codes(groups, line)
    censored = np.asarray(sets.event) == 0
    marked_group, marked_rank = group[censored], line.exit[censored]
    if line.entry is not None:
        marked_group = np.concatenate([marked_group, group])
        marked_rank = np.concatenate([marked_rank, line.entry])
    steps = Grid(marked_group, marked_rank, len(line.times), capacity)
    layer, slot_group = layers_of(stratum, groups, grid)
    censoring = Censoring(
        sets=index_rows(line, censored, groups, steps),
        row_before=steps.through(group, line.exit - 1),
        before=steps.through(slot_group, grid.rank - 1),
        through=steps.through(slot_group, grid.rank),
        tail=layer * grid.size + grid.after(stratum, line.exit),
    )
    if groups is not None:
        row_rank = line.exit.astype(np.int32)
        censoring = censoring._replace(group=slot_group, rank=grid.rank, row_rank=row_rank)
    return sets._replace(censoring=censoring)


def layers_of(
    stratum: np.ndarray, groups: Codes, grid: Grid
) -> tuple[np.ndarray | int, np.ndarray]:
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


def _codes(labels: AnyArray | None, line: Timeline) -> np.ndarray:
    return np.zeros(len(line.exit), np.int32) if labels is None else np.array(labels, np.int32)


def at_risk(values: ByRow, sets: RiskSets) -> BySlot:
    """The sum of `values` over each slot's risk set."""
    if sets.intervals is not None:
        return covering_sum(values, sets.intervals)
    return running_sum(at_exit(values, sets), sets.strata, reverse=True)


def at_exit(values: ByRow, sets: RiskSets) -> BySlot:
    """The sum of `values` over the rows whose last slot this is, as it is for an event."""
    return bin_sum(values, sets.last, len(sets.times))


def row_weights(
    weights: ArrayLike | None, sets: RiskSets, dtype: DTypeLike | None = None, name: str = "weights"
) -> ByRow:
    """The weights as floats, and ones when none are given."""
    if weights is None:
        return jnp.ones(sets.event.shape, dtype or float)
    (floats,) = as_floats(one_per_row(weights, name, sets))
    return floats.astype(dtype or floats.dtype)


def has_cause(sets: RiskSets, cause: ArrayLike) -> Bool[Array, "rows"]:
    return jnp.asarray(sets.event, jnp.int32) == jnp.asarray(cause).astype(jnp.int32)


def spoil_unless_cause(cause: ArrayLike, values: Array) -> Array:
    """Raise for an invalid cause. A traced one cannot be checked, so it makes the values NaN."""
    if jnp.ndim(cause):
        raise ValueError("cause must be one number. Use vmap for several.")
    if isinstance(cause, jax.core.Tracer):
        number = jnp.asarray(cause).astype(values.dtype)
        # Multiply, so that the derivatives are NaN too.
        return values * jnp.where((number >= 1) & (number % 1 == 0), jnp.ones_like(number), jnp.nan)
    code = np.asarray(cause)
    if code.dtype.kind not in "biuf" or not (code >= 1 and code % 1 == 0):
        raise ValueError(f"cause must be 1, 2, …, not {code}. The event 0 means censored.")
    return values


def one_per_row(values: ArrayLike, name: str, sets: RiskSets) -> Array:
    """Refuse any other shape, which would broadcast to a wrong answer."""
    values = jnp.asarray(values)
    if values.shape != sets.event.shape:
        raise ValueError(f"{name} must have the shape {sets.event.shape}, not {values.shape}.")
    return values


def blank_empty_strata(
    values: Float[Array, "*curves slots"], weight: ByRow, sets: RiskSets
) -> Array:
    """NaN at the slots of a stratum that has no weight, as when a replicate drew none of it."""
    if sets.strata is None or sets.row_strata is None:
        return values
    present = bin_sum(jax.lax.stop_gradient(weight), sets.row_strata, len(weight)) > 0
    is_known = (sets.strata < 0) | take(present, jnp.maximum(sets.strata, 0))
    return jnp.where(jnp.broadcast_to(is_known, values.shape), values, jnp.nan)
