"""Causes with a common coefficient: their partial likelihoods as one (Lunn and McNeil 1995).

Each cause keeps its own risk sets, baseline and programs. The joined parameters are theirs, end to
end, and a `Restraint` ties them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jaxcr.core.at_risk.timeline import Grid
from jaxcr.core.numerics import Tree
from jaxcr.data.types import Label
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.solving.bfgs import Loss, Objective
from jaxcr.engine.solving.newton import Ending, padding_mask
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem, Taylor
from jaxcr.engine.solving.restraint import Restraint, Subspace
from jaxcr.engine.stages import Linear, Stage
from jaxcr.engine.types import Cotangents, Matrix, Vector
from jaxcr.messages import listing
from jaxcr.models.fits.constraints import Constraints
from jaxcr.models.hazards.fast.routes import Routes
from jaxcr.models.hazards.schedule import Schedule
from jaxcr.models.study.sides import Side
from jaxcr.models.study.study import Study

if TYPE_CHECKING:
    from optax import GradientTransformation


class CausePlan(NamedTuple):
    """One cause, ready to be fitted."""

    code: int
    label: Label
    side: Side
    schedule: Schedule
    transform: np.ndarray
    grid: Grid
    routes: Routes


class Member(NamedTuple):
    """What the joined loss needs of a cause."""

    routes: Routes
    size: int  # of its parameters
    is_exposed: np.ndarray  # by place: whether the row is at risk of it
    is_event: np.ndarray


def join_causes(
    plans: Sequence[CausePlan],
    constraints: Constraints,
    study: Study,
    optimizer: "GradientTransformation | None",
) -> dict[int, "JoinedPart"]:
    """Fit as one the causes that have a common coefficient, and give their parts by code."""
    owners = np.repeat(np.arange(len(plans)), [len(x.transform) for x in plans])
    if not len(chosen := np.unique(owners[~constraints.is_own])):
        return {}
    plans, members = [plans[k] for k in chosen], []
    for x in plans:
        is_exposed = study.pad(study.exposed_to(x.code), False)
        members.append(Member(x.routes, x.transform.shape[1], is_exposed, study.event == x.code))
    transform = block_diag(*(x.transform for x in plans))
    matrix = np.eye(len(owners))[:, np.isin(owners, chosen)] @ transform
    subspace = constraints.subspace(matrix, np.zeros(len(matrix)))
    name = f"the Cox model of causes {listing(x.label for x in plans)}"
    joined = JoinedOptimum(members, subspace, (study.weight, study.repeats), optimizer, name)
    return {x.code: part for x, part in zip(plans, joined.parts, strict=True)}


@dataclass(frozen=True)
class _JoinedLoss:
    """The causes' losses, each of which is a mean over its events, weighted by those events."""

    objectives: tuple[Objective, ...]
    ends: tuple[int, ...]  # of each cause's parameters
    convex = True

    def __call__(self, data: Tree, weight: Array, repeats: Array) -> Loss:
        parts, is_exposed, is_event = data
        events = jax.lax.stop_gradient(jnp.where(is_event, weight[None], 0).sum(1))
        # A cause that a replicate leaves without events adds nothing, but its loss must be finite.
        weights, counts = (jnp.where(events[:, None] > 0, x[None], 1) for x in (weight, repeats))
        every = zip(self.objectives, parts, jnp.where(is_exposed, weights, 0), counts, strict=True)
        losses = [objective(*inputs) for objective, *inputs in every]

        def loss(params: Array) -> Array:
            pairs = zip(losses, jnp.split(params, self.ends[:-1]), strict=True)
            return jnp.stack([each(x) for each, x in pairs]) @ events / events.sum()

        return loss


