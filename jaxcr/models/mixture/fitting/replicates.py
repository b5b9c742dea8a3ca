"""Replicates of a mixture, each of which follows the fit's rule for the prior.

A fit searches from up to 32 starts. A replicate starts mainly from the maxima that those found.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.solving.optimizers import Status
from jaxcr.engine.programs.kernels import Resident, download, over_batch
from jaxcr.engine.solving.bfgs import Descent, Objective, Reached
from jaxcr.engine.solving.newton import Ending
from jaxcr.engine.solving.optimum import Optimum, settle
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.solving.restraint import Restrained
from jaxcr.engine.stages import Batch, Finding
from jaxcr.engine.types import Stacked, Vector
from jaxcr.models.mixture.fitting.search import SAME_HEIGHT, Surveys, is_costly, settings_for
from jaxcr.models.mixture.fitting.starts import MOST_STARTS, spread_out
from jaxcr.models.mixture.fitting.support import Evidence, lacks
from jaxcr.models.mixture.fused import Fused
from jaxcr.models.mixture.layout import Layout, MixtureData, Settings
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.mixture.prior import PROPER_SHAPE

_STEPS, _LAST_STEPS = 200, 1000
_NEAR_BEST = 50  # log-likelihood units: a maximum this far below the best may win in a replicate
_NO_DATA = Resident(None)
_USED_PRIOR = Finding(text="the mixture used the weak prior.", is_failure=False)
_NO_EVENTS = Finding(
    text="some cause of the mixture had no event.",
    is_failure=True,
    remedy='Merge rare causes with combine=, or pass scheme="bayesian", which leaves out no row.',
)


class Plan(NamedTuple):
    """Where replicates start: each a point, and the inverse Hessian there."""

    maxima: list[Resident]  # of the likelihood
    modes: list[Resident]  # of the posterior
    always_needs_prior: bool


class MixtureOptimum(Optimum):
    checks_itself = True

    def __init__(self, model: MixtureModel, found: Surveys, prior: str | None) -> None:
        remedy = 'Merge rare levels or causes, or pass scheme="bayesian", which leaves out no row.'
        if prior is None:
            remedy = 'Its likelihood can rise without end: leave prior= at "auto".'
        ending, settings = found.chosen.best, settings_for(prior)[found.posterior is not None]
        problem = model.problem(settings, model.layout_at(ending.params))
        super().__init__(problem, ending, name="the mixture", remedy=remedy)
        self.findings = (*self.findings, _USED_PRIOR, _NO_EVENTS)
        self._prior, self._layout, self._fresh = prior, model.layout, _fresh_starts(model, prior)
        self._plain, self._weak = map(model.problem, settings_for(prior))
        self._found, self._steps = found, Resident(np.array(_STEPS, np.int32))
        self._plan: Plan | None = None
        self._data = model.resident
        self._is_unbounded, self._evidence = _is_unbounded(model), Resident(Evidence.of(model))

    def is_fragile(self, parts: np.ndarray) -> bool:
        """Whether a replicate could lack what `Lacks` lists, or without a prior be singular."""
        is_thin = any(lacks(self._evidence.host, self.inputs[0] * x).events for x in parts)
        return is_thin or (self._prior is None and super().is_fragile(parts))

    def prepare(self) -> None:
        if self._plan is not None or not self.converged:
            return
        size = self._found.chosen.size
        maxima, modes = (
            x.maxima if x else [] for x in (self._found.likelihood, self._found.posterior)
        )
        is_unbounded = self._found.posterior is not None and self._is_unbounded
        if self._prior == "auto" and not is_unbounded:
            modes = modes or self._maxima_from(self._weak, maxima) or maxima
            maxima = maxima or self._maxima_from(self._plain, modes)
        self._plan = Plan(
            maxima=_starts_near_best(maxima or modes, size) + self._fresh,
            modes=_starts_near_best(modes, size) + self._fresh,
            always_needs_prior=is_unbounded,
        )

    def _maxima_from(self, problem: Problem, starts: Sequence[Ending]) -> list[Ending]:
        points = np.stack([x.params for x in starts])
        inverses = np.linalg.inv([x.hessian for x in starts])
        reached = problem.search(points, inverses, _STEPS)
        endings = map(problem.minimise, reached.params[reached.status == Status.CONVERGED])
        return sorted((x for x in endings if x.converged), key=lambda ending: ending.loss)

    def refit(self, batch: Batch, *inputs: Stacked) -> Stacked:
        assert self._plan is not None
        (objective, data), rows = self.problem.for_replicates, inputs[:2]
        if batch.on_device:  # it may be a cluster's device
            objective = _in_one_block(objective)
        steps = self._steps.for_each(batch.size, batch.mesh)

        def best(problem: Problem, starts: list[Resident], steps: Stacked) -> _Choice:
            """Search from each start in turn. Each stops once it nears the best maximum so far."""
            settings, ends = problem.parents[2].replicate(batch), list[Reached]()
            for start in starts:
                if ends:
                    settings = over_batch(_with_rival, batch.mesh, _NO_DATA, settings, ends[-1])
                begin = start.for_each(batch.size, batch.mesh)
                arguments = (*begin, steps, *rows, settings)
                ends.append(over_batch(Descent(objective), batch.mesh, data, *arguments))
            choose = _Best(self._layout, proper_only=is_auto and problem is self._plain)
            return over_batch(choose, batch.mesh, self._data, ends, *rows)

        is_weak, is_auto = self._prior == "weak", self._prior == "auto"
        if is_weak or self._plan.always_needs_prior:
            is_weak, choice = True, best(self._weak, self._plan.modes, steps)
        else:
            choice = best(self._plain, self._plan.maxima, steps)
        params: Stacked = choice.params
        doubts: Stacked = choice.is_unsettled
        used: Stacked = np.full(batch.size, is_weak)
        if is_auto and not is_weak and (batch.on_device or download(doubts).any()):
            weak = best(self._weak, self._plan.modes, choice.steps)
            params, doubts, used = over_batch(
                _with_prior_if_needed, batch.mesh, _NO_DATA, choice, weak
            )

        is_empty: Stacked = np.zeros(batch.size, bool)
        if self in batch.fragile:
            # The refits of a jackknife or of folds need Newton's precision too.
            check = _Doubts(checks_all=self._prior is None or not batch.is_drawn)
            doubts, is_empty = over_batch(check, batch.mesh, self._evidence, rows[0], doubts, used)
        if batch.on_device:
            batch.doubts.append(doubts)
            batch.found[self] = (np.zeros(batch.size, bool), used)
            return params
        reached, doubts, used, is_empty = map(np.array, download((params, doubts, used, is_empty)))

        def polish(b: int, own: list[np.ndarray]) -> Ending:
            ending, used[b] = self._polish(reached[b], own[:2], used[b])
            return ending

        params, failed = settle(polish, reached, doubts & ~is_empty, inputs)
        params[is_empty] = np.nan
        is_empty &= ~np.isnan(download(rows[0])).any(1)  # a parent that failed reports that itself
        batch.found[self] = (failed, used & ~np.isnan(params[:, 0]), is_empty)
        return params

    def _polish(self, start: Vector, rows: list[Vector], has_prior: bool) -> tuple[Ending, bool]:
        """Newton's method judges a replicate. Return its ending, and whether that has the prior."""
        assert self._plan is not None
        problem = self._weak if has_prior else self._plain
        inputs = [*rows, problem.inputs[2]]
        if self._layout.tabled.is_out_of_reach(start):
            start = problem.search(start[None], self.inverse_hessian[None], _STEPS, inputs).params[
                0
            ]
        ending = problem.minimise(start, inputs=inputs)
        if ending.converged or self._prior is None:
            return ending, has_prior
        # The search ended on a plateau, or ran out of steps. Search longer, with the prior.
        inputs = [*rows, self._weak.inputs[2]]
        points, inverses = map(np.stack, zip(*(x.host for x in self._plan.modes), strict=True))
        ends = self._weak.search(points, inverses, _LAST_STEPS, inputs)
        order = np.lexsort((np.nan_to_num(ends.loss, nan=np.inf), ends.status != Status.CONVERGED))
        return self._weak.minimise(ends.params[order[0]], inputs=inputs), True


