"""The mixture's parameters: which regression each belongs to, and its loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.mixture.families import Family
from jaxcr.core.mixture.gengamma_table import REACH
from jaxcr.core.mixture.likelihood import (
    Component,
    components,
    event_terms,
    from_time,
    log_hazards,
    log_pending,
    log_survival,
)
from jaxcr.core.numerics import take
from jaxcr.core.solving.optimizers import SearchState, Status
from jaxcr.models.mixture import prior

PARAMETERS = ("probability", "location", "log_scale", "shape")
_WITHIN_TABLE = REACH - 2  # past this |Q| a search switches from the table to quadrature
_LITTLE_GAIN = 1e-4  # a search that predicts less gain in log-likelihood has nearly converged


class Block(NamedTuple):
    """One regression: an intercept at `start`, then a slope for each column of a design."""

    cause: int  # from 0
    parameter: str
    design: int
    start: int
    stop: int


class TermRows(NamedTuple):
    """The rows that add one kind of term to the likelihood. Padding has the sign 0."""

    rows: np.ndarray
    signs: np.ndarray
    time: np.ndarray
    event: np.ndarray | None = None
    right: np.ndarray | None = None


class MixtureData(NamedTuple):
    designs: tuple[np.ndarray, ...]
    origin: np.ndarray  # the mean log time of events, which locations are measured from
    log_time: np.ndarray  # less the origin
    is_event: np.ndarray
    is_last: np.ndarray  # of a subject's rows: the one that counts in a mean over subjects
    exact_time: np.ndarray
    exact_event: np.ndarray  # 0 but for events at known times
    pending: TermRows  # in log S: censored rows, and with the opposite sign late entries
    intervals: TermRows | None


class Settings(NamedTuple):
    """What differs between the searches that share one program. They travel as a vector."""

    prior_strength: float | Array = 0.0
    largest_shape: float | Array = np.inf  # a search that takes |Q| past it has diverged
    rival: float | Array = np.inf  # the least loss at a maximum that another search has found
    switches: tuple[int, ...] | Array = ()  # by cause, where some families are still to be chosen

    def vector(self) -> np.ndarray:
        return np.array([*self[:3], *self.switches], float)

    @staticmethod
    def of(vector: Array) -> "Settings":
        return Settings(vector[0], vector[1], vector[2], vector[3:])


@dataclass(frozen=True)
class Layout:
    families: tuple[Family, ...]
    blocks: tuple[Block, ...]
    has_unknown: bool = False  # whether some events are of unknown cause
    is_tabled: bool = False  # whether some family reads the table
    convex = False

    @property
    def size(self) -> int:
        return self.blocks[-1].stop

    @property
    def tabled(self) -> "Layout":
        """With the table in place of the quadrature, for each cause whose rows share one Q."""
        varying = {
            x.cause
            for x in self.blocks
            if x.stop > x.start + 1 and (x.parameter == "shape" or self._is_tied_scale(x))
        }
        families = tuple(x if j in varying else x.from_table() for j, x in enumerate(self.families))
        return replace(self, families=families, is_tabled=families != self.families)

    def _is_tied_scale(self, block: Block) -> bool:
        return block.parameter == "log_scale" and self.families[block.cause].ties_shape_to_scale

    def __call__(
        self, data: MixtureData, weight: Array, repeats: Array, settings: Array
    ) -> Callable[[Array], Array]:
        """Minus the mean of `core.mixture_loglik`, with log S only where needed, and the prior."""
        share = weight / (weight @ data.is_last)
        penalty = self.penalty(data, weight, repeats, settings)
        rest = (len(self.families) + 1 if self.has_unknown else None, jnp.exp(data.origin))
        pending_share = take(share, data.pending.rows) * data.pending.signs

        def loss(params: Array) -> Array:
            model = self.components(
                params, data.designs, data.origin, Settings.of(settings).switches
            )
            total = share @ event_terms(model, data.exact_event, data.exact_time, None, *rest)
            total += pending_share @ log_survival(_at(model, data.pending), data.pending.time)
            if (part := data.intervals) is not None:
                assert part.event is not None
                terms = event_terms(_at(model, part), part.event, part.time, part.right, *rest)
                total += (take(share, part.rows) * part.signs) @ terms
            return penalty(params) - total

        return loss

    def penalty(
        self, data: MixtureData, weight: Array, repeats: Array, settings: Array
    ) -> Callable[[Array], Array]:
        n_subjects = jnp.where(weight > 0, repeats, 0) @ data.is_last
        strength = Settings.of(settings).prior_strength / n_subjects
        share = weight * data.is_last / (weight @ data.is_last)
        return prior.penalty(
            self.blocks, data.designs, data.log_time, data.is_event, share, strength
        )

    def is_out_of_reach(self, params: Array | np.ndarray) -> Array:
        """Whether some Q is near the table's edge, or past it."""
        xp = params.__array_namespace__()
        sizes = [xp.zeros(())]
        sizes += [xp.abs(params[x.start]) for x in self.blocks if x.parameter == "shape"]
        sizes += [xp.exp(params[x.start]) for x in self.blocks if self._is_tied_scale(x)]
        return (xp.stack(sizes).max() > _WITHIN_TABLE) & self.is_tabled

    def checked(self, params: Array, values: Array) -> Array:
        """The values, or infinities if Q is outside the table, to select the exact route."""
        return jnp.where(self.is_out_of_reach(params), jnp.inf, values)

    def log_hazards(
        self,
        params: Array,
        profile: Sequence[Array],
        shared: Array,
        start: Array | None,
        times: Array,
    ) -> Array:
        model = from_time(self.components(params, profile, shared), start)
        return jnp.stack(log_hazards(model, times))

    def outflow(
        self,
        params: Array,
        profile: Sequence[Array],
        shared: Array,
        start: Array | None,
        times: Array,
    ) -> tuple[Array, Array]:
        model = from_time(self.components(params, profile, shared), start)
        pending = jnp.exp(jnp.stack(log_pending(model, times)))
        eventual = jnp.exp(jnp.stack([x.log_probability for x in model]))
        survival = jnp.broadcast_to(pending.sum(0, keepdims=True), pending.shape)
        left = jnp.stack([survival, 1 - eventual[:, None] + pending])
        return pending[:, :-1] - pending[:, 1:], left

    def overrule(
        self, data: MixtureData, state: SearchState, weight: Array, repeats: Array, settings: Array
    ) -> Array:
        """Stop a search that repeats the best maximum, leaves the table, or diverges in Q."""
        _, largest_shape, rival, _ = Settings.of(settings)
        size = repeats @ data.is_last
        gain, gap = jnp.abs(state.gradient @ state.step) * size, (state.value - rival) * size
        # One that slows down farther below the rival may be on a plateau, and can still win.
        is_repeat = (gain < _LITTLE_GAIN) & (gap > 0) & (gap < 10 * _LITTLE_GAIN)
        status = jnp.where(is_repeat, jnp.int32(Status.STALLED), state.status)
        status = jnp.where(self.is_out_of_reach(state.point), jnp.int32(Status.NOT_FINITE), status)
        has_run_away = self.largest_shape(data, state.point, weight) > largest_shape
        return jnp.where(has_run_away, jnp.int32(Status.FLAT), status)

    def largest_shape(
        self, data: MixtureData, params: Array | np.ndarray, weight: Array | np.ndarray
    ) -> Array:
        """The greatest |Q| of any cause in any row. NumPy's arrays compile nothing."""
        xp = params.__array_namespace__()
        sizes = [xp.zeros(())]
        for _, parameter, design, start, stop in self.blocks:
            if parameter == "shape":
                shape = params[start]
                if stop > start + 1:
                    shape = shape + data.designs[design] @ params[start + 1 : stop]
                    shape = xp.where(weight > 0, shape, 0)
                sizes.append(xp.abs(shape).max())
        return xp.stack(sizes).max()

    def components(
        self,
        params: Array,
        designs: Sequence[Array | np.ndarray],
        origin: Array | np.ndarray,
        switches: Array | tuple[int, ...] = (),
    ) -> list[Component]:
        """`designs` are matrices, or one row of each. A regression on nothing stays a scalar."""
        values: dict[tuple[int, str], Array] = {}
        for index, design in enumerate(designs):
            own = [block for block in self.blocks if block.design == index]
            slopes = jnp.stack([params[block.start + 1 : block.stop] for block in own])
            predictors = slopes @ design.T if design.shape[-1] else jnp.zeros(len(own))
            values |= {
                (x.cause, x.parameter): params[x.start] + predictors[k] for k, x in enumerate(own)
            }
        causes, zero = range(len(self.families)), jnp.zeros(())
        logits = [values.get((j, "probability"), zero) for j in causes]
        parameters = [
            (
                origin + values[j, "location"],
                jnp.exp(values.get((j, "log_scale"), zero)),
                values.get((j, "shape"), zero),
                *map(jnp.asarray, switches[j : j + 1]),
            )
            for j in causes
        ]
        return components(self.families, logits, parameters)


def _at(model: list[Component], terms: TermRows) -> list[Component]:
    def select(values: Array) -> Array:
        return take(values, terms.rows) if values.ndim else values

    return jax.tree.map(select, model)
