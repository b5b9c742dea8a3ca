"""The mixture's parameters: which regression each belongs to, and its loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.families import Family
from jaxcr.core.mixture import Component, components, event_terms, log_survival
from jaxcr.core.numerics import take
from jaxcr.models.mixture import prior

PARAMETERS = ("probability", "location", "log_scale", "shape")


class Block(NamedTuple):
    """One regression: an intercept at `start`, then a slope for each column of a design."""

    cause: int  # from 0
    parameter: str
    design: int
    start: int
    stop: int


class Terms(NamedTuple):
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
    exact_time: np.ndarray
    exact_event: np.ndarray  # 0 but for events at known times
    pending: Terms  # in log S: censored rows, and with the opposite sign late entries
    intervals: Terms | None


class Settings(NamedTuple):
    """What differs between the searches that share one program. They travel as a vector."""

    prior_strength: float = 0.0
    largest_shape: float = np.inf  # a search that takes |Q| past it has run away
    switches: tuple[int, ...] = ()  # for each cause, where some families are still to be chosen

    def vector(self) -> np.ndarray:
        return np.array([self.prior_strength, self.largest_shape, *self.switches], float)


@dataclass(frozen=True)
class Layout:
    families: tuple[Family, ...]
    blocks: tuple[Block, ...]
    has_unknown: bool = False  # whether some events are of unknown cause
    convex = False

    def __call__(
        self, data: MixtureData, weight: Array, repeats: Array, settings: Array
    ) -> Callable[[Array], Array]:
        """Minus the mean of `core.mixture_loglik`, with log S only where needed, and the prior."""
        share = weight / weight.sum()
        strength = settings[0] / jnp.where(weight > 0, repeats, 0).sum()
        penalty = prior.penalty(
            self.blocks, data.designs, data.log_time, data.is_event, share, strength
        )
        rest = (len(self.families) + 1 if self.has_unknown else None, jnp.exp(data.origin))
        pending_share = take(share, data.pending.rows) * data.pending.signs

        def loss(params: Array) -> Array:
            model = self.components(params, data.designs, data.origin, settings[2:])
            total = share @ event_terms(model, data.exact_event, data.exact_time, None, *rest)
            total += pending_share @ log_survival(_at(model, data.pending), data.pending.time)
            if (part := data.intervals) is not None:
                assert part.event is not None
                terms = event_terms(_at(model, part), part.event, part.time, part.right, *rest)
                total += (take(share, part.rows) * part.signs) @ terms
            return penalty(params) - total

        return loss

    def runs_away(
        self, data: MixtureData, params: Array, weight: Array, repeats: Array, settings: Array
    ) -> Array:
        return self.largest_shape(data, params, weight) > settings[1]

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
        switches: Array | Sequence[Array] = (),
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
                *switches[j : j + 1],
            )
            for j in causes
        ]
        return components(self.families, logits, parameters)


def _at(model: list[Component], terms: Terms) -> list[Component]:
    def select(values: Array) -> Array:
        return take(values, terms.rows) if values.ndim else values

    return jax.tree.map(select, model)