def _in_one_block(objective: Objective) -> Objective:
    if isinstance(objective, Restrained):
        return replace(objective, free=_in_one_block(objective.free))
    return replace(objective, in_blocks=False) if isinstance(objective, Fused) else objective


@dataclass(frozen=True)
class _Doubts:
    """Whether Newton's method must judge a replicate, and whether a cause is missing from it."""

    checks_all: bool
    one_at_a_time = True  # see `lacks`

    def __call__(
        self, evidence: Evidence, weight: Array, is_unsettled: Array, has_prior: Array
    ) -> tuple[Array, Array]:
        lacking = lacks(evidence, weight)
        is_flat = lacking.level | (lacking.events & ~has_prior)
        return is_unsettled | is_flat | lacking.cause | self.checks_all, lacking.cause


def _is_unbounded(model: MixtureModel) -> bool:
    """Whether some cause's location can pass through all its events, while its σ goes to 0.

    That holds in every replicate too, so none needs to search the likelihood.
    """
    events = np.bincount(model.data.exact_event, minlength=len(model.layout.families) + 1)[1:]
    scaled = {x.cause for x in model.layout.blocks if x.parameter == "log_scale" and model.n_own(x)}
    return model.data.intervals is None and any(
        events[x.cause] <= model.n_own(x)
        for x in model.layout.blocks
        if x.parameter == "location" and x.cause in scaled
    )


