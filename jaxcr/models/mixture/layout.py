"""The mixture's parameters: which regression each belongs to, and its likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcr.core.families import Family
from jaxcr.core.mixture import Component, components, log_survival
from jaxcr.core.numerics import take

PARAMETERS = ("probability", "location", "log_scale", "shape")


class Block(NamedTuple):
    """One regression: an intercept at `start`, then a slope for each column of a design."""

    cause: int  # from 0
    parameter: str
    design: int
    start: int
    stop: int


class MixtureData(NamedTuple):
    designs: tuple[Array, ...]
    origin: Array  # the mean log time, which locations are measured from
    time: Array
    event: Array
    # The terms in log S: censored rows, and with the opposite sign late entries.
    pending_rows: Array
    pending_times: Array
    pending_signs: Array


@dataclass(frozen=True)
class Layout:
    families: tuple[Family, ...]
    blocks: tuple[Block, ...]
    convex = False

    def __call__(self, data: MixtureData, weight: Array) -> Callable[[Array], Array]:
        """Minus the mean log-likelihood: `core.mixture_loglik`, with log S only where needed."""
        share = weight / jax.lax.stop_gradient(weight.sum())
        pending_share = take(share, data.pending_rows) * data.pending_signs

        def loss(params: Array) -> Array:
            model = self.components(params, data.designs, data.origin)
            densities = jnp.zeros_like(share)
            for code, component in enumerate(model, start=1):
                own = data.event == code
                density = component.log_density(jnp.where(own, data.time, jnp.exp(data.origin)))
                densities = jnp.where(own, density, densities)
            pending = [_at_rows(component, data.pending_rows) for component in model]
            return (
                -(share * densities).sum()
                - (pending_share * log_survival(pending, data.pending_times)).sum()
            )

        return loss

    def components(self, params: Array, designs: Sequence[Array], origin: Array) -> list[Component]:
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
            )
            for j in causes
        ]
        return components(self.families, logits, parameters)


def _at_rows(component: Component, rows: Array) -> Component:
    def select(values: Array) -> Array:
        return take(values, rows) if values.ndim else values

    return Component(
        component.family,
        select(component.log_probability),
        tuple(map(select, component.parameters)),
    )
