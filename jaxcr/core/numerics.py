"""Small array operations that the estimators share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int, Shaped

Tree: TypeAlias = Any
"""Any pytree of arrays, whose structure only the function that receives it knows."""

AnyArray: TypeAlias = Array | np.ndarray
"""Built on the host by NumPy, and read by a compiled program."""

ROUNDING_POWER = 0.75  # of the machine epsilon: a relative difference below that is rounding
BLOCK = 16
_LONGEST_UNBLOCKED = 64


@jax.jit(static_argnames="reverse")  # so that it and its derivatives are traced once for a shape
def running_sum(
    values: Float[Array, "size"],
    segments: Int[AnyArray, "size"] | None = None,
    *,
    reverse: bool = False,
) -> Float[Array, "size"]:
    """Cumulative sum of a vector that restarts wherever `segments` changes.

    Blocks are summed by a triangular matrix and their totals carried by recursion. That is
    quicker than `jnp.cumsum` on a CPU, has no sequential loop for a GPU, and never subtracts, so a
    segment of tiny values keeps its digits beside one of huge values.
    """
    size = values.shape[0]
    if size <= _LONGEST_UNBLOCKED:
        return _sum_within_blocks(values, segments, reverse)
    padding = (0, -size % BLOCK)
    blocks = jnp.pad(values, padding).reshape(-1, BLOCK)
    labels = None if segments is None else jnp.pad(segments, padding, "edge").reshape(blocks.shape)
    within = _sum_within_blocks(blocks, labels, reverse)
    edge = 0 if reverse else -1
    edge_labels = None if labels is None else labels[:, edge]
    carried = shift(running_sum(within[:, edge], edge_labels, reverse=reverse), reverse)[:, None]
    if labels is not None:
        carried = jnp.where(labels == shift(labels[:, edge], reverse)[:, None], carried, 0)
    return (within + carried).reshape(-1)[:size]


def blockwise_running_sum(
    values: Float[Array, "size"], labels: Int[AnyArray, "blocks"] | None, *, reverse: bool = False
) -> Float[Array, "size"]:
    """`running_sum` for segments of whole blocks, with a result that is cheap to gather from."""
    within = _sum_within_blocks(values.reshape(-1, BLOCK), None, reverse)
    totals = running_sum(within[:, 0 if reverse else -1], labels, reverse=reverse)
    return (within + unfused(previous(totals, labels, reverse=reverse))[:, None]).ravel()


def _sum_within_blocks(blocks: Array, labels: AnyArray | None, reverse: bool) -> Array:
    included = np.tri(blocks.shape[-1], dtype=bool)
    included = included.T if reverse else included
    if labels is None:
        return jnp.matmul(blocks, included.T.astype(blocks.dtype), precision="highest")
    same_segment = labels[..., :, None] == labels[..., None, :]
    return jnp.where(
        same_segment & lax.broadcast(included, blocks.shape[:-1]), blocks[..., None, :], 0
    ).sum(-1)


def ordered_running_sum(steps: Array, segments: AnyArray | None, bound: float) -> Array:
    """A running sum of steps of one sign that stays monotone despite rounding.

    Steps are rounded to a grid on which all sums up to `bound` are exact. Single precision has too
    few digits for that.
    """
    if steps.dtype == jnp.float64:
        grid = bound * float(jnp.finfo(steps.dtype).eps)
        steps = with_derivative_of(jnp.round(steps / grid) * grid, steps)
    return running_sum(steps, segments)


def unfused(values: Array) -> Array:
    """The same vector, through a product that XLA cannot fuse across, in either direction.

    Otherwise costly work for each slot is fused into a gather, and redone for every row.
    """
    blocks = jnp.pad(values, (0, -len(values) % BLOCK)).reshape(-1, BLOCK)
    identity = np.eye(BLOCK, dtype=values.dtype)
    return jnp.matmul(blocks, identity, precision="highest").ravel()[: len(values)]


def shift(values: AnyArray, reverse: bool = False) -> Array:
    """Each element's predecessor (its successor, in reverse), and 0 at the open end."""
    return jnp.pad(values[1:], (0, 1)) if reverse else jnp.pad(values[:-1], (1, 0))


def previous(
    values: Array, segments: AnyArray | None, initial: float = 0, *, reverse: bool = False
) -> Array:
    """Each element's predecessor within its segment, and `initial` where there is none."""
    has_one = shift(jnp.ones(values.shape, bool), reverse)
    if segments is not None:
        has_one &= shift(segments, reverse) == segments
    return jnp.where(has_one, shift(values, reverse), initial)


def take(values: ArrayLike, index: ArrayLike) -> Array:
    """`values[index]`, without the bounds checks that indices made by this package do not need."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def bin_sum(
    values: Float[Array, "rows"], index: Int[AnyArray, "rows"], size: int
) -> Float[Array, "size"]:
    """Sums of `values` by `index`, which must lie in `range(size)`."""
    bins = jnp.zeros(size, values.dtype).at[index]
    return bins.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def ratio(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient where the denominator is positive and 0 elsewhere, with finite derivatives."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def remainder(total: Array, part: Array) -> Array:
    """`total - part`, and exactly 0 where the two differ only by rounding."""
    left = total - part
    return jnp.where(left > float(jnp.finfo(left.dtype).eps) ** ROUNDING_POWER * total, left, 0)


def only(mask: Shaped[ArrayLike, "..."], values: ArrayLike) -> Array:
    """The values where the mask holds, and 0 elsewhere."""
    return jnp.where(mask, values, 0)


def polynomial(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """Σ coefficients[k]·xᵏ, unrolled so that it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def as_floats(*values: ArrayLike) -> list[Array]:
    """The arguments as arrays of one floating type, in the caller's precision."""
    arrays = [jnp.asarray(value) for value in values]
    with jax.numpy_dtype_promotion("standard"):  # this is the explicit cast
        dtype = jnp.result_type(*arrays, float)
    return [array.astype(dtype) for array in arrays]


def with_derivative_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiating as `surrogate` does."""
    return lax.stop_gradient(value) + (surrogate - lax.stop_gradient(surrogate))


def map_blocks(function: Callable[[Tree], Tree], rows: Tree, block: int) -> Tree:
    """`vmap(function)(rows)` a block at a time, in memory that differentiation does not grow."""
    size = len(jax.tree.leaves(rows)[0])
    if size <= block:
        return jax.vmap(function)(rows)

    def split(leaf: Array) -> Array:
        padding = [(0, -size % block)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, "edge").reshape(-(-size // block), block, *leaf.shape[1:])

    blocks = lax.map(jax.checkpoint(jax.vmap(function)), jax.tree.map(split, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], blocks)
