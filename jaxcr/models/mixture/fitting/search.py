"""Search the mixture's likelihood from several starts, with the prior if it needs one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxcr.engine.solving.bfgs import Reached
from jaxcr.engine.solving.newton import Ending
from jaxcr.engine.solving.problem import Problem
from jaxcr.models.mixture.fitting.starts import Starts
from jaxcr.models.mixture.layout import Settings
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.mixture.prior import PROPER_SHAPE, RUNAWAY_SHAPE

if TYPE_CHECKING:
    from optax import GradientTransformation

SAME_HEIGHT = 1e-3  # log-likelihood units
_STEPS = 400
_MOST_POLISHED = 4
# Where starts × causes × rows pass this, the slower half of the searches is dropped in each round.
_MUCH_WORK, _ROUND, _FINALISTS = 300_000, 15, 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """The results of a multi-start search of one loss."""

    endings: list[Ending]  # the best few, polished by Newton's method
    size: int  # of the sample, which turns a loss into a log-likelihood

    @property
    def maxima(self) -> list[Ending]:
        found: list[Ending] = []
        for ending in self.endings:
            is_new = all(abs(ending.loss - x.loss) * self.size >= SAME_HEIGHT for x in found)
            found += [ending] if ending.converged and is_new else []
        return found

    @property
    def best(self) -> Ending:
        return (self.maxima or self.endings)[0]

    @property
    def is_outclimbed(self) -> bool:
        """Whether a search rose above the best maximum without reaching another."""
        return (self.best.loss - self.endings[0].loss) * self.size > SAME_HEIGHT


@dataclass(frozen=True, eq=False, kw_only=True)
class Surveys:
    likelihood: Survey | None
    posterior: Survey | None  # where the prior was needed

    @property
    def chosen(self) -> Survey:
        survey = self.posterior or self.likelihood
        assert survey is not None
        return survey


def settings_for(prior: str | None, switches: tuple[int, ...] = ()) -> tuple[Settings, Settings]:
    """Those of the likelihood, and those of the posterior."""
    return (
        Settings(largest_shape=np.inf if prior is None else RUNAWAY_SHAPE, switches=switches),
        Settings(prior_strength=1.0, switches=switches),
    )


def search(
    model: MixtureModel,
    starts: Starts,
    prior: str | None,
    optimizer: "GradientTransformation | None",
) -> Surveys:
    plain, weak = map(model.problem, settings_for(prior))
    likelihood = posterior = None
    if prior == "auto":
        reached = explore(model, plain, starts, may_prune=True)
        likelihood = _polish(model, plain, reached, only_proper=True)
    if prior == "weak" or (likelihood is not None and not _has_proper_maximum(model, likelihood)):
        posterior = _survey(model, weak, starts, optimizer, may_prune=True)
    elif prior is None or optimizer is not None:
        likelihood = _survey(model, plain, starts, optimizer, may_prune=False)
    return Surveys(likelihood=likelihood, posterior=posterior)


def explore(model: MixtureModel, problem: Problem, starts: Starts, *, may_prune: bool) -> Reached:
    """Where BFGS leads from each start, best first and without repeats."""

    def climb(starts: Starts, steps: int) -> Reached:
        reached = problem.search(*starts, steps)
        return _take(reached, np.argsort(np.nan_to_num(reached.loss, nan=np.inf), kind="stable"))

    while may_prune and len(starts.params) > _FINALISTS and is_costly(model, len(starts.params)):
        leaders = _take(climb(starts, _ROUND), np.arange(len(starts.params) // 2))
        starts = Starts(leaders.params, leaders.inverse)
    reached = climb(starts, _STEPS)
    gaps = np.diff(np.nan_to_num(reached.loss, nan=np.inf, posinf=1e300)) * model.n_subjects
    return _take(reached, np.flatnonzero(np.append(True, ~(gaps < SAME_HEIGHT))))


def is_costly(model: MixtureModel, n_starts: int) -> bool:
    return n_starts * len(model.layout.families) * len(model.study.places) > _MUCH_WORK


def has_proper_shapes(model: MixtureModel, params: np.ndarray) -> bool:
    return bool(
        model.layout.largest_shape(model.data, params, model.study.weight.value) <= PROPER_SHAPE
    )


def loglik(model: MixtureModel, params: np.ndarray, switches: tuple[int, ...] = ()) -> float:
    """Without the prior."""
    problem = model.problem(Settings(switches=switches), has_own_prior=False)
    at = (params[None], np.eye(len(params))[None])
    loss = problem.search(*at, 1).loss[0]
    return float(-loss * model.total_weight)


def _has_proper_maximum(model: MixtureModel, survey: Survey) -> bool:
    return (
        bool(survey.maxima)
        and not survey.is_outclimbed
        and has_proper_shapes(model, survey.best.params)
    )


def _survey(
    model: MixtureModel,
    problem: Problem,
    starts: Starts,
    optimizer: "GradientTransformation | None",
    *,
    may_prune: bool,
) -> Survey:
    if optimizer is None:
        return _polish(model, problem, explore(model, problem, starts, may_prune=may_prune))
    endings = [problem.minimise(start, optimizer=optimizer) for start in starts.params]
    return Survey(endings=_best_first(endings), size=model.n_subjects)


def _polish(
    model: MixtureModel, problem: Problem, reached: Reached, *, only_proper: bool = False
) -> Survey:
    points = reached.params[:_MOST_POLISHED]
    if only_proper and not has_proper_shapes(model, points[0]):
        points = points[:0]
    endings = _best_first([problem.minimise(x) for x in points])
    # Its Hessian is from before the last step, which leaves the errors good to only 1e-6.
    if endings and endings[0].converged and not is_costly(model, len(endings[0].params)):
        again = problem.inspect(endings[0].params)
        endings[0] = again if again.converged else endings[0]
    return Survey(endings=endings, size=model.n_subjects)


def _best_first(endings: list[Ending]) -> list[Ending]:
    return sorted(endings, key=lambda ending: np.nan_to_num(ending.loss, nan=np.inf))


def _take(reached: Reached, rows: np.ndarray) -> Reached:
    return jax.tree.map(lambda x: x[rows], reached)
