"""The generalized gamma distribution, in Prentice's (1974) parameters μ, σ and Q, as in flexsurv.

With w = (log t − μ)/σ,

    log f(w) = −(e^{Qw} − 1 − Qw)/Q² − stirling_error(1/Q²) − ½·log 2π

is smooth through Q = 0, the log-normal. The tail away from the mode is integrated by
Gauss–Legendre, because the incomplete gamma function has no second derivative in JAX and its
shape 1/Q² explodes at that limit. Every function broadcasts its arguments.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcr.core.numerics import as_floats, polynomial
from jaxcr.core.solving.roots import increasing_root

__all__ = ["logcdf", "logpdf", "logsf", "quantile"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_DROP = 32.0  # the quadrature ends where the density has fallen by e^-32
_SLOW_TAIL = 8.0  # or where e^{Qw} has fallen by e^-8, after which a short series is exact
_EXP_SERIES = tuple(1 / math.factorial(k + 2) for k in range(10))
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@jax.jit
def logpdf(t: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Float[Array, "*shape"]:
    """The log density at t > 0.

    Args:
        t: Times.
        mu: The location of log time.
        sigma: Its scale.
        q: The shape. 0 is the log-normal, 1 the Weibull, and `sigma` the gamma.

    Returns:
        An array of the arguments' broadcast shape.

    Examples:
        >>> from jaxcr.core import gengamma
        >>> round(float(gengamma.logpdf(1.0, 0.0, 1.0, 1.0)), 3)
        -1.0
    """
    t, mu, sigma, q = _operands(t, mu, sigma, q)
    return _log_density((jnp.log(t) - mu) / sigma, q) - jnp.log(sigma) - jnp.log(t)


@jax.jit
def logsf(t: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Float[Array, "*shape"]:
    """log P(T > t).

    Args:
        t: Times.
        mu: The location of log time.
        sigma: Its scale.
        q: The shape. 0 is the log-normal, 1 the Weibull, and `sigma` the gamma.

    Returns:
        An array of the arguments' broadcast shape.

    Examples:
        >>> from jaxcr.core import gengamma
        >>> round(float(gengamma.logsf(10.0, 0.0, 1.0, 1.0)), 3)
        -10.0
    """
    t, mu, sigma, q = _operands(t, mu, sigma, q)
    inside = _log_survival(_standardize(t, mu, sigma), q)
    return jnp.where(t <= 0, 0, jnp.where(t == jnp.inf, -jnp.inf, inside))


@jax.jit
def logcdf(t: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Float[Array, "*shape"]:
    """log P(T ≤ t).

    Args:
        t: Times.
        mu: The location of log time.
        sigma: Its scale.
        q: The shape. 0 is the log-normal, 1 the Weibull, and `sigma` the gamma.

    Returns:
        An array of the arguments' broadcast shape.

    Examples:
        >>> from jaxcr.core import gengamma
        >>> round(float(gengamma.logcdf(1.0, 0.0, 1.0, 0.0)), 3)
        -0.693
    """
    t, mu, sigma, q = _operands(t, mu, sigma, q)
    inside = _log_survival(-_standardize(t, mu, sigma), -q)
    return jnp.where(t <= 0, -jnp.inf, jnp.where(t == jnp.inf, 0, inside))


@jax.jit
def quantile(p: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Float[Array, "*shape"]:
    """The time t at which P(T ≤ t) = p.

    Args:
        p: Probabilities.
        mu: The location of log time.
        sigma: Its scale.
        q: The shape. 0 is the log-normal, 1 the Weibull, and `sigma` the gamma.

    Returns:
        An array of the arguments' broadcast shape.

    Examples:
        >>> from jaxcr.core import gengamma
        >>> round(float(gengamma.quantile(0.5, 0.0, 1.0, 1.0)), 3)
        0.693
    """
    p, mu, sigma, q = _operands(p, mu, sigma, q)
    inner = jnp.where((p == 0) | (p == 1), 0.5, p)
    side = jnp.where(inner > 0.5, jnp.ones_like(inner), -1)
    log_tail = jnp.log(jnp.where(inner > 0.5, 1 - inner, inner))
    w = increasing_root(lambda w: log_tail - _log_survival(w, side * q), p + q, 1e5)
    return jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, jnp.exp(mu + sigma * side * w)))


def _operands(*values: ArrayLike) -> list[Array]:
    """Of one rank, but not broadcast: a single Q needs its Stirling error only once."""
    arrays = as_floats(*values)
    rank = max(x.ndim for x in arrays)
    return [lax.broadcast_to_rank(x, rank) for x in arrays]


def _standardize(t: Array, mu: Array, sigma: Array) -> Array:
    return (jnp.log(jnp.where((t <= 0) | (t == jnp.inf), 1, t)) - mu) / sigma


def _log_density(w: Array, q: Array) -> Array:
    return _log_constant(q) - _excess(w, q)


def _log_constant(q: Array) -> Array:
    return -_stirling_error(q**2) - 0.5 * math.log(2 * math.pi)


def _excess(w: Array, q: Array) -> Array:
    """(e^{qw} − 1 − qw)/q², clipped to avoid overflow."""
    z = jnp.minimum(q * w, 0.9 * _log_max(w))
    small = jnp.abs(z) < 0.2
    series = w**2 * polynomial(jnp.where(small, z, 0), _EXP_SERIES)
    inverse_square = 1 / jnp.where(q**2 > jnp.finfo(w.dtype).eps ** 2, q**2, 1)
    return jnp.where(small, series, (jnp.exp(z) - 1 - z) * inverse_square)


def _stirling_error(inverse: Array) -> Array:
    """lgamma(a) less Stirling's formula, at a = 1/inverse. A small a is first raised by 8."""
    direct = inverse < 0.125
    a = 1 / jnp.where(direct, 1, inverse)
    reciprocal = jnp.where(direct, inverse, 1 / (a + 8))
    rising = math.prod(a + k for k in range(8))
    raised = (a + 7.5) * jnp.log(a + 8) - (a - 0.5) * jnp.log(a) - 8 - jnp.log(rising)
    return reciprocal * polynomial(reciprocal**2, _STIRLING_SERIES) + jnp.where(direct, 0, raised)


