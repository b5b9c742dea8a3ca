"""The replicates of a fit: a few BFGS steps, warm-started from the full-data fit."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcr.core.solving.optimizers import Status, bfgs
from jaxcr.core.solving.solver import iterate
from jaxcr.engine.solving.bfgs import CONVEX_STEPS, TOLERANCE, Objective
from jaxcr.engine.types import Data, Vector

_RIDGE_STEPS = 100
_PROBE_LENGTH = 0.01  # the finite-difference step with which a replicate checks its Hessian
_LEAST_CURVATURE = 1e-3  # as a fraction of the full-data curvature


class Neighbourhood(NamedTuple):
    """A neighbourhood is the warm start that all replicates of a fit share."""

    start: Vector  # the estimate, minus `weight @ slopes` if there are slopes
    slopes: Float[np.ndarray, "rows size"] | None  # influence values, for a one-step estimate
    inverse: Float[np.ndarray, "size size"]
    probes: Float[np.ndarray, "fragile size"] | None  # steps in poorly informed directions
    readings: Float[np.ndarray, "fragile size"] | None  # gradient there → relative curvature


def probes_along(
    directions: Float[np.ndarray, "size fragile"], hessian: Float[np.ndarray, "size size"]
) -> tuple[np.ndarray, np.ndarray]:
    """Return small steps along these directions, and the matrix that reads their gradients.

    It is scaled so that the full-data Hessian reads as the identity.
    """
    curvatures, rotation = np.linalg.eigh(directions.T @ hessian @ directions)
    units = (directions @ rotation).T
    return _PROBE_LENGTH * units, units / (_PROBE_LENGTH * curvatures[:, None])


@dataclass(frozen=True)
class Refit:
    """This function refits one replicate, and says whether Newton's method must check it."""

    objective: Objective

    @property
    def one_at_a_time(self) -> bool:
        return not self.objective.convex

    def __call__(
        self, data: tuple[Data, Neighbourhood], weight: Float[Array, "rows"], *inputs: Array
    ) -> tuple[Float[Array, "size"], Bool[Array, ""]]:
        own, near = data
        loss = self.objective(own, weight, *inputs)
        start = near.start if near.slopes is None else near.start + weight @ near.slopes
        # A convex loss needs no line search near its optimum. Another may follow a curved ridge.
        is_convex = self.objective.convex
        optimizer = bfgs(jnp.asarray(near.inverse), TOLERANCE, backtrack=not is_convex)
        found, _ = iterate(loss, start, optimizer, CONVEX_STEPS if is_convex else _RIDGE_STEPS)
        is_settled = found.status == Status.CONVERGED
        if near.probes is not None and near.readings is not None:
            # In a direction without information the gradient is 0, so BFGS would report its start
            # as converged. Check the Hessian there by finite differences.
            slopes = jax.lax.map(lambda probe: jax.grad(loss)(found.params + probe), near.probes)
            is_settled &= jnp.linalg.svdvals(slopes @ near.readings.T).min() > _LEAST_CURVATURE
        return found.params, ~is_settled
