"""The weak prior, and the rule for when a fit needs it."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PROPER_SHAPE = 5.0  # a maximum of the likelihood with a larger |Q| is not kept
RUNAWAY_SHAPE = 6.0  # a search may pass the first limit on its way back, but ends at this one
_DEVIATIONS = {"probability": 2.5, "location": 2.5, "log_scale": 2.5, "shape": 1.0}


def penalty(
    blocks: Sequence[tuple[int, str, int, int, int]],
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

    def mean_squares() -> list[Array]:
        matrices = (jnp.vstack([jnp.ones(len(x)), x.T]) for x in designs)
        return [x * share[None] @ x.T for x in matrices]

    # On wide data they cost several gradients, which a search without the prior is spared.
    grams = lax.cond(
        strength > 0, mean_squares, lambda: [jnp.zeros((x.shape[1] + 1,) * 2) for x in designs]
    )
    centre = share @ (is_event * log_time) / (share @ is_event)

    def of(params: Array) -> Array:
        total = jnp.zeros(())
        for parameter, deviation in _DEVIATIONS.items():
            own = [x for x in blocks if x[1] == parameter]
            for design in dict.fromkeys(x[2] for x in own):
                rows = jnp.stack([params[x[3] : x[4]] for x in own if x[2] == design])
                if parameter == "location":
                    rows -= centre * np.eye(1, rows.shape[1])
                if parameter == "probability":
                    # Distances from the causes' mean, scaled to give two causes their one log odds.
                    rows = jnp.pad(rows, ((1, 0), (0, 0)))
                    rows = 2**0.5 * (rows - rows.mean(0, keepdims=True))
                total += (rows @ grams[design] * rows).sum() / (2 * deviation**2)
        return strength * total

    return of
