"""The stage that minimises a loss: its fit, its replicates and its implicit derivative."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import optax

from jaxcr.core.optimizers import Status, bfgs, newton
from jaxcr.core.solver import iterate
from jaxcr.inference.kernels import Resident, evaluate, over_batch
from jaxcr.inference.shapes import cpu_batch, pad
from jaxcr.inference.stages import Batch, PullBack, Stage, with_derivatives

_FIT_TOLERANCE = 1e-8
# BFGS takes the step that it stops on, which leaves an error some ten times smaller.
_REPLICATE_TOLERANCE = 2e-6
_NEWTON_STEPS = 60
_CONVEX_STEPS = 25
_GENERAL_STEPS = 400
_CLOSE_ENOUGH = 1e-4  # of a Newton step from where the user's optimizer ended
_SINGULAR = 1e-10


class Objective(Protocol):
    """A hashable loss of about unit size, in parameters of about unit size."""

    @property
    def convex(self) -> bool: ...

    def __call__(self, data: Any, weight: jax.Array, *inputs: jax.Array) -> Callable[[Any], Any]:
        """Do the work that the parameters do not change, and return the loss."""


class Ending(NamedTuple):
    """Where Newton's method stopped."""

    params: np.ndarray
    loss: float
    status: Status
    hessian: np.ndarray
    step: np.ndarray  # the one that it would take next

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED and _smallest_curvature(self.hessian) > _SINGULAR


class Problem:
    """An objective on given data and weights. The first parent is the rows' weight."""

    def __init__(self, objective: Objective, data: Resident, *parents: Stage) -> None:
        self.objective, self.data, self.parents = objective, data, parents
        self.inputs = [parent.value for parent in parents]

    def newton(self, start: np.ndarray, steps: int = _NEWTON_STEPS, inputs: Any = None) -> Ending:
        inputs = self.inputs if inputs is None else inputs
        found = evaluate(_Newton(self.objective), self.data, start, np.int32(steps), *inputs)
        return Ending(found[0], float(found[1]), Status(int(found[2])), *found[3:])

    def solve(self, start: np.ndarray, optimizer: optax.GradientTransformation | None) -> Ending:
        """Newton's method judges the user's optimizer, so that every fit is held to one standard."""
        if optimizer is None:
            return self.newton(start)
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError("optimizer must be an optax transformation, such as optax.adam(0.05).")
        params = evaluate(_Custom(self.objective, optimizer), self.data, start, *self.inputs)
        ending = self.newton(params, 1)
        return self.newton(params) if np.abs(ending.step).max() < _CLOSE_ENOUGH else ending

    def explore(self, starts: np.ndarray, inverses: np.ndarray) -> tuple[np.ndarray, ...]:
        """BFGS from each start, by the program that the replicates use: params, loss, status."""
        size = cpu_batch(len(self.inputs[0]))
        inputs = [np.broadcast_to(x, (size, len(x))) for x in self.inputs]
        found = [
            self.quasi_newton(
                None, pad(starts[i : i + size], size), pad(inverses[i : i + size], size), inputs
            )
            for i in range(0, len(starts), size)
        ]
        return tuple(np.concatenate(parts)[: len(starts)] for parts in zip(*found, strict=True))

    def quasi_newton(self, mesh: Any, starts: Any, inverses: Any, inputs: Any) -> list[np.ndarray]:
        found = over_batch(_QuasiNewton(self.objective), mesh, self.data, starts, inverses, *inputs)
        return [np.array(part) for part in found]