class JoinedOptimum(Optimum):
    """This stage is the parameters of all the joined causes. `parts` has each cause's."""

    def __init__(
        self,
        members: Sequence[Member],
        subspace: Subspace,
        parents: tuple[Stage, Stage],
        optimizer: "GradientTransformation | None",
        name: str,
    ) -> None:
        problems = [x.routes.problem() for x in members]
        ending = _joined(members, problems, subspace, parents).minimise(
            subspace.origin, optimizer=optimizer
        )
        endings, point = [], subspace.nearest(ending.params)
        for problem, own in zip(problems, _slices(members), strict=True):
            alone = problem.inspect(point[own])
            endings.append(
                replace(alone, params=point[own], status=ending.status, step=ending.step[own])
            )
        problems = [x.routes.problem(y) for x, y in zip(members, endings, strict=True)]
        super().__init__(_joined(members, problems, subspace, parents), ending, name=name)
        self._projector, self._slices = subspace.projector, _slices(members)
        self._alone = [Optimum(*x) for x in zip(problems, endings, strict=True)]
        self._is_exposed = [x.is_exposed for x in members]
        self._shares = _shares(members, self.inputs[0])

    @property
    def parts(self) -> list["JoinedPart"]:
        every = zip(self._slices, self._alone, self._shares, strict=True)
        return [JoinedPart(self, self._projector[own], alone, share) for own, alone, share in every]

    def pull_gradient(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        """Add up the causes' own score residuals, which needs no program of the joined loss."""
        pulled = np.zeros((len(cotangents), len(self.inputs[0])))
        every = zip(self._slices, self._alone, self._shares, self._is_exposed, strict=True)
        for own, alone, share, is_exposed in every:
            part = alone.pull_gradient(share * cotangents @ self._projector[:, own])[0]
            assert part is not None
            pulled += np.where(is_exposed, part, 0)
        return [pulled, None]


class JoinedPart(Linear):
    """This stage is one cause's parameters, with what a cause's fit reads from an `Optimum`.

    `alone` holds the cause's own likelihood at those parameters, which is not its minimum.
    """

    def __init__(self, joined: JoinedOptimum, rows: Matrix, alone: Optimum, share: float) -> None:
        super().__init__(rows, joined)
        self.joined, self.alone, self.rows, self._share = joined, alone, rows, share
        self.problem: Problem = alone.problem
        self.ending: Ending = alone.ending
        self.converged = joined.converged

    @property
    def inverse_hessian(self) -> Matrix:
        """Return the cause's block of the joined inverse, on the scale of its own loss."""
        return self._share * self.rows @ self.joined.inverse_hessian @ self.rows.T

    def is_undetermined(self, cotangents: Cotangents) -> np.ndarray:
        return self.joined.is_undetermined(cotangents @ self.rows)

    def covariance_of(self, cotangents: Cotangents) -> Matrix:
        return self._share * self.joined.covariance_of(cotangents @ self.rows)


def _joined(
    members: Sequence[Member],
    problems: Sequence[Problem],
    subspace: Subspace,
    parents: tuple[Stage, Stage],
) -> Problem:
    padding = [padding_mask(x.padding, y.size) for x, y in zip(problems, members, strict=True)]
    free = Problem(
        *_loss_of(members, [(x.objective, x.data) for x in problems]),
        *parents,
        shortcut=partial(_for_replicates, members, problems),
        closed_form=partial(_derivatives, members, problems),  # type: ignore[arg-type]
        padding=np.concatenate(padding),
    )
    return Restraint(subspace).on(free)


def _loss_of(
    members: Sequence[Member], parts: Sequence[tuple[Objective, Resident]]
) -> tuple[Objective, Resident]:
    objectives, data = zip(*parts, strict=True)
    masks = np.stack([x.is_exposed for x in members]), np.stack([x.is_event for x in members])
    ends = tuple(x.stop for x in _slices(members))
    return _JoinedLoss(objectives, ends), Resident((data, *masks))


def _for_replicates(
    members: Sequence[Member], problems: Sequence[Problem]
) -> tuple[Objective, Resident]:
    return _loss_of(members, [x.for_replicates for x in problems])


def _derivatives(
    members: Sequence[Member],
    problems: Sequence[Problem],
    params: Vector,
    weight: Vector,
    repeats: Vector,
) -> Taylor:
    """Add up the causes' own derivatives, each by its own quickest route."""
    loss, gradients, hessians = 0.0, [], []
    every = zip(members, problems, _slices(members), _shares(members, weight), strict=True)
    for member, problem, own, share in every:
        inputs = [weight * member.is_exposed, repeats] if share > 0 else None
        found = problem.inspect(params[own], inputs).derivatives
        loss += share * found.loss
        gradients.append(share * found.gradient)
        hessians.append(share * found.hessian)
    return Taylor(loss, np.concatenate(gradients), block_diag(*hessians))


def _slices(members: Sequence[Member]) -> list[slice]:
    return [slice(*x) for x in pairwise(accumulate((x.size for x in members), initial=0))]


def _shares(members: Sequence[Member], weight: Vector) -> Vector:
    events = np.array([weight @ x.is_event for x in members])
    return events / events.sum()
