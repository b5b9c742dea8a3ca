"""Differentiable roots of increasing functions, element by element."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def increasing_root(function: Callable[[Array], Array], like: Array, reach: float) -> Array:
    """The zero of an elementwise function within ±`reach`, in the shape of `like`."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = lax.stop_gradient(function(jnp.sinh(middle))) < 0
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    def newton_step(x: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return x - value / slope, None

    edge = jnp.full_like(like, jnp.arcsinh(reach))
    low, _ = lax.fori_loop(0, 40, halve, (-edge, edge))
    # Bisection carries no derivative. Two Newton steps polish the root and restore the first three.
    return lax.scan(newton_step, jnp.sinh(low), length=2)[0]
