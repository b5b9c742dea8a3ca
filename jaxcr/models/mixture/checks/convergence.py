"""Messages on the mixture's convergence, its rival maxima and its use of the prior."""

import numpy as np

from jaxcr.core.solving.optimizers import Status
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.engine.solving.newton import Ending
from jaxcr.messages import listing
from jaxcr.models.mixture.fitting.search import Surveys
from jaxcr.models.mixture.model import MixtureModel

_CLOSE_RIVAL = 5.0  # log-likelihood units: the data cannot rule out a maximum that is nearer


def prior_note(model: MixtureModel, found: Surveys, prior: str | None) -> Note:
    if model.constraints.log_prior is not None:
        return sentences.OWN_PRIOR(has_loglik=True)
    if found.posterior is None:
        return sentences.MAXIMUM_LIKELIHOOD(in_contrast=False)
    return sentences.WEAK_PRIOR(is_forced=prior == "auto", has_loglik=True)


def doubt(
    model: MixtureModel, found: Surveys, prior: str | None, own_optimizer: bool
) -> tuple[str | None, bool]:
    """Any doubt about the fit, and whether it is grave enough for a warning."""
    survey, total = found.chosen, model.total_weight
    has_own = model.constraints.log_prior is not None
    maxima = survey.maxima
    height = "log-posterior" if found.posterior or has_own else "log-likelihood"
    remedy = 'try dists="auto"' if prior else 'leave prior= at "auto"'
    remedy = "make the prior smooth and stronger" if has_own else remedy
    if not maxima:
        return _explain(model, survey.best, own_optimizer, remedy), True
    if survey.is_outclimbed:
        return (
            f"The starts disagree: one climbed to a {height} of "
            f"{-survey.endings[0].loss * total:.2f} without reaching a maximum, above the "
            f"{-survey.best.loss * total:.2f} of the maximum that is reported. The likelihood may "
            f"be unbounded or flat: {remedy}."
        ), True
    if len(maxima) == 1:
        return None, False
    values = ", ".join(f"{-x.loss * total:.2f}" for x in maxima)
    return (
        f"The starts disagree: they reached maxima with {height}s {values}. The highest is "
        "reported. Check its curves with .plot_fit()."
    ), prior is None or (maxima[1].loss - maxima[0].loss) * survey.size < _CLOSE_RIVAL


def _explain(model: MixtureModel, ending: Ending, own_optimizer: bool, remedy: str) -> str:
    start = "The mixture did not converge, and has no covariance"
    if not np.isfinite(ending.loss) or not np.isfinite(ending.hessian).all():
        given = "dists=" if model.restraint is None else "dists=, fixed=, prior=, any offset"
        problem = "its likelihood or a derivative is not finite"
        return f"{start}: {problem}. Check {given} and extreme rows."
    if own_optimizer and ending.status == Status.MAX_STEPS:
        return f"{start}: the optimizer stopped short. Tune it, or leave optimizer= at its default."
    matrix = model.to_coefficients()[0]
    reach = np.abs(matrix @ ending.flattest) / np.diag(matrix[:, model.places])
    names = model.constraints.labels.astype(str).agg(" ".join, axis=1)[reach > 0.3 * reach.max()]
    return (
        f"{start}: the information matrix is singular, because the likelihood is flat or rises "
        f"without end along {listing(names, 6)}. Too few events or separation do this. Use fewer "
        f"terms, or {remedy}."
    )
