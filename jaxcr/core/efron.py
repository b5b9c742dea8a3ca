"""Efron's correction for tied events, at constant cost however many events tie."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcr.core.numerics import polynomial

_DIRECT_TERMS = 6
_EULER_MACLAURIN = (1 / 24, -7 / 2880, 31 / 40320, -127 / 215040)


@jax.custom_jvp
def efron_sum(share: Array, ties: Array) -> Array:
    """Σ log(1 − l·share) over l = 0 … ties − 1, for whole `ties` and share ≤ 1/ties."""
    return _efron_sum(share, ties)


@efron_sum.defjvp
def _efron_sum_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # One slope an element keeps the many intermediates out of the reverse pass.
    share, ties = primals
    value, slope = jax.jvp(lambda x: _efron_sum(x, ties), (share,), (jnp.ones_like(share),))
    return value, slope * tangents[0]


def _efron_sum(share: Array, ties: Array) -> Array:
    """The last terms directly, and the slowly varying rest by the midpoint Euler–Maclaurin rule.

    The closed form in lgamma would cancel when the risk set is much larger than the tie.
    """
    product = jnp.ones_like(share)
    for back in range(1, _DIRECT_TERMS + 1):
        product *= 1 - jnp.maximum(ties - back, 0) * share

    needed = ties > _DIRECT_TERMS + 1
    rest = jnp.where(needed, ties - _DIRECT_TERMS, 0)
    share = jnp.where(needed, share, 0)
    centre = 1 - share * (rest - 1) / 2
    integral = rest * (jnp.log(centre) + _mean_log(share * rest / (2 * centre)))

    def end_correction(at: Array | float) -> Array:
        slope = share / (1 - at * share)
        return slope * polynomial(slope**2, _EULER_MACLAURIN)

    return jnp.log(product) + integral + end_correction(rest - 0.5) - end_correction(-0.5)


def _mean_log(z: Array) -> Array:
    """The mean of log(1 + x) over −z < x < z."""
    small = z < 1e-2
    safe = jnp.where(small, 0.5, z)
    direct = ((1 + safe) * jnp.log(1 + safe) - (1 - safe) * jnp.log(1 - safe)) / (2 * safe) - 1
    return jnp.where(small, polynomial(z**2, (0, -1 / 6, -1 / 20, -1 / 42)), direct)
