"""The usual mixture's loss, with a closed-form gradient: several times quicker than `Layout`'s.

It serves generalized gammas and log-logistics with exact or right-censored times, known causes, and
no covariates on scale or shape. Each row computes only what its outcome needs, and rows without
weight, a third of a replicate's, are left out. A CPU takes a block of rows at a time, so that the
work stays in its cache.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcr.core.mixture import gengamma_table as table
from jaxcr.core.mixture.families import Family, as_gengamma
from jaxcr.core.numerics import Tree, polynomial, running_sum, take, with_derivative_of
from jaxcr.core.solving.optimizers import SearchState
from jaxcr.engine.programs.shapes import power_of_two
from jaxcr.models.mixture.layout import Layout, MixtureData, Settings, TermRows

ByCause = Float[Array, "causes rows"]


_Add: TypeAlias = Callable[[bool, TermRows, Array, Tree], Tree]
"""From (whether they are events, some terms, their shares, the totals so far) to new totals."""


class _TermBlocks(NamedTuple):
    """The terms that have weight, a block at a time: events first, and then those in log S."""

    positions: Int[Array, "terms+block"]  # with a block to spare
    share: Float[Array, "terms"]
    n_events: Int[Array, ""]
    n_terms: Int[Array, ""]
    width: int

    @classmethod
    def of(cls, terms: TermRows, share: Array, width: int) -> "_TermBlocks":
        assert terms.event is not None
        is_kept, size = share != 0, len(share) + width
        count = running_sum(is_kept.astype(float)).astype(jnp.int32)
        positions = jnp.full(size, is_kept.argmax(), jnp.int32)
        positions = positions.at[jnp.where(is_kept, count - 1, size)].set(
            jnp.arange(len(share), dtype=jnp.int32), mode="drop"
        )
        return cls(positions, share, jnp.where(terms.event > 0, count, 0).max(), count[-1], width)

    def fold(self, add: _Add, terms: TermRows, totals: Tree) -> Tree:
        width = self.width

        def add_block(is_event: bool, first: Array, end: Array, k: Array, totals: Tree) -> Tree:
            start = first + k * width
            chosen = lax.dynamic_slice_in_dim(
                self.positions, start, width, allow_negative_indices=False
            )
            own, share = jax.tree.map(lambda x: take(x, chosen)[None], (terms, self.share))
            is_within = start + jnp.arange(width, dtype=jnp.int32)[None] < end
            return add(is_event, own, jnp.where(is_within, share, 0), totals)

        ends = (jnp.zeros_like(self.n_events), self.n_events, self.n_terms)
        for is_event, first, end in ((True, *ends[:2]), (False, *ends[1:])):
            n_blocks = (end - first + width - 1) // width
            totals = lax.fori_loop(0, n_blocks, partial(add_block, is_event, first, end), totals)
        return totals


class _Whole(NamedTuple):
    """All terms at once, with no loop: first as events, and then as terms in log S."""

    share: Float[Array, "terms"]

    @property
    def width(self) -> int:
        return len(self.share)

    def fold(self, add: _Add, terms: TermRows, totals: Tree) -> Tree:
        assert terms.event is not None
        for is_event in (True, False):
            counts = (self.share != 0) & ((terms.event > 0) == is_event)
            # A term that does not count could overflow, so one that does stands in for it.
            own = jax.tree.map(partial(_or_first, counts), terms)
            totals = add(is_event, own, jnp.where(counts, self.share, 0)[None], totals)
        return totals


def _or_first(is_kept: Array, values: Array) -> Array:
    return jnp.where(is_kept, values, values[is_kept.argmax()])[None]


class _Parameters(NamedTuple):
    intercepts: Float[Array, "2*causes 1"]  # of the log odds, and then of the locations
    slopes: Float[Array, "2*causes columns"]  # on all designs, side by side
    log_scale: Float[Array, "causes 1"]
    q: Float[Array, "causes 1"]


class _Contributions(NamedTuple):
    """Each row's weighted log-likelihood, but for its −log t, and its slopes."""

    value: Float[Array, "1 rows"]
    by_logit: ByCause
    by_minus_w: ByCause
    by_log_scale: ByCause
    by_q: ByCause


def can_fuse(layout: Layout, data: MixtureData) -> bool:
    return (
        data.intervals is None
        and not layout.has_unknown
        and all(x.has_closed_gradient for x in layout.families)
        and all(
            x.stop == x.start + 1 for x in layout.blocks if x.parameter in ("log_scale", "shape")
        )
    )


