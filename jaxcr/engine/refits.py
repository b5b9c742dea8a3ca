"""The value of a stage under given weights for the rows, such as those of cross-validation."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float, Int

from jaxcr.engine.kernels import download
from jaxcr.engine.optimum import Optimum, settle
from jaxcr.engine.replication import Replicates
from jaxcr.engine.sample import Sample
from jaxcr.engine.shapes import cpu_batch, pad
from jaxcr.engine.stages import Batch, Finding, Stage, lineage
from jaxcr.engine.types import Stacked


@runtime_checkable
class Tuned(Protocol):
    """A stage that chose something from the outcomes, such as the strength of a penalty."""

    def retune(self, batch: Batch, *inputs: Stacked) -> Stacked:
        """Like `replicate`, but each row chooses afresh. A ValueError says why it cannot."""


def random_folds(sample: Sample, count: int, seed: int) -> Int[np.ndarray, "rows"]:
    """A fold for each row of the sample. Units stay whole, and no outcome is consulted."""
    fold = np.random.default_rng(seed).permutation(sample.n_units) % count
    return fold if sample.units is None else fold[sample.units]


def training_mass(
    sample: Sample, fold: Int[np.ndarray, "rows"]
) -> Float[np.ndarray, "folds capacity"]:
    """For each fold, the mass of the rows outside it."""
    mass = np.zeros((fold.max() + 1, sample.capacity))
    mass[:, : len(fold)] = fold != np.arange(len(mass))[:, None]
    if sample.counts is not None:
        mass[:, : len(fold)] *= sample.counts
    return mass


def refit(stage: Stage, mass: Float[np.ndarray, "refits capacity"]) -> Replicates:
    """The stage as if each row of the data stood `mass` times, with NaN where a fit fails.

    Unlike draws, given weights may lack a whole direction, as when a centre is left out. A search
    would then keep its start, which all the rows chose. So Newton's method judges every refit.
    """
    stages, size = lineage(stage), cpu_batch(mass.shape[1])
    for each in stages:
        if not isinstance(each, Tuned):
            each.prepare()
    # One that is not convex has Newton's method judge all its replicates, once it is fragile.
    fragile = frozenset(
        x for x in stages if isinstance(x, Optimum) and not x.problem.objective.convex
    )
    parts, findings = [], dict[Finding, int]()
    for start in range(0, len(mass), size):
        own, n_real = pad(mass[start : start + size], size), min(size, len(mass) - start)
        batch = Batch(mass=own, repeats=own, mesh=None, fragile=fragile)
        values: dict[Stage, Stacked] = {}
        for each in stages:
            values[each] = _refitted(each, batch, [values[x] for x in each.parents], n_real)
            for finding, mask in zip(each.findings, batch.found.get(each, ()), strict=False):
                findings[finding] = findings.get(finding, 0) + int(download(mask)[:n_real].sum())
        parts.append(download(values[stage])[:n_real])
    return Replicates(values=np.concatenate(parts), findings=findings)


def _refitted(stage: Stage, batch: Batch, inputs: Sequence[Stacked], n_real: int) -> Stacked:
    if isinstance(stage, Tuned):
        return stage.retune(batch, *inputs)
    values = stage.replicate(batch, *inputs)
    if not isinstance(stage, Optimum) or stage in batch.fragile:
        return values
    reached, problem = download(values), stage.problem
    unjudged = ~np.isnan(reached).any(1) & (np.arange(batch.size) < n_real)
    settled, failed = settle(
        lambda b, own: problem.minimise(reached[b], inputs=own), reached, unjudged, inputs
    )
    earlier, *others = batch.found[stage]
    batch.found[stage] = (earlier | failed, *others)
    return settled
