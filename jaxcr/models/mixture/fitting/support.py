"""Whether the rows of a replicate can inform the mixture's parameters.

BFGS takes a plateau for a maximum, since the gradient is 0 there too. The likelihood has one where
a level has no event of some cause: that level's location can then grow without end.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcr.models.mixture.model import MixtureModel

_SINGULAR = 1e-10  # as a share of the largest eigenvalue


class Evidence(NamedTuple):
    designs: tuple[Float[np.ndarray, "rows columns"], ...]  # each with its intercept
    padding: tuple[Float[np.ndarray, "columns columns"], ...]  # 1 on the diagonal where unused
    groups: Bool[np.ndarray, "1+causes rows"]  # every row, and then the events of each cause

    @classmethod
    def of(cls, model: MixtureModel) -> "Evidence":
        event, n_causes = model.study.event, len(model.layout.families)
        designs = [np.column_stack([np.ones(len(x)), x]) for x in model.data.designs]
        for design, encoder in zip(designs, model.encoders, strict=True):
            design[:, 1 + len(encoder.columns) :] = 0  # an offset needs no evidence
        groups = [np.ones(len(event), bool), *(event == j + 1 for j in range(n_causes))]
        padding = (np.diag(1.0 * ~x.any(0)) for x in designs)
        return cls(tuple(designs), tuple(padding), np.stack(groups))


class Lacks(NamedTuple):
    """What the rows that have weight are without."""

    cause: Bool[Array, ""]  # any event of some cause
    events: Bool[Array, ""]  # enough events of some cause to tell its coefficients apart
    level: Bool[Array, ""]  # enough rows of any kind for that, which no prior makes up for


def lacks(evidence: Evidence, weight: Float[Array | np.ndarray, "rows"]) -> Lacks:
    """NumPy's arrays compile nothing."""
    xp = weight.__array_namespace__()
    groups = evidence.groups & (weight > 0)[None]
    is_singular = xp.zeros(len(groups), bool)
    for design, padding in zip(evidence.designs, evidence.padding, strict=True):
        # One matrix at a time: LAPACK's batches wait for XLA's threads, and on a CPU that runs
        # several chunks at once they can all wait for each other.
        grams = (xp.where(own[:, None], design, 0).T @ design + padding for own in groups)
        values = xp.stack([xp.linalg.eigvalsh(x) for x in grams])
        is_singular |= values[:, 0] <= _SINGULAR * values[:, -1]
    return Lacks(cause=~groups.any(1).all(), events=is_singular.any(), level=is_singular[0])
