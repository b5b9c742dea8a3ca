"""The pairs of rows that the AUC and the concordance compare, as ranges of running sums.

The risks are fixed, so the host sorts once and JAX sees only the weights. Rows are paired only
within their fold.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.numerics import AnyArray, bin_sum, ratio, running_sum, take
from jaxcr.engine.programs.shapes import aligned, slot_capacity

_ROUNDING = 1e-13  # risks closer than this, relative to their size, are tied
_FEWEST_BLOCKS, _BLOCKS_A_STEP = 12, 4  # so that similar data share a program


class Pairs(NamedTuple):
    """A block of pairs: each case is paired with a range of `partners`, sorted by risk.

    Adding the number of padded rows to an index selects the row's weight for pairs with a later
    partner: see `share_in_order`. Blocks may be stacked on a leading axis.
    """

    partners: AnyArray
    cases: AnyArray
    bounds: AnyArray  # (4, cases) where the range starts, its ties start and end, and it ends


def share_in_order(
    data: tuple[AnyArray, tuple[Pairs, ...]], weight: Array, inverse: Array
) -> Array:
    """The weighted share of the pairs whose case has the higher risk, with ties as half.

    Each row counts by its weight times its IPCW weight `inverse`. But where the partner is still at
    risk at the case's time T, the pair's IPCW weight is 1/G(T−)²: the case's twice, and none for
    the partner. The pairs index the rows as sorted by `data[0]`.
    """
    order, stacks = data
    weight, inverse = take(weight, order), take(inverse, order)
    own = weight * inverse
    as_partner, as_case = (jnp.concatenate([own, x]) for x in (weight, own * inverse))
    return _share(stacks, as_partner, as_case)[None]


@jax.custom_jvp
def _share(stacks: tuple[Pairs, ...], as_partner: Array, as_case: Array) -> Array:
    in_order, total = _count(stacks, as_partner, as_case)[0]
    return jnp.where(total > 0, ratio(in_order, total), jnp.nan)


def _count(
    stacks: tuple[Pairs, ...], as_partner: Array, as_case: Array
) -> tuple[Array, list[Array]]:
    """The weight of the concordant pairs and of all pairs: in total, and by case."""

    # A block at a time stays in the cache.
    def count(block: Pairs) -> tuple[Array, Array]:
        start, low, high, end = take(running_sum(take(as_partner, block.partners)), block.bounds)
        met = jnp.stack([(low + high) / 2 - start, end - start])
        return met @ take(as_case, block.cases), met

    totals, met = zip(*(jax.lax.map(count, stack) for stack in stacks), strict=True)
    return jnp.concatenate(totals).sum(0), list(met)


@_share.defjvp
def _share_jvp(
    at: tuple[tuple[Pairs, ...], Array, Array], along: tuple[Array, ...]
) -> tuple[Array, Array]:
    """A hand-written derivative, so that one pass over the pairs serves all cotangents."""
    stacks, as_partner, as_case = at
    (in_order, total), met = _count(stacks, as_partner, as_case)
    share = ratio(in_order, total)
    by_bound = jnp.stack([share - 1, 0.5, 0.5, -share])

    def add(
        slopes: tuple[Array, Array], both: tuple[Pairs, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (partners, cases, bounds), own = both
        steps = jnp.outer(by_bound, take(as_case, cases)).ravel()
        by_partner = running_sum(bin_sum(steps, bounds.ravel(), len(partners)), reverse=True)
        by_case = own[0] - share * own[1]
        return (slopes[0].at[partners].add(by_partner), slopes[1].at[cases].add(by_case)), None

    slopes = (jnp.zeros_like(as_partner), jnp.zeros_like(as_case))
    for both in zip(stacks, met, strict=True):
        slopes, _ = jax.lax.scan(add, slopes, both)
    change = (slopes[0] @ along[1] + slopes[1] @ along[2]) * ratio(1.0, total)
    return jnp.where(total > 0, share, jnp.nan), change


class Ranking:
    """The scored rows, sorted by fold and then by risk."""

    def __init__(self, risk: np.ndarray, fold: np.ndarray, is_case: np.ndarray) -> None:
        """A fold of -1 leaves a row out."""
        rows = np.flatnonzero(fold >= 0)
        rows = rows[np.argsort(risk[rows])]
        if fold.max() > 0:
            rows = rows[np.argsort(fold[rows], kind="stable")]
        ordered = risk[rows]
        new_fold = np.diff(fold[rows], prepend=-1) > 0
        new_risk = new_fold | (np.diff(ordered, prepend=0) > _ROUNDING * ordered)
        at = np.flatnonzero(is_case[rows])
        (start, end), (low, high) = (_runs(x, at) for x in (new_fold, new_risk))
        self.rows, self.capacity = rows.astype(np.int32), len(risk)
        self.cases, self._bounds = self.rows[at], np.stack([start, low, high, end])

    def against(self, is_control: np.ndarray) -> tuple[Pairs, ...]:
        """Every case with every control."""
        partners, bounds = self._among(is_control)
        block = Pairs(partners=partners, cases=self.cases, bounds=bounds)
        return (self._stacked([block], len(partners), 1),)

    def over_time(self, turn: np.ndarray, is_competing: np.ndarray) -> tuple[Pairs, ...]:
        """The concordance's pairs: each case with all later rows, and earlier competing events.

        `turn` ranks the rows in time, with odd numbers for cases. It is radix-sorted from its
        highest bit. Each pair is counted at the first bit where its two turns differ, so a case
        needs one range for each bit.
        """
        later, n_bits = np.int32(self.capacity), bits_of(turn)
        is_last = turn > _last_case(turn)  # often most rows, which need no sorting
        last, bounds = self._among(is_last)
        first = Pairs(partners=last + later, cases=self.cases + later, bounds=bounds)
        blocks = self._by_bit(n_bits, turn, ~is_last, is_competing, later)
        count = max(_FEWEST_BLOCKS, n_bits + -n_bits % _BLOCKS_A_STEP)
        n_others = len(self.rows) - len(last)
        return self._stacked([first], len(last), 1), self._stacked(blocks, n_others, count)

    def _by_bit(
        self,
        n_bits: int,
        turn: np.ndarray,
        chosen: np.ndarray,
        is_competing: np.ndarray,
        later: np.int32,
    ) -> Iterator[Pairs]:
        rows, bounds = self._among(chosen)
        cases, turns, own_turns = self.cases, turn[rows], turn[self.cases]
        blank = np.int32(self.capacity - 1)  # padding, which has no weight
        as_earlier = np.where(is_competing, np.arange(self.capacity, dtype=np.int32), blank)
        for bit in reversed(range(n_bits)):
            # The cases are sorted as their partners are, so that both are read in order.
            own = np.argsort(own_turns & (1 << bit) > 0, kind="stable")
            cases, own_turns, bounds = (x.take(own, -1) for x in (cases, own_turns, bounds))
            is_late, own_is_late = (x & (1 << bit) > 0 for x in (turns, own_turns))
            early, late = np.flatnonzero(~is_late), np.flatnonzero(is_late)
            passed = _counts_before(is_late).take(bounds)
            in_early, in_late = bounds - passed, passed + np.int32(len(early))
            swap = (in_late - in_early) * own_is_late
            order = np.concatenate([early, late])
            rows, turns, bounds = rows.take(order), turns.take(order), in_early + swap
            partners = [as_earlier.take(rows[: len(early)]), rows[len(early) :] + later]
            yield Pairs(
                partners=np.concatenate(partners),
                cases=cases + later * ~own_is_late,
                bounds=in_late - swap,
            )

    def _among(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chosen rows in order, and each case's bounds among them."""
        chosen = chosen[self.rows]
        return self.rows.compress(chosen), _counts_before(chosen).take(self._bounds)

    def _stacked(self, blocks: Iterable[Pairs], size: int, count: int) -> Pairs:
        """Pad and stack the blocks. A weightless first partner starts each running sum at 0."""
        sizes = (1 + size, len(self.cases))
        n_partners, n_cases = (slot_capacity(x, self.capacity, (1,)) for x in sizes)
        shapes = ((count, n_partners), (count, n_cases), (count, 4, n_cases))
        partners, cases, bounds = (aligned(shape, np.int32) for shape in shapes)
        partners[:], cases[:], bounds[:] = self.capacity - 1, 0, 0
        for k, block in enumerate(blocks):
            partners[k, 1 : sizes[0]] = block.partners
            cases[k, : sizes[1]], bounds[k, :, : sizes[1]] = block.cases, block.bounds
        return Pairs(partners=partners, cases=cases, bounds=bounds)


def bits_of(turn: np.ndarray) -> int:
    """How many blocks `over_time` fills in its second stack, from the highest bit to the lowest."""
    return max(_last_case(turn), 1).bit_length()


def _last_case(turn: np.ndarray) -> int:
    """The largest odd number up to the last turn, which no case's turn exceeds."""
    return (int(turn.max()) - 1) | 1


def _counts_before(mask: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(mask) + 1, np.int32)
    np.cumsum(mask, dtype=np.int32, out=counts[1:])
    return counts


def _runs(starts_run: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the runs that hold these positions start and end."""
    edges = np.append(np.flatnonzero(starts_run), len(starts_run))
    run = _counts_before(starts_run)[at + 1]
    return edges[run - 1], edges[run]
