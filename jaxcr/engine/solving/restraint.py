"""A problem held to linear constraints, or given a user's prior.

The parameters keep their number, so all that reads them works as it does for a free fit. The loss
is read at the nearest point that meets the constraints, and half the squared distance to that point
is added. The minimum therefore meets them, and its Hessian is not singular.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcr.core.solving.optimizers import SearchState
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.programs.user_functions import Program
from jaxcr.engine.solving.bfgs import Loss, Objective, Overruling
from jaxcr.engine.solving.newton import Derivatives
from jaxcr.engine.solving.problem import Problem, Taylor
from jaxcr.engine.types import Data, Matrix, Vector

Points = TypeVar("Points", np.ndarray, Array)
_EQUATIONS_AT_ONCE = 16


class Subspace(NamedTuple):
    """A subspace is the parameters that meet some linear equations."""

    normals: Float[np.ndarray, "size equations"]  # orthonormal, and then 0 to share programs
    origin: Vector  # its point nearest to 0

    @classmethod
    def where(cls, rows: np.ndarray, values: np.ndarray) -> "Subspace":
        """Return that in which `rows @ parameters = values`. The rows must be independent."""
        normals, triangle = np.linalg.qr(rows.T)
        origin = normals @ np.linalg.solve(triangle.T, values)
        return cls(np.pad(normals, ((0, 0), (0, -len(rows) % _EQUATIONS_AT_ONCE))), origin)

    @property
    def projector(self) -> Matrix:
        return np.eye(len(self.normals)) - self.normals @ self.normals.T

    def nearest(self, points: Points) -> Points:
        return points - points @ self.normals @ self.normals.T + self.origin

    def curvature(self, matrices: np.ndarray) -> np.ndarray:
        """Turn Hessians of the free loss, or guesses at their inverses, into the restrained."""
        projector = self.projector
        return projector @ matrices @ projector + np.eye(len(projector)) - projector


class Prior(NamedTuple):
    """A prior's arrays. Its program reads the coefficients, `matrix @ parameters + offset`."""

    constants: tuple[np.ndarray, ...]
    matrix: np.ndarray | None  # None for the identity
    offset: Vector
    counted: Vector  # 1 for each row of those that the loss is a mean over
    strength: np.ndarray


class Restraint(NamedTuple):
    """A restraint is what `fixed=`, `common=` and `prior=` add to a problem."""

    subspace: Subspace
    program: Program | None = None  # gives the log prior
    prior: Prior | None = None

    def on(self, free: Problem) -> Problem:
        """Return the restrained problem. With a prior, its second parent must be the repeats."""
        has_closed_form = free.closed_form is not None and self.program is None
        return type(free)(
            *self.around(free.objective, free.data),
            *free.parents,
            shortcut=partial(self._shortcut, free),
            closed_form=partial(self._derivatives, free) if has_closed_form else None,  # type: ignore[arg-type]
            padding=free.padding,
        )

    def without_prior(self) -> "Restraint":
        """Return one that gives the plain likelihood, by the same programs."""
        return self._replace(prior=self.prior and self.prior._replace(strength=np.zeros(())))

    def around(self, objective: Objective, data: Resident) -> tuple[Objective, Resident]:
        return Restrained(objective, self.program), Resident((data, self.subspace, self.prior))

    def _shortcut(self, free: Problem) -> tuple[Objective, Resident]:
        return self.around(*free.for_replicates)

    def _derivatives(self, free: Problem, params: Vector, *inputs: Vector) -> Derivatives:
        found = free.inspect(point := self.subspace.nearest(params), inputs).derivatives
        return Taylor(
            loss=found.loss + (params - point) @ (params - point) / 2,
            gradient=found.gradient @ self.subspace.projector + params - point,
            hessian=self.subspace.curvature(found.hessian),
        )


@dataclass(frozen=True)
class Restrained:
    """This objective is another under a `Restraint`."""

    free: Objective
    log_prior: Program | None

    @property
    def convex(self) -> bool:
        return self.free.convex and self.log_prior is None

    def __call__(self, data: tuple[Data, Subspace, Prior | None], *inputs: Array) -> Loss:
        own, subspace, prior = data
        free, penalty = self.free(own, *inputs), self._penalty(prior, inputs)

        def loss(params: Array) -> Array:
            point = subspace.nearest(params)
            return free(point) + penalty(point) + (params - point) @ (params - point) / 2

        return loss

    def _penalty(self, prior: Prior | None, inputs: Sequence[Array]) -> Callable[[Array], Array]:
        if prior is None or (program := self.log_prior) is None:
            return lambda _: jnp.zeros(())
        # Against the number of rows and not their weight, so that the weights' scale is immaterial.
        factor = prior.strength / (jnp.where(inputs[0] > 0, inputs[1], 0) @ prior.counted)

        def penalty(params: Array) -> Array:
            moved = params if prior.matrix is None else jnp.dot(prior.matrix, params)
            return -factor * program(prior.constants, moved + prior.offset)

        return penalty

    def overrule(
        self, data: tuple[Data, Subspace, Prior | None], state: SearchState, *inputs: Array
    ) -> Array:
        if isinstance(self.free, Overruling):
            return self.free.overrule(data[0], state, *inputs)
        return state.status
