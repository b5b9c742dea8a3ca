"""Newton and BFGS as optax transformations.

Both backtrack across updates: when the loss has not fallen, the next update retreats towards the
best point so far. With no inner loop, a solver holds one copy of the loss, which compiles
quickly, and replicates under `vmap` do not wait for each other's line searches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxcr.core.numerics import Tree
from jaxcr.core.solving.safeguards import (
    Status,
    backtracked,
    has_fallen,
    newton_step,
    shortened,
    status_at,
)

_HESSIAN_COLUMNS_AT_ONCE = 16


class SearchState(NamedTuple):
    point: Float[Array, "size"]  # the best so far, flattened
    value: Float[Array, ""]
    gradient: Float[Array, "size"]
    step: Float[Array, "size"]  # from `point` to the next trial
    curvature: Float[Array, "size size"]  # Newton: the Hessian. BFGS: its estimated inverse
    status: Int[Array, ""]  # MAX_STEPS while the search goes on


class NewtonOptimizer(optax.GradientTransformationExtraArgs):
    """The optimizer that `newton` makes. Its state holds the true Hessian."""


class BfgsOptimizer(optax.GradientTransformationExtraArgs):
    """The optimizer that `bfgs` makes. It has only a guess at the Hessian to judge its steps by."""

    tolerance: float | None = None


Proposal = Callable[[SearchState, Array, Array, Callable[[Array], Array]], tuple[Array, Array]]
"""(state, point, gradient, loss) to (step, curvature)."""


def newton(tolerance: float | None = None) -> optax.GradientTransformationExtraArgs:
    """Newton's method, safeguarded by backtracking and by the absolute values of the curvature.

    Its `update` needs `value=` and `value_fn=`, which `minimize` passes.

    Args:
        tolerance: It has converged when no step exceeds this times (1 + |parameter|), and that last
            step is still taken. Default: about 5e-7 in float64.

    Returns:
        An optax transformation.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> loss = lambda x: jnp.cosh(x - 2).sum()
        >>> solution = core.minimize(loss, jnp.zeros(1), optimizer=core.newton())
        >>> round(float(solution.params[0]), 4)
        2.0
    """

    def propose(
        state: SearchState, point: Array, gradient: Array, loss: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        curvature = hessian_by_columns(loss, point)
        return newton_step(gradient, curvature), curvature

    return NewtonOptimizer(*_search(propose, None, tolerance, backtrack=True))


def second_order(loss: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian, which comes a few columns at a time to bound memory."""

    def slope(point: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(loss)(point)
        return gradient, value

    size = len(point)
    gradient, product, value = jax.linearize(slope, point, has_aux=True)
    if size <= 2 * _HESSIAN_COLUMNS_AT_ONCE:
        return value, gradient, jax.vmap(product)(jnp.eye(size, dtype=point.dtype))
    basis = jnp.eye(size + -size % _HESSIAN_COLUMNS_AT_ONCE, size, dtype=point.dtype)
    return value, gradient, jax.lax.map(product, basis, batch_size=_HESSIAN_COLUMNS_AT_ONCE)[:size]


def hessian_by_columns(loss: Callable[[Array], Array], point: Array) -> Array:
    return second_order(loss, point)[2]


def bfgs(
    inverse_hessian: Array | None = None, tolerance: float | None = None, *, backtrack: bool = True
) -> optax.GradientTransformationExtraArgs:
    """The BFGS quasi-Newton method. From a nearby optimum it needs only a few gradients.

    Args:
        inverse_hessian: A guess at it. Default: the identity.
        tolerance: As for `newton`.
        backtrack: Without it the loss is never read, and so is not computed.

    Returns:
        An optax transformation.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> solution = core.minimize(lambda x: jnp.cosh(x - 2), 0.0, optimizer=core.bfgs())
        >>> round(float(solution.params), 2)
        2.0
    """

    def propose(
        state: SearchState, point: Array, gradient: Array, loss: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        moved, change = point - state.point, gradient - state.gradient
        secant = (moved * change).sum()
        rate = jnp.where(secant > 0, 1 / jnp.where(secant > 0, secant, 1), 0)
        mapped = (state.curvature * change[None]).sum(1)
        shear = rate * ((1 + rate * (change * mapped).sum()) / 2 * moved - mapped)
        inverse = state.curvature + jnp.outer(shear, moved) + jnp.outer(moved, shear)
        # Negative curvature gives no BFGS update, so double the step instead.
        inverse = jnp.where(secant < 0, 2 * inverse, inverse)
        return -(inverse * gradient[None]).sum(1), inverse

    optimizer = BfgsOptimizer(*_search(propose, inverse_hessian, tolerance, backtrack))
    optimizer.tolerance = tolerance
    return optimizer


def _search(
    propose: Proposal, curvature: Array | None, tolerance: float | None, backtrack: bool
) -> optax.GradientTransformationExtraArgs:
    def init(params: Tree) -> SearchState:
        point = ravel_pytree(params)[0]
        start = jnp.eye(len(point)) if curvature is None else jnp.asarray(curvature)
        zeros, unknown = jnp.zeros_like(point), jnp.asarray(jnp.inf, point.dtype)
        running = jnp.int32(Status.MAX_STEPS)
        return SearchState(point, unknown, zeros, zeros, start.astype(point.dtype), running)

    def update(
        updates: Tree,
        state: Tree,
        params: Tree = None,
        *,
        value: Array,
        value_fn: Callable[[Tree], Array],
        **_: object,
    ) -> tuple[Tree, SearchState]:
        point, unravel = ravel_pytree(params)
        gradient = ravel_pytree(updates)[0]
        step, curvature = propose(state, point, gradient, lambda flat: value_fn(unravel(flat)))
        value = jnp.asarray(value if backtrack else 0, point.dtype)
        left = 1 if backtrack else _error_left(point, step, state.step)
        status = status_at(point, value, gradient * left, step * left, tolerance)
        new = SearchState(point, value, gradient, shortened(step, point), curvature, status)
        if backtrack:
            new = _advance_or_retreat(state, new)
        return unravel(new.point - point + new.step), new

    return optax.GradientTransformationExtraArgs(init, update)


def _error_left(point: Array, step: Array, before: Array) -> Array:
    """Estimate the remaining error, as a multiple of the last step.

    It is small when steps shrink fast. It is larger for large parameters, where the loss is flat
    and steps fall short.
    """
    shrinking = 3 * jnp.abs(step).max() / jnp.abs(before).max()
    flatness = jnp.clip(jnp.abs(point).max() / 2, 1, 5) ** 3
    return flatness * jnp.where(shrinking < 1, jnp.maximum(shrinking, 0.05), 1)


def _advance_or_retreat(best: SearchState, trial: SearchState) -> SearchState:
    """One step of the line search: accept the trial point, or backtrack towards the best."""
    slope = (best.gradient * best.step).sum()
    is_better = has_fallen(best.value, trial.value, slope) & (trial.status != Status.NOT_FINITE)
    is_first = jnp.isinf(best.value)
    step, status = backtracked(best.point, best.step, trial.value - best.value, slope)
    return optax.tree.where(is_better | is_first, trial, best._replace(step=step, status=status))
