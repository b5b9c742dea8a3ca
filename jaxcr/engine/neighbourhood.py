"""The replicates of a convex fit: a few steps of BFGS from what the fit knows of them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcr.core.optimizers import Status, bfgs
from jaxcr.core.solver import iterate
from jaxcr.engine.descent import CONVEX_STEPS, TOLERANCE, Objective
from jaxcr.engine.types import Tree, Vector

_PROBE_LENGTH = 0.01  # the length of a step that feels for curvature
_LEAST_CURVATURE = 1e-3  # of the curvature in the data themselves


class Neighbourhood(NamedTuple):
    """What a fit knows of its replicates."""

    start: Vector  # less `weight @ slopes`, if there are slopes
    slopes: Float[np.ndarray, "rows size"] | None  # the influence values: a first step for free
    inverse: Float[np.ndarray, "size size"]
    probes: Float[np.ndarray, "fragile size"] | None  # directions that few rows inform
    readings: Float[np.ndarray, "fragile size"] | None  # turn their gradients into curvatures


def probes_along(
    directions: Float[np.ndarray, "size fragile"], hessian: Float[np.ndarray, "size size"]
) -> tuple[np.ndarray, np.ndarray]:
    """Probes and readings, whose curvatures in the data themselves form the identity."""
    curvatures, rotation = np.linalg.eigh(directions.T @ hessian @ directions)
    units = (directions @ rotation).T
    return _PROBE_LENGTH * units, units / (_PROBE_LENGTH * curvatures[:, None])


@dataclass(frozen=True)
class Refit:
    """One replicate of a convex fit, and whether it must be looked at again."""

    objective: Objective

    def __call__(
        self, data: tuple[Tree, Tree], weight: Float[Array, "rows"], *inputs: Array
    ) -> tuple[Float[Array, "size"], Bool[Array, ""]]:
        own, near = data
        loss = self.objective(own, weight, *inputs)
        start = near.start if near.slopes is None else near.start + weight @ near.slopes
        optimizer = bfgs(near.inverse, TOLERANCE, backtrack=False)
        found, _ = iterate(loss, start, optimizer, CONVEX_STEPS)
        is_settled = found.status == Status.CONVERGED
        if near.probes is not None:
            # Without information BFGS finds no gradient, and passes off its start as the answer.
            slopes = jax.lax.map(lambda probe: jax.grad(loss)(found.params + probe), near.probes)
            is_settled &= jnp.linalg.svdvals(slopes @ near.readings.T).min() > _LEAST_CURVATURE
        return found.params, ~is_settled
