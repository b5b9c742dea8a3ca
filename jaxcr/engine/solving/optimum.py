"""The stage that minimises a loss: its replicates and its implicit derivative."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcr.core.solving.optimizers import Status
from jaxcr.engine.programs.costs import expecting
from jaxcr.engine.programs.kernels import Resident, download, over_batch
from jaxcr.engine.programs.shapes import cpu_batch
from jaxcr.engine.solving.bfgs import Objective
from jaxcr.engine.solving.newton import Ending
from jaxcr.engine.solving.problem import HandDerived, Problem, PullsGradient
from jaxcr.engine.solving.warm_start import Neighbourhood, Refit, probes_along
from jaxcr.engine.stages import Batch, Finding, PullBack, Stage, with_derivatives
from jaxcr.engine.types import Cotangents, Data, Matrix, Stacked, Vector

_MANY_ROWS = 20_000  # below it, compiling the influence values costs more than they save
_MANY_CELLS = 2**22
_UNMOVED = 1e-6  # a quantity that moves less along a diverging direction has a finite limit


class Optimum(Stage):
    """This stage is the parameters that minimise a loss.

    `name` and `remedy` go into the message about failed replicates. `for_draws` may build a cheaper
    objective and its data, accurate enough only for the bootstrap.
    """

    checks_itself = False  # whether, once marked fragile, it judges every replicate unaided

    def __init__(
        self,
        problem: Problem,
        ending: Ending,
        *,
        name: str = "the model",
        remedy: str = 'Merge rare levels, or pass scheme="bayesian", which leaves out no row.',
        for_draws: Callable[[], tuple[Objective, Resident] | None] | None = None,
    ) -> None:
        self._build_for_draws = for_draws
        self.problem, self.parents, self.ending = problem, problem.parents, ending
        self.value, self.converged = ending.params, ending.converged
        text = f"{name} did not converge"
        if not self.converged:
            text, remedy = f"{text} on the data themselves", "Mend that fit first."
        self.findings = (Finding(text=f"{text}.", is_failure=True, remedy=remedy),)
        self._fragile_directions: np.ndarray | None = None
        self._n_pulled = 0
        self._joined: dict[tuple[Resident, Resident], Resident] = {}

    @cached_property
    def inverse_hessian(self) -> Matrix:
        """Invert the Hessian. Under separation the inverse is 0 in directions that diverge."""
        if self.converged:
            return np.linalg.inv(self.ending.hessian)
        flat = self._diverging @ self._diverging.T
        return np.linalg.inv(self.ending.hessian + flat) - flat if self._is_separated else 0 * flat

    @property
    def _is_separated(self) -> bool:
        """Say whether the loss has levelled off in some directions, and converged in the rest."""
        has_settled = self.ending.status in (Status.FLAT, Status.CONVERGED)
        return self.problem.objective.convex and has_settled and self.ending.is_singular

    @cached_property
    def _diverging(self) -> Float[np.ndarray, "size diverging"]:
        return self.ending.flat_directions if self._is_separated else np.eye(len(self.value))

    def is_undetermined(self, cotangents: Cotangents) -> Bool[np.ndarray, "outputs"]:
        """Say which of these combinations of the parameters have no finite estimate."""
        if self.converged:
            return np.zeros(len(cotangents), bool)
        moved = np.linalg.norm(cotangents @ self._diverging, axis=1)
        return moved > _UNMOVED * np.linalg.norm(cotangents, axis=1)

    def covariance_of(self, cotangents: Cotangents) -> Float[np.ndarray, "outputs outputs"]:
        """Return the model-based covariance of these combinations, with NaN if undetermined."""
        known = np.where(self.is_undetermined(cotangents), np.nan, 1)
        return cotangents @ self.inverse_hessian @ cotangents.T * known * known[:, None]

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        spoiled = np.where(self.is_undetermined(cotangents), np.nan, 0)[:, None]
        if not (self.converged or self._is_separated):
            return [spoiled * np.ones_like(value) for value in self.inputs]
        pulled = self.pull_gradient(-cotangents @ self.inverse_hessian)
        if np.isnan(spoiled).any():
            return [x if x is None else x + spoiled for x in pulled]
        return pulled

    def pull_gradient(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        """Return `cotangents` times the derivative of the loss's gradient in each parent."""
        if (pulled := self._pull_in_closed_form(cotangents)) is not None:
            return [pulled, *[None] * (len(self.parents) - 1)]
        pull = PullBack(_Gradient(self.problem.objective), (False, *with_derivatives(self.parents)))
        return pull.at(self.problem.data, cotangents, self.value, *self.inputs)[1:]

    def _pull_in_closed_form(
        self, cotangents: Cotangents
    ) -> Float[np.ndarray, "outputs rows"] | None:
        """Pull back through the closed form's score residuals, or return None if there are none.

        On large data the rows × parameters matrix is built only once enough outputs need it.
        """
        found, size = self.ending.derivatives, len(self.value)
        self._n_pulled += int(cotangents.any(1).sum())
        wants_matrix = len(self.inputs[0]) * size < _MANY_CELLS or self._n_pulled > 2 * size
        if wants_matrix or not isinstance(found, PullsGradient):
            return None if self._by_weight is None else cotangents @ self._by_weight.T
        with np.errstate(all="ignore"):
            pulled = found.pull_gradient(cotangents)
            return pulled if np.isfinite(pulled.sum()) else None

    @cached_property
    def _by_weight(self) -> Float[np.ndarray, "rows size"] | None:
        """Differentiate the gradient in each row's weight, if the fit ended in closed form."""
        with np.errstate(all="ignore"):
            if not isinstance(found := self.ending.derivatives, HandDerived):
                return None
            return found.by_weight if np.isfinite(found.by_weight.sum()) else None

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        if self.converged:
            return self.refit(batch, *inputs)
        batch.found[self] = (np.ones(batch.size, bool),)
        return np.full((batch.size, len(self.value)), np.nan)

    def refit(self, batch: Batch, *inputs: Stacked) -> Stacked:
        """Minimise again for each replicate of a fit that converged."""
        objective, data = (batch.is_drawn and self._for_draws) or self.problem.for_replicates
        near = self._with_probes if self in batch.fragile else self._without_probes
        if (data, near) not in self._joined:
            self._joined[data, near] = Resident((data, near))
        params, doubts = over_batch(Refit(objective), batch.mesh, self._joined[data, near], *inputs)
        if batch.on_device:
            batch.doubts.append(doubts)
            return params
        return self.settled(batch, download(params), doubts, inputs)

    def settled(
        self, batch: Batch, reached: np.ndarray, doubts: Stacked, inputs: Sequence[Stacked]
    ) -> np.ndarray:
        """Redo the doubtful replicates on the host, and record in the batch which of them fail."""

        def judge(b: int, own: list[Vector]) -> Ending:
            # Continue from where BFGS stopped. If that fails other than by separation, BFGS may
            # have gone astray, so restart from the full-data estimate.
            ending = self.problem.minimise(reached[b], inputs=own)
            if ending.converged or ending.status == Status.FLAT:
                return ending
            return self.problem.minimise(self.value, inputs=own)

        settled, failed = settle(judge, reached, doubts, inputs)
        batch.found[self] = (failed,)
        return settled

    @cached_property
    def _for_draws(self) -> tuple[Objective, Resident] | None:
        return None if self._build_for_draws is None else self._build_for_draws()

    @cached_property
    def _without_probes(self) -> Resident:
        weight, size, slopes = self.inputs[0], len(self.value), None
        if len(weight) >= _MANY_ROWS or self._by_weight is not None:
            slopes, batch = np.empty((len(weight), size)), cpu_batch(len(weight))
            for first in range(0, size, batch):
                pulled = self.pull_back(np.eye(batch, size, first))[0]
                assert pulled is not None
                slopes[:, first : first + batch] = np.where(weight > 0, pulled, 0)[: size - first].T
        near = Neighbourhood(
            start=self.value if slopes is None else self.value - weight @ slopes,
            slopes=slopes,
            inverse=self.inverse_hessian,
            probes=None,
            readings=None,
        )
        return Resident(near)

    @cached_property
    def _with_probes(self) -> Resident:
        assert self._fragile_directions is not None
        probes, readings = probes_along(self._fragile_directions, self.ending.hessian)
        return Resident(self._without_probes.host._replace(probes=probes, readings=readings))

    def is_fragile(self, parts: Bool[np.ndarray, "parts rows"]) -> bool:
        """Say whether a replicate's Hessian could be singular.

        In practice it cannot be if it is nonsingular on each of several disjoint parts of the data.
        """
        if self.converged and self._fragile_directions is None:
            weight, *rest = self.inputs
            endings = [self.problem.inspect(self.value, [weight * x, *rest]) for x in parts]
            flat = np.hstack([ending.flat_directions for ending in endings])
            values, vectors = np.linalg.eigh(flat @ flat.T)
            self._fragile_directions = vectors[:, values > _UNMOVED]
        return self._fragile_directions is not None and self._fragile_directions.size > 0