class Optimum(Stage):
    """The fitted parameters. `rivals` are other local optima, which a replicate may prefer."""

    def __init__(self, problem: Problem, ending: Ending, rivals: Sequence[Ending] = ()) -> None:
        self.problem, self.parents, self.ending = problem, problem.parents, ending
        self.value, self.converged = ending.params, ending.converged
        self._starts = [
            (x.params, np.linalg.inv(x.hessian)) for x in (ending, *rivals) if x.converged
        ]

    @property
    def inverse_hessian(self) -> np.ndarray:
        return self._starts[0][1] if self.converged else np.full_like(self.ending.hessian, np.nan)

    def pull_back(self, cotangents: np.ndarray) -> Sequence[np.ndarray | None]:
        if not self.converged:
            spoiled = np.where(cotangents.any(1, keepdims=True), np.nan, 0)
            return [spoiled * np.ones_like(value) for value in self.inputs]
        pull = PullBack(_Gradient(self.problem.objective), (False, *with_derivatives(self.parents)))
        implicit = -cotangents @ self.inverse_hessian
        return evaluate(pull, self.problem.data, implicit, self.value, *self.inputs)[1:]

    def replicate(self, batch: Batch, *inputs: Any) -> np.ndarray:
        size = len(batch.mass)
        if not self.converged:
            return np.full((size, len(self.value)), np.nan)
        params, loss, settled = self._search(batch.mesh, self._starts[0], size, inputs)
        for start in self._starts[1:]:
            other, other_loss, other_settled = self._search(batch.mesh, start, size, inputs)
            better = other_settled & ~(other_loss > loss - 1e-10)
            params[better], loss[better], settled[better] = other[better], other_loss[better], True
        for b in np.flatnonzero(~settled | (self in batch.fragile)):
            warm = settled[b] or not self.problem.objective.convex
            own = [np.asarray(x)[b] for x in inputs]
            ending = self.problem.newton(params[b] if warm else self.value, inputs=own)
            params[b] = ending.params if ending.converged else np.nan
        return params

    def _search(self, mesh: Any, start: Any, size: int, inputs: Any) -> tuple[np.ndarray, ...]:
        starts, inverses = (np.broadcast_to(x, (size, *x.shape)) for x in start)
        params, loss, status = self.problem.quasi_newton(mesh, starts, inverses, inputs)
        return params, loss, status == Status.CONVERGED

    def is_fragile(self, parts: np.ndarray) -> bool:
        """Whether a replicate could lack all information on some parameter.

        BFGS would then find no gradient, and pass off its start as the answer. That cannot happen
        in practice if each of several disjoint parts of the data identifies the model by itself.
        Otherwise every replicate has its Hessian checked.
        """
        weight, *rest = self.inputs
        hessians = (self.problem.newton(self.value, 1, [weight * x, *rest]).hessian for x in parts)
        return not all(_smallest_curvature(x, absolute=True) > _SINGULAR for x in hessians)


def _smallest_curvature(hessian: np.ndarray, absolute: bool = False) -> float:
    if not np.isfinite(hessian).all():
        return np.nan
    values = np.linalg.eigvalsh(hessian)
    return (np.abs(values) if absolute else values).min() / max(1, values.max())


def weakest_direction(hessian: np.ndarray) -> np.ndarray | None:
    """A direction in which the loss has no curvature, if there is one."""
    return np.linalg.eigh(hessian)[1][:, 0] if _smallest_curvature(hessian) <= _SINGULAR else None


@dataclass(frozen=True)
class _Newton:
    objective: Objective

    def __call__(self, data: Any, start: Any, steps: Any, *inputs: Any) -> Any:
        found, state = iterate(self.objective(data, *inputs), start, newton(_FIT_TOLERANCE), steps)
        return found.params, found.value, found.status, state.curvature, state.step


@dataclass(frozen=True)
class _QuasiNewton:
    objective: Objective

    def __call__(self, data: Any, start: Any, inverse: Any, *inputs: Any) -> Any:
        # A convex loss needs no line search near its optimum: Newton takes over any that stray.
        convex = self.objective.convex
        optimizer = bfgs(inverse, _REPLICATE_TOLERANCE / (1 if convex else 4), backtrack=not convex)
        steps = _CONVEX_STEPS if convex else _GENERAL_STEPS
        return iterate(self.objective(data, *inputs), start, optimizer, steps)[0][:3]


@dataclass(frozen=True)
class _Custom:
    objective: Objective
    optimizer: optax.GradientTransformation

    def __call__(self, data: Any, start: Any, *inputs: Any) -> Any:
        return iterate(self.objective(data, *inputs), start, self.optimizer)[0].params


@dataclass(frozen=True)
class _Gradient:
    objective: Objective

    def __call__(self, data: Any, params: Any, *inputs: Any) -> Any:
        return jax.grad(self.objective(data, *inputs))(params)
