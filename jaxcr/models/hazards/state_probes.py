"""Cheap likenesses of the rows' probabilities of states, from which a few rows are chosen for all.

Each has a dozen or so steps in place of every event time. Its coefficients and steps are shaken by
more than a replicate's would be, so that the rows chosen also serve replicates and derivatives.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxcr.engine.representatives import Probes
from jaxcr.engine.rowwise import RowFunction
from jaxcr.models.hazards.row_curves import LARGEST_PREDICTOR

_STEPS, _STEPS_A_READING = 16, 4
_SHAKE = 2.5  # rough standard errors
_AT_ONCE = 8


def state_probes(pairs: np.ndarray, request: RowFunction) -> Iterator[tuple[np.ndarray, Probes]]:
    """Yield the rows of each stratum and first state, with their probes."""
    steps, (rows, first) = request.shared.steps, request.rows
    coefficients, increments = steps.split(request.parent.value)
    starts, group = np.unique(np.column_stack([rows.stratum, first]), axis=0, return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    for own, (stratum, state) in zip(members, starts, strict=True):
        covariates = rows.covariates[own][:, steps.columns].swapaxes(0, 1)
        factors = None if steps.multipliers is None else steps.multipliers[stratum]
        yield own, _probes(covariates, coefficients, increments[:, stratum], factors, pairs, state)


def _probes(
    covariates: Float[np.ndarray, "transitions rows effects"],
    coefficients: Float[np.ndarray, "transitions effects"],
    increments: Float[np.ndarray, "transitions cells"],
    factors: Float[np.ndarray, "transitions cells effects"] | None,
    pairs: np.ndarray,
    state: int,
) -> Probes:
    generator, (n_transitions, n_rows, _) = np.random.default_rng(0), covariates.shape
    spread = np.minimum(_SHAKE / np.sqrt(np.maximum((increments > 0).sum(1), 1)), 0.5)
    centred = covariates - covariates.mean(1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    whitened = directions * (sizes > 1e-9 * sizes[:, :1])[:, None] * np.sqrt(n_rows)
    spent = np.pad(np.cumsum([increments, increments**2], 2), ((0, 0), (0, 0), (1, 0)))
    n_cells = int(np.flatnonzero(increments.any(0)).max(initial=0)) + 1
    while True:
        # The steps end at random cells, of which the last is the last in use.
        lengths = generator.dirichlet(np.full(_STEPS, 2), _AT_ONCE).T
        ends = np.rint(np.cumsum(np.pad(lengths, ((1, 0), (0, 0))), 0) * n_cells).astype(int)
        baselines, variances = np.diff(spent[:, :, ends], axis=2)
        errors = np.sqrt(variances) / np.where(baselines > 0, baselines, 1)
        baselines *= np.exp(generator.normal(0, np.minimum(_SHAKE * errors, 1.5)))
        noise = generator.normal(size=(n_transitions, _AT_ONCE, whitened.shape[2]))
        shaken = spread[:, None, None] * noise @ whitened.mT
        p = np.zeros((pairs.max() + 1, _AT_ONCE, n_rows))
        p[state] = 1
        for step in range(_STEPS):
            if step == 0 or factors is not None:
                effects = coefficients[:, None]
                if factors is not None:
                    effects = effects * factors[:, ends[step].clip(max=n_cells - 1)]
                risks = np.exp(np.minimum(effects @ covariates.mT + shaken, LARGEST_PREDICTOR))
            for k in range(n_transitions)[:: 1 if step % 2 else -1]:
                source, target = pairs[k]
                moved = p[source] * -np.expm1(-risks[k] * baselines[k, step, :, None])
                p[source] -= moved
                p[target] += moved
            if (step + 1) % _STEPS_A_READING == 0:
                # The states sum to 1, so the likeliest adds nothing to the others.
                read = np.delete(p, p.sum((1, 2)).argmax(), 0).reshape(-1, n_rows)
                largest = read.max(1, keepdims=True)
                yield read / np.where(largest > 0, largest, 1)
