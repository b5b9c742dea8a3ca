"""The stage that minimises a loss: its replicates and its implicit derivative."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxcr.core.optimizers import Status
from jaxcr.engine.kernels import Resident, evaluate, over_batch
from jaxcr.engine.problem import Ending, Objective, Problem
from jaxcr.engine.shapes import cpu_batch
from jaxcr.engine.stages import Batch, PullBack, Stage, with_derivatives

_MANY_ROWS = 20_000  # below it, compiling the influence values costs more than they save


class Optimum(Stage):
    """The fitted parameters. `rivals` are other local optima, which a replicate may prefer."""

    def __init__(self, problem: Problem, ending: Ending, rivals: Sequence[Ending] = ()) -> None:
        self.problem, self.parents, self.ending = problem, problem.parents, ending
        self.value, self.converged = ending.params, ending.converged
        self._fragility: dict[int, bool] = {}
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
        implicit = -cotangents @ self.inverse_hessian
        if self._by_weight is not None:
            return [implicit @ self._by_weight.T, *[None] * (len(self.parents) - 1)]
        pull = PullBack(_Gradient(self.problem.objective), (False, *with_derivatives(self.parents)))
        return evaluate(pull, self.problem.data, implicit, self.value, *self.inputs)[1:]

    @cached_property
    def _by_weight(self) -> np.ndarray | None:
        if self.problem.closed_form is None:
            return None
        with np.errstate(all="ignore"):
            found = self.ending.derivatives or self.problem.closed_form(self.value, self.inputs[0])
            # JAX's route holds a wider range of risks.
            return found.by_weight if np.isfinite(found.by_weight.sum()) else None

    def replicate(self, batch: Batch, *inputs: Any) -> np.ndarray:
        size = len(batch.mass)
        if not self.converged:
            return np.full((size, len(self.value)), np.nan)
        first: Any = self._starts[0]
        if self._slopes is not None:
            first = (over_batch(_linear_guess, batch.mesh, self._slopes, inputs[0]), first[1])
        params, loss, settled = self._search(batch.mesh, first, size, inputs)
        for start in self._starts[1:]:
            other, other_loss, other_settled = self._search(batch.mesh, start, size, inputs)
            better = other_settled & ~(other_loss > loss - 1e-10)
            params[better], loss[better], settled[better] = other[better], other_loss[better], True
        for b in np.flatnonzero(~settled | (self in batch.fragile)):
            warm = settled[b] or not self.problem.objective.convex
            own = [np.asarray(x)[b] for x in inputs]
            if np.isnan(own[0]).any():
                params[b] = np.nan
                continue
            ending = self.problem.newton(params[b] if warm else self.value, inputs=own)
            params[b] = ending.params if ending.converged else np.nan
        return params

    @cached_property
    def _slopes(self) -> Resident | None:
        """The influence values, which take a replicate's first step for one matrix product."""
        weight, size = self.inputs[0], len(self.value)
        if len(weight) < _MANY_ROWS and self.problem.closed_form is None:
            return None
        slopes, batch = np.empty((len(weight), size)), cpu_batch(len(weight))
        for first in range(0, size, batch):
            pulled = self.pull_back(np.eye(batch, size, first))[0]
            assert pulled is not None
            slopes[:, first : first + batch] = np.where(weight > 0, pulled, 0)[: size - first].T
        return Resident((self.value - weight @ slopes, slopes))

    def _search(self, mesh: Any, start: Any, size: int, inputs: Any) -> tuple[np.ndarray, ...]:
        width = len(self.value)
        starts = np.broadcast_to(start[0], (size, width))
        inverses = np.broadcast_to(start[1], (size, width, width))
        params, loss, status, _ = self.problem.quasi_newton(mesh, starts, inverses, inputs)
        return params, loss, status == Status.CONVERGED

    def is_fragile(self, parts: np.ndarray) -> bool:
        """Whether a replicate could lack all information on some parameter.

        BFGS would then find no gradient, and pass off its start as the answer. That cannot happen
        in practice if each of several disjoint parts of the data identifies the model by itself.
        Otherwise every replicate has its Hessian checked.
        """
        key = hash(parts.tobytes())
        if key not in self._fragility:
            weight, *rest = self.inputs
            endings = (self.problem.newton(self.value, 1, [weight * x, *rest]) for x in parts)
            self._fragility[key] = any(ending.is_singular for ending in endings)
        return self._fragility[key]


def _linear_guess(data: tuple[jax.Array, jax.Array], weight: jax.Array) -> jax.Array:
    return data[0] + weight @ data[1]


@dataclass(frozen=True)
class _Gradient:
    objective: Objective

    def __call__(self, data: Any, params: Any, *inputs: Any) -> Any:
        return jax.grad(self.objective(data, *inputs))(params)
