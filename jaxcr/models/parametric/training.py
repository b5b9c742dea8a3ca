"""The fit of a model with no single maximum, such as a network: a search of fixed length."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcr.core.solving.optimizers import bfgs
from jaxcr.core.solving.solver import SEARCH_STEPS, as_transformation, iterate
from jaxcr.engine.programs.user_functions import Program, trace
from jaxcr.engine.solving.restraint import Restrained
from jaxcr.engine.stages import Batch, Computed, Finding
from jaxcr.engine.types import Cotangents, Stacked, Vector
from jaxcr.models.parametric.likelihood import HazardLoss, Placement
from jaxcr.models.parametric.model import ParametricModel

if TYPE_CHECKING:
    from optax import GradientTransformation

_TRAINING_STEPS = 1000  # of a user's optimizer
_MOST_FOR_BFGS = 500  # coefficients, beyond which its matrix is too large


class Trained(Computed):
    """The coefficients, and then the loss, after a fixed search from the user's own start.

    That search is the estimator, so each replicate repeats all of it. One that began at the fit
    would remember the rows that a fold leaves out.
    """

    findings = (
        Finding(text="the search reached a hazard that is negative or infinite.", is_failure=True),
    )

    def __init__(
        self, model: ParametricModel, start: Vector, optimizer: "GradientTransformation | None"
    ) -> None:
        steps = SEARCH_STEPS if optimizer is None else _TRAINING_STEPS
        default = bfgs() if len(start) <= _MOST_FOR_BFGS else optax.lbfgs()
        transformation = default if optimizer is None else as_transformation(optimizer)
        free, restraint = HazardLoss(model.hazards), model.restraint(None, 0 * start)
        more = None if restraint is None else (restraint.subspace, restraint.prior)
        arrays, structure = jax.tree.flatten(((model.data.host, Placement(0 * start, None)), more))

        def train(weight: Array, repeats: Array, start: Array, *rest: Array) -> Array:
            data, more = jax.tree.unflatten(structure, rest)
            loss = plain = free(data, weight)
            if restraint is not None:
                loss = Restrained(free, restraint.program)((data, *more), weight, repeats)
            params = iterate(loss, start, transformation, steps)[0].params
            params = params if restraint is None else more[0].nearest(params)
            return jnp.append(params, jnp.where(jnp.isfinite(loss(params)), plain(params), jnp.nan))

        inputs = (model.study.weight, model.study.repeats)
        program, constants = trace(train, *(x.value for x in inputs), start, *arrays)
        super().__init__(_Training(program), (constants, (start, *arrays)), *inputs)
        self.steps = steps
        if restraint is not None:
            check_finite(self.value[-1])

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        values = super().replicate(batch, *inputs)
        with jax.enable_x64(True):
            batch.found[self] = (is_lost := ~jnp.isfinite(values[:, -1]),)
            return jnp.where(is_lost[:, None], jnp.nan, values)

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        return [np.full((len(cotangents), len(self.inputs[0])), np.nan), None]


@dataclass(frozen=True)
class _Training:
    program: Program
    one_at_a_time = True

    def __call__(self, data: tuple[tuple[Array, ...], tuple[Array, ...]], *inputs: Array) -> Array:
        return self.program(data[0], *inputs, *data[1])


def check_finite(loss: float) -> None:
    if not np.isfinite(loss):
        raise ValueError(
            "Where the search starts, with the terms' effects at 0, prior= is not finite, or "
            "fixed= leaves some event no positive hazard. Change those values, or smooth the prior."
        )
