"""Cox incidence from pools of event times, in place of every one of them.

The cumulative hazards trace a path Λ, straight within each step, and a row with risks r has

    Fⱼ = rⱼ ∫ exp(−Λ·r) dΛⱼ

Over a pool, the usual formula for one step gives that integral along the chord. What the path adds
to the chord is a Taylor series in r about the pool's middle, whose coefficients all rows share.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcr.core.hazards.baselines import incidence_steps
from jaxcr.core.numerics import only, previous, running_sum, shift, take

_AIM = 1e-11  # the error that pools are sized for, with a margin for replicates
LARGEST_ERROR = 2e-9
_STEPS_AT_ONCE = 4096


def order_for(n_causes: int) -> int:
    """The first degree that the series omits. It is lower for more causes, to limit the terms."""
    return {2: 10, 3: 8, 4: 7, 5: 6, 6: 6}.get(n_causes, 5)


def n_terms(n_causes: int) -> int:
    return math.comb(order_for(n_causes) - 1 + n_causes, n_causes) - 1


def cut_pools(
    steps: Float[np.ndarray, "causes steps"],
    largest_risks: Float[np.ndarray, "causes"],
    breaks: Int[np.ndarray, "breaks"],
) -> Int[np.ndarray, "steps"]:
    """Each step's pool. A pool starts at each of `breaks`, and adds a small share to each hazard.

    A row's hazard in a pool is then at most that share of 1 plus its hazard so far, by which
    time the rows with large hazards have little survival left to get wrong.
    """
    n_causes, n_steps = steps.shape
    share = 2 * (_AIM / (2 * math.e)) ** (1 / order_for(n_causes))
    paths = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), 1) + 1 / (n_causes * largest_risks[:, None])
    reach = np.min([np.searchsorted(x, x * (1 + share), "right") - 1 for x in paths], 0)
    breaks = np.append(np.unique(breaks), n_steps)
    starts, start = np.zeros(n_steps, bool), 0
    while start < n_steps:
        starts[start] = True
        start = min(max(reach[start], start + 1), breaks[breaks.searchsorted(start, "right")])
    return np.cumsum(starts, dtype=np.int32) - 1


def pool_steps(
    steps: Float[Array, "causes steps"], pool: Int[Array, "steps"], n_pools: int
) -> tuple[Float[Array, "causes pools"], Float[Array, "pools causes terms"]]:
    """Each pool's total, and the coefficients of its series."""
    n_causes, n_steps = steps.shape
    order = order_for(n_causes)
    totals = jax.ops.segment_sum(steps.T, pool, n_pools, indices_are_sorted=True)
    starts = jax.vmap(lambda x: previous(running_sum(x, pool), pool))(steps)
    starts -= take(totals, pool).T / 2
    # Gauss's rule is exact for these polynomials.
    nodes, weights = np.polynomial.legendre.leggauss(-(-order // 2))

    @jax.checkpoint
    def add_block(moments: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        start, step, own = block
        points = start[:, None] + (nodes[None, :, None] + 1) / 2 * step[:, None]
        means = jnp.einsum("tgs,g->st", _monomials(points), weights / 2)
        return moments.at[own].add(step.T[:, :, None] * means[:, None]), None

    size = math.gcd(n_steps, _STEPS_AT_ONCE)
    start, step = (x.reshape(n_causes, -1, size).swapaxes(0, 1) for x in (starts, steps))
    moments = jnp.zeros((n_pools, n_causes, n_terms(n_causes)), steps.dtype)
    moments, _ = jax.lax.scan(add_block, moments, (start, step, pool.reshape(-1, size)))
    degrees, factorials = _degrees(n_causes)
    along_chord = np.where(degrees % 2, 0, 0.5**degrees / (degrees + 1))
    chord = totals[:, :, None] * (_monomials(totals.T).T * along_chord[None])[:, None]
    return totals.T, (moments - chord) * ((-1.0) ** degrees / factorials)[None, None]


def pooled_incidence(
    risk: Float[Array, "causes"],
    totals: Float[Array, "causes pools"],
    series: Float[Array, "pools causes terms"],
    is_mixed: Bool[Array, "pools"],
) -> tuple[Float[Array, "causes pools"], Float[Array, ""]]:
    """What each pool adds to one row's incidences, and a bound on the error of their sum.

    A pool that is not mixed has one step, which is its own chord.
    """
    order, hazards = order_for(len(risk)), totals * risk[:, None]
    spent = risk @ jax.vmap(lambda x: shift(running_sum(x)))(totals)
    own = only(is_mixed, hazards.sum(0))
    correction = (
        (series.reshape(-1, series.shape[2]) @ _monomials(risk)).reshape(series.shape[:2]).T
    )
    correction = only(is_mixed[None], correction) * risk[:, None] * jnp.exp(-spent - own / 2)[None]
    # Lagrange's remainder, for the path and for the chord.
    bound = (jnp.exp(-spent) * own * (own / 2) ** order).sum() * 2 / math.factorial(order)
    return incidence_steps(hazards, spent) + correction, bound


def _monomials(values: Float[Array, "causes *rest"]) -> Float[Array, "terms *rest"]:
    """All products of the values from degree 1 on, in the order of `_degrees`."""
    n_causes = len(values)
    by_degree = [values]
    for degree in range(1, order_for(n_causes) - 1):
        parts = (by_degree[-1][: math.comb(degree + j, j)] * x[None] for j, x in enumerate(values))
        by_degree.append(jnp.concatenate(list(parts)))
    return jnp.concatenate(by_degree)


@cache
def _degrees(n_causes: int) -> tuple[Int[np.ndarray, "terms"], Float[np.ndarray, "terms"]]:
    """Of each monomial, the total degree and the product of its exponents' factorials."""
    units = np.eye(n_causes, dtype=int)
    by_degree = [units]
    for degree in range(1, order_for(n_causes) - 1):
        parts = [by_degree[-1][: math.comb(degree + j, j)] + x for j, x in enumerate(units)]
        by_degree.append(np.concatenate(parts))
    exponents = np.concatenate(by_degree)
    return exponents.sum(1), np.vectorize(math.factorial)(exponents).prod(1).astype(float)
