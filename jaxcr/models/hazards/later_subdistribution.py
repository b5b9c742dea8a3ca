"""Fine–Gray's risks from a later time.

Its hazard keeps those with a competing event at risk, so its steps cannot restart as Cox's do.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.messages import plural
from jaxcr.models.hazards.row_curves import RowCurve, Steps


@dataclass(frozen=True)
class LaterSubdistribution:
    """Fine–Gray's (F(t) − F(s))/S(s), or its cumulative hazard, where s is the last time read.

    It is NaN unless S(s), which is 1 less every cause's F(s), is above 0.
    """

    kind: str

    def __call__(self, steps: Steps, row: tuple[Array, Array], summary: Array) -> Array:
        incidence = RowCurve("conditional")(steps, row, summary)
        free = 1 - incidence[:, -1].sum()
        risk = (incidence[:, :-1] - incidence[:, -1:]) / jnp.where(free > 0, free, 1)
        risk = risk if self.kind == "cif" else -jnp.log1p(-jnp.where(risk < 1, risk, jnp.nan))
        return jnp.where(free > 0, risk, jnp.nan)


def overspent_notes(total: np.ndarray, start: float) -> Notes:
    """Warn of rows whose incidences at the start, summed in `total`, leave nobody event-free."""
    if not (count := int((total >= 1).sum())):
        return ()
    message = (
        f"Fine–Gray fits each cause alone, and for {plural(count, 'row')} the incidences "
        f"sum to 1 or more by time {start:g}, so the risks from then are NaN. Fit it with "
        f"start={start:g}, or use cox or mixture."
    )
    return (sentences.warned(message),)
