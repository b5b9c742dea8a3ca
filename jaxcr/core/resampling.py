"""The bootstrap and influence values of any function of the rows' weights."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcr.core.numerics import Tree

SCHEMES = ("multinomial", "bayesian")

failures_are_nan = jax.make_user_context(False)
"""Set while a statistic is traced. JAX keeps such traces apart from others of the same function."""


def bootstrap(
    statistic: Callable[[Float[Array, "rows"]], Tree],
    n_rows: int,
    n: int = 1000,
    *,
    seed: int | Array = 0,
    scheme: str = "multinomial",
    chunk_size: int = 32,
) -> Tree:
    """Bare replicates of a function of the rows' weights, which can run under `jit`.

    Its draws are JAX's. `jaxcr.estimate` has those of the fits, with clusters and intervals.

    Args:
        statistic: From a weight for each row to any pytree. A `minimize` that fails in it is NaN.
        n_rows: How many weights it takes.
        n: How many replicates.
        seed: An integer or a `jax.random.key`. Replicate b depends on it and on b alone.
        scheme: `"multinomial"` counts, or Dirichlet weights of mean 1 for `"bayesian"`.
        chunk_size: How many replicates to compute at a time.

    Returns:
        The statistic's pytree, with the replicates on a new first axis.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> core.bootstrap(jnp.sum, n_rows=5, n=3).tolist()
        [5.0, 5.0, 5.0]
    """
    check_scheme(scheme)
    is_key = jax.dtypes.issubdtype(jnp.asarray(seed).dtype, jax.dtypes.prng_key)
    key = jnp.asarray(seed) if is_key else jax.random.key(seed)

    def replicate(number: Array) -> Tree:
        own_key = jax.random.fold_in(key, number)
        if scheme == "bayesian":
            weights = jax.random.exponential(own_key, (n_rows,))
            return statistic(weights / weights.mean())
        drawn = jax.random.randint(own_key, (n_rows,), 0, n_rows, jnp.int32)
        return statistic(jnp.zeros(n_rows).at[drawn].add(1))

    # Whole chunks only, since a remainder would compile the statistic a second time.
    chunk_size = min(chunk_size, n)
    with failures_are_nan(True):
        stacked = lax.map(replicate, jnp.arange(n + -n % chunk_size), batch_size=chunk_size)
    return jax.tree.map(lambda leaf: leaf[:n], stacked)


def influence(statistic: Callable[[Float[Array, "rows"]], Tree], n_rows: int) -> Tree:
    """∂statistic/∂weightᵢ at unit weights.

    For a statistic that the weights' scale does not change, `values.T @ values` is the sandwich
    variance. Sum the rows of each cluster first for the clustered one.

    Args:
        statistic: From a weight for each row to any pytree. A `minimize` that fails in it, or
            stops short of a minimum, gives NaN.
        n_rows: How many weights it takes.

    Returns:
        The statistic's pytree, with the rows on a new first axis.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> core.influence(lambda w: w @ jnp.array([0.0, 4.0]) / w.sum(), 2).tolist()
        [-1.0, 1.0]
    """
    with failures_are_nan(True):
        jacobian = jax.jacrev(statistic)(jnp.ones(n_rows))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian)


def check_scheme(scheme: str) -> None:
    if scheme not in SCHEMES:
        raise ValueError(f'scheme must be "multinomial" or "bayesian", not {scheme!r}.')