@dataclass(frozen=True)
class Fused:
    """The objective. In its data, `pending` lists the events too, before the terms in log S."""

    layout: Layout
    in_blocks: bool  # as suits a CPU's cache. An accelerator is quicker with all rows at once
    convex = False

    def __call__(
        self, data: MixtureData, weight: Array, repeats: Array, settings: Array
    ) -> Callable[[Array], Array]:
        share = weight / (weight @ data.is_last)
        penalty = self.layout.penalty(data, weight, repeats, settings)
        signed = take(share, data.pending.rows) * data.pending.signs
        block = min(power_of_two(len(weight) // 16, 128), 1024)
        over_rows = (
            _TermBlocks.of(data.pending, signed, block) if self.in_blocks else _Whole(signed)
        )
        jacobian = (share * data.is_event) @ (data.log_time + data.origin)
        members, switch = self._members(settings)
        logistic = [switch == k for k, x in enumerate(members) if x.is_logistic]
        is_logistic = reduce(jnp.logical_or, logistic) if logistic else None
        placement = self._placement([x.shape[1] for x in data.designs])

        def loss(params: Array) -> Array:
            both, singles = (x @ params for x in placement)
            scale, q = as_gengamma(members, switch, jnp.exp(singles[0]), singles[1])
            own = _Parameters(both[:, :1], both[:, 1:], jnp.log(scale), q)
            value, gradient = _total(lax.stop_gradient(own), is_logistic, data, over_rows)
            linear = sum((x * y).sum() for x, y in zip(own, gradient, strict=True))
            return penalty(params) + jacobian - with_derivative_of(value, jnp.asarray(linear))

        return loss

    def overrule(self, data: MixtureData, state: SearchState, *inputs: Array) -> Array:
        return self.layout.overrule(data, state, *inputs)

    def _members(self, settings: Array) -> tuple[list[Family], Float[Array, "causes 1"]]:
        """Every family that some cause may have, and the position of each cause's among them."""
        families = self.layout.families
        members = [*next((x.members for x in families if x.members), ())]
        members += dict.fromkeys(x for x in families if not x.members and x not in members)
        switches = Settings.of(settings).switches
        own = [switches[j] if x.members else members.index(x) for j, x in enumerate(families)]
        return members, jnp.array(own, float)[:, None]

    def _placement(self, widths: list[int]) -> list[np.ndarray]:
        """Selection matrices, from the parameters to the regressions and to log σ and Q."""
        n_causes, size = len(self.layout.families), self.layout.size
        firsts = np.cumsum([1, *widths])
        slopes = np.zeros((2, n_causes, firsts[-1], size))
        singles = np.zeros((2, n_causes, 1, size))
        for cause, parameter, design, start, stop in self.layout.blocks:
            if parameter in ("probability", "location"):
                columns = [0, *range(firsts[design], firsts[design + 1])]
                slopes[int(parameter == "location"), cause, columns, range(start, stop)] = 1
            else:
                singles[int(parameter == "shape"), cause, 0, start] = 1
        return [slopes.reshape(2 * n_causes, -1, size), singles]


def _total(
    parameters: _Parameters,
    is_logistic: Array | None,
    data: MixtureData,
    over_rows: _TermBlocks | _Whole,
) -> tuple[Array, _Parameters]:
    """The weighted sum of the terms, and its gradient."""
    n_causes, shape = len(parameters.q), table.read(parameters.q)
    scale, codes = jnp.exp(parameters.log_scale), np.arange(1, n_causes + 1, dtype=np.int32)

    def add(is_event: bool, own: TermRows, share: Array, totals: Tree) -> Tree:
        rows, _, log_time, event, _ = own
        design = jnp.hstack([take(x, rows[0]) for x in data.designs])
        logit, location = jnp.split(parameters.intercepts + parameters.slopes @ design.T, 2)
        w = (log_time - location) / scale
        if is_event:
            is_own = jnp.asarray(event) == codes[:, None]
            terms = _events(logit, w, share, shape, is_logistic, parameters.log_scale, is_own)
        else:
            terms = _survivors(logit, w, share, shape, is_logistic)
        # As one array, so that one product with the design serves both.
        is_logit = np.array([True, False])[:, None, None]
        both = jnp.where(is_logit, terms.by_logit[None], (terms.by_minus_w / scale)[None])
        both = both.reshape(-1, over_rows.width)
        added = (terms.value, _Parameters(both, both @ design, terms.by_log_scale, terms.by_q))
        return jax.tree.map(jnp.add, totals, added)

    # Sums along a block wait until the end, since a reduction fuses with nothing.
    zeros = jax.tree.map(lambda x: jnp.zeros((len(x), over_rows.width)), parameters)
    totals = (
        jnp.zeros((1, over_rows.width)),
        zeros._replace(slopes=jnp.zeros_like(parameters.slopes)),
    )
    value, gradient = over_rows.fold(add, data.pending, totals)
    summed = jax.tree.map(lambda x: x @ np.ones((x.shape[1], 1)), gradient)
    return value.sum(), summed._replace(slopes=gradient.slopes)


def _events(
    logit: ByCause,
    w: ByCause,
    share: Array,
    shape: table.Shape,
    is_logistic: Array | None,
    log_scale: Array,
    is_own: Array,
) -> _Contributions:
    """log π·f, of each row's own cause."""
    own_cause = is_own.astype(float)

    def own(values: Array) -> Array:
        return _over_causes(jnp.where(is_own, values, 0))

    def weighted(values: Array) -> Array:
        """`values * share` as a quotient, which XLA stores and does not recompute by cause."""
        return values / (1 / share)

    odds, w = jnp.exp(logit), own(w)
    constants = [*(_over_causes(own_cause * x) for x in shape[:-1]), shape.terms]
    density = table.density(w, table.Shape(*constants))
    if is_logistic is not None:
        survival = 1 / (1 + jnp.exp(w))
        logistic = table.Density(w + 2 * _log(survival), 2 * survival - 1, jnp.zeros_like(w))
        is_chosen = _over_causes(own_cause * is_logistic.astype(float)) > 0
        density = jax.tree.map(lambda x, y: jnp.where(is_chosen, x, y), logistic, density)
    total, by_minus_w = _over_causes(odds), weighted(-density.by_w)
    return _Contributions(
        value=share * (_over_causes(own_cause * (logit - log_scale)) + density.value - _log(total)),
        by_logit=own_cause * share - odds * (share / total),
        by_minus_w=own_cause * by_minus_w,
        by_log_scale=own_cause * (by_minus_w * w - share),
        by_q=own_cause * weighted(density.by_q),
    )


def _survivors(
    logit: ByCause, w: ByCause, share: Array, shape: table.Shape, is_logistic: Array | None
) -> _Contributions:
    """log Σ π·S. Should every S underflow it is not finite, and the exact route takes over."""
    at = table.density(w, shape)
    ratio, by_q = table.mills_ratio(w, shape, at)
    density = jnp.exp(at.value)
    survival = jnp.where(w >= 0, density * ratio, 1 - density * ratio)
    by_q = density * by_q
    if is_logistic is not None:
        logistic = 1 / (1 + jnp.exp(w))
        survival = jnp.where(is_logistic, logistic, survival)
        density = jnp.where(is_logistic, logistic * (1 - logistic), density)
    odds = jnp.exp(logit)
    total, left = _over_causes(odds), _over_causes(odds * survival)
    by_survival = odds * (share / left)
    return _Contributions(
        value=share * _log(left / total),
        by_logit=by_survival * survival - odds * (share / total),
        by_minus_w=by_survival * density,
        by_log_scale=by_survival * density * w,
        by_q=by_survival * by_q,
    )


def _over_causes(values: ByCause) -> Float[Array, "1 rows"]:
    """A sum that fuses with its neighbours, as a reduction does not."""
    return reduce(jnp.add, jnp.split(values, len(values)))


def _log(x: Array) -> Array:
    """XLA's own logarithm is not vectorized in float64, and keeps its whole loop from being so."""
    bits = lax.bitcast_convert_type(x * math.sqrt(2), jnp.int64) >> 52
    mantissa = x * lax.bitcast_convert_type((2046 - bits) << 52, jnp.float64)
    y = (mantissa - 1) / (mantissa + 1)
    series = y * polynomial(y**2, [2 / (2 * k + 1) for k in range(10)])
    power = (bits.astype(jnp.int32) - 1023).astype(float)
    return jnp.where((x > 1e-300) & (x < 1e300), power * math.log(2) + series, jnp.nan)
