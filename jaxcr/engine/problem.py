"""An objective on given data, and the ways to minimise it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import optax

from jaxcr.core.optimizers import Status, bfgs, newton
from jaxcr.core.solver import iterate
from jaxcr.engine.kernels import Resident, evaluate, over_batch
from jaxcr.engine.shapes import cpu_batch, pad
from jaxcr.engine.stages import Stage

_FIT_TOLERANCE, _BFGS_TOLERANCE = 1e-8, 1e-6
_CONVEX_STEPS, _GENERAL_STEPS = 25, 150
_NEWTON_STEPS, _POLISHING_STEPS = 60, 5
_CLOSE_ENOUGH = 1e-4  # of a Newton step from where the user's optimizer ended
_DIFFERENCE = 1e-5


class Objective(Protocol):
    """A hashable loss of about unit size, in parameters of about unit size."""

    @property
    def convex(self) -> bool: ...

    def __call__(self, data: Any, weight: jax.Array, /, *inputs: Any) -> Callable[[Any], Any]:
        """Do the work that the parameters do not change, and return the loss."""


class Derivatives(Protocol):
    """A loss and its derivatives at one point."""

    loss: float
    gradient: np.ndarray
    hessian: np.ndarray

    @property
    def by_weight(self) -> np.ndarray:
        """The gradient's derivative in each row's weight, as (rows, parameters)."""


class Ending(NamedTuple):
    """Where Newton's method stopped."""

    params: np.ndarray
    loss: float
    status: Status
    hessian: np.ndarray
    step: np.ndarray  # the one that it would take next
    noise: float = 1e-10  # curvature below this cannot be told from none
    derivatives: Derivatives | None = None

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED and self._curvatures().min() > self.noise

    @property
    def is_singular(self) -> bool:
        return not np.abs(self._curvatures()).min() > self.noise

    @property
    def flattest(self) -> np.ndarray:
        """The direction of least curvature."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.hessian))
        return vectors[:, np.abs(values).argmin()]

    def _curvatures(self) -> np.ndarray:
        if not np.isfinite(self.hessian).all():
            return np.array([np.nan])
        values = np.linalg.eigvalsh(self.hessian)
        return values / max(1, values.max())


class Problem:
    """The first parent is the rows' weight.

    `shortcut` builds an objective, and its data, with the same gradient at less cost, for BFGS.
    `closed_form` gives the derivatives at some parameters and weights without JAX.
    """

    def __init__(
        self,
        objective: Objective,
        data: Resident,
        *parents: Stage,
        shortcut: Callable[[], tuple[Objective, Resident]] | None = None,
        closed_form: Callable[[np.ndarray, np.ndarray], Derivatives] | None = None,
    ) -> None:
        self._shortcut, self.closed_form = shortcut, closed_form
        self.objective, self.data, self.parents = objective, data, parents
        self.inputs = [parent.value for parent in parents]

    @cached_property
    def _for_batches(self) -> tuple[Objective, Resident]:
        return (self.objective, self.data) if self._shortcut is None else self._shortcut()

    def newton(self, start: np.ndarray, steps: int = _NEWTON_STEPS, inputs: Any = None) -> Ending:
        inputs = self.inputs if inputs is None else inputs
        if not self.objective.convex:
            return self._polish(start, min(steps, _POLISHING_STEPS), inputs)
        if steps == 1 and self.closed_form is not None:
            return self._check(start, inputs[0])
        found = evaluate(_Newton(self.objective), self.data, start, np.int32(steps), *inputs)
        return Ending(found[0], float(found[1]), Status(int(found[2])), found[3], found[4])

    def solve(self, start: np.ndarray, optimizer: optax.GradientTransformation | None) -> Ending:
        """Newton's method judges the user's optimizer, so that all fits meet one standard."""
        if optimizer is None:
            return self.newton(start)
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError("optimizer must be an optax transformation, such as optax.adam(0.05).")
        data = Resident(self.data.host, self.data.work * 1000)
        params = evaluate(_Custom(self.objective, optimizer), data, start, *self.inputs)
        ending = self.newton(params, 1)
        return self.newton(params) if np.abs(ending.step).max() < _CLOSE_ENOUGH else ending

    def solve_quickly(self, start: np.ndarray, inverse: np.ndarray, is_large: bool) -> Ending:
        """BFGS first, and Newton's method to finish or, if it fails, to start again.

        On large data that spares most Hessians. On small data with a closed form, the fit runs in
        the program of its replicates, and no other is compiled.
        """
        if is_large:
            function = _QuasiNewton(self.objective, _FIT_TOLERANCE / 10)
            found = evaluate(
                function, self.data, start, inverse, np.int32(_CONVEX_STEPS), *self.inputs
            )
        else:
            found = [x[0] for x in self.explore(start[None], inverse[None])]
        params, _, status, _ = found
        if status != Status.CONVERGED:
            return self.newton(start)
        if self.closed_form is None:
            return self.newton(params)
        ending = self._check(params, self.inputs[0])
        if not ending.is_singular and not (is_large and ending.converged):
            ending = self._check(params + ending.step, self.inputs[0])
        if not ending.converged:
            return self.newton(start)
        return ending._replace(params=ending.params + ending.step)

    def explore(
        self, starts: np.ndarray, inverses: np.ndarray, inputs: Any = None, steps: int | None = None
    ) -> list[np.ndarray]:
        """`quasi_newton` from any number of starts on one set of weights."""
        size = cpu_batch(len(self.inputs[0]))
        batch = [np.broadcast_to(x, (size, len(x))) for x in inputs or self.inputs]
        chunks = (slice(first, first + size) for first in range(0, len(starts), size))
        found = [
            self.quasi_newton(None, pad(starts[x], size), pad(inverses[x], size), batch, steps)
            for x in chunks
        ]
        return [np.concatenate(parts)[: len(starts)] for parts in zip(*found, strict=True)]

    def quasi_newton(
        self, mesh: Any, starts: Any, inverses: Any, inputs: Any, steps: int | None = None
    ) -> list[np.ndarray]:
        """BFGS for a batch: parameters, loss, status and gradient."""
        steps = steps or (_CONVEX_STEPS if self.objective.convex else _GENERAL_STEPS)
        limits = np.full(len(starts), steps, np.int32)
        objective, data = self._for_batches
        function = _QuasiNewton(objective)
        return [
            np.array(x) for x in over_batch(function, mesh, data, starts, inverses, limits, *inputs)
        ]

    def _check(self, params: np.ndarray, weight: np.ndarray) -> Ending:
        """What Newton's method would find at these parameters, from the closed form."""
        assert self.closed_form is not None
        with np.errstate(all="ignore"):
            found = self.closed_form(params, weight)
        no_step = np.full(len(params), np.inf)
        ending = Ending(params, found.loss, Status.FLAT, found.hessian, no_step, derivatives=found)
        if ending.is_singular:
            return ending
        step = -np.linalg.solve(found.hessian, found.gradient)
        status = Status.CONVERGED if np.abs(step).max() < _FIT_TOLERANCE else Status.MAX_STEPS
        return ending._replace(step=step, status=status)

    def _polish(self, params: np.ndarray, steps: int, inputs: Any) -> Ending:
        """Newton steps from where BFGS stopped, with central differences of the exact gradient.

        They are good to about 1e-9, and come from the program that BFGS has compiled already. The
        mixture's own Hessian would take longer to compile than all else in its fit.
        """
        size = len(params)
        offsets = _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        inverses = np.broadcast_to(np.eye(size), (len(offsets), size, size))
        ending = None
        for _ in range(steps):
            _, losses, _, gradients = self.explore(params + offsets, inverses, inputs, 1)
            if ending is not None and not losses[0] <= ending.loss + 1e-13:
                break
            slopes = (gradients[1 : size + 1] - gradients[size + 1 :]) / (2 * _DIFFERENCE)
            no_step = np.full(size, np.inf)
            ending = Ending(
                params, losses[0], Status.MAX_STEPS, (slopes + slopes.T) / 2, no_step, 1e-8
            )
            if ending.is_singular:
                return ending._replace(status=Status.FLAT)
            ending = ending._replace(step=-np.linalg.solve(ending.hessian, gradients[0]))
            params = params + ending.step
            if np.abs(ending.step).max() < _BFGS_TOLERANCE:
                return ending._replace(params=params, status=Status.CONVERGED)
        assert ending is not None
        return ending


@dataclass(frozen=True)
class _Newton:
    objective: Objective

    def __call__(self, data: Any, start: Any, steps: Any, *inputs: Any) -> Any:
        found, state = iterate(self.objective(data, *inputs), start, newton(_FIT_TOLERANCE), steps)
        return found.params, found.value, found.status, state.curvature, state.step


@dataclass(frozen=True)
class _QuasiNewton:
    objective: Objective
    tolerance: float = _BFGS_TOLERANCE

    def __call__(self, data: Any, start: Any, inverse: Any, steps: Any, *inputs: Any) -> Any:
        # A convex loss needs no line search near its optimum: Newton takes over any that stray.
        optimizer = bfgs(inverse, self.tolerance, backtrack=not self.objective.convex)
        found, state = iterate(self.objective(data, *inputs), start, optimizer, steps)
        return found.params, found.value, found.status, state.gradient


@dataclass(frozen=True)
class _Custom:
    objective: Objective
    optimizer: optax.GradientTransformation

    def __call__(self, data: Any, start: Any, *inputs: Any) -> Any:
        return iterate(self.objective(data, *inputs), start, self.optimizer)[0].params
