"""The closed-form score of a Cox or Fine–Gray model with constant effects, for replicates.

With a stratum's rows sorted by falling time, a risk set is a prefix of them. Its sum is then read
from one running sum, which costs half of what the general route's scatters do. Delayed entry
subtracts a second prefix. Each stratum starts on the edge of a block, so only blocks need labels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxcr.core.at_risk.fine_gray_weights import observation_weights
from jaxcr.core.at_risk.risk_sets import ByRow, BySlot, RiskSets
from jaxcr.core.hazards.efron import efron_slope
from jaxcr.core.numerics import (
    BLOCK,
    AnyArray,
    blockwise_running_sum,
    only,
    ratio,
    remainder,
    running_sum,
    take,
)

LARGEST_LOSS = 1e6  # the largest mean ratio of prefix sum to risk-set sum, under delayed entry
_TILE = 16  # columns: in single precision, XLA sums whole tiles much sooner, and more exactly


class Spans(NamedTuple):
    """For each slot, positions in the sorted rows. A blank row leads, so that sums start at 0."""

    before: Int[AnyArray, "slots"]  # just before the slot's own rows: its events, or censorings
    after: Int[AnyArray, "slots"]  # the last of those
    through: Int[AnyArray, "slots"]  # the end of its risk set


class Entries(NamedTuple):
    order: Int[AnyArray, "rows"]  # the sorted rows again, by falling entry
    through: Int[AnyArray, "slots"]  # in that order, the last that has yet to enter
    first: Int[AnyArray, "rows"]


class SortedCensoring(NamedTuple):
    """The censoring curve of a plain model, which the same order serves."""

    spans: Spans
    row_before: Int[AnyArray, "rows"]
    before: Int[AnyArray, "slots"]


class Tails(NamedTuple):
    is_competing: Bool[AnyArray, "rows"]
    start: Int[AnyArray, "rows"]
    curve: SortedCensoring | RiskSets
    slots: Int[AnyArray, "slots"] | None  # those of the risk sets, if the curve comes from them


class SortedRows(NamedTuple):
    order: Int[AnyArray, "rows"]
    design: Float[AnyArray, "rows tiled"]
    transposed: Float[AnyArray, "columns rows"]  # both, since each product is quick in only one
    offset: Float[AnyArray, "rows"] | None
    is_event: Bool[AnyArray, "rows"]
    last: Int[AnyArray, "rows"]
    events: Spans
    row_blocks: Int[AnyArray, "row_blocks"] | None  # the stratum of each block
    slot_blocks: Int[AnyArray, "slot_blocks"] | None
    entries: Entries | None
    tails: Tails | None


def spare_places(sets: RiskSets) -> int:
    """How many blank rows, and slots, the strata need. It is rounded, to share programs."""
    if sets.row_strata is None:
        return BLOCK
    return 2 * BLOCK << (int(sets.row_strata.max()) + 2).bit_length()


def sort_rows(
    design: Float[np.ndarray, "rows columns"],
    offset: Float[AnyArray, "rows"] | None,
    sets: RiskSets,
    rank: Int[np.ndarray, "rows"],
    dtype: DTypeLike,
) -> SortedRows:
    """`sets` has the cause as event 1. The last row must have no weight: it becomes the blanks.

    The score will be computed in `dtype`.
    """
    event, last, spare = np.asarray(sets.event), np.asarray(sets.last), spare_places(sets)
    stratum = np.zeros_like(rank) if sets.row_strata is None else np.asarray(sets.row_strata)
    n_rows, n_slots = len(rank) + spare, len(sets.times)
    place, row_blocks = _lay_out(stratum, event - 3 * rank, n_rows)
    order = _inverse(place, n_rows, len(rank) - 1)
    slot, slot_blocks = np.arange(n_slots, dtype=np.int32), None
    if sets.strata is not None:
        owner = np.where(sets.times < np.inf, sets.strata + 1, stratum.max() + 2)
        n_slots += spare
        slot, slot_blocks = _lay_out(owner, slot, n_slots)
    is_used = np.isfinite(sets.times)

    entries = None
    if sets.first is not None:
        first = np.asarray(sets.first)
        by_entry, _ = _lay_out(stratum, -first, n_rows)
        through = np.zeros(n_slots, np.int32)
        ends, key = by_entry.argsort(), stratum.astype(np.int64) * len(slot) - first
        owners = 0 if sets.strata is None else np.asarray(sets.strata, np.int64)
        end = ends[
            np.searchsorted(key[ends], owners * len(slot) - np.arange(len(slot)), "right") - 1
        ]
        waits = is_used & (stratum[end] == owners) & (first[end] >= np.arange(len(slot)))
        through[slot] = np.where(waits, by_entry[end], 0)
        entry_order = np.zeros(n_rows, np.int32)
        entry_order[by_entry] = place
        entries = Entries(order=entry_order, through=through, first=slot[first[order]])

    tails = None
    if (censoring := sets.censoring) is not None:
        curve: SortedCensoring | RiskSets = sets
        slots: np.ndarray | None = _inverse(slot, n_slots, 0)
        if all(x is None for x in (sets.strata, sets.first, censoring.group)):
            steps = censoring.sets
            # Censoring has room for a time in every row, and mostly needs no more than the events.
            room, needed = len(steps.times), np.isfinite(steps.times).sum() + 1
            size = n_slots if needed <= n_slots <= room else room
            spans = _spans(place, np.asarray(steps.last), np.asarray(steps.event) == 1, size)
            row_before, before = censoring.row_before[order], censoring.before[0]
            curve, slots = SortedCensoring(spans=spans, row_before=row_before, before=before), None
        start = slot[censoring.tail[order]]
        tails = Tails(is_competing=event[order] == 2, start=start, curve=curve, slots=slots)
    design = design.astype(dtype, copy=False).take(order, 0)
    tile = _TILE if design.dtype == np.float32 else 1
    return SortedRows(
        order=order,
        design=np.pad(design, ((0, 0), (0, -design.shape[1] % tile))),
        transposed=design.T.copy(),
        offset=None if offset is None else np.asarray(offset, dtype)[order],
        is_event=event[order] == 1,
        last=slot[last[order]],
        events=_spans(place, slot[last], event == 1, n_slots),
        row_blocks=None if slot_blocks is None else row_blocks,
        slot_blocks=slot_blocks,
        entries=entries,
        tails=tails,
    )


def _lay_out(labels: np.ndarray, key: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Places by label and key, with a blank on both sides of each label; and each block's label."""
    counts, order = np.bincount(labels), np.lexsort((key, labels))
    blocks = -(-(counts + 2) // BLOCK)
    gaps = BLOCK * blocks - counts
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order)) + (np.cumsum(gaps) - gaps + 1)[labels[order]]
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), blocks)
    return place, np.pad(owners, (0, size // BLOCK - len(owners)), "edge")


def _inverse(place: np.ndarray, size: int, blank: int) -> np.ndarray:
    order = np.full(size, blank, np.int32)
    order[place] = np.arange(len(place))
    return order


def _spans(place: np.ndarray, slot: np.ndarray, is_marked: np.ndarray, size: int) -> Spans:
    after, through = np.zeros((2, size), np.int32)
    np.maximum.at(through, slot, place)
    np.maximum.at(after, slot[is_marked], place[is_marked])
    before = after - np.bincount(slot[is_marked], minlength=size).astype(np.int32)
    return Spans(before=before, after=after, through=through)


def score_function(
    rows: SortedRows, unsorted: ByRow, repeats: ByRow | None
) -> Callable[[Float[Array, "size"]], Float[Array, "size"]]:
    """The score per event, as a function of the coefficients. `repeats` selects Efron's ties.

    It is NaN where subtracting the late entrants would lose too many digits.
    """

    def over_rows(values: ByRow, reverse: bool = False) -> ByRow:
        return blockwise_running_sum(values, rows.row_blocks, reverse=reverse)

    def over_slots(values: BySlot, reverse: bool = False) -> BySlot:
        return blockwise_running_sum(values, rows.slot_blocks, reverse=reverse)

    spans, entries, tails, dtype = rows.events, rows.entries, rows.tails, rows.design.dtype
    weight = take(unsorted.astype(dtype), rows.order)
    # A slot's weight is a small difference of long sums, so those stay in full precision.
    size = over_rows(weight.astype(unsorted.dtype))
    events = _own_sum(size, spans).astype(dtype)
    if repeats is not None:
        drawn = over_rows(only(weight > 0, take(repeats.astype(dtype), rows.order)))
        ties = jnp.maximum(take(drawn, spans.after) - take(drawn, spans.before), 1)
    if tails is not None:
        inverse, curve = _tail_weights(tails, rows.order, unsorted, size, dtype)

    def score(params: Array) -> Array:
        eta = _product(params.astype(dtype), rows.transposed[: len(params)])
        risk = weight * jnp.exp(eta if rows.offset is None else eta + rows.offset)
        sums = over_rows(risk)
        total = prefix = take(sums, spans.through)
        if entries is not None:
            total = remainder(total, take(over_rows(take(risk, entries.order)), entries.through))
        if tails is not None:
            total += curve * take(over_rows(inverse * risk, True), spans.through + 1)
        total = jnp.where(events > 0, total, 1)
        steps = hazard = events / total
        if repeats is not None:
            tied = jnp.maximum(take(sums, spans.after) - take(sums, spans.before), 0) / total
            spared = -events * efron_slope(tied / ties, ties) / (ties**2 * total)
            steps += tied * spared
        cumulative = over_slots(steps)
        exposure = take(cumulative, rows.last)
        if repeats is not None:
            exposure -= only(rows.is_event, take(spared, rows.last))
        if entries is not None:
            exposure -= take(cumulative, entries.first)
        if tails is not None:
            exposure += inverse * take(over_slots(hazard * curve, True), tails.start)
        residual = only(rows.is_event, weight) - exposure * risk
        found = _product(residual, rows.design)[: len(params)]
        if entries is not None:
            found = jnp.where(hazard @ prefix < LARGEST_LOSS * events.sum(), found, jnp.nan)
        return (found / events.sum()).astype(params.dtype)

    return score


def _product(vector: Array, matrix: AnyArray) -> Array:
    """A GPU would otherwise round single precision to 11 bits."""
    return jnp.matmul(vector, matrix, precision="highest")


def _own_sum(sums: ByRow, spans: Spans) -> BySlot:
    return remainder(take(sums, spans.after), take(sums, spans.before))


def _tail_weights(
    tails: Tails, order: AnyArray, unsorted: ByRow, size: ByRow, dtype: DTypeLike
) -> tuple[ByRow, BySlot]:
    """1/G(T−) for competing rows, and G(t−) for slots."""
    source = tails.curve
    if isinstance(source, RiskSets):
        assert source.censoring is not None and tails.slots is not None
        by_row, by_slot = observation_weights(source.censoring, unsorted)
        by_row, by_slot = by_row.astype(dtype), by_slot.astype(dtype)
        return only(tails.is_competing, take(by_row, order)), take(by_slot[0], tails.slots)
    at_risk = take(size, source.spans.through)
    left = remainder(at_risk, _own_sum(size, source.spans))
    # The log of left/at_risk, in a form that keeps its digits at both ends.
    steps = -jnp.log1p(ratio((at_risk - left).astype(dtype), left.astype(dtype)))
    curve = jnp.exp(running_sum(steps))
    return only(tails.is_competing, 1 / take(curve, source.row_before)), take(curve, source.before)
