"""One bounded loop over any optax transformation, and its implicit derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcr.core.numerics import as_floats
from jaxcr.core.optimizers import SearchState, Status, newton

SEARCH_STEPS = 200
FIRST_ORDER_STEPS = 20_000


class Solution(NamedTuple):
    params: Any
    value: Array
    status: Array  # a `Status`
    steps: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


def minimize(
    loss: Callable[..., Array],
    params: Any,
    *args: Any,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Minimise `loss(params, *args)` over a pytree of parameters. Failure is a status.

    The result is differentiable in `args`, and in whatever `loss` closes over, by the implicit
    function theorem: dθ = −H⁻¹·∂g. No step of the search is stored or differentiated.

    `newton()`, the default, and `bfgs()` judge convergence themselves, within 200 steps. Any other
    optimizer has 20,000 steps to bring the gradient below `tolerance`·(1 + |loss|); the default
    tolerance is 1.5e-8 in float64. CONVERGED means a stationary point. Only Newton's method tells
    that from the slow approach to an infinite optimum, whatever the parameters' units.

    >>> mean = lambda w: minimize(lambda m: w @ (m - jnp.array([0.0, 4.0])) ** 2, 0.0).params
    >>> float(mean(jnp.ones(2))), jax.grad(mean)(jnp.ones(2)).round(4).tolist()
    (2.0, [-1.0, 1.0])
    """
    optimizer = newton() if optimizer is None else optimizer
    start, unravel = ravel_pytree(jax.tree.map(lambda leaf: as_floats(leaf)[0], params))

    def objective(params: Any) -> Array:
        return loss(params, *args)

    def solve(_: Any, flat: Array) -> tuple[Array, Array]:
        found, _ = iterate(objective, unravel(flat), optimizer, max_steps, tolerance)
        # `custom_root` passes on floats only.
        return ravel_pytree(found.params)[0], jnp.stack([found.status, found.steps]).astype(float)

    def solve_linear(product: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(product)(jnp.zeros_like(right)), right)

    gradient = jax.grad(lambda flat: objective(unravel(flat)))
    flat, ending = lax.custom_root(gradient, start, solve, solve_linear, has_aux=True)
    status, steps = ending.astype(jnp.int32)
    return Solution(unravel(flat), objective(unravel(flat)), status, steps)


def iterate(
    loss: Callable[[Any], Array],
    params: Any,
    optimizer: optax.GradientTransformation,
    max_steps: Array | int | None = None,
    tolerance: float | None = None,
) -> tuple[Solution, Any]:
    """The loop itself, which also returns the optimizer's last state."""
    optimizer = optax.with_extra_args_support(optimizer)
    state = optimizer.init(params)
    judges_itself = isinstance(state, SearchState)
    if max_steps is None:
        max_steps = SEARCH_STEPS if judges_itself else FIRST_ORDER_STEPS
    flat, unravel = ravel_pytree(params)
    if tolerance is None:
        tolerance = float(jnp.finfo(flat.dtype).eps) ** 0.5

    def unfinished(carry: tuple[Solution, Any]) -> Array:
        return (carry[0].status == Status.MAX_STEPS) & (carry[0].steps < max_steps)

    def advance(carry: tuple[Solution, Any]) -> tuple[Solution, Any]:
        (params, _, _, steps), state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=loss
        )
        moved = optax.apply_updates(params, updates)
        if judges_itself:
            return Solution(moved, state.value, state.status, steps + 1), state
        status = _status_by_gradient(value, gradient, tolerance)
        moved = optax.tree.where(status == Status.MAX_STEPS, moved, params)
        return Solution(moved, value.astype(flat.dtype), status, steps + 1), state

    unknown = jnp.asarray(jnp.inf, flat.dtype)
    start = Solution(params, unknown, jnp.int32(Status.MAX_STEPS), jnp.int32(0))
    solution, state = lax.while_loop(unfinished, advance, (start, state))
    if judges_itself:
        # Only a converged search may return a trial point that it has not evaluated.
        best = optax.tree.where(solution.converged, solution.params, unravel(state.point))
        solution = solution._replace(params=best)
    return solution, state


def _status_by_gradient(value: Array, gradient: Any, tolerance: float) -> Array:
    steepest = jnp.abs(ravel_pytree(gradient)[0]).max()
    small = steepest <= tolerance * (1 + jnp.abs(value))
    status = jnp.where(small, Status.CONVERGED, Status.MAX_STEPS)
    return jnp.where(jnp.isfinite(value + steepest), status, Status.NOT_FINITE).astype(jnp.int32)