def _log_survival(w: Array, q: Array) -> Array:
    """Reflecting w and q together swaps the tails, so only a right tail is ever integrated."""
    right = w >= 0
    tail = _log_constant(q) + _log_right_tail(jnp.where(right, w, -w), jnp.where(right, q, -q))
    return jnp.where(right, tail, jnp.log1p(-jnp.exp(tail)))


@jax.custom_jvp
def _log_right_tail(w: Array, q: Array) -> Array:
    """log of the right tail, without the normalising constant, which both tails share."""
    return _log_mills_ratio(w, q) - _excess(w, q)


@_log_right_tail.defjvp
def _log_right_tail_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Two partial derivatives an element keep the quadrature's nodes out of the reverse pass.
    w, q = primals
    (density, mills), slopes = jax.jvp(
        lambda q: (-_excess(w, q), _log_mills_ratio(w, q)), (q,), (jnp.ones_like(q),)
    )
    hazard = jnp.exp(jnp.minimum(-mills, 0.9 * _log_max(w)))
    return density + mills, (slopes[0] + slopes[1]) * tangents[1] - hazard * tangents[0]


def _log_mills_ratio(w: Array, q: Array) -> Array:
    """log ∫ f(w + s)/f(w) ds over s > 0, for w ≥ 0."""
    # Far into a double-exponential tail the ratio only scales with e^{-qw}.
    beyond = jnp.maximum(q * w - 0.15 * _log_max(w), 0)
    w = w - beyond / jnp.where(beyond > 0, q, 1)
    growth, slope = jnp.exp(q * w), w + q * _excess(w, q)

    # The span only decides where the integral is split, so it needs no derivative.
    span = _span(*lax.stop_gradient((slope, growth, q)))
    nodes, weights = ((_NODES + 1) / 2).astype(w.dtype), (_WEIGHTS / 2).astype(w.dtype)

    def height(s: Array, slope: Array, growth: Array, q: Array) -> Array:
        return jnp.exp(-slope * s - growth * _excess(s, q))

    heights = height(
        span[..., None] * lax.broadcast_to_rank(nodes, span.ndim + 1),
        *(x[..., None] for x in (slope, growth, q)),
    )

    # What is left of a slow tail is the incomplete gamma series.
    x = jnp.exp(jnp.minimum(q * (w + span), 0))
    series = 1 + x / (1 + q**2) * (1 + x / (1 + 2 * q**2) * (1 + x / (1 + 3 * q**2)))
    left = jnp.where(q < 0, -q * series, 0)
    integral = span * jnp.matmul(heights, weights, precision="highest")
    return jnp.log(integral + left * height(span, slope, growth, q)) - beyond


def _span(slope: Array, growth: Array, q: Array) -> Array:
    """About the s at which slope·s + growth·excess(s) reaches `_DROP`."""
    size = jnp.maximum(jnp.abs(q), 1e-4)
    span = 2 * _DROP / (slope + jnp.sqrt(slope**2 + 2 * _DROP * growth))
    level = _DROP * size**2 / growth
    span = jnp.where(
        q > 0, jnp.minimum(span, jnp.log(1 + level + jnp.sqrt(2 * level)) / size), span
    )
    for _ in range(2):
        excess = _excess(span, q)
        span -= (slope * span + growth * excess - _DROP) / (slope + growth * (span + q * excess))
    return jnp.where(q < 0, jnp.minimum(span, _SLOW_TAIL / size), span)


def _log_max(values: Array) -> float:
    return math.log(jnp.finfo(values.dtype).max)
