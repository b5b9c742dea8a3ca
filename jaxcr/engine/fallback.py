"""A stage with two routes: a quick one that checks its own error, and the direct one."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcr.engine.programs.kernels import Resident, download, over_batch
from jaxcr.engine.stages import Batch, Stage
from jaxcr.engine.types import Cotangents, Stacked


class _Fallback(Stage):
    """This stage takes the quick route, and the direct one for replicates where that fails."""

    def __init__(self, quick: Stage, direct: Stage) -> None:
        self.quick, self.direct, self.parents = quick, direct, direct.parents
        self.value = quick.value

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        values = self.quick.compute(*inputs)
        return self.direct.compute(*inputs) if np.isinf(values).any() else values

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        values = self.quick.replicate(batch, *inputs)
        if batch.on_device:
            batch.doubts.append(over_batch(_has_failed, batch.mesh, Resident(None), values))
        elif (failed := np.isinf(download(values)).any(1)).any():
            direct = self.direct.replicate(batch, *inputs)
            return np.where(failed[:, None], download(direct), download(values))
        return values

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        return self.quick.pull_back(cotangents)

    def jacobian_rows(self, outputs: np.ndarray) -> Sequence[np.ndarray | None]:
        return self.quick.jacobian_rows(outputs)


def quick_or_direct(quick: Stage, direct: Stage) -> Stage:
    """Make a stage of two with the same parents. `quick` gives an infinity if its check fails."""
    return direct if np.isinf(quick.value).any() else _Fallback(quick, direct)


def _has_failed(_: None, values: Float[Array, "size"]) -> Bool[Array, ""]:
    return jnp.isinf(values).any()
