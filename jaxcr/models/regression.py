"""`cox` and `fine_gray`."""

from typing import Any

import numpy as np
import optax
from scipy.linalg import block_diag

from jaxcr.data.rows import column_names
from jaxcr.inference.estimates import Quantity, label_grid
from jaxcr.inference.stages import Linear
from jaxcr.messages import check_choice, warn
from jaxcr.models.hazard_fit import HazardFit
from jaxcr.models.hazard_model import fit_hazards
from jaxcr.models.keywords import refuse_keywords
from jaxcr.models.study import Study, prepare


def cox(
    formula: str,
    data: Any,
    *,
    cause: Any = None,
    ties: str = "efron",
    strata: str | list[str] | None = None,
    id: str | None = None,
    time_varying: dict[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    censored: Any = None,
    combine: dict[Any, Any] | None = None,
    weights: Any = None,
    counts: Any = None,
    cluster: str | list[str] | None = None,
    missing: str = "raise",
    **refused: Any,
) -> HazardFit:
    """Cause-specific Cox regression, for one cause or, by default, for each.

    `formula` is "Surv(time, event) ~ terms" or "Surv(entry, time, event) ~ terms". `id` names the
    subject of (start, stop] rows. `time_varying` gives a term cut points, {"idu": [2, 5]}, or a
    function of time, {"idu": jnp.log}. Errors are model-based, and robust with `weights` or
    `cluster`. `help(jaxcr)` describes the keywords that all functions share.

    >>> import jaxcr
    >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2(), cause="death")
    >>> fit.coef.round(4).to_dict()
    {'age': 0.0648, 'sex[T.M]': 0.3932}
    """
    refuse_keywords(cox, refused)
    check_choice("ties", ties, ("efron", "breslow"))
    strata = column_names(strata, "strata")
    study = prepare(
        formula,
        data,
        censored,
        combine,
        weights,
        counts,
        cluster,
        missing,
        subject=id,
        columns=strata,
    )
    title = f"Cause-specific Cox model ({ties.capitalize()} ties)"
    return _fit(study, title, ties, cause, strata, [], time_varying, optimizer)


def fine_gray(
    formula: str,
    data: Any,
    *,
    cause: Any = None,
    strata: str | list[str] | None = None,
    censoring_groups: str | list[str] | None = None,
    time_varying: dict[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    censored: Any = None,
    combine: dict[Any, Any] | None = None,
    weights: Any = None,
    counts: Any = None,
    cluster: str | list[str] | None = None,
    missing: str = "raise",
    **refused: Any,
) -> HazardFit:
    """Fine–Gray regression of the subdistribution hazard, for one cause or, by default, for each.

    The censoring curve is estimated within `censoring_groups`, and the errors allow for its
    estimation, as in R's cmprsk. The other keywords are those of `cox`.

    >>> import jaxcr
    >>> data = jaxcr.datasets.mgus2()
    >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="progression")
    >>> fit.coef.round(4).to_dict()
    {'age': -0.0173, 'sex[T.M]': -0.26}
    """
    refuse_keywords(fine_gray, refused)
    strata, groups = (
        column_names(strata, "strata"),
        column_names(censoring_groups, "censoring_groups"),
    )
    study = prepare(
        formula, data, censored, combine, weights, counts, cluster, missing, columns=strata + groups
    )
    study.warn_of_gaps(study.codes(groups))
    return _fit(
        study, "Fine–Gray model", "fine_gray", cause, strata, groups, time_varying, optimizer
    )


def _fit(
    study: Study,
    title: str,
    method: str,
    cause: Any,
    strata: list[str],
    censoring_groups: list[str],
    time_varying: Any,
    optimizer: Any,
) -> HazardFit:
    causes = {code: study.outcome.causes[code - 1] for code in study.outcome.codes(cause)}
    model = fit_hazards(
        study,
        study.right,
        study.event,
        causes,
        study.weight,
        method,
        strata_names=strata,
        censoring_groups=study.codes(censoring_groups),
        time_varying=time_varying,
        optimizer=optimizer,
    )
    for failure in model.failures:
        warn(failure)
    fits, robust = model.causes, study.robust or model.is_fine_gray
    notes = [*study.notes(), f"Standard errors are {'robust' if robust else 'model-based'}."]
    if strata:
        notes.append(f"Stratified by {', '.join(strata)}.")
    return HazardFit(
        converged=not model.failures,
        loglik=float(np.sum([-fit.optimum.ending.loss * fit.events for fit in fits])),
        _labels=label_grid(cause=list(causes.values()), term=model.schedule.names),
        _stage=Linear(block_diag(*(fit.transform for fit in fits)), *(x.optimum for x in fits)),
        _sample=study.sample,
        _quantity=Quantity(title, null=0.0, logarithmic=True),
        _notes=(*notes, *model.failures),
        _study=study,
        _causes=list(causes.values()),
        _model_covariance=None if robust else block_diag(*(x.covariance for x in fits)),
        _model=model,
        _single=cause is not None,
    )
