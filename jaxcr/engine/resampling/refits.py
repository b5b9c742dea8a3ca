"""The value of a stage under given weights for the rows, such as those of cross-validation."""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float, Int

from jaxcr.engine.programs.batches import batch_size
from jaxcr.engine.programs.costs import expecting
from jaxcr.engine.programs.kernels import download
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.resampling.replication import Replicates
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.solving.newton import Ending
from jaxcr.engine.solving.optimum import Optimum, settle
from jaxcr.engine.stages import Batch, Finding, Stage, lineage
from jaxcr.engine.types import Stacked

_WELL_INFORMED = 0.05  # as a fraction of the full-data Hessian, in every direction


@runtime_checkable
class Tuned(Protocol):
    """A tuned stage chose something from the outcomes, such as the strength of a penalty."""

    def retune(self, batch: Batch, *inputs: Stacked) -> Stacked:
        """Replicate the stage, choosing afresh for each row. A ValueError says why it cannot."""


def random_folds(sample: Sample, count: int, seed: int) -> Int[np.ndarray, "rows"]:
    """Give each row of the sample a fold. Units stay whole, and no outcome is consulted."""
    fold = np.random.default_rng(seed).permutation(sample.n_units) % count
    return fold[sample.unit_of_row]


def training_mass(
    sample: Sample, fold: Int[np.ndarray, "rows"]
) -> Float[np.ndarray, "folds capacity"]:
    """Return, for each fold, the mass of the rows outside it."""
    mass = np.zeros((fold.max() + 1, sample.capacity))
    mass[:, : len(fold)] = fold != np.arange(len(mass))[:, None]
    if sample.counts is not None:
        mass[:, : len(fold)] *= sample.counts
    return mass


def refit(stage: Stage, mass: Float[np.ndarray, "refits capacity"]) -> Replicates:
    """Return the stage's value under each row of `mass`, with NaN where a fit fails.

    Unlike bootstrap draws, given weights may leave a parameter with no information, as when a
    centre is left out. BFGS would then return its start, the full-data estimate. So Newton's method
    checks every refit whose Hessian could be singular.
    """
    stages, size = lineage(stage), batch_size(mass.shape[1], len(mass))
    plain = [x for x in stages if not isinstance(x, Tuned)]
    for each in plain:
        each.prepare()
    optima = [x for x in plain if isinstance(x, Optimum)]
    fragile = frozenset[Stage](x for x in optima if x.checks_itself)
    unsure = [x for x in optima if x not in fragile and not _is_informed(x, mass)]
    parts, findings = [], Counter[Finding]()
    for start in range(0, len(mass), size):
        own, n_real = pad(mass[start : start + size], size), min(size, len(mass) - start)
        batch = Batch(mass=own, repeats=own, mesh=None, fragile=fragile)
        values: dict[Stage, Stacked] = {}
        for each in stages:
            inputs = [values[parent] for parent in each.parents]
            step = each.retune if isinstance(each, Tuned) else each.replicate
            with expecting(len(mass) / size):
                values[each] = step(batch, *inputs)
            if isinstance(each, Optimum) and each in unsure:
                values[each] = _checked_by_newton(each, batch, download(values[each]), inputs)
            for finding, mask in zip(each.findings, batch.found.get(each, ()), strict=False):
                findings[finding] += int(download(mask)[:n_real].sum())
        parts.append(download(values[stage])[:n_real])
    return Replicates(values=np.concatenate(parts), findings=dict(findings))


def _is_informed(optimum: Optimum, mass: Float[np.ndarray, "refits capacity"]) -> bool:
    """Say whether, in each half of the refits, the rows common to all inform every parameter."""
    weight, *rest = optimum.inputs
    for half in np.array_split(mass > 0, min(2, len(mass))):
        shared = np.logical_and.reduce(half)
        if len(shared) != len(weight) or not shared.any():
            return False
        hessian = optimum.problem.inspect(optimum.value, [weight * shared, *rest]).hessian
        if not np.isfinite(hessian).all():
            return False
        if np.linalg.eigvals(optimum.inverse_hessian @ hessian).real.min() < _WELL_INFORMED:
            return False
    return True


def _checked_by_newton(
    optimum: Optimum, batch: Batch, reached: np.ndarray, inputs: Sequence[Stacked]
) -> np.ndarray:
    def polish(b: int, own: list[np.ndarray]) -> Ending:
        return optimum.problem.minimise(reached[b], inputs=own)

    settled, failed = settle(polish, reached, ~np.isnan(reached).any(1), inputs)
    earlier, *others = batch.found[optimum]
    batch.found[optimum] = (earlier | failed, *others)
    return settled
