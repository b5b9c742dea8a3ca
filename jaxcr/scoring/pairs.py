"""The pairs of rows that the AUC and the concordance compare, as ranges of one running sum.

The risks are fixed, so the host sorts once and JAX sees only the weights. Rows are paired only
within their fold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.numerics import AnyArray, ratio, running_sum, take
from jaxcr.engine.shapes import power_of_two

_ROUNDING = 1e-13  # risks closer than this, relative to their size, are tied
_SHARED_SIZE = 2**14  # small data all pad to it, and share one program


class Pairs(NamedTuple):
    """Each case meets a range of the partners, who are sorted by risk within it.

    An index past the padded rows asks for a row's second weight: see `share_in_order`.
    """

    partners: AnyArray
    cases: AnyArray
    bounds: AnyArray  # (4, cases) where the range starts, its ties start and end, and it ends


def share_in_order(pairs: Pairs, weight: Array, inverse: Array) -> Array:
    """The weighted share of the pairs whose case has the higher risk, with ties as half.

    A row has its weight times its censoring weight `inverse`. In a pair of second weights, the
    partner has none of the latter, and the case has it twice.
    """

    def share(weight: Array, inverse: Array) -> Array:
        own = weight * inverse
        partners = take(jnp.concatenate([own, weight]), pairs.partners)
        cases = take(jnp.concatenate([own, own * inverse]), pairs.cases)
        start, low, high, end = take(running_sum(partners), pairs.bounds)
        total = cases @ (end - start)
        return ratio(cases @ ((low + high) / 2 - start), total) + jnp.where(total > 0, 0, jnp.nan)

    # One gradient serves every cotangent of a chunk, which would otherwise each walk the pairs.
    @jax.custom_jvp
    def once(weight: Array, inverse: Array) -> Array:
        return share(weight, inverse)

    @once.defjvp
    def slope(at: tuple[Array, Array], along: tuple[Array, Array]) -> tuple[Array, Array]:
        value, slopes = jax.value_and_grad(share, (0, 1))(*at)
        return value, slopes[0] @ along[0] + slopes[1] @ along[1]

    return once(weight, inverse)[None]


class Ranking:
    """Some places of the padded rows, sorted by fold and then by risk."""

    def __init__(
        self,
        risk: np.ndarray,
        fold: np.ndarray,
        is_case: np.ndarray,
    ) -> None:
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

    def against(self, is_control: np.ndarray) -> Pairs:
        """Every case with every control."""
        partners, bounds = self._among(is_control)
        return self._joined([Pairs(partners=partners, cases=self.cases, bounds=bounds)])

    def over_time(
        self,
        turn: np.ndarray,
        is_competing: np.ndarray,
        second_weights: bool,
    ) -> Pairs:
        """Every case with the rows of a later turn, and with the competing rows of an earlier one.

        This is a radix sort of the turns from their highest bit. A case meets a partner at the one
        bit where the two first differ, so it needs one range for each bit.
        """
        later = np.int32(self.capacity * second_weights)
        is_last = turn == turn.max()  # often most rows, which need no sorting
        last, bounds = self._among(is_last)
        blocks = [Pairs(partners=last + later, cases=self.cases + later, bounds=bounds)]
        rows, bounds = self._among(~is_last)
        turns, own_turns = turn[rows], turn[self.cases]
        blank = np.int32(self.capacity - 1)  # padding, which has no weight
        as_earlier = np.where(is_competing, np.arange(self.capacity, dtype=np.int32), blank)
        for bit in reversed(range(int(turn.max() - 1).bit_length())):
            is_late, own_is_late = (x & (1 << bit) > 0 for x in (turns, own_turns))
            early, late = np.flatnonzero(~is_late), np.flatnonzero(is_late)
            passed = _counts_before(is_late).take(bounds)
            in_early, in_late = bounds - passed, passed + np.int32(len(early))
            swap = (in_late - in_early) * own_is_late
            order = np.concatenate([early, late])
            rows, turns, bounds = rows.take(order), turns.take(order), in_early + swap
            partners = [as_earlier.take(rows[: len(early)]), rows[len(early) :] + later]
            blocks.append(
                Pairs(
                    partners=np.concatenate(partners),
                    cases=self.cases + later * ~own_is_late,
                    bounds=in_late - swap,
                )
            )
        return self._joined(blocks)

    def _among(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chosen rows in order, and each case's bounds among them."""
        chosen = chosen[self.rows]
        return self.rows.compress(chosen), _counts_before(chosen).take(self._bounds)

    def _joined(self, blocks: list[Pairs]) -> Pairs:
        """End to end, after a blank partner at which the running sum is 0."""
        least = min(_SHARED_SIZE, power_of_two(8 * self.capacity))
        n_partners = power_of_two(1 + sum(len(x.partners) for x in blocks), least)
        n_cases = power_of_two(len(blocks) * len(self.cases), least // 2)
        partners = np.full(n_partners, self.capacity - 1, np.int32)
        cases, bounds = np.zeros(n_cases, np.int32), np.zeros((4, n_cases), np.int32)
        done = 0
        for k, block in enumerate(blocks):
            own = slice(k * len(self.cases), (k + 1) * len(self.cases))
            cases[own], bounds[:, own] = block.cases, block.bounds + done
            partners[done + 1 : done + 1 + len(block.partners)] = block.partners
            done += len(block.partners)
        return Pairs(partners=partners, cases=cases, bounds=bounds)


def _counts_before(mask: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(mask) + 1, np.int32)
    np.cumsum(mask, dtype=np.int32, out=counts[1:])
    return counts


def _runs(starts_run: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the runs that hold these positions start and end."""
    edges = np.append(np.flatnonzero(starts_run), len(starts_run))
    run = _counts_before(starts_run)[at + 1]
    return edges[run - 1], edges[run]
