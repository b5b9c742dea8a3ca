"""Efron's correction for tied events, at constant cost however many events tie."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcr.core.numerics import polynomial

_DIRECT_TERMS = 6
_EULER_MACLAURIN = (1 / 24, -7 / 2880, 31 / 40320, -127 / 215040)


@jax.custom_jvp
@jax.jit
def efron_sum(share: Float[Array, "slots"], ties: Float[Array, "slots"]) -> Float[Array, "slots"]:
    """Σ log(1 − l·share) over l = 0 … ties − 1, for whole `ties` and share ≤ 1/ties.

    The last terms are direct, and the slowly varying rest follow the midpoint Euler–Maclaurin rule.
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


@efron_sum.defjvp
def _efron_sum_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return efron_sum(*primals), efron_slope(*primals) * tangents[0]


@jax.jit
def efron_slope(share: Float[Array, "slots"], ties: Float[Array, "slots"]) -> Float[Array, "slots"]:
    """The derivative, −Σ l/(1 − l·share), by the same rule. It needs one logarithm, not four."""
    numerator, denominator = jnp.zeros_like(share), jnp.ones_like(share)
    for back in range(1, _DIRECT_TERMS + 1):
        step = jnp.maximum(ties - back, 0)
        numerator = numerator * (1 - step * share) + step * denominator
        denominator *= 1 - step * share

    needed = ties > _DIRECT_TERMS + 1
    rest, share = jnp.where(needed, ties - _DIRECT_TERMS, 0), jnp.where(needed, share, 0)
    # Reciprocals of 1 − l·share at the two ends of the rest, and at its middle.
    first, last = 1 + share / 2, 1 - share * (rest - 0.5)
    common = 2 / (first * last * (first + last))
    middle = common * first * last
    ends = common * (first + last) / 2 * last, common * (first + last) / 2 * first
    z = share * rest * middle / 2
    small = z < 0.05
    safe = jnp.where(small, 0.5, z)
    direct = (jnp.log(first * ends[1]) / 2 - safe) / safe**3
    excess = jnp.where(small, polynomial(z**2, (1 / 3, 1 / 5, 1 / 7, 1 / 9, 1 / 11)), direct)
    integral = rest * middle * ((rest - 1) * (1 + z**2 * excess) + rest * z * excess) / 2
    slopes = [(2 * k + 1) * x for k, x in enumerate(_EULER_MACLAURIN)]
    low, high = (x**2 * polynomial((share * x) ** 2, slopes) for x in ends)
    return high - low - integral - numerator / denominator


def _mean_log(z: Array) -> Array:
    """The mean of log(1 + x) over −z < x < z."""
    small = z < 1e-2
    safe = jnp.where(small, 0.5, z)
    direct = ((1 + safe) * jnp.log(1 + safe) - (1 - safe) * jnp.log(1 - safe)) / (2 * safe) - 1
    return jnp.where(small, polynomial(z**2, (0, -1 / 6, -1 / 20, -1 / 42)), direct)