def settle(
    minimise: Callable[[int, list[Vector]], Ending],
    params: Stacked,
    doubts: Stacked,
    inputs: Sequence[Stacked],
) -> tuple[np.ndarray, Bool[np.ndarray, "replicates"]]:
    """Refit the doubtful replicates by `minimise(number, inputs)`. Also return which failed."""
    settled, failed = np.array(download(params)), np.zeros(len(params), bool)
    in_doubt = download(doubts)
    for b in np.flatnonzero(in_doubt):
        own, settled[b] = [download(x)[b] for x in inputs], np.nan
        if b and in_doubt[0] and all(map(np.array_equal, own, (download(x)[0] for x in inputs))):
            settled[b], failed[b] = settled[0], failed[0]  # a batch's padding copies its first row
        elif not np.isnan(own[0]).any():  # a parent that failed reports that itself
            with expecting(1):  # however long the bootstrap is, few of its replicates come here
                ending = minimise(int(b), own)
            settled[b], failed[b] = (ending.params, False) if ending.converged else (np.nan, True)
    return settled, failed


@dataclass(frozen=True)
class _Gradient:
    """This function is the objective's gradient, which is 0 at the optimum under any weights."""

    objective: Objective

    def __call__(self, data: Data, params: Float[Array, "size"], *inputs: Array) -> Array:
        return jax.grad(self.objective(data, *inputs))(params)
