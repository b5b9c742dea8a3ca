"""`cox` and `fine_gray`."""

from typing import Any

import numpy as np
import optax
from scipy.linalg import block_diag

from jaxcr.data.rows import column_names
from jaxcr.data.types import Censored, Columns, Combine, Label, PerRow, Table
from jaxcr.engine.stages import Linear
from jaxcr.messages import check_choice, warn
from jaxcr.models.hazards.model import fit_hazards
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.study.options import Options, Weights, refuse_keywords
from jaxcr.models.study.study import Study, prepare
from jaxcr.results.definition import Coefficients, Quantity
from jaxcr.results.labels import label_grid


def cox(
    formula: str,
    data: Table,
    *,
    cause: Label = None,
    ties: str = "efron",
    strata: Columns = None,
    id: str | None = None,
    time_varying: dict[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    censored: Censored = None,
    combine: Combine = None,
    weights: Weights = None,
    counts: PerRow = None,
    cluster: Columns = None,
    missing: str = "raise",
    **refused: object,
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
    options = Options(
        censored=censored,
        combine=combine,
        weights=weights,
        counts=counts,
        cluster=cluster,
        missing=missing,
        id=id,
    )
    study = prepare(formula, data, options, columns=strata)
    title = f"Cause-specific Cox model ({ties.capitalize()} ties)"
    return _fit(study, title, ties, cause, strata, [], time_varying, optimizer)


def fine_gray(
    formula: str,
    data: Table,
    *,
    cause: Label = None,
    strata: Columns = None,
    censoring_groups: Columns = None,
    time_varying: dict[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    censored: Censored = None,
    combine: Combine = None,
    weights: Weights = None,
    counts: PerRow = None,
    cluster: Columns = None,
    missing: str = "raise",
    **refused: object,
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
    options = Options(
        censored=censored,
        combine=combine,
        weights=weights,
        counts=counts,
        cluster=cluster,
        missing=missing,
    )
    study = prepare(formula, data, options, columns=strata + groups)
    study.warn_of_gaps(study.codes(groups))
    return _fit(
        study, "Fine–Gray model", "fine_gray", cause, strata, groups, time_varying, optimizer
    )


def _fit(
    study: Study,
    title: str,
    method: str,
    cause: Label,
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
        definition=Coefficients(
            labels=label_grid(cause=list(causes.values()), term=model.schedule.names),
            stage=Linear(block_diag(*(fit.transform for fit in fits)), *(x.optimum for x in fits)),
            sample=study.sample,
            quantity=Quantity(title, null=0.0, logarithmic=True),
            notes=(*notes, *model.failures),
            model_covariance=None if robust else block_diag(*(x.covariance for x in fits)),
            keys=None if cause is None else ("term",),
        ),
        study=study,
        causes=list(causes.values()),
        model=model,
    )
