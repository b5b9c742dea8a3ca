"""The score of a plain Cox or Fine–Gray model, derived by hand for bootstrap replicates.

With rows sorted by falling time and no strata or entry, a risk set is a prefix of the rows. Its
sum is then read from one running sum, which costs half of what the general route's scatters do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.efron import efron_slope
from jaxcr.core.numerics import ratio, remainder, running_sum, take
from jaxcr.core.sets import RiskSets


class Spans(NamedTuple):
    """For each slot, positions in the sorted rows. Row 0 is blank, so that sums start at 0."""

    before: Array  # just before the slot's own rows: its events, or its censorings
    after: Array  # the last of those
    through: Array  # the end of its risk set


class SortedRows(NamedTuple):
    order: Array
    design: Array  # (rows, columns)
    transposed: Array  # both layouts, since each product is quick in only one
    is_event: Array
    last: Array
    events: Spans
    # For Fine–Gray:
    is_competing: Array | None = None
    tail: Array | None = None
    censorings: Spans | None = None
    rows_before: Array | None = None
    slots_before: Array | None = None


def sort_rows(design: np.ndarray, sets: Any, rank: np.ndarray) -> SortedRows:
    """`sets` has the cause as event 1. The last row must have no weight: it becomes the blank."""
    event = sets.event
    order = np.argsort(event[:-1] - 3 * rank[:-1], kind="stable")
    order = np.append(len(rank) - 1, order).astype(np.int32)
    event, design = event[order], design[order]

    def spans(grid: RiskSets, size: int) -> Spans:
        marked = np.asarray(grid.event)[order[1:]] == 1
        slot = np.asarray(grid.last)[order[1:]]
        through = np.cumsum(np.bincount(slot, minlength=size)[::-1])[::-1]
        before = through.copy()
        np.minimum.at(before, slot[marked], np.flatnonzero(marked))
        ends: Any = (before, before + np.bincount(slot[marked], minlength=size), through)
        return Spans(*(x.astype(np.int32) for x in ends))

    size = len(sets.times)
    arrays: Any = (order, design, design.T.copy(), event == 1, sets.last[order], spans(sets, size))
    if (censoring := sets.censoring) is None:
        return SortedRows(*arrays)
    # Censoring has room for a time in every row, and mostly needs no more than the events do.
    room, needed = len(censoring.sets.times), np.isfinite(censoring.sets.times).sum() + 1
    size = size if needed <= size <= room else room
    arrays += (event == 2, censoring.tail[order], spans(censoring.sets, size))
    arrays += (censoring.row_before[order], censoring.before[0])
    return SortedRows(*arrays)


def score_function(
    rows: SortedRows, weight: Array, repeats: Array | None
) -> Callable[[Array], Array]:
    """The score for each event, as a function of the coefficients. `repeats` asks for Efron."""
    weight = take(weight, rows.order)
    size = running_sum(weight)
    events = _own_sum(size, rows.events)
    if repeats is not None:
        drawn = running_sum(jnp.where(weight > 0, take(repeats, rows.order), 0))
        ties = jnp.maximum(_own_sum(drawn, rows.events), 1)
    tails = _tail_weights(rows, weight, size)

    def score(params: Array) -> Array:
        risk = weight * jnp.exp(params @ rows.transposed)
        sums = running_sum(risk)
        total = take(sums, rows.events.through)
        if tails is not None:
            later = running_sum(tails[0] * risk, reverse=True)
            total += tails[1] * take(later, jnp.minimum(rows.events.through + 1, len(risk) - 1))
        total = jnp.where(events > 0, total, 1)
        if repeats is None:
            hazard = events / total
            exposure = take(running_sum(hazard), rows.last)
        else:
            tied = _own_sum(sums, rows.events) / total
            spared = -events * efron_slope(tied / ties, ties) / (ties**2 * total)
            exposure = take(running_sum(events / total + tied * spared), rows.last)
            exposure -= jnp.where(rows.is_event, take(spared, rows.last), 0)
        if tails is not None and rows.tail is not None:
            exposure += tails[0] * take(running_sum(hazard * tails[1], reverse=True), rows.tail)
        return (jnp.where(rows.is_event, weight, 0) - exposure * risk) @ rows.design / events.sum()

    return score


def _own_sum(sums: Array, spans: Spans) -> Array:
    return remainder(take(sums, spans.after), take(sums, spans.before))


def _tail_weights(rows: SortedRows, weight: Array, size: Array) -> tuple[Array, Array] | None:
    """1/G(T−) for competing rows, and G(t−) for slots."""
    if rows.censorings is None or rows.is_competing is None:
        return None
    assert rows.rows_before is not None and rows.slots_before is not None
    at_risk = take(size, rows.censorings.through)
    left = remainder(at_risk, _own_sum(size, rows.censorings))
    curve = jnp.exp(running_sum(jnp.log(jnp.where(left > 0, ratio(left, at_risk), 1))))
    anyone_beyond = rows.events.through + 1 < len(weight)
    by_row = jnp.where(rows.is_competing, 1 / take(curve, rows.rows_before), 0)
    return by_row, jnp.where(anyone_beyond, take(curve, rows.slots_before), 0)
