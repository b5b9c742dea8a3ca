"""One bounded loop over any optax transformation, and its implicit derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxcr.core.numerics import Tree, as_floats
from jaxcr.core.resampling import failures_are_nan
from jaxcr.core.solving.optimizers import SearchState, Status, newton

SEARCH_STEPS = 200
FIRST_ORDER_STEPS = 20_000
_LARGEST_DENSE = 500  # parameters: beyond it, the implicit derivative forms no matrix


class Solution(NamedTuple):
    """Where `minimize` ended. `status` holds a `Status`."""

    params: Tree
    value: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED


def minimize(
    loss: Callable[..., Float[Array, ""]],
    params: Tree,
    *args: Tree,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Minimise a loss over a pytree of parameters. Failure is a status.

    The result is differentiable in `args`, and in whatever `loss` closes over, by the implicit
    function theorem: dθ = −H⁻¹·∂g. No step of the search is stored or differentiated. Past 500
    parameters, conjugate gradients solve that without forming H.

    CONVERGED means a stationary point. Only Newton's method tells that from the slow approach to
    an infinite optimum, or from a parameter on which the data say nothing. Inside `jaxcr.estimate`
    and `core.bootstrap`, a search that fails gives NaN parameters, so that it cannot pass for a
    replicate. Running out of the `max_steps` that you set is no failure.

    Args:
        loss: Called as `loss(params, *args)`.
        params: Where to start.
        *args: More arguments for `loss`.
        optimizer: Any optax transformation. Default: `newton()`.
        max_steps: Default: 200 for `newton` and `bfgs`, and 20,000 for any other.
        tolerance: Other optimizers stop once the gradient is below this times (1 + |loss|).
            Default: 1.5e-8 in float64.

    Returns:
        `params`, `value`, `status`, `steps` and `converged`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> x = jnp.array([0.0, 4.0])
        >>> mean = lambda w: core.minimize(lambda m: w @ (m - x) ** 2, 0.0).params
        >>> float(mean(jnp.ones(2))), jax.grad(mean)(jnp.ones(2)).round(4).tolist()
        (2.0, [-1.0, 1.0])
    """
    is_newton = optimizer is None or getattr(optimizer.update, "keeps_hessian", False)
    transformation = newton() if optimizer is None else as_transformation(optimizer)
    start, unravel = ravel_pytree(jax.tree.map(lambda leaf: as_floats(leaf)[0], params))
    marks_failure = failures_are_nan.value

    def objective(params: Tree) -> Array:
        return loss(params, *args)

    def solve(_: object, flat: Array) -> tuple[Array, Array]:
        found, state = iterate(objective, unravel(flat), transformation, max_steps, tolerance)
        flat, status = ravel_pytree(found.params)[0], found.status
        if marks_failure:
            if is_newton:
                is_flat = found.converged & _is_singular(state.curvature)
                status = jnp.where(is_flat, jnp.int32(Status.FLAT), status)
            is_spent = (status == Status.MAX_STEPS) & (max_steps is not None)
            flat = jnp.where((status == Status.CONVERGED) | is_spent, flat, jnp.nan)
        # `custom_root` passes on floats only.
        return flat, jnp.stack([status, found.steps]).astype(float)

    gradient = jax.grad(lambda flat: objective(unravel(flat)))
    flat, ending = lax.custom_root(gradient, start, solve, _solve_linear, has_aux=True)
    status, steps = ending.astype(jnp.int32)
    return Solution(unravel(flat), objective(unravel(flat)), status, steps)


def _is_singular(hessian: Float[Array, "size size"]) -> Bool[Array, ""]:
    epsilon, diagonal = float(jnp.finfo(hessian.dtype).eps), jnp.abs(jnp.diagonal(hessian))
    scale = jnp.where(diagonal > epsilon * diagonal.max(), diagonal**-0.5, 0)
    values = jnp.linalg.eigvalsh(hessian * jnp.outer(scale, scale))
    return jnp.abs(values).min() < epsilon**0.7


def _solve_linear(product: Callable[[Array], Array], right: Float[Array, "size"]) -> Array:
    if len(right) <= _LARGEST_DENSE:
        return jnp.linalg.solve(jax.jacfwd(product)(jnp.zeros_like(right)), right)
    epsilon = float(jnp.finfo(right.dtype).eps)

    def solve(product: Callable[[Array], Array], right: Array) -> Array:
        found, _ = jax.scipy.sparse.linalg.cg(product, right, tol=epsilon**0.7, maxiter=10_000)
        error = jnp.linalg.norm(product(found) - right)
        return jnp.where(error <= epsilon**0.4 * jnp.linalg.norm(right), found, jnp.nan)

    return lax.custom_linear_solve(product, right, solve, symmetric=True)


def as_transformation(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Also from optax's wrappers, which are classes or keep two sets of parameters."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError("optimizer must be an optax transformation, such as optax.adam(0.05).")
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not getattr(optimizer.init, "__qualname__", "").startswith("lookahead."):
        return optimizer

    def init(params: Tree) -> Tree:
        return params, optimizer.init(optax.LookaheadParams.init_synced(params))

    def update(gradient: Tree, state: Tree, params: Tree = None) -> Tree:
        slow, inner = state
        both, inner = optimizer.update(gradient, inner, optax.LookaheadParams(params, slow))
        return both.fast, (optax.apply_updates(slow, both.slow), inner)

    return optax.GradientTransformation(init, update)


def iterate(
    loss: Callable[[Tree], Float[Array, ""]],
    params: Tree,
    optimizer: optax.GradientTransformation,
    max_steps: Array | int | None = None,
    tolerance: float | None = None,
    *,
    overrule: Callable[[SearchState], Int[Array, ""]] | None = None,
) -> tuple[Solution, Tree]:
    """The loop itself, which also returns the optimizer's last state.

    `overrule(state)` gives the status of a search by `newton` or `bfgs`.
    """
    optimizer = optax.with_extra_args_support(optimizer)
    state = optimizer.init(params)
    judges_itself = isinstance(state, SearchState)
    # Sophia's name for the loss, which optax's line searches would refuse.
    more = {"obj_fn": loss} if "HutchinsonState" in str(jax.tree.structure(state)) else {}
    if max_steps is None:
        max_steps = SEARCH_STEPS if judges_itself else FIRST_ORDER_STEPS
    flat, unravel = ravel_pytree(params)
    if tolerance is None:
        tolerance = float(jnp.finfo(flat.dtype).eps) ** 0.5

    def unfinished(carry: tuple[Solution, Tree]) -> Array:
        return (carry[0].status == Status.MAX_STEPS) & (carry[0].steps < max_steps)

    def advance(carry: tuple[Solution, Tree]) -> tuple[Solution, Tree]:
        (params, _, _, steps), state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        extras = {"value": value, "grad": gradient, "value_fn": loss} | more
        # optax's own optimizers multiply their integer counters by floats.
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optimizer.update(gradient, state, params, **extras)
        moved = optax.apply_updates(params, updates)
        if judges_itself:
            status = state.status if overrule is None else overrule(state)
            return Solution(moved, state.value, status, steps + 1), state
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


def _status_by_gradient(value: Array, gradient: Tree, tolerance: float) -> Int[Array, ""]:
    steepest = jnp.abs(ravel_pytree(gradient)[0]).max()
    small = steepest <= tolerance * (1 + jnp.abs(value))
    status = jnp.where(small, Status.CONVERGED.value, Status.MAX_STEPS.value)
    is_finite = jnp.isfinite(value + steepest)
    return jnp.where(is_finite, status, Status.NOT_FINITE.value).astype(jnp.int32)
