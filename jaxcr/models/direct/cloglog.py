"""The complementary log-log link: η = log(−log(1 − risk))."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_CERTAIN = np.log(40.0)  # beyond this η, the risk rounds to 1
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


def link(risk: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-risk))


def risk(eta: Array) -> Array:
    return -jnp.expm1(-jnp.exp(jnp.minimum(eta, _CERTAIN)))


@jax.custom_jvp
def integral(eta: Array) -> Array:
    """The antiderivative of `risk`: ∫₀¹ (1 − exp(−s·exp(η)))/s ds, by Gauss and Legendre's rule.

    It equals η + γ + E₁(exp(η)), but that form cancels at small risks.
    """
    hazard = jnp.exp(jnp.minimum(eta, _CERTAIN))
    terms = -jnp.expm1(-jnp.tensordot(hazard, (1 + _NODES) / 2, 0))
    return terms @ (_WEIGHTS / (1 + _NODES)) + jnp.maximum(eta - _CERTAIN, 0)


integral.defjvps(lambda tangent, _, eta: tangent * risk(eta))
