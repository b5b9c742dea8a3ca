"""BFGS as a compiled program: from one start, or from many, to their ends."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcr.core.optimizers import SearchState, Status, bfgs
from jaxcr.core.solver import iterate
from jaxcr.engine.batches import batch_size, local_devices
from jaxcr.engine.kernels import Resident, chosen_device, download, over_batch
from jaxcr.engine.shapes import pad
from jaxcr.engine.types import Tree
from jaxcr.memory import host_cores

CONVEX_STEPS = 25
TOLERANCE = 1e-6
_ROUND = 8  # steps, after which finished searches give up their lanes
_SEARCHES_A_LANE = 4

Loss: TypeAlias = Callable[[Float[Array, "size"]], Float[Array, ""]]


class Objective(Protocol):
    """A hashable loss of about unit size, in parameters of about unit size.

    It may have `overrule(data, state, *inputs)`, which gives a search's status after each
    step, and so can end it early.
    """

    @property
    def convex(self) -> bool: ...

    @property
    def __call__(self) -> Callable[..., Loss]:
        """From `(data, weight, *inputs)`, do the work that the parameters do not change."""


class Reached(NamedTuple):
    """Where BFGS stopped. In a batch, each has a leading axis."""

    params: Tree
    loss: Tree
    status: Tree
    steps: Tree
    gradient: Tree
    inverse: Tree  # its estimate of the inverse Hessian


@dataclass(frozen=True)
class Descent:
    objective: Objective
    tolerance: float = TOLERANCE

    @property
    def one_at_a_time(self) -> bool:
        return not self.objective.convex

    def __call__(
        self,
        data: Tree,
        start: Float[Array, "size"],
        inverse: Float[Array, "size size"],
        steps: Array,
        *inputs: Array,
    ) -> Reached:
        return self._resume(data, bfgs(inverse).init(start), steps, *inputs)[0]

    def side_by_side(
        self, data: Tree, starts: Array, inverses: Array, steps: Array, *inputs: Array
    ) -> Reached:
        """A batch on an accelerator. Under a plain `vmap` all would last as long as the longest.

        Each round takes a few steps of as many unfinished searches as there are lanes.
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
        self, data: Tree, state: SearchState, steps: Array, *inputs: Array
    ) -> tuple[Reached, SearchState]:
        # A convex loss needs no line search near its optimum: Newton takes over any that stray.
        optimizer = bfgs(None, self.tolerance, backtrack=not self.objective.convex)
        overrule = getattr(self.objective, "overrule", None)
        found, state = iterate(
            self.objective(data, *inputs),
            state.point + state.step,
            optimizer._replace(init=lambda _: state),
            steps,
            overrule=overrule and (lambda state: overrule(data, state, *inputs)),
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
    """Any number of searches, in the program of the replicates. An input is shared, or has rows."""
    size, device = batch_size(inputs[0].shape[-1], len(starts)), chosen_device()
    inputs = [np.broadcast_to(x, (len(starts), x.shape[-1])) for x in inputs]

    def run(rows: np.ndarray) -> Reached:
        limits = pad(np.full(len(rows), steps, np.int32), size, 0)
        start, inverse, *own = (pad(x[rows], size) for x in (starts, inverses, *inputs))
        with jax.default_device(device):
            found = over_batch(Descent(objective), None, data, start, inverse, limits, *own)
        # One step learns no curvature, and a Hessian's many points would each keep a matrix.
        found = found._replace(inverse=None) if steps == 1 else found
        return jax.tree.map(lambda x: x[: len(rows)], download(found))

    threads = host_cores() if local_devices()[0].platform == "cpu" else 1
    n_parts = max(-(-len(starts) // size), min(threads, len(starts)) if steps > 1 else 1)
    with ThreadPoolExecutor(threads, "jaxcr") as pool:
        parts = list(pool.map(run, np.array_split(np.arange(len(starts)), n_parts)))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)
