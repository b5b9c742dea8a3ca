"""A stage over many rows that is differentiated for one output at a time."""

from collections.abc import Sequence

import numpy as np

from jaxcr.engine.stages import Computed, with_derivatives
from jaxcr.engine.types import Cotangents


class PulledSingly(Computed):
    """For a stage on which most outputs of a chunk do not depend. Those then cost nothing."""

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        pulled = [
            np.zeros((len(cotangents), len(value))) if is_wanted else None
            for value, is_wanted in zip(self.inputs, with_derivatives(self.parents), strict=True)
        ]
        for row in np.flatnonzero(cotangents.any(1)):
            parts = super().pull_back(cotangents[row : row + 1])
            for whole, part in zip(pulled, parts, strict=True):
                if whole is not None:
                    whole[row : row + 1] = part
        return pulled
