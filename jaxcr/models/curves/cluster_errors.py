"""The errors of a whole curve of incidence, where a unit has several rows."""

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcr.core.at_risk.risk_sets import RiskSets
from jaxcr.core.at_risk.timeline import Grid
from jaxcr.core.curves import Counts, count, product_limit
from jaxcr.engine.forward import Flow, ForwardErrors, Jumps, exposed
from jaxcr.engine.programs.kernels import Resident, evaluate


def incidence_variances(
    errors: ForwardErrors,
    sets: RiskSets,
    grid: Grid,
    group: Int[np.ndarray, "rows"],
    weight: Float[np.ndarray, "rows"],
) -> Float[np.ndarray, "slots"]:
    """Return the variances of event 1's incidence, with which event 2 competes.

    The flow's states are those of having no event, event 1 and event 2, and a row's one exposure
    is its weight at risk. Its cells are the grid's slots, with an opening before each group's.
    """
    counts, curves = evaluate(_curves, Resident(sets), weight)
    slot, owner = np.arange(1, grid.n_used + 1), grid.stratum[grid.used]
    cell, groups = slot + owner, np.arange(owner[-1] + 1)
    openings, n_cells = np.searchsorted(owner, groups) + groups, cell[-1] + 1
    p = np.tile([1.0, 0, 0], (n_cells, 1))
    p[cell] = np.vstack(curves).T[slot]

    size = np.asarray(counts.at_risk)[slot]
    size = np.where(size > 0, size, np.inf)
    steps, each = np.tile(np.eye(3), (n_cells, 1, 1)), np.zeros(n_cells)
    steps[cell, 0, 1:] = np.asarray(counts.events).T[slot] / size[:, None]
    steps[:, 0, 0] = np.where(p[:, 0] > 0, 1 - steps[:, 0, 1:].sum(1), 0)
    each[cell] = p[cell - 1, 0] / size

    first = np.zeros_like(group) if sets.first is None else sets.first
    entry, last = (np.where(x > 0, x + group, openings[group]) for x in (first, sets.last))
    row, event = np.arange(len(weight)), np.asarray(sets.event)
    moved = np.where(event > 0, weight * each[last], 0)
    jumps = [Jumps(row, last, event, moved), Jumps(row, last, 0, -moved)]
    flow = Flow(
        probabilities=p,
        steps=steps,
        drifts=each[:, None, None] * (np.eye(3) - steps)[:, :1],
        openings=openings,
        jumps=jumps + exposed(row, entry, last, 3, weight),
    )
    return np.pad(errors.variances(flow, cell)[:, 1], (1, grid.size - len(cell) - 1))


def _curves(sets: RiskSets, weight: Array) -> tuple[Counts, tuple[Array, Array]]:
    counts = count(sets, 2, weight)
    return counts, product_limit(counts, sets.strata)