def _fresh_starts(model: MixtureModel, prior: str | None) -> list[Resident]:
    """With three causes or more, a resample often gives the long survivors to another cause."""
    if prior is None or len(model.layout.families) < 3 or is_costly(model, MOST_STARTS):
        return []
    starts = spread_out(model, model.shapes)
    return [Resident((starts.params[k], starts.inverses[k])) for k in (0, -1)]


def _starts_near_best(maxima: list[Ending], size: int) -> list[Resident]:
    return [
        Resident((x.params, np.linalg.inv(x.hessian)))
        for x in maxima
        if (x.loss - maxima[0].loss) * size < _NEAR_BEST
    ]


class _Choice(NamedTuple):
    params: Array
    is_unsettled: Array
    steps: Array  # for a search with the prior: none, if this one will do


@dataclass(frozen=True)
class _Best:
    """The highest maximum. `proper_only` also wants moderate shapes, and no search above it."""

    layout: Layout
    proper_only: bool

    def __call__(
        self, data: MixtureData, ends: list[Reached], weight: Array, repeats: Array
    ) -> _Choice:
        reached = jax.tree.map(lambda *x: jnp.stack(x), *ends)
        losses = jnp.where(jnp.isnan(reached.loss), jnp.inf, reached.loss)
        of_maxima = jnp.where(reached.status == Status.CONVERGED, losses, jnp.inf)
        is_settled = jnp.isfinite(of_maxima.min())
        params = reached.params[jnp.where(is_settled, of_maxima, losses).argmin()]
        if self.proper_only:
            is_settled &= (of_maxima.min() - losses.min()) * (repeats @ data.is_last) <= SAME_HEIGHT
            is_settled &= self.layout.largest_shape(data, params, weight) <= PROPER_SHAPE
        steps = jnp.where(is_settled, 0, jnp.int32(_STEPS))
        return _Choice(params=params, is_unsettled=~is_settled, steps=steps)


def _with_rival(_: None, settings: Array, ended: Reached) -> Array:
    rival = jnp.where(ended.status == Status.CONVERGED, ended.loss, jnp.inf)
    return settings.at[Settings._fields.index("rival")].min(rival)


def _with_prior_if_needed(_: None, plain: _Choice, weak: _Choice) -> tuple[Array, Array, Array]:
    """The parameters, whether they are in doubt, and whether they rest on the prior."""
    needs_prior = plain.is_unsettled
    params = jnp.where(needs_prior, weak.params, plain.params)
    return params, needs_prior & weak.is_unsettled, needs_prior
