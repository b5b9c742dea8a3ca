"""BFGS as a compiled program, from one starting point or from many."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcr.core.solving.optimizers import SearchState, Status, bfgs
from jaxcr.core.solving.solver import iterate
from jaxcr.engine.programs.batches import batch_size, local_devices
from jaxcr.engine.programs.costs import expecting
from jaxcr.engine.programs.kernels import Resident, chosen_device, download, over_batch
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.types import Data
from jaxcr.memory import host_cores

CONVEX_STEPS = 25
TOLERANCE = 1e-6
_ROUND = 8  # steps, after which finished searches leave the vmapped batch
_SEARCHES_A_LANE = 4
_SEARCHES_TO_COME = 3  # a fit searches in several rounds, and its replicates use the same program

Loss: TypeAlias = Callable[[Float[Array, "size"]], Float[Array, ""]]


class Objective(Protocol):
    """An objective is hashable, and builds a loss. That and its parameters are of order 1.

    A `convex` one needs no line search, and gets exact Hessians.
    """

    @property
    def convex(self) -> bool: ...

    @property
    def __call__(self) -> Callable[..., Loss]:
        """It turns `(data, weight, *inputs)` into the loss, precomputing what it can."""


@runtime_checkable
class Overruling(Protocol):
    """An objective with this method can end a search early."""

    @property
    def overrule(self) -> Callable[..., Array]:
        """It gives the status after each step, from `(data, state, *inputs)`."""


Held = TypeVar("Held", np.ndarray, Array)


class Reached(NamedTuple, Generic[Held]):
    """This says where BFGS stopped. In a batch, each field has a leading axis."""

    params: Held
    loss: Held
    status: Held
    steps: Held
    gradient: Held
    inverse: Held  # its estimate of the inverse Hessian


@dataclass(frozen=True)
class Descent:
    """This function runs BFGS for at most `steps`, from a start and an inverse Hessian."""

    objective: Objective
    tolerance: float = TOLERANCE

    @property
    def one_at_a_time(self) -> bool:
        return not self.objective.convex

    def __call__(
        self,
        data: Data,
        start: Float[Array, "size"],
        inverse: Float[Array, "size size"],
        steps: Array,
        *inputs: Array,
    ) -> Reached:
        return self._resume(data, bfgs(inverse).init(start), steps, *inputs)[0]

    def side_by_side(
        self, data: Data, starts: Array, inverses: Array, steps: Array, *inputs: Array
    ) -> Reached:
        """Run a batch of searches on an accelerator, a few steps at a time.

        Under a plain `vmap` every search would take as many steps as the slowest. Here each round
        advances only unfinished searches, up to `lanes` of them.
        """
        lanes = -(-len(starts) // _SEARCHES_A_LANE)
        states = jax.vmap(lambda x, inverse: bfgs(inverse).init(x))(starts, inverses)
        begun = Reached(starts, states.value, states.status, 0 * steps, states.gradient, inverses)

        def steps_left(reached: Reached) -> Array:
            return jnp.where(reached.status == Status.MAX_STEPS, steps - reached.steps, 0)

        def one_round(searches: tuple[Reached, SearchState]) -> tuple[Reached, SearchState]:
            left = steps_left(searches[0])
            chosen = jnp.argsort(left == 0)[:lanes]
            (before, state), own = jax.tree.map(lambda x: x[chosen], (searches, inputs))
            allowed = jnp.minimum(left[chosen], _ROUND)
            after, state = jax.vmap(partial(self._resume, data))(state, allowed, *own)
            after = after._replace(steps=before.steps + after.steps)
            places = jnp.where(allowed > 0, chosen, len(starts))
            return jax.tree.map(
                lambda x, new: x.at[places].set(new, mode="drop"), searches, (after, state)
            )

        return jax.lax.while_loop(lambda x: steps_left(x[0]).any(), one_round, (begun, states))[0]

    def _resume(
        self, data: Data, state: SearchState, steps: Array, *inputs: Array
    ) -> tuple[Reached, SearchState]:
        # A convex loss needs no line search near its optimum. Newton's method redoes any failure.
        optimizer = bfgs(None, self.tolerance, backtrack=not self.objective.convex)
        overrule = self.objective.overrule if isinstance(self.objective, Overruling) else None
        found, state = iterate(
            self.objective(data, *inputs),
            state.point + state.step,
            optimizer._replace(init=lambda _: state),
            steps,
            overrule=None if overrule is None else lambda state: overrule(data, state, *inputs),
        )
        return Reached(*found, gradient=state.gradient, inverse=state.curvature), state


def from_starts(
    objective: Objective,
    data: Resident,
    starts: Float[np.ndarray, "starts size"],
    inverses: Float[np.ndarray, "starts size size"],
    steps: int,
    inputs: Sequence[np.ndarray],
) -> Reached:
    """Run BFGS from each start, reusing the program that is compiled for replicates.

    Each input is either one vector for all starts, or has a row for each.
    """
    size, device = batch_size(inputs[0].shape[-1], len(starts)), chosen_device()
    inputs = [np.broadcast_to(x, (len(starts), x.shape[-1])) for x in inputs]

    runs = _SEARCHES_TO_COME * -(-len(starts) // size)

    def run(rows: np.ndarray) -> Reached:
        limits = pad(np.full(len(rows), steps, np.int32), size, 0)
        start, inverse, *own = (pad(x[rows], size) for x in (starts, inverses, *inputs))
        with jax.default_device(device), expecting(runs):
            found = over_batch(Descent(objective), None, data, start, inverse, limits, *own)
        # A single step only evaluates the gradient, so do not keep a matrix for each point.
        found = found._replace(inverse=None) if steps == 1 else found
        return jax.tree.map(lambda x: x[: len(rows)], download(found))

    threads = host_cores() if local_devices()[0].platform == "cpu" else 1
    n_parts = max(-(-len(starts) // size), min(threads, len(starts)) if steps > 1 else 1)
    with ThreadPoolExecutor(threads, "jaxcr") as pool:
        parts = list(pool.map(run, np.array_split(np.arange(len(starts)), n_parts)))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)
