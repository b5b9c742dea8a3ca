"""The elastic net as a stage of the engine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from jaxcr.core.solving.optimizers import Status
from jaxcr.data import conditioning
from jaxcr.data.formulas.design import Encoder
from jaxcr.display import sentences
from jaxcr.engine.programs.costs import expecting
from jaxcr.engine.programs.kernels import Resident, download
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.solving.newton import Ending, Precision
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem, Taylor
from jaxcr.engine.stages import Batch
from jaxcr.engine.types import Cotangents, Matrix, Stacked, Vector
from jaxcr.messages import unknown
from jaxcr.models.hazards.likelihood import PartialLikelihood
from jaxcr.models.hazards.model import CauseFit
from jaxcr.models.penalised.net_likelihood import DataVersion, Surface
from jaxcr.models.penalised.options import ElasticNet
from jaxcr.models.penalised.proximal_newton import EXACT, NetSearch, begin, minimise
from jaxcr.models.penalised.tuning import Path, cross_validate, held_out
from jaxcr.models.study.study import Study

_PRECISION = Precision(step=EXACT, curvature=1e-8)
_CALLS_OF_A_PATH = 300  # about how often cross-validation evaluates the likelihood


@dataclass(frozen=True)
class NetPenalty:
    """The elastic net, as `fit_hazards` takes a penalty."""

    options: ElasticNet
    whitens = False

    def optimum(
        self, plain: Problem, encoder: Encoder, every: Sequence[Encoder], study: Study, name: str
    ) -> Optimum:
        options, sample = self.options, study.sample
        penalised = np.ones(len(encoder.columns), bool)
        for term in options.keep:
            if not any(x.find(term) for x in every):
                known = dict.fromkeys(name for x in every for name in (*x.terms, *x.columns))
                raise unknown("term to keep called", term, known)
            penalised[encoder.find(term)] = False
        if not penalised.any():
            raise ValueError(
                f"Nothing is left to penalise in {name}. Give it a term that is not in keep=, or "
                "leave out penalty=."
            )
        if not penalised.all():
            names = np.array(encoder.columns)[~penalised].tolist()
            conditioning.whiten(encoder.encode_own(study.rows.table)[:, ~penalised], names)
        if options.strength is None and options.folds > sample.total:
            raise ValueError(
                f"folds={options.folds} is more than the {sample.total:,} independent rows or "
                "clusters. Use fewer."
            )
        assert isinstance(plain.objective, PartialLikelihood)
        surface = Surface(plain.objective, plain.data.host, len(penalised), _shares(study))
        return NetOptimum(plain, surface, penalised, options, sample, name)

    def explain(self, fit: CauseFit) -> str:
        optimum, start = fit.optimum, f"The fit for cause {fit.cause!r} did not converge"
        assert isinstance(optimum, NetOptimum)
        if optimum.ending.is_singular:
            reach = np.abs(optimum.ending.flat_directions).max(1)[: len(fit.transform)]
            names = fit.names_involved(reach)
            raise ValueError(
                f"The kept effect of {names} on cause {fit.cause!r} has no finite estimate, as "
                "when a level has no events of the cause (separation), or it is constant within "
                "strata. Take it out of keep=, or merge its levels."
            )
        if self.options.strength is None and optimum.path is None:
            raise ValueError(
                f"The strength for cause {fit.cause!r} cannot be cross-validated: its events are "
                "too few to fit with a fold left out. Give a strength, as in elastic_net(0.05)."
            )
        return f"{start}. Use a stronger penalty, and check for extreme covariates."


def _shares(study: Study) -> Vector:
    """Each row's part of its subject's follow-up, so that splitting rows changes nothing."""
    shares, histories = np.ones(len(study.places)), study.histories
    if histories is not None and study.outcome.entry is not None:
        subject = histories.subject
        if study.states is not None:  # a transition's subjects are those in its state
            subject = subject * len(study.states.labels) + study.states.during
        lengths = study.outcome.time - study.outcome.entry
        shares = lengths / np.bincount(subject, lengths)[subject]
    return study.pad(shares, 0)


class NetOptimum(Optimum):
    """An elastic net's fit, whose replicates are all solved on the host.

    It has no derivatives, since they would leave out the selection and the bias.
    """

    caveats = (sentences.SHRUNKEN(),)

    def __init__(
        self,
        problem: Problem,
        surface: Surface,
        penalised: Bool[np.ndarray, "size"],
        options: ElasticNet,
        sample: Sample,
        name: str,
    ) -> None:
        self._surface, self.penalised, self.options = surface, penalised, options
        self._sample, self._padding = sample, problem.n_padding
        search = NetSearch(surface, DataVersion(*problem.inputs), penalised)
        self.path = self._fit_afresh(search)
        self.strength = options.strength if self.path is None else self.path.chosen
        self._curvature, self.deviations = search.curvature, search.deviations
        remedy = "Keep fewer rare terms, or use a stronger penalty."
        super().__init__(problem, self._ending(search), name=name, remedy=remedy)
        self._placeholder = Resident(self.value)

    def _fit_afresh(self, search: NetSearch) -> Path | None:
        options = self.options
        if options.strength is not None:
            begin([search], np.zeros(self._surface.size))
            minimise([search], options.strength, options.l1)
            return None
        shares = held_out(self._sample, search.rows.repeats, options.folds, options.seed)
        with expecting(_CALLS_OF_A_PATH):
            path = cross_validate(search, shares, options.l1)
        search.converged &= path is not None
        return path

    def _ending(self, search: NetSearch) -> Ending:
        """Only unpenalised columns can diverge, so only their Hessian is kept for the test."""
        params, hessian = self._padded(search.point), np.eye(len(search.point) + self._padding)
        kept = np.flatnonzero(~self.penalised)
        hessian[np.ix_(kept, kept)] = self._kept_hessian(search)
        return Ending(
            params=params,
            status=Status.CONVERGED if search.converged else Status.MAX_STEPS,
            step=np.zeros_like(params),
            hessian=hessian,
            derivatives=Taylor(search.loss, self._padded(search.gradient), hessian),
            precision=_PRECISION,
        )

    def _kept_hessian(self, search: NetSearch) -> Matrix:
        kept = np.flatnonzero(~self.penalised)
        return self._surface.hessian(search.point, search.rows, kept) / search.events

    def _padded(self, values: Vector) -> Vector:
        return np.pad(values, (0, self._padding))

    def covariance_of(self, cotangents: Cotangents) -> Matrix:
        return np.full((len(cotangents),) * 2, np.nan)

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        spoiled = np.where(cotangents.any(1), np.nan, 0)[:, None]
        return [spoiled * np.ones_like(value) for value in self.inputs]

    def is_fragile(self, parts: np.ndarray) -> bool:
        return False

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        if not batch.on_device:
            return super().replicate(batch, *inputs)
        batch.doubts.append(np.ones(batch.size, bool))
        return self._placeholder.for_each(batch.size, batch.mesh)

    def refit(self, batch: Batch, *inputs: Stacked) -> Stacked:
        """Refit at the strength that the full data were fitted with."""
        assert self.strength is not None
        searches = self._searches(inputs)
        if started := [x for x in dict.fromkeys(searches) if x is not None]:
            begin(started, self.value[: self._surface.size], self._curvature)
            minimise(started, self.strength, self.options.l1)
        return self._results(batch, searches, inputs[0])

    def retune(self, batch: Batch, *inputs: Stacked) -> Stacked:
        """As if each row of weights were all the data: with its own folds, path and strength."""
        searches = self._searches(inputs)
        for search in dict.fromkeys(searches):
            if search is not None:
                self._fit_afresh(search)
        return self._results(batch, searches, inputs[0])

    def _searches(self, inputs: Sequence[Stacked]) -> list[NetSearch | None]:
        """None where there is nothing to fit. A batch's padding shares the first row's search."""
        searches: list[NetSearch | None] = []
        weights, repeats = download(list(inputs))
        for rows in map(DataVersion, weights, repeats):
            if searches and all(map(np.array_equal, rows, (weights[0], repeats[0]))):
                searches.append(searches[0])
            else:
                has_events = self._surface.events(rows) > 0
                searches.append(
                    NetSearch(self._surface, rows, self.penalised) if has_events else None
                )
        return searches

    def _results(
        self, batch: Batch, searches: list[NetSearch | None], weights: Stacked
    ) -> np.ndarray:
        params = np.full((batch.size, len(self.value)), np.nan)
        for own, search in zip(params, searches, strict=True):
            if search is not None and search.converged and self._is_bounded(search):
                own[:] = self._padded(search.point)
        # Where the weights' own model failed, that one says so.
        batch.found[self] = (np.isnan(params[:, 0]) & ~np.isnan(download(weights)).any(1),)
        return params

    def _is_bounded(self, search: NetSearch) -> bool:
        if self.penalised.all():
            return True
        return bool(np.linalg.eigvalsh(self._kept_hessian(search))[0] > _PRECISION.curvature)
