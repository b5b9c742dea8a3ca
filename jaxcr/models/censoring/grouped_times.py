"""A proportional-hazards model of leaving follow-up, which is exact under heavy ties.

A row at risk at t stays with chance exp(−αₜ·r), where r = exp(xᵀβ) (Prentice and Gloeckler 1978).
Given β, each αₜ solves Σ_leavers w·φ(αₜ·r) = αₜ·Σ_stayers w·r, with φ(x) = x/(eˣ − 1). With no
covariate that is Kaplan–Meier's curve. If no two rows leave together, φ(x) = 1 − x takes its place,
which gives Cox's model with Breslow's baseline. A time at which nobody stays takes no step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcr.core.at_risk.risk_sets import ByRow, BySlot, RiskSets, at_risk
from jaxcr.core.numerics import AnyArray, bin_sum, only, ratio, running_sum, take, unfused

_LAST_STEP = 1e-5  # a relative step, after which Newton's error is about its square
MOST_STEPS = 50
HAZARDS = (1e-50, 100.0)  # within these, second derivatives do not overflow


class Leaving(NamedTuple):
    """Who leaves follow-up, and who stays. Slots are the distinct times at which rows leave."""

    stayers: RiskSets  # a row is in the risk set of each time that it is followed beyond
    rows: Int[AnyArray, "leavers"]  # padded with a row of no weight
    slots: Int[AnyArray, "leavers"]
    design: Float[AnyArray, "rows columns"] | None = None


def counts(data: Leaving, weight: ByRow) -> tuple[BySlot, BySlot]:
    """The weight that leaves at each slot, and the weight that stays."""
    return _by_slot(data, take(weight, data.rows)), at_risk(weight, data.stayers)


def kaplan_meier(data: Leaving, weight: ByRow) -> BySlot:
    """−log G, with no covariate."""
    return running_sum(jnp.log1p(ratio(*counts(data, weight))), data.stayers.strata)


def relative_hazard(data: Leaving, weight: ByRow, params: Array) -> ByRow:
    """r, and 1 for a row of no weight, which must not overflow."""
    assert data.design is not None
    return jnp.exp(only(weight > 0, data.design @ params))


def fitted(data: Leaving, params: Array, weight: ByRow, repeats: ByRow) -> Array:
    """The parameters, and then the cumulative hazard Σα."""
    equations = _LeaverSums.of(data, weight, repeats).given(
        data, relative_hazard(data, weight, params)
    )
    steps = only(equations.tally.is_step, equations.differentiable_root())
    return jnp.concatenate([params, running_sum(steps, data.stayers.strata)])


@dataclass(frozen=True)
class ProfileLoss:
    """The negative log-likelihood per leaver, profiled over α, plus a ridge.

    With `gradient_only` it is a cheaper surrogate with the same gradient, which is all that a
    replicate needs.
    """

    gradient_only: bool = False
    convex = True

    def __call__(
        self, both: tuple[Leaving, Array], weight: ByRow, repeats: ByRow
    ) -> Callable[[Array], Array]:
        data, ridge = both
        tally = _LeaverSums.of(data, weight, repeats)
        total = lax.stop_gradient(tally.leavers.sum())
        # Where nobody leaves, as in some replicates, any parameters give weights of 1.
        ridge = jnp.where(total > 0, ridge, 1.0)

        def loss(params: Array) -> Array:
            equations = tally.given(data, relative_hazard(data, weight, params))
            loglik = equations.surrogate() if self.gradient_only else equations.loglik()
            return ridge * params @ params / 2 - ratio(loglik, total)

        return loss


class _LeaverSums(NamedTuple):
    """The sums that depend on the weights but not on β."""

    weight: ByRow
    leavers: Float[Array, "leavers"]  # their weights, or 0 at a slot with no step
    leaving: BySlot
    is_step: Bool[Array, "slots"]
    has_ties: Bool[Array, ""]

    @classmethod
    def of(cls, data: Leaving, weight: ByRow, repeats: ByRow) -> "_LeaverSums":
        leaving, staying = counts(data, weight)
        is_step = (leaving > 0) & (staying > 0)
        leavers = only(take(is_step, data.slots), take(weight, data.rows))
        has_ties = (_by_slot(data, only(leavers > 0, take(repeats, data.rows))) > 1).any()
        return cls(weight, leavers, leaving, is_step, has_ties)

    def given(self, data: Leaving, relative: ByRow) -> "_Equations":
        staying = jnp.where(self.is_step, at_risk(self.weight * relative, data.stayers), 1)
        return _Equations(data, self, take(relative, data.rows), staying)


class _Equations(NamedTuple):
    """The score equations of α, for given β."""

    data: Leaving
    tally: _LeaverSums
    relative: Float[Array, "leavers"]
    staying: BySlot  # Σ w·r

    def loglik(self) -> Array:
        steps = self.differentiable_root()
        x = self._hazards(steps)
        own = jnp.where(self.tally.has_ties, jnp.log(-jnp.expm1(-x)), jnp.log(x) - x)
        return self.tally.leavers @ own - only(self.tally.is_step, steps) @ self.staying

    def surrogate(self) -> Array:
        """Has the profile log-likelihood's gradient in β: at its optimum α can be held fixed."""
        steps = self._root()
        shares = self.tally.leavers * self._phi(self._hazards(steps)) / self.relative
        leaving = lax.stop_gradient(shares) @ self.relative
        return leaving - only(self.tally.is_step, steps) @ self.staying

    def differentiable_root(self) -> BySlot:
        """α, with one more Newton step, which gives it the implicit function's derivative."""
        steps = self._root()
        return steps * (1 + self._relative_step(steps))

    def _root(self) -> BySlot:
        """The equation is convex, and the start is below its root, so no step overshoots."""
        fixed: _Equations = lax.stop_gradient(self)
        tally = fixed.tally
        leaving = _by_slot(fixed.data, tally.leavers * fixed.relative)
        # This is the root itself if all who leave together have one r.
        grouped = jnp.log1p(leaving / fixed.staying) * ratio(tally.leaving, leaving)
        start = jnp.where(tally.has_ties, grouped, tally.leaving / (leaving + fixed.staying))

        def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            change = fixed._relative_step(state[0])
            return state[0] * (1 + change), jnp.abs(change).max() > _LAST_STEP, state[2] + 1

        first = (jnp.where(tally.is_step, start, 1), tally.has_ties, 0)
        return lax.while_loop(lambda x: x[1] & (x[2] < MOST_STEPS), improve, first)[0]

    def _relative_step(self, steps: BySlot) -> BySlot:
        x, tally = self._hazards(steps), self.tally
        phi, expected = unfused(self._phi(x)), steps * self.staying
        curvature = jnp.where(tally.has_ties, phi * (phi + x - 1), x)  # −x·φ′(x)
        excess = _by_slot(self.data, tally.leavers * phi) - expected
        slope = lax.stop_gradient(_by_slot(self.data, tally.leavers * curvature) + expected)
        return only(tally.is_step, excess / slope)

    def _hazards(self, steps: BySlot) -> Float[Array, "leavers"]:
        return jnp.clip(take(steps, self.data.slots) * self.relative, *HAZARDS)

    def _phi(self, x: Array) -> Array:
        return jnp.where(self.tally.has_ties, x / jnp.expm1(x), 1 - x)


def _by_slot(data: Leaving, values: Float[Array, "leavers"]) -> BySlot:
    return bin_sum(values, data.slots, len(data.stayers.times))
