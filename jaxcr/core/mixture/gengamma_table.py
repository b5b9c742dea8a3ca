"""The generalized gamma from a table, for a Q that many rows share.

The tail away from the mode is the density times the Mills ratio. With u = |e^{Qw} − 1|/|Q|, the
slope of the log density, that ratio is P(u/d)/d, where d is a little more than u, and P is a
polynomial whose coefficients are smooth in Q. The table holds those. It depends on no data, so a
test bounds its error once, and all that is left to check is that Q lies within `REACH`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyder, polyfit

from jaxcr.core.numerics import polynomial, take

REACH = 12.0
"""The largest |Q| in the table. Past it every result is NaN."""

# Pieces of the range of |Q|. In each, d = u + a + b·e^{Qw} + c·e^{Qw/2}, with one (a, b, c) for the
# steep tail, where Qw > 0, and one for the slow tail.
_EDGES = np.array([0, 0.3, 1, 2, 4, 7, REACH])
_STEEP = [(4, 0, 0), (3, 0, 0), *((a, 0, a) for a in (1.5, 1, 0.7, 0.5))]
_SLOW = [(0, b, 0) for b in (3, 1.5, 0.6, 0.3, 0.2, 0.1)]
_TERMS, _TERMS_IN_Q = 20, 16
_COLUMNS = 3 + 2 * _TERMS
_LARGEST_EXPONENT = 300.0  # so that a square stays finite
_SERIES_REACH = 0.05
_EXCESS_SERIES = tuple(1 / math.factorial(k + 2) for k in range(6))
_EXCESS_SLOPE_SERIES = tuple((k + 1) / math.factorial(k + 3) for k in range(6))


class Shape(NamedTuple):
    """The table's coefficients, interpolated at one Q."""

    q: Array
    inverse: Array  # 1/Q, or 1 where only the series serve
    log_constant: Array
    log_constant_slope: Array
    # On the last axis (a, b, c), P's coefficients and their slopes in |Q|: first as the mean of the
    # two tails, and then as half their difference. The log constant and its slope come last.
    terms: Array


class Density(NamedTuple):
    """log f(w), and its slopes in w and in Q."""

    value: Array
    by_w: Array
    by_q: Array


def read(q: Float[Array, "*shape"]) -> Shape:
    """The left tail at Q is the right one at −Q, so the table needs only |Q|."""
    size, sign = jnp.abs(q), jnp.where(q < 0, -1.0, 1.0)
    piece = sum((size > edge).astype(jnp.int32) for edge in _EDGES[1:-1].tolist())
    low, high = take(_EDGES[:-1], piece), take(_EDGES[1:], piece)
    x = jnp.where(size <= REACH, (2 * size - low - high) / (high - low), jnp.nan)
    powers = x[..., None] ** lax.broadcast(np.arange(float(_TERMS_IN_Q)), x.shape)
    terms = jnp.einsum("...k,...kj->...j", powers, take(_table(), piece))
    return Shape(
        q=q,
        inverse=1 / jnp.where(size > 1e-30, q, 1),
        log_constant=terms[..., -2],
        log_constant_slope=terms[..., -1] * sign,
        terms=terms,
    )


def density(w: Float[Array, "*shape"], shape: Shape) -> Density:
    """log f = log constant − (e^{Qw} − 1 − Qw)/Q², by its series where Qw is small."""
    z, inverse = _exponent(w, shape), shape.inverse
    is_small = jnp.abs(z) < _SERIES_REACH
    direct = (jnp.exp(z / 2) ** 2 - 1 - z) * inverse**2
    excess = jnp.where(is_small, w**2 * polynomial(z, _EXCESS_SERIES), direct)
    slope = w + shape.q * excess
    excess_by_q = jnp.where(
        is_small, w**3 * polynomial(z, _EXCESS_SLOPE_SERIES), (w * slope - 2 * excess) * inverse
    )
    return Density(shape.log_constant - excess, -slope, shape.log_constant_slope - excess_by_q)


def mills_ratio(w: Float[Array, "*shape"], shape: Shape, at: Density) -> tuple[Array, Array]:
    """The Mills ratio of the tail away from the mode, and ∂S/∂Q divided by the density."""
    side, root = jnp.where(w >= 0, 1.0, -1.0), jnp.exp(_exponent(w, shape) / 2)
    sign = jnp.where(shape.q < 0, -1.0, 1.0)
    # Select the tail by arithmetic: XLA does not vectorize a select between two loaded values.
    tail = jnp.where((w >= 0) == (shape.q >= 0), 1.0, -1.0)
    columns = jnp.unstack(shape.terms, axis=-1)
    a, b, c, *terms = (columns[k] + tail * columns[_COLUMNS + k] for k in range(_COLUMNS))
    u = -side * at.by_w
    d = u + a + (b * root + c) * root
    inverse = 1 / d
    y = 2 * u * inverse - 1
    # Divide, since XLA stores a quotient but would recompute a product's polynomial at each use.
    ratio = _polynomial(y, terms[:_TERMS]) / d

    u_by_q = w * u - side * (shape.log_constant - at.value)
    d_by_q = u_by_q + w * (b * root + c / 2) * root
    y_by_q = inverse * (2 * u_by_q - (y + 1) * d_by_q)
    by_y = _polynomial(y, [k * terms[k] for k in range(1, _TERMS)])
    by_q = by_y * y_by_q + sign * _polynomial(y, terms[_TERMS:]) - ratio * d_by_q
    return ratio, side * (ratio * at.by_q + inverse * by_q)


