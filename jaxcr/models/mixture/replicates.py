"""Replicates of a mixture, each of which follows the fit's rule for the prior."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.optimizers import Status
from jaxcr.engine.descent import Descent, Reached
from jaxcr.engine.kernels import Resident, download, over_batch
from jaxcr.engine.newton import Ending
from jaxcr.engine.optimum import Optimum, settle
from jaxcr.engine.stages import Batch, Finding
from jaxcr.engine.types import Stacked
from jaxcr.models.mixture.layout import Layout, MixtureData
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.mixture.prior import PROPER_SHAPE
from jaxcr.models.mixture.search import SAME_HEIGHT, Search, Survey, settings_for

_STEPS = 200
_WITHIN_REACH = 50  # a maximum this far below the best may still win in a replicate
USED_PRIOR = Finding(text="the mixture used the weak prior.", is_failure=False)


class MixtureOptimum(Optimum):
    def __init__(self, model: MixtureModel, found: Search, prior: str | None) -> None:
        remedy = 'Merge rare levels or causes, or pass scheme="bayesian", which leaves out no row.'
        if prior is None:
            remedy = 'Its likelihood can rise without end: leave prior= at "auto".'
        super().__init__(found.chosen.problem, found.chosen.best, name="the mixture", remedy=remedy)
        self.findings = (*self.findings, USED_PRIOR)
        self._prior = prior
        self._plain, self._weak = map(model.problem, settings_for(prior))
        self._starts = _maxima_within_reach(found.chosen)
        self._steps = Resident(np.int32(_STEPS))

    def refit(self, batch: Batch, *inputs: Stacked) -> Stacked:
        data, layout = self.problem.data, self.problem.objective
        assert isinstance(layout, Layout)

        def best_of(problem_settings: Stacked, steps: Stacked, proper_only: bool) -> _Choice:
            own = (*inputs[:2], problem_settings)
            ends = [
                over_batch(
                    Descent(layout),
                    batch.mesh,
                    data,
                    *x.for_each(batch.size, batch.mesh),
                    steps,
                    *own,
                )
                for x in self._starts
            ]
            return over_batch(_Best(layout, proper_only), batch.mesh, data, ends, *inputs[:2])

        plain, weak = (x.parents[2].replicate(batch) for x in (self._plain, self._weak))
        steps = self._steps.for_each(batch.size, batch.mesh)
        first = best_of(weak if self._prior == "weak" else plain, steps, self._prior == "auto")
        params: Stacked
        params, doubts, used = (
            first.params,
            first.is_unsettled,
            np.full(batch.size, self._prior == "weak"),
        )
        if self._prior == "auto" and (batch.on_device or download(doubts).any()):
            second = best_of(weak, first.steps_left, False)
            params, doubts, used = over_batch(_either, batch.mesh, data, first, second)
        is_fragile = self in batch.fragile
        if batch.on_device:
            batch.doubts.append(np.ones(batch.size, bool) if is_fragile else doubts)
            batch.found[self] = (np.zeros(batch.size, bool), used)
            return params
        ends, used = download((params, used))

        def polish(b: int, own: list[np.ndarray]) -> Ending:
            problem = self._weak if used[b] else self._plain
            return problem.minimise(ends[b], inputs=[*own[:2], problem.inputs[2]])

        params, failed = settle(polish, ends, download(doubts) | is_fragile, inputs)
        batch.found[self] = (failed, used & ~np.isnan(params[:, 0]))
        return params


def _maxima_within_reach(survey: Survey) -> list[Resident]:
    return [
        Resident((x.params, np.linalg.inv(x.hessian)))
        for x in survey.maxima
        if (x.loss - survey.best.loss) * survey.size < _WITHIN_REACH
    ]


class _Choice(NamedTuple):
    params: Array
    is_unsettled: Array
    steps_left: Array  # for a search with the prior: none if this one will do


@dataclass(frozen=True)
class _Best:
    """The highest maximum. `proper_only` also wants moderate shapes, and no search above it."""

    layout: Layout
    proper_only: bool

    def __call__(
        self, data: MixtureData, ends: list[Reached], weight: Array, repeats: Array
    ) -> _Choice:
        reached = jax.tree.map(lambda *x: jnp.stack(x), *ends)
        losses = jnp.nan_to_num(reached.loss, nan=jnp.inf)
        of_maxima = jnp.where(reached.status == Status.CONVERGED, losses, jnp.inf)
        is_settled = jnp.isfinite(of_maxima.min())
        params = reached.params[jnp.where(is_settled, of_maxima, losses).argmin()]
        if self.proper_only:
            is_settled &= (of_maxima.min() - losses.min()) * repeats.sum() <= SAME_HEIGHT
            is_settled &= self.layout.largest_shape(data, params, weight) <= PROPER_SHAPE
        return _Choice(params, ~is_settled, jnp.where(is_settled, 0, jnp.int32(_STEPS)))


def _either(_: MixtureData, plain: _Choice, weak: _Choice) -> tuple[Array, Array, Array]:
    needs_prior = plain.is_unsettled
    return (
        jnp.where(needs_prior, weak.params, plain.params),
        needs_prior & weak.is_unsettled,
        needs_prior,
    )
