"""The functions of one data set that the stacked route maps over many, and its Newton's method.

Small matrices are solved on the host: under `vmap`, LAPACK's calls can wait for ever on each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core import curves, rank_tests
from jaxcr.core.at_risk.risk_sets import RiskSets
from jaxcr.core.numerics import Tree
from jaxcr.engine.programs.batches import local_devices
from jaxcr.engine.programs.costs import expecting
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.programs.shapes import power_of_two
from jaxcr.models.hazards.likelihood import HazardData, PartialLikelihood
from jaxcr.planning.stack import TableStack

Pair: TypeAlias = tuple[np.ndarray, np.ndarray]

_CELLS_IN_CACHE = 2000  # data sets × rows
_MOST_STEPS = 10
_LAST_STEP = 1e-10
_LEAST_CURVATURE = 1e-4  # of a loss a row or an event, in standardized coordinates
_LARGEST_PREDICTOR = 12


def over_stack(function: Callable[..., Tree], data: Resident, *inputs: Tree) -> Tree:
    """`function(data, *inputs)` for each data set. Every array has them on its first axis."""
    # A study runs for one scenario after another, so a hasty program would soon be compiled again.
    with expecting(np.inf):
        return evaluate(_OverStack(function, local_devices()[0].platform == "cpu"), data, *inputs)


@dataclass(frozen=True)
class _OverStack:
    function: Callable[..., Tree]
    is_cpu: bool

    def __call__(self, *arguments: Tree) -> Tree:
        size, rows = jax.tree.leaves(arguments)[0].shape[:2]
        block = min(size, power_of_two(_CELLS_IN_CACHE // rows, 1)) if self.is_cpu else size
        return jax.lax.map(lambda own: self.function(*own), arguments, batch_size=block)


@dataclass(frozen=True)
class HazardScore:
    """The gradient of the loss, and its (terms, terms) Hessian or its (terms, rows) by weight."""

    method: str
    by_weight: bool = False

    def __call__(self, data: tuple[HazardData, Array, Array], params: Array) -> tuple[Array, Array]:
        rows, weight, mass = data

        def loss(params: Array, weight: Array) -> Array:
            return PartialLikelihood(self.method)(rows, weight, mass)(params)

        def gradients(params: Array) -> tuple[Array, Array]:
            found = jax.grad(loss, int(self.by_weight))(params, weight)
            return found, found

        slopes, gradient = jax.jacfwd(gradients, has_aux=True)(params)
        return gradient, slopes.T


@dataclass(frozen=True)
class RankScore:
    """The groups' scores, and their variance or their (groups, rows) derivatives by weight."""

    n_groups: int
    by_weight: bool

    def __call__(
        self, data: tuple[RiskSets, Array, Array], cause: Array, rho: Array | None
    ) -> tuple[Array, Array]:
        sets, group, weight = data

        def score(weight: Array) -> rank_tests.Score:
            counts = rank_tests.group_counts(sets, group, self.n_groups, cause, weight)
            if rho is None:
                return rank_tests.logrank_score(counts)
            return rank_tests.gray_score(counts, None, rho)

        value, variance = score(weight)
        return value, jax.jacrev(lambda x: score(x)[0])(weight) if self.by_weight else variance


@dataclass(frozen=True)
class GroupRisks:
    """The (groups, causes, times) risks, and (causes, times, rows) derivatives by weight.

    A row's derivative is that of its own group's risk, so one pass serves all groups.
    """

    n_groups: int
    n_causes: int

    def __call__(
        self, data: tuple[RiskSets, Array, Array], causes: Array, slots: Array
    ) -> tuple[Array, Array]:
        sets, group, weight = data

        def of_group(code: Array, weight: Array) -> Array:
            counts = curves.count(sets, self.n_causes, jnp.where(group == code, weight, 0))
            return curves.product_limit(counts, None)[1][causes][:, slots]

        def summed(weight: Array) -> tuple[Array, Array]:
            risks = jax.vmap(of_group, (0, None))(jnp.arange(self.n_groups), weight)
            return risks.sum(0), risks

        slopes, risks = jax.jacrev(summed, has_aux=True)(weight)
        return risks, slopes


def inverted(stack: TableStack, matrices: np.ndarray) -> np.ndarray:
    """The inverses of symmetric matrices of about unit size. Any near singular are in doubt."""
    stack.doubt_unless(np.isfinite(matrices))
    blank = np.eye(matrices.shape[-1])
    values, vectors = np.linalg.eigh(np.where(stack.is_sure[:, None, None], matrices, blank))
    stack.doubt_unless(values > _LEAST_CURVATURE)
    return vectors / values.clip(_LEAST_CURVATURE)[:, None] @ vectors.swapaxes(1, 2)


def minimum(
    stack: TableStack, design: np.ndarray, derivatives: Callable[[np.ndarray], Pair]
) -> Pair:
    """Each convex loss's minimum and inverse Hessian, by full steps. Hard cases are in doubt."""
    params = np.zeros(design.shape[::2])
    for _ in range(_MOST_STEPS):
        gradient, hessian = derivatives(params)
        inverse = inverted(stack, hessian)
        step = np.where(stack.is_sure[:, None], (inverse @ gradient[..., None])[..., 0], 0)
        params = params - step
        if (is_done := np.abs(step) < _LAST_STEP).all():
            break
    stack.doubt_unless(is_done)
    stack.doubt_unless(np.abs(design @ params[..., None]) < _LARGEST_PREDICTOR)
    return params, inverse
