"""A fit with Firth's penalty as a stage of the engine, and the profile of its likelihood."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Bool
from scipy.linalg import null_space

from jaxcr.data.formulas.design import Encoder
from jaxcr.display import sentences
from jaxcr.engine.solving.newton import Derivatives, Precision, newton
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem, Taylor
from jaxcr.engine.types import Cotangents, Matrix, Vector
from jaxcr.models.hazards.likelihood import HazardData
from jaxcr.models.hazards.model import CauseFit
from jaxcr.models.penalised.firth_loss import (
    WORST_LOSS,
    FirthLoss,
    by_differences,
    by_information,
    for_replicates,
)
from jaxcr.models.study.study import Study

_SCORING_STEPS = 100
_NEAR_ENOUGH = 1e-4  # a remaining step this short changes the loss by about its square
_EXACT = Precision(step=1e-9, curvature=1e-10)


# Newton's method with the information for the Hessian, which costs one evaluation a step.
_fisher_scoring = partial(newton, steps=_SCORING_STEPS, precision=_EXACT)


class FirthOptimum(Optimum):
    def __init__(self, plain: Problem, name: str) -> None:
        data: HazardData = plain.data.host
        padded = (data.design if data.varying is None else data.varying.transform).shape[1]
        self._plain, self._size, zeros = plain, padded - plain.n_padding, np.zeros(padded)
        problem = Problem(
            FirthLoss(plain.objective),
            plain.data,
            *plain.parents,
            shortcut=partial(for_replicates, plain),
            closed_form=partial(by_differences, plain.objective, plain.data, self._size),
            padding=plain.padding,
        )
        near = _fisher_scoring(self._derivatives, zeros, padding=plain.padding).params
        super().__init__(problem, problem.minimise(near), name=name)
        self.unpenalised = plain.inspect(self.value)
        self._without_penalty = Optimum(plain, plain.minimise(zeros))
        weight, repeats = plain.inputs
        self.n_events = float(repeats @ ((np.asarray(data.sets.event) == 1) & (weight > 0)))
        if self.converged and not self._without_penalty.converged:
            self.caveats, self.unseen = (sentences.SEPARATED(),), self._separated_errors()

    def _derivatives(self, params: Vector) -> Derivatives:
        return by_information(self._plain.objective, self._plain.data, params, *self._plain.inputs)

    def _separated_errors(self) -> Matrix:
        """Model-based errors in the separated directions, where score residuals are nearly 0."""
        ending = self._without_penalty.ending
        flat = ending.flat_directions if ending.is_singular else np.eye(len(self.value))
        information = flat.T @ self.unpenalised.hessian @ flat * self.n_events
        return np.linalg.solve(np.linalg.cholesky(information), flat.T)

    def is_separated(self, cotangents: Cotangents) -> Bool[np.ndarray, "outputs"]:
        """Which of these combinations have a finite estimate only through the penalty."""
        return self._without_penalty.is_undetermined(cotangents) & self.converged

    def covariance_of(self, cotangents: Cotangents) -> Matrix:
        """By the inverse information, as Heinze and Schemper (2001) have it."""
        if not self.converged:
            return np.full((len(cotangents),) * 2, np.nan)
        return cotangents @ np.linalg.solve(self.unpenalised.hessian, cotangents.T)

    def is_fragile(self, parts: np.ndarray) -> bool:
        """Its score is NaN where the information is singular, so no replicate needs a probe."""
        return False

    def profile(self, combination: Vector, shift: float) -> float:
        """The profile likelihood ratio statistic, with a combination `shift` off its estimate.

        The likelihood is the penalised one. The result is infinite if the profile fit fails.
        """
        along = np.linalg.solve(self.unpenalised.hessian, combination)
        start = self.value + shift * along / (combination @ along)
        free = null_space(np.vstack([combination, np.eye(len(start))[self._size :]]))

        def derivatives_at(rest: Vector) -> Derivatives:
            at = self._derivatives(start + free @ rest)
            return Taylor(at.loss, at.gradient @ free, free.T @ at.hessian @ free)

        loss, is_settled = self._derivatives(start).loss, True
        if free.size:
            ending = _fisher_scoring(derivatives_at, np.zeros(free.shape[1]))
            loss, is_settled = ending.loss, np.abs(ending.step).max() < _NEAR_ENOUGH
        if loss == WORST_LOSS or not is_settled:
            return np.inf
        return max(2 * self.n_events * (loss - self.ending.loss), 0)


class FirthPenalty:
    """Firth's, as `fit_hazards` takes a penalty."""

    whitens = True

    def optimum(
        self, plain: Problem, encoder: Encoder, every: Sequence[Encoder], study: Study, name: str
    ) -> Optimum:
        return FirthOptimum(plain, name)

    def explain(self, fit: CauseFit) -> str:
        assert isinstance(fit.optimum, FirthOptimum)
        if (plain := fit.optimum.unpenalised).is_singular:
            reach = np.abs(fit.transform @ plain.flattest) / np.linalg.norm(fit.transform, axis=1)
            names = fit.names_involved(reach)
            raise ValueError(
                f"The rows at risk at the events of cause {fit.cause!r} say nothing of {names}, "
                "which Firth's penalty cannot mend. Remove it, or merge its levels."
            )
        return (
            f"The fit for cause {fit.cause!r} did not converge, even with Firth's penalty. Check "
            "for extreme covariates, and for any that is computed from the time of the event."
        )
