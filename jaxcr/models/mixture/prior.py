"""The weak prior, and the rule for when a fit needs it."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PROPER_SHAPE = 5.0  # a maximum of the likelihood with a larger |Q| is not kept
RUNAWAY_SHAPE = 6.0  # a search may pass the first limit on its way back, but ends at this one
_DEVIATIONS = {"probability": 2.5, "location": 2.5, "log_scale": 2.5, "shape": 1.0}
_LEAST_SCALE = 1 / 50  # of the deviation of all log event times: below it, the prior resists
_TIED = 1e-6  # a variance of log time that stands in for 0

_Block = tuple[int, str, int, int, int]  # as in `layout.Block`


def penalty(
    blocks: Sequence[_Block],
    designs: Sequence[np.ndarray],
    log_time: np.ndarray,
    is_event: np.ndarray,
    share: Array,
    strength: Array,
) -> Callable[[Array], Array]:
    """Minus the log prior: half of each predictor's mean square over the rows, in its deviations.

    For uncorrelated columns that is a normal prior on each standardized coefficient. Unlike that,
    it is the same however covariates are coded and whichever cause comes first.

    Where a location can pass through all of its cause's k events, that alone would let log σ fall
    to −6.25k. So the cube of its fall below a floor is added, which is 0 in any ordinary fit.
    """
    size = blocks[-1][4]

    def precision() -> Array:
        matrix = jnp.zeros((size, size))
        for design, plain in enumerate(designs):
            columns = jnp.vstack([jnp.ones(len(plain)), plain.T])
            own = [x for x in blocks if x[2] == design]
            places = np.eye(size)[np.concatenate([range(*x[3:]) for x in own])]
            couplings = np.array([[_coupling(x, y, blocks[-1][0] + 1) for x in own] for y in own])
            matrix += places.T @ jnp.kron(couplings, columns * share[None] @ columns.T) @ places
        return strength * matrix

    # On wide data it costs several gradients, which a search without the prior is spared.
    matrix = lax.cond(strength > 0, precision, lambda: jnp.zeros((size, size)))
    is_centred = np.isin(np.arange(size), [x[3] for x in blocks if x[1] == "location"])
    of_events = share * is_event / (share @ is_event)
    mean = of_events @ log_time
    centre = jnp.where(is_centred, mean, 0)
    floor = jnp.log(_LEAST_SCALE**2 * (of_events @ (log_time - mean) ** 2 + _TIED)) / 2

    def collapse(params: Array, design: int, start: int, stop: int) -> Array:
        if stop == start + 1:
            return jnp.maximum(floor - params[start], 0) ** 3
        log_scale = params[start] + designs[design] @ params[start + 1 : stop]
        return share @ jnp.maximum(floor - log_scale, 0) ** 3

    def value(params: Array) -> Array:
        fallen = sum(collapse(params, *x[2:]) for x in blocks if x[1] == "log_scale")
        return (params - centre) @ matrix @ (params - centre) / 2 + strength * fallen

    return value


def _coupling(first: _Block, second: _Block, n_causes: int) -> float:
    """The factor of the mean product of two regressions' predictors."""
    if first[1] != second[1]:
        return 0.0
    factor = float(first == second)
    if first[1] == "probability":
        # Distances from the causes' mean, scaled to give two causes their one log odds.
        factor = 2 * (factor - 1 / n_causes)
    return factor / _DEVIATIONS[first[1]] ** 2