def logpdf(t: Array, mu: Array, sigma: Array, q: Array | None = None) -> Array:
    """As `gengamma.logpdf`. Without q it is the gamma's."""
    return _log_density(*_standardized(t, mu, sigma, q)) - jnp.log(sigma) - jnp.log(t)


def logsf(t: Array, mu: Array, sigma: Array, q: Array | None = None) -> Array:
    """As `gengamma.logsf`, for finite t > 0."""
    return log_survival(*_standardized(t, mu, sigma, q))


def _standardized(t: Array, mu: Array, sigma: Array, q: Array | None) -> tuple[Array, Array]:
    w = (jnp.log(t) - mu) / sigma
    return w, lax.broadcast_to_rank(sigma if q is None else q, w.ndim)


@jax.custom_jvp
def _log_density(w: Array, q: Array) -> Array:
    return density(w, read(q)).value


@_log_density.defjvp
def _log_density_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value, by_w, by_q = density(primals[0], read(primals[1]))
    return value, by_w * tangents[0] + by_q * tangents[1]


@jax.custom_jvp
def log_survival(w: Float[Array, "*shape"], q: Array) -> Float[Array, "*shape"]:
    """log S(w). `q` has the rank of `w`, and each of its elements reads the table."""
    return _log_survival_and_slopes(w, q)[0]


@log_survival.defjvp
def _log_survival_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value, by_w, by_q = _log_survival_and_slopes(*primals)
    return value, by_w * tangents[0] + by_q * tangents[1]


def _log_survival_and_slopes(w: Array, q: Array) -> tuple[Array, Array, Array]:
    shape = read(q)
    at = density(w, shape)
    ratio, by_q = mills_ratio(w, shape, at)
    height = jnp.exp(at.value)
    # One logarithm serves both sides: that of the ratio, or of what the left tail leaves.
    is_right, tail = w >= 0, height * ratio
    inner = jnp.where(is_right, ratio, 1 - tail)
    rounding = jnp.where(is_right, at.value, (1 - inner) - tail)
    hazard = jnp.where(is_right, 1, height) / inner
    return jnp.log(inner) + rounding, -hazard, hazard * by_q


def _exponent(w: Array, shape: Shape) -> Array:
    return jnp.minimum(shape.q * w, _LARGEST_EXPONENT)


def _polynomial(x: Array, terms: list[Array]) -> Array:
    """Horner's rule on the even and odd terms apart, which a processor runs in parallel."""
    return polynomial(x**2, terms[::2]) + x * polynomial(x**2, terms[1::2])


@functools.cache
def _table() -> Float[np.ndarray, "pieces powers columns"]:
    """Polynomials in |Q|, by interpolation at Chebyshev's points. See `Shape.terms`."""
    x, y = chebyshev.chebpts1(_TERMS_IN_Q), chebyshev.chebpts1(_TERMS)
    odds, pieces = (1 + y) / (1 - y), []

    def coefficients(q: np.ndarray, a: float, b: float, c: float) -> np.ndarray:
        # The u at which u/(d − u) has those odds. Where there is a c, it equals a.
        u = odds * (a + b + c) * (1 + odds * c * q / 2) / (1 - odds * b * q)
        return polyfit(y, (_integral(u, q) * 2 * u / (1 + y)).T, _TERMS - 1).T

    def with_slopes(values: np.ndarray, width: float) -> np.ndarray:
        terms = polyfit(x, values, _TERMS_IN_Q - 1)
        return np.hstack([terms, np.pad(polyder(terms, scl=2 / width), ((0, 1), (0, 0)))])

    for low, width, *tails in zip(_EDGES[:-1], np.diff(_EDGES), _STEEP, _SLOW, strict=True):
        q = low + width * (x[:, None] + 1) / 2
        steep, slow = (
            np.hstack([np.eye(len(x), 1) * abc, with_slopes(coefficients(own, *abc), width)])
            for own, abc in zip((q, -q), tails, strict=True)
        )
        log_constant = with_slopes(-np.log(_integral(0 * q, q) + _integral(0 * q, -q)), width)
        pieces.append(np.hstack([(steep + slow) / 2, (steep - slow) / 2, log_constant]))
    return np.stack(pieces)


def _integral(u: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The Mills ratio by the double-exponential rule, in NumPy, which compiles nothing."""
    step = 1 / 12
    grid = np.arange(-3.7, 7, step)
    u, q = u[..., None], q[..., None]
    s = np.exp(grid - np.exp(-grid)) / (1 + u + np.maximum(q, 0))
    z = np.minimum(q * s, 100)
    heights = np.exp(-u * s - (1 + q * u) * (np.expm1(z) - z) / q**2)
    return (heights * s) @ (1 + np.exp(-grid)) * step
