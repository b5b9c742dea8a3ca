"""One bounded loop over any optax transformation, and its implicit derivative."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxcr.core.numerics import Tree, as_floats
from jaxcr.core.resampling import failures_are_nan
from jaxcr.core.solving.nearness import is_near_minimum
from jaxcr.core.solving.optimizers import (
    BfgsOptimizer,
    NewtonOptimizer,
    SearchState,
    Status,
    newton,
)

SEARCH_STEPS = 200
FIRST_ORDER_STEPS = 20_000
_LARGEST_DENSE = 500  # parameters: beyond it, the implicit derivative forms no matrix
# Newton steps, relative to the parameters, that count as being at a minimum.
_CONVERGED_REACH, _DIFFERENTIABLE_REACH = 1e-4, 1e-2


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
    an infinite optimum, or from a parameter on which the data say nothing. Inside `jaxcr.estimate`,
    `core.bootstrap` and `core.influence`, a search that fails gives NaN parameters, so that it
    cannot pass for a replicate. Running out of the `max_steps` that you set is no failure. But the
    theorem holds only at a minimum, so there a search that stops short of one has NaN derivatives.

    Args:
        loss: Called as `loss(params, *args)`.
        params: Where to start.
        *args: More arguments for `loss`.
        optimizer: Any optax transformation. Default: `newton()`.
        max_steps: Default: 200 for `newton` and `bfgs`, and 20,000 for any other.
        tolerance: Other optimizers stop once the gradient is below this times (1 + |loss|),
            and a Newton step would move no parameter by more than this, or 1e-4, times
            (1 + |parameter|). Default: 1.5e-8 in float64, and 3.5e-4 in float32.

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
    transformation = newton() if optimizer is None else as_transformation(optimizer)
    is_newton = isinstance(transformation, NewtonOptimizer)
    start, unravel = ravel_pytree(jax.tree.map(lambda leaf: as_floats(leaf)[0], params))
    marks_failure = failures_are_nan.value
    may_stop_short = marks_failure and max_steps is not None

    own = transformation.tolerance if isinstance(transformation, BfgsOptimizer) else tolerance
    least = max(_CONVERGED_REACH, float(jnp.finfo(start.dtype).eps) ** 0.5)
    reach = None if is_newton else jnp.maximum(least, 0 if own is None else own)

    def objective(params: Tree) -> Array:
        return loss(params, *args)

    def of_flat(flat: Array) -> Array:
        return objective(unravel(flat))

    def solve(_: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
        found, state = iterate(
            objective, unravel(flat), transformation, max_steps, tolerance, reach=reach
        )
        flat, status = ravel_pytree(found.params)[0], found.status
        if marks_failure:
            if is_newton:
                is_flat = found.converged & _is_singular(state.curvature)
                status = jnp.where(is_flat, jnp.int32(Status.FLAT), status)
            is_spent = (status == Status.MAX_STEPS) & (max_steps is not None)
            flat = jnp.where((status == Status.CONVERGED) | is_spent, flat, jnp.nan)
        is_near = found.converged
        if may_stop_short:
            is_near |= is_near_minimum(of_flat, flat, _DIFFERENTIABLE_REACH)
        # `custom_root` passes on floats only.
        return flat, jnp.stack([x.astype(float) for x in (status, found.steps, is_near)])

    flat, ending = lax.custom_root(jax.grad(of_flat), start, solve, _solve_linear, has_aux=True)
    status, steps, is_near = lax.stop_gradient(ending).astype(jnp.int32)
    if may_stop_short:
        flat = _scale_derivative(flat, jnp.where(is_near, 1, jnp.nan).astype(flat.dtype))
    return Solution(unravel(flat), of_flat(flat), status, steps)


@jax.custom_jvp
def _scale_derivative(value: Array, factor: Array) -> Array:
    return value


@_scale_derivative.defjvp
def _scaled_tangent(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    return _scale_derivative(*primals), tangents[0] * primals[1]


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
    reach: Array | None = None,
) -> tuple[Solution, Tree]:
    """Run the optimizer until it ends. Return where it did, and its last state.

    `overrule(state)` gives the status of a search by `newton` or `bfgs`. Any other optimizer ends
    at a small gradient. With `reach`, a search has converged only if `is_near_minimum` agrees.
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

    def advance(earliest: Array | int, carry: tuple[Solution, Tree]) -> tuple[Solution, Tree]:
        (params, _, _, steps), state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        extras = {"value": value, "grad": gradient, "value_fn": loss} | more
        # optax's own optimizers multiply their integer counters by floats.
        with jax.numpy_dtype_promotion("standard"):
            updates, after = optimizer.update(gradient, state, params, **extras)
        moved = optax.apply_updates(params, updates)
        if judges_itself:
            status = after.status if overrule is None else overrule(after)
            is_early = (status == Status.CONVERGED) & (steps < earliest)
            status = jnp.where(is_early, jnp.int32(Status.MAX_STEPS), status)
            return Solution(moved, after.value, status, steps + 1), after
        status = _status_by_gradient(value, gradient, tolerance, steps >= earliest)
        # A search that ends takes no step, so that it can go on from there if it is not confirmed.
        goes_on = status == Status.MAX_STEPS
        moved, after = optax.tree.where(goes_on, (moved, after), (params, state))
        return Solution(moved, value.astype(flat.dtype), status, steps + 1), after

    def search_and_confirm(reach: Array, carry: tuple[Solution, Tree]) -> tuple[Solution, Tree]:
        # After a refusal, wait the longer the longer the search has been, so that tests are few.
        earliest = carry[0].steps + -(-carry[0].steps // 16)
        found, state = lax.while_loop(unfinished, partial(advance, earliest), carry)
        point = ravel_pytree(found.params)[0]
        is_refused = found.converged & ~is_near_minimum(lambda x: loss(unravel(x)), point, reach)
        status = jnp.where(is_refused, jnp.int32(Status.MAX_STEPS), found.status)
        return found._replace(status=status), state

    unknown = jnp.asarray(jnp.inf, flat.dtype)
    start = Solution(params, unknown, jnp.int32(Status.MAX_STEPS), jnp.int32(0))
    body = partial(advance, 0) if reach is None else partial(search_and_confirm, reach)
    solution, state = lax.while_loop(unfinished, body, (start, state))
    if judges_itself:
        # Only a converged search may return a trial point that it has not evaluated.
        best = optax.tree.where(solution.converged, solution.params, unravel(state.point))
        solution = solution._replace(params=best)
    return solution, state


def _status_by_gradient(
    value: Array, gradient: Tree, tolerance: float, may_end: Array
) -> Int[Array, ""]:
    steepest = jnp.abs(ravel_pytree(gradient)[0]).max()
    small = may_end & (steepest <= tolerance * (1 + jnp.abs(value)))
    status = jnp.where(small, Status.CONVERGED.value, Status.MAX_STEPS.value)
    is_finite = jnp.isfinite(value + steepest)
    return jnp.where(is_finite, status, Status.NOT_FINITE.value).astype(jnp.int32)
