"""Whether a point is near a minimum, for optimizers that know nothing of the curvature.

A small gradient does not show it: a parameter that few rows inform has a small gradient far from
its optimum. The Newton step does, and no constant or factor in the loss changes that step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_MOST_PRODUCTS = 50


class _Conjugate(NamedTuple):
    """The state of conjugate gradients."""

    step: Float[Array, "size"]
    residual: Float[Array, "size"]
    direction: Float[Array, "size"]
    stiffest: Float[Array, ""]  # the greatest curvature so far
    products: Int[Array, ""]


def is_near_minimum(
    loss: Callable[[Array], Array], point: Float[Array, "size"], reach: Array | float
) -> Bool[Array, ""]:
    """Test that the Newton step moves no parameter by more than `reach` × (1 + |parameter|).

    Conjugate gradients build the step without forming the Hessian, and stop once it is too long.
    A loss that has no second derivative cannot be tested, and passes.
    """
    scale, epsilon = 1 + jnp.abs(point), float(jnp.finfo(point.dtype).eps)
    try:
        gradient, product = jax.linearize(jax.grad(lambda x: loss(point + scale * x)), 0 * point)
    except (TypeError, ValueError, NotImplementedError):
        return jnp.array(True)
    size = jnp.abs(gradient).max()
    size = jnp.where(size > 0, size, 1)  # dividing by it keeps squares from underflowing

    def is_short(state: _Conjugate) -> Array:
        return jnp.abs(state.step).max() * size <= reach

    def unfinished(state: _Conjugate) -> Array:
        is_solved = jnp.abs(state.residual).max() <= epsilon**0.5
        return is_short(state) & ~is_solved & (state.products < min(2 * len(point), _MOST_PRODUCTS))

    def advance(state: _Conjugate) -> _Conjugate:
        step, residual, direction, stiffest, products = state
        bent, squared = product(direction), direction @ direction
        stiffest = jnp.maximum(stiffest, direction @ bent / squared)
        # The floor keeps rounding error along a flat direction from making the step long.
        length = residual @ residual / jnp.maximum(direction @ bent, epsilon * stiffest * squared)
        left = residual - length * bent
        turned = left + left @ left / (residual @ residual) * direction
        return _Conjugate(step + length * direction, left, turned, stiffest, products + 1)

    downhill = -gradient / size
    start = _Conjugate(0 * point, downhill, downhill, jnp.zeros((), point.dtype), jnp.int32(0))
    return is_short(lax.while_loop(unfinished, advance, start))
