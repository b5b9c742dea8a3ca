"""The sorted score as the objective of replicates, in single precision where that is enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.hazards.sorted_score import SortedRows, score_function
from jaxcr.core.numerics import AnyArray
from jaxcr.engine.solving.newton import Ending
from jaxcr.engine.types import Matrix, Vector
from jaxcr.models.hazards.likelihood import HazardData

_EPSILON = float(np.finfo(np.float32).eps)
_COEFFICIENT_ERROR = 1.5e-6
_PARAMETER_ERROR = 1e-5  # more would swamp the replicates' finite-difference check of the Hessian
_MOST_REPEATS = 2**22  # ties are counted exactly up to 2²⁴, and a draw of clusters may hold more
_LARGEST_LOG_RISK = 30  # single precision ends at 88
# Farther from the fit a parameter may be diverging, and its score would sink into the rounding.
_REACH, _REACH_IN_ERRORS = 3.0, 6


class Rounding(NamedTuple):
    """The rounding error of the score in single precision, near a fit."""

    centre: AnyArray
    score: AnyArray  # a bound on the error of each element


@dataclass(frozen=True)
class SortedScore:
    """A surrogate loss with the likelihood's gradient, which is all that convex BFGS reads."""

    efron: bool
    convex = True

    def __call__(
        self, data: tuple[SortedRows, Rounding | None], weight: Array, repeats: Array
    ) -> Callable[[Array], Array]:
        rows, rounding = data
        score = score_function(rows, weight, repeats if self.efron else None)

        def checked(params: Array) -> Array:
            """The score: 0 within rounding of the root, and NaN far from it, to force float64."""
            found = score(params)
            if rounding is None:
                return found
            found = jnp.where((jnp.abs(found) <= rounding.score).all(), 0, found)
            return jnp.where(jnp.abs(params - rounding.centre).max() < _REACH, found, jnp.nan)

        return lambda params: -(params * checked(jax.lax.stop_gradient(params))).sum()


def single_rounding(
    data: HazardData, weight: Vector, repeats: Vector, ending: Ending, transform: Matrix
) -> Rounding | None:
    """None unless single precision gives the coefficients, `transform @ params`, their accuracy.

    The score sums x over the events, less as much over the risk sets. Each term keeps the
    relative error of its exp(η), and the inverse Hessian carries their sum to the parameters.
    """
    if data.sets.first is not None:  # delayed entry subtracts one risk set from another
        return None
    if repeats.sum() > _MOST_REPEATS:
        return None
    design, is_event = np.asarray(data.design), np.asarray(data.sets.event) == 1
    predictor = np.abs(design @ ending.params + (0 if data.offset is None else data.offset))
    events, copies = weight[is_event], np.maximum(repeats[is_event], 1)
    score = (
        _EPSILON * (events * (1 + predictor[is_event])) @ np.abs(design[is_event]) / events.sum()
    )
    inverse = np.linalg.inv(ending.hessian)
    variances = np.diag(inverse) * ((events / events.sum()) ** 2 / copies).sum()
    is_enough = (
        predictor.max() + abs(np.log(events.mean())) < _LARGEST_LOG_RISK
        and (np.abs(transform @ inverse) @ score < _COEFFICIENT_ERROR).all()
        and (np.abs(inverse) @ score < _PARAMETER_ERROR).all()
        and _REACH_IN_ERRORS * np.sqrt(variances.max()) < _REACH
    )
    return Rounding(centre=ending.params, score=score) if is_enough else None
