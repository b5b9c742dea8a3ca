"""`cox` and `fine_gray`, which join the hazards to any penalty."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
from scipy.linalg import block_diag

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.formulas.parsing import factors, sides
from jaxcr.data.selection import column_names
from jaxcr.data.types import Columns, Label, Table
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.stages import Linear
from jaxcr.messages import check_choice
from jaxcr.models.fits.constraints import Common
from jaxcr.models.hazards.model import HazardModel, fit_hazards
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.hazards.schedule import TimeVarying
from jaxcr.models.penalised.choice import PenaltyOption, read_penalty, with_penalty
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.sides import read_by_cause
from jaxcr.models.study.states import with_clock_reset
from jaxcr.models.study.study import Study, prepare
from jaxcr.models.study.unnamed_states import warn_of_states
from jaxcr.results.definition import Coefficients, Quantity

if TYPE_CHECKING:
    from optax import GradientTransformation


@analysis
def cox(
    formula: str,
    data: Table,
    *,
    cause: Label = None,
    state: str | None = None,
    clock: str = "forward",
    by_cause: Mapping[Label, str] | None = None,
    common: Common = None,
    ties: str = "efron",
    strata: Columns = None,
    time_varying: TimeVarying = None,
    penalty: PenaltyOption = None,
    optimizer: "GradientTransformation | None" = None,
    robust: bool | None = None,
    **shared: Unpack[Shared],
) -> HazardFit:
    """Cause-specific Cox regression, for one cause or, by default, for each.

    The hazard of cause j is λ₀ⱼ(t)·exp(xᵀβⱼ), fitted by partial likelihood (Cox 1972) with the
    other causes as censoring. Errors are model-based, and robust with `weights` or `cluster`.
    Covariates may change between a subject's (start, stop] rows.

    With `state`, each transition between states is a cause, `"from → to"`, of the rows in the state
    that it leaves. Errors are robust once any subject has two events, and `predict` gives the
    probability of each state.

    Args:
        formula: `"Surv(time, event) ~ terms"` or `"Surv(entry, time, event) ~ terms"`. The right
            side may have `offset(x)`, or be `1`.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        cause: The one cause to fit.
        state: The column of the state during each row, whose event is then the state entered. It
            needs `id`.
        clock: With `state`, `"reset"` makes each hazard depend on the time since its state was
            entered, and predictions run from entry to a state. `"forward"` keeps the rows' times.
        by_cause: Another right side for some causes, such as `{"relapse": "age + stage"}`. All
            causes use the same rows.
        common: Terms that have one coefficient for all the causes or transitions that have them,
            each of which keeps its own baseline. A dict gives each term the causes that share it,
            or a list of such lists.
        ties: `"efron"` or `"breslow"`.
        strata: The column or columns whose levels each have their own baseline.
        time_varying: For a term, cut points such as `{"idu": [2, 5]}`, which give it an effect in
            each period, or a function such as `{"idu": jnp.log}`, which adds its product with that
            function of time. The function is read now, and not kept.
        penalty: A result of `elastic_net`, to shrink and select effects, or `"firth"`, for
            estimates that stay finite under separation.
        optimizer: An optax transformation to use in place of Newton's method.
        robust: Whether the coefficients' errors are robust. `False` takes a subject's events as
            independent, as R's mstate does, which allows `aic` and `likelihood_ratio`.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        A fit, whose estimates are log hazard ratios by cause and term.

    Examples:
        >>> import jaxcr
        >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2(), cause="death")
        >>> fit.coef.round(4).to_dict()
        {'age': 0.0648, 'sex[T.M]': 0.3932}
    """
    check_choice("ties", ties, ("efron", "breslow"))
    strata = column_names(strata, "strata")
    by_cause = read_by_cause(by_cause)
    study = prepare(
        formula,
        data,
        Options(**shared),
        columns=strata,
        right_sides=by_cause.values(),
        has_states=state is not None,
        state=state,
        terms_by_transition=None
        if state is None
        else _terms_by_transition(formula, cause, by_cause, strata),
    )
    if common is not None and penalty is not None:
        raise ValueError("A penalty acts on each cause alone. Leave out penalty= or common=.")
    study = _with_errors(_on_clock(study, clock), robust, shared.get("cluster"))
    causes = study.outcome.causes
    by_cause = {causes[choose(causes, k, "cause")[0]]: right for k, right in by_cause.items()}
    remedy = "fit cox with state=, the column of the state during each row."
    doubts = warn_of_states(study, cause, remedy)
    model = fit_hazards(
        study,
        study.right,
        study.event,
        _causes(study, cause),
        study.weight,
        ties,
        by_cause=by_cause,
        common=common,
        takes_offsets=True,
        strata_names=strata,
        time_varying=time_varying,
        optimizer=optimizer,
        penalty=read_penalty(penalty, time_varying, optimizer),
    )
    kind = "Cause-specific" if state is None else "Multi-state"
    title = f"{kind} Cox model ({ties.capitalize()} ties{', clock reset' * (clock == 'reset')})"
    return with_penalty(hazard_fit(model, title, cause, doubts, bool(robust)), penalty)


@analysis
def fine_gray(
    formula: str,
    data: Table,
    *,
    cause: Label = None,
    strata: Columns = None,
    censoring_groups: Columns = None,
    time_varying: TimeVarying = None,
    penalty: PenaltyOption = None,
    optimizer: "GradientTransformation | None" = None,
    **shared: Unpack[Shared],
) -> HazardFit:
    """Fine–Gray regression of the subdistribution hazard, for one cause or, by default, for each.

    The incidence is 1 − exp(−Λ₀(t)·exp(xᵀβ)) (Fine and Gray 1999). The errors are robust, and allow
    for the estimation of the censoring curve, as in R's cmprsk. Covariates may not change within a
    subject.

    Args:
        formula: `"Surv(time, event) ~ terms"` or `"Surv(entry, time, event) ~ terms"`. The right
            side may have `offset(x)`.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        cause: The one cause to fit.
        strata: The column or columns whose levels each have their own baseline.
        censoring_groups: The column or columns whose levels each have their own censoring curve.
        time_varying: For a term, cut points such as `{"idu": [2, 5]}`, which give it an effect in
            each period, or a function such as `{"idu": jnp.log}`, which adds its product with that
            function of time. The function is read now, and not kept.
        penalty: A result of `elastic_net`, to shrink and select effects, or `"firth"`, for
            estimates that stay finite under separation.
        optimizer: An optax transformation to use in place of Newton's method.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        A fit, whose estimates are log subdistribution hazard ratios by cause and term.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="progression")
        >>> fit.coef.round(4).to_dict()
        {'age': -0.0173, 'sex[T.M]': -0.26}
    """
    strata = column_names(strata, "strata")
    groups = column_names(censoring_groups, "censoring_groups")
    study = prepare(formula, data, Options(**shared), columns=strata + groups)
    if not factors(study.right):
        raise ValueError(f"{study.right!r} has no covariates. For curves alone, use cuminc.")
    study.check_one_history("fine_gray")
    study.warn_of_gaps(study.codes(groups))
    model = fit_hazards(
        study,
        study.right,
        study.event,
        _causes(study, cause),
        study.weight,
        "fine_gray",
        takes_offsets=True,
        strata_names=strata,
        censoring_groups=study.codes(groups),
        time_varying=time_varying,
        optimizer=optimizer,
        penalty=read_penalty(penalty, time_varying, optimizer),
    )
    return with_penalty(hazard_fit(model, "Fine–Gray model", cause), penalty)


def _on_clock(study: Study, clock: str) -> Study:
    check_choice("clock", clock, ("forward", "reset"))
    if clock == "forward":
        return study
    if study.states is None:
        raise ValueError(
            'clock="reset" counts time from entry to each state. Pass state=, the column of the '
            "state during each row."
        )
    if study.cut is not None:
        raise ValueError(
            'start= is a time since the origin, which clock="reset" does not keep. Leave one out.'
        )
    states, outcome = with_clock_reset(study.states, study.follow_up)
    return replace(study, states=states, outcome=outcome)


def _with_errors(study: Study, robust: bool | None, cluster: Columns) -> Study:
    """With `robust=False`, a subject with several events is no cluster, but is drawn whole."""
    if not isinstance(robust, bool | np.bool_ | None):
        raise ValueError(f"robust must be True, False or None, not {robust!r}.")
    if robust is None or robust:
        return study
    if column_names(cluster, "cluster") or study.rows.weights is not None:
        raise ValueError(
            "Model-based errors are wrong under weights= or cluster=. Leave out robust=False. "
            "Frequencies go in counts=, and the subject of several rows in id=."
        )
    return replace(study, clustered=False)


def _terms_by_transition(
    formula: str, cause: Label, by_cause: Mapping[Label, str], strata: list[str]
) -> dict[Label, list[str]]:
    """The formula's terms, under the `cause` that is fitted or None for all, and `by_cause`'s."""
    terms = {label: factors(right) for label, right in by_cause.items()}
    shared = [
        *factors(sides(formula, "Surv(time, event) ~ age + sex")[1]),
        *(f"`{x}`" for x in strata),
    ]
    key = cause if isinstance(cause, str) else None
    return terms | {key: [*terms.get(key, []), *shared]}


def _causes(study: Study, cause: Label) -> dict[int, Label]:
    return {code: study.outcome.causes[code - 1] for code in study.outcome.codes(cause)}


def hazard_fit(
    model: HazardModel, title: str, cause: Label, doubts: Notes = (), robust: bool = False
) -> HazardFit:
    study, fits, strata = model.study, model.causes, model.strata_names
    robust, causes = robust or study.robust or model.is_fine_gray, [fit.cause for fit in fits]
    notes = [*study.notes(), sentences.ERRORS(is_robust=robust)]
    for fit in fits:
        if fit.encoder.right != study.right:
            notes.append(sentences.OWN_TERMS(cause=fit.cause, right=fit.encoder.right))
    if strata:
        notes.append(sentences.STRATIFIED(strata=strata))
    constraints = model.constraints
    matrix = block_diag(*(fit.transform for fit in fits))[constraints.leader]
    return HazardFit(
        converged=not model.failures,
        loglik=float(np.sum([-fit.optimum.ending.loss * fit.events for fit in fits])),
        definition=Coefficients(
            labels=constraints.labels,
            stage=Linear(matrix, *(x.optimum for x in fits)),
            sample=study.sample,
            quantity=Quantity(title, null=0.0, logarithmic=True, effect=model.effect),
            notes=(*notes, *constraints.notes, *doubts, *map(sentences.warned, model.failures)),
            model_covariance=None if robust else model.covariance,
            n_constraints=constraints.count,
            keys=None if cause is None else ("term",),
        ),
        study=study,
        causes=causes,
        model=model,
    )
