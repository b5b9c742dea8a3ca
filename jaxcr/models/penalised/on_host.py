"""The base of both penalised fits, whose replicates are solved on the host."""

from functools import cached_property

import numpy as np

from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.stages import Batch
from jaxcr.engine.types import Stacked


class HostOptimum(Optimum):
    """Its `refit` solves every replicate on the host, reusing the fit's compiled programs."""

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        if not batch.on_device:
            return super().replicate(batch, *inputs)
        batch.doubts.append(np.ones(batch.size, bool))
        return self._placeholder.for_each(batch.size, batch.mesh)

    @cached_property
    def _placeholder(self) -> Resident:
        return Resident(self.value)

    def is_fragile(self, parts: np.ndarray) -> bool:
        return False
