"""What a fitted mixture predicts, as JAX functions of its parameters."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.mixture import cumulative_hazard, log_hazards, log_survival
from jaxcr.engine.types import Tree
from jaxcr.models.mixture.layout import Layout


@dataclass(frozen=True)
class Prediction:
    """One row's (causes, points), where the points are times, or probabilities for "quantile"."""

    layout: Layout
    kind: str

    def __call__(self, shared: tuple[Array, Array], row: tuple[Array, ...], params: Array) -> Array:
        origin, points = shared
        model = self.layout.components(params, row, origin)
        if self.kind == "probability":
            return jnp.exp(jnp.stack([each.log_probability for each in model]))
        if self.kind == "quantile":
            return jnp.stack([each.quantile(points) for each in model])
        if self.kind == "cif":
            return jnp.stack([each.incidence(points) for each in model])
        if self.kind == "survival":
            return jnp.where(points > 0, jnp.exp(log_survival(model, points)), 1)
        if self.kind in ("hazard", "subhazard"):
            return jnp.exp(log_hazards(model, points)[self.kind == "subhazard"])
        hazards = jnp.stack([cumulative_hazard(model, j, points) for j in range(len(model))])
        return hazards if self.kind == "cumulative_hazard" else -jnp.expm1(-hazards)


@dataclass(frozen=True)
class HazardRatio:
    """By kind, cause and time; or, given a mask of events, their geometric mean over those."""

    layout: Layout

    def __call__(self, data: Tree, params: Array, weight: Array) -> Array:
        origin, (reference, changed), times, is_event = data

        def hazards(*profile: Array) -> Array:
            return jnp.stack(log_hazards(self.layout.components(params, profile, origin), times))

        pairs = zip(reference, changed, strict=True)
        before, after = jax.vmap(hazards)(
            *(jnp.stack([weight @ x, weight @ y]) / weight.sum() for x, y in pairs)
        )
        log_ratio = after - before
        if is_event is not None:
            log_ratio = log_ratio @ (weight * is_event) / (weight @ is_event)
        return jnp.exp(log_ratio).ravel()


def positive(times: np.ndarray) -> np.ndarray:
    if not times.all():
        raise ValueError("Hazards are not defined at time 0. Ask for times above it.")
    return times
