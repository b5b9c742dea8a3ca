"""BFGS as a compiled program: from one start, or from many, to their ends."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcr.core.optimizers import bfgs
from jaxcr.core.solver import iterate
from jaxcr.engine.kernels import Resident, chosen_device, download, over_batch
from jaxcr.engine.shapes import cpu_batch, pad
from jaxcr.engine.types import Tree
from jaxcr.memory import host_cores

CONVEX_STEPS = 25
TOLERANCE = 1e-6

Loss: TypeAlias = Callable[[Float[Array, "size"]], Float[Array, ""]]


class Objective(Protocol):
    """A hashable loss of about unit size, in parameters of about unit size.

    One that is not convex may have `runs_away(data, params, *inputs)`, which ends a search early.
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
        # A convex loss needs no line search near its optimum: Newton takes over any that stray.
        optimizer = bfgs(inverse, self.tolerance, backtrack=not self.objective.convex)
        runs_away = getattr(self.objective, "runs_away", None)
        give_up = runs_away and (lambda params: runs_away(data, params, *inputs))
        loss = self.objective(data, *inputs)
        found, state = iterate(loss, start, optimizer, steps, give_up=give_up)
        return Reached(
            params=found.params,
            loss=found.value,
            status=found.status,
            gradient=state.gradient,
            inverse=state.curvature,
        )


def from_starts(
    objective: Objective,
    data: Resident,
    starts: Float[np.ndarray, "starts size"],
    inverses: Float[np.ndarray, "starts size size"],
    steps: int,
    inputs: Sequence[np.ndarray],
) -> Reached:
    """Any number of searches, in the program of the replicates. An input is shared, or has rows."""
    size, device = cpu_batch(inputs[0].shape[-1]), chosen_device()
    inputs = [np.broadcast_to(x, (len(starts), x.shape[-1])) for x in inputs]

    def run(rows: np.ndarray) -> Reached:
        limits = pad(np.full(len(rows), steps, np.int32), size, 0)
        start, inverse, *own = (pad(x[rows], size) for x in (starts, inverses, *inputs))
        with jax.default_device(device):
            found = over_batch(Descent(objective), None, data, start, inverse, limits, *own)
        # One step learns no curvature, and a Hessian's many points would each keep a matrix.
        found = found._replace(inverse=None) if steps == 1 else found
        return jax.tree.map(lambda x: x[: len(rows)], download(found))

    n_parts = max(-(-len(starts) // size), min(host_cores(), len(starts)) if steps > 1 else 1)
    with ThreadPoolExecutor(host_cores(), "jaxcr") as pool:
        parts = list(pool.map(run, np.array_split(np.arange(len(starts)), n_parts)))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)
