"""An objective on given data, and the one way to minimise it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcr.core.numerics import Tree
from jaxcr.core.solving.optimizers import Status, second_order
from jaxcr.core.solving.solver import as_transformation, iterate
from jaxcr.engine.programs.costs import expecting
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.programs.user_functions import trace
from jaxcr.engine.solving import bfgs
from jaxcr.engine.solving.bfgs import Objective, Reached
from jaxcr.engine.solving.newton import (
    Derivatives,
    Ending,
    Padding,
    Precision,
    is_finite,
    newton,
    padding_mask,
)
from jaxcr.engine.stages import Stage
from jaxcr.engine.types import Cotangents, Data, Matrix, Vector

if TYPE_CHECKING:
    from optax import GradientTransformation

_EXACT, _BY_DIFFERENCES = Precision(step=1e-8, curvature=1e-10), Precision(1e-6, 1e-8)
_NEWTON_STEPS, _POLISHING_STEPS = 60, 5
_CLOSE_ENOUGH = 1e-4  # of a Newton step from where the user's optimizer ended
_DIFFERENCE = 1e-5
_NO_STEP, _FEW_ROWS = 2e-10, 12_000
_FIRST_ORDER_RUNS = 50  # one search by an optimizer such as Adam is as long as this many by BFGS


@runtime_checkable
class HandDerived(Derivatives, Protocol):
    """A closed form gives these derivatives without JAX."""

    @property
    def by_weight(self) -> Float[np.ndarray, "rows size"]:
        """Return the gradient's derivative in each row's weight."""


@runtime_checkable
class PullsGradient(Protocol):
    """A closed form with this method can spare large data the matrix `by_weight`."""

    def pull_gradient(self, cotangents: Cotangents) -> Float[np.ndarray, "outputs rows"]:
        """Return `cotangents @ by_weight.T`."""


ClosedForm: TypeAlias = Callable[..., HandDerived]
"""A closed form takes the parameters and the inputs, and gives derivatives without JAX."""


class Problem:
    """A problem is a loss to minimise on given data. Its first parent is the rows' weight.

    `shortcut` builds a cheaper objective with the same gradient, and its data, for replicates and
    searches. `padding` marks the unused parameters, or counts them if they come last: they only let
    models share compiled programs.
    """

    def __init__(
        self,
        objective: Objective,
        data: Resident,
        *parents: Stage,
        shortcut: Callable[[], tuple[Objective, Resident]] | None = None,
        closed_form: ClosedForm | None = None,
        padding: Padding = 0,
    ) -> None:
        self._shortcut, self.closed_form, self.padding = shortcut, closed_form, padding
        self.n_padding = int(np.sum(padding))
        self.objective, self.data, self.parents = objective, data, parents
        self.inputs = [parent.value for parent in parents]

    def minimise(
        self,
        start: Vector,
        *,
        inputs: Sequence[Vector] | None = None,
        optimizer: "GradientTransformation | None" = None,
        inverse_hessian: Matrix | None = None,
    ) -> Ending:
        """Minimise by Newton's method, optionally after a cheaper search has come close.

        That search is the user's `optimizer`, which must come close by itself, or else BFGS from a
        guess at the `inverse_hessian`, which saves most Hessian evaluations on large data.
        """
        inputs = self.inputs if inputs is None else inputs
        if optimizer is not None:
            start = self._run_optimizer(optimizer, start, inputs)
            if not np.abs((ending := self.inspect(start, inputs)).step).max() < _CLOSE_ENOUGH:
                return ending
        elif inverse_hessian is not None:
            search = bfgs.Descent(self.objective, _EXACT.step / 10)
            steps = np.int32(bfgs.CONVEX_STEPS)
            reached = evaluate(search, self.data, start, inverse_hessian, steps, *inputs)
            start = reached.params if reached.status == Status.CONVERGED else start
        most_steps = _NEWTON_STEPS if self.objective.convex else _POLISHING_STEPS
        return self._newton(start, inputs, most_steps)

    def search(
        self,
        starts: Float[np.ndarray, "starts size"],
        inverses: Float[np.ndarray, "starts size size"],
        steps: int,
        inputs: Sequence[Vector] | None = None,
    ) -> Reached:
        """Run BFGS from each start. Where the shortcut is not finite, the objective goes on."""
        inputs, (quick, data) = self.inputs if inputs is None else inputs, self.for_replicates
        reached = bfgs.from_starts(quick, data, starts, inverses, steps, inputs)
        left = np.flatnonzero(reached.status == Status.NOT_FINITE)
        if len(left) and quick != self.objective:
            again = (reached.params[left], inverses[left] if steps == 1 else reached.inverse[left])
            rest = bfgs.from_starts(self.objective, self.data, *again, steps, inputs)
            for whole, part in zip(jax.tree.leaves(reached), jax.tree.leaves(rest), strict=True):
                whole[left] = part
        return reached

    def inspect(self, params: Vector, inputs: Sequence[Vector] | None = None) -> Ending:
        """Return the derivatives, the Newton step and the status at one point."""
        return self._newton(params, self.inputs if inputs is None else inputs, 1)

    def _newton(self, start: Vector, inputs: Sequence[Vector], steps: int) -> Ending:
        precision = _EXACT if self.objective.convex else _BY_DIFFERENCES
        derivatives = partial(self._derivatives, inputs)
        search = partial(newton, derivatives, precision=precision, padding=self.padding)
        ending = search(start, steps=steps)
        # The Hessian is from before the last step. Where one more is cheap, errors gain two digits.
        is_cheap = self.closed_form and precision is _EXACT and len(inputs[0]) <= _FEW_ROWS
        if is_cheap and np.abs(ending.step).max(initial=0) > _NO_STEP and ending.converged:
            return last if (last := search(ending.params, steps=1)).converged else ending
        return ending

    def _derivatives(self, inputs: Sequence[Vector], params: Vector) -> Derivatives:
        # A closed form compiles nothing, but JAX's route is less prone to overflow and underflow.
        if self.closed_form is not None and is_finite(found := self.closed_form(params, *inputs)):
            return found
        if self.objective.convex:
            loss, gradient, hessian = evaluate(
                _SecondOrder(self.objective), self.data, params, *inputs
            )
            return Taylor(float(loss), np.asarray(gradient), np.asarray(hessian))
        # The mixture's own Hessian would take longer to compile than all else in its fit. Central
        # differences of the exact gradient are good to 1e-9, and come from the program of BFGS.
        size = len(params)
        axes = np.eye(size)[~padding_mask(self.padding, size)]
        points = params + _DIFFERENCE * np.vstack([np.zeros(size), axes, -axes])
        inverses = np.broadcast_to(np.eye(size), (len(points), size, size))
        at = self.search(points, inverses, 1, inputs)
        slopes = axes.T @ np.subtract(*np.split(at.gradient[1:], 2)) / (2 * _DIFFERENCE)
        return Taylor(loss=at.loss[0], gradient=at.gradient[0], hessian=(slopes + slopes.T) / 2)

    def _run_optimizer(
        self, optimizer: "GradientTransformation", start: Vector, inputs: Sequence[Vector]
    ) -> Vector:
        """Trace the optimizer now, so that an equal one that is built later reuses the program."""
        transformation = as_transformation(optimizer)
        arrays, structure = jax.tree.flatten(_on_host(self.data))

        def search(start: Array, *rest: Array) -> Array:
            data = jax.tree.unflatten(structure, rest[: len(arrays)])
            loss = self.objective(data, *rest[len(arrays) :])
            return iterate(loss, start, transformation)[0].params

        program, constants = trace(search, start, *arrays, *inputs)
        with expecting(_FIRST_ORDER_RUNS):
            return evaluate(program, Resident(constants), start, *arrays, *inputs)

    @cached_property
    def for_replicates(self) -> tuple[Objective, Resident]:
        """Return the cheapest objective that has the right gradient, and its data."""
        return (self.objective, self.data) if self._shortcut is None else self._shortcut()


def _on_host(data: Resident) -> Tree:
    return jax.tree.map(lambda x: _on_host(x) if isinstance(x, Resident) else x, data.host)


class Taylor(NamedTuple):
    """This holds a loss and its first two derivatives at one point."""

    loss: float
    gradient: Vector
    hessian: Matrix


@dataclass(frozen=True)
class _SecondOrder:
    """This function gives an objective's value, gradient and Hessian by JAX."""

    objective: Objective

    def __call__(
        self, data: Data, params: Float[Array, "size"], *inputs: Array
    ) -> tuple[Array, Array, Array]:
        return second_order(self.objective(data, *inputs), params)
