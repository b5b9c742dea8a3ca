"""The bootstrap and influence values of any function of the rows' weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

SCHEMES = ("multinomial", "bayesian")


def bootstrap(
    statistic: Callable[[Array], Any],
    n_rows: int,
    n: int = 1000,
    *,
    seed: int | Array = 0,
    scheme: str = "multinomial",
    chunk_size: int = 32,
) -> Any:
    """`n` replicates of `statistic(weights)`, stacked, and computed `chunk_size` at a time.

    The weights are multinomial counts, or Dirichlet weights of mean 1 for "bayesian". `seed` is an
    integer or a key of `jax.random.key`. Replicate b depends on the seed and b alone.

    >>> bootstrap(jnp.sum, n_rows=5, n=3).tolist()
    [5.0, 5.0, 5.0]
    """
    check_scheme(scheme)
    is_key = jax.dtypes.issubdtype(jnp.asarray(seed).dtype, jax.dtypes.prng_key)
    key = jnp.asarray(seed) if is_key else jax.random.key(seed)

    def replicate(number: Array) -> Any:
        own_key = jax.random.fold_in(key, number)
        if scheme == "bayesian":
            weights = jax.random.exponential(own_key, (n_rows,))
            return statistic(weights / weights.mean())
        drawn = jax.random.randint(own_key, (n_rows,), 0, n_rows, jnp.int32)
        return statistic(jnp.zeros(n_rows).at[drawn].add(1))

    # Whole chunks only, since a remainder would compile the statistic a second time.
    chunk_size = min(chunk_size, n)
    stacked = lax.map(replicate, jnp.arange(n + -n % chunk_size), batch_size=chunk_size)
    return jax.tree.map(lambda leaf: leaf[:n], stacked)


def influence(statistic: Callable[[Array], Any], n_rows: int) -> Any:
    """∂statistic/∂weightᵢ at unit weights, with the rows on the first axis.

    For a statistic that the weights' scale does not change, `values.T @ values` is the sandwich
    variance. Sum the rows of each cluster first for the clustered one.

    >>> influence(lambda w: w @ jnp.array([0.0, 4.0]) / w.sum(), 2).tolist()
    [-1.0, 1.0]
    """
    jacobian = jax.jacrev(statistic)(jnp.ones(n_rows))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian)


def check_scheme(scheme: str) -> None:
    if scheme not in SCHEMES:
        raise ValueError(f'scheme must be "multinomial" or "bayesian", not {scheme!r}.')
