"""The weak prior, and the rule for when a fit needs it."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PROPER_SHAPE = 5.0  # a maximum of the likelihood with a larger |Q| is not kept
RUNAWAY_SHAPE = 6.0  # a search may pass the first limit on its way back, but ends at this one
_DEVIATIONS = {"probability": 2.5, "location": 2.5, "log_scale": 2.5, "shape": 1.0}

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
    centre = jnp.where(is_centred, share @ (is_event * log_time) / (share @ is_event), 0)
    return lambda params: (params - centre) @ matrix @ (params - centre) / 2


def _coupling(first: _Block, second: _Block, n_causes: int) -> float:
    """The factor of the mean product of two regressions' predictors."""
    if first[1] != second[1]:
        return 0.0
    factor = float(first == second)
    if first[1] == "probability":
        # Distances from the causes' mean, scaled to give two causes their one log odds.
        factor = 2 * (factor - 1 / n_causes)
    return factor / _DEVIATIONS[first[1]] ** 2
