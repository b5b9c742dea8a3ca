"""`parametric`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np

from jaxcr.data.types import Label, Table
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.messages import listing
from jaxcr.models.fits.constraints import Common, Fixed, LogPrior, read_demands
from jaxcr.models.parametric.fitting import fit_model
from jaxcr.models.parametric.forms import Accelerated, Spline
from jaxcr.models.parametric.model import ParametricModel, specify
from jaxcr.models.parametric.result import ParametricFit, predictor_of
from jaxcr.models.parametric.selection import select_dists
from jaxcr.models.parametric.wishes import Dist, Knots, Wish, read_wishes
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.smooth.choices import ByCause, Sides
from jaxcr.models.smooth.model import coarse_times
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.sides import read_by_cause
from jaxcr.models.study.study import prepare
from jaxcr.models.study.unnamed_states import warn_of_states
from jaxcr.results.caveats import with_caveats
from jaxcr.results.definition import Coefficients, Quantity

if TYPE_CHECKING:
    from optax import GradientTransformation

_EVENTS_A_COEFFICIENT = 5
_SHRUNKEN = (
    "The likelihood of cause {} has no proper maximum, as when a level has none of its events, so "
    "its estimates rest on a weak prior. Merge that level or that cause, or give it fewer terms "
    "with by_cause=. prior=None shows which estimates are not finite."
)


@analysis
def parametric(
    formula: str,
    data: Table,
    *,
    dists: ByCause[Dist] = "spline",
    df: ByCause[int] = 3,
    knots: Knots = None,
    cause: Label = None,
    time_varying: Sequence[str] | None = None,
    by_cause: Mapping[Label, str] | None = None,
    fixed: Fixed = None,
    common: Common = None,
    scale: ByCause[str] = "1",
    shape: ByCause[str] = "1",
    prior: str | LogPrior | None = "auto",
    optimizer: "GradientTransformation | None" = None,
    **shared: Unpack[Shared],
) -> ParametricFit:
    """A smooth hazard for each cause, by maximum likelihood. Risks are ∫ hⱼ·exp(−Σₖ Hₖ).

    | dists | hazard | parameters: the terms and any `offset()` act on the first |
    |---|---|---|
    | `"spline"` | log H is a natural spline of log t | `log_hazard`, `spline_1`, … |
    | `"gompertz"` | exp(η + γ·t) | `log_hazard`, `shape` |
    | a family of `mixture` | f/S | `location`, `log_scale`, `shape` |
    | a `Hazard` | your own | the paths in its `params` |

    An effect on `log_hazard` is a log hazard ratio, and one on `location` a log ratio of times.

    Args:
        formula: `"Surv(time, event) ~ terms"`, or `"Surv(entry, time, event) ~ terms"`.
        data: A pandas or Polars DataFrame, an Arrow table or a dict of arrays.
        dists: One from the table, or `"auto"` to choose among the named ones by AIC. A dict gives
            one for each cause, and a cause that it leaves out keeps the default, as in `df`,
            `knots`, `scale` and `shape`.
        df: A spline's degrees of freedom (Royston and Parmar 2002). Its knots are the cause's
            first and last event, and `df` − 1 quantiles between. 1 is the Weibull. A cause with
            under five events for each, or with too many ties, gets fewer, and a note.
        knots: The inner knots as times, in place of `df`.
        cause: Fit only this cause. Risks need them all.
        time_varying: Terms that also act on `spline_1`, …, so that their ratios change with time.
        by_cause: Other right sides for some causes, such as `{"relapse": "age + stage"}`.
        fixed: Values that are not estimated, by `(cause, parameter)` or `(cause, parameter, term)`,
            such as `{("death", "log_hazard", "age"): 0.06}`.
        common: Terms or parameters, such as `["age", "log_scale"]`, that have one coefficient for
            all the causes that have them. A dict gives each the causes that share it.
        scale: A right side for log σ.
        shape: A right side for the generalized gamma's Q, or Gompertz's γ.
        prior: `None` is maximum likelihood, and `"weak"` the posterior mode under a weak prior on
            the terms' effects and on Q. `"auto"` gives that prior, with a warning, only to a cause
            whose likelihood has no proper maximum, as when a level has none of its events. A JAX
            function gives your own log prior, from a dict of the coefficients by label.
        optimizer: An optax transformation to find the fit, which Newton's method then checks. A
            network, whose likelihood has no single maximum, takes 1,000 of its steps.
        **shared: The shared keywords.

    Returns:
        A fit by cause, parameter and term. It warns where a hazard is negative.

    Examples:
        >>> import jaxcr
        >>> fit = jaxcr.parametric("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
        >>> fit.hazard_ratio("sex").estimate["cause_specific"].round(2).to_dict()
        {'death': 1.48, 'progression': 0.96}
    """
    demands, rule = read_demands(fixed, common, prior)
    sides, rights = Sides(scale=scale, shape=shape), read_by_cause(by_cause)
    study = prepare(
        formula, data, Options(**shared), right_sides=[*sides.every(), *rights.values()]
    )
    doubts = warn_of_states(study, cause, "use cox with state=.")
    if coarse := coarse_times(study):
        remedy = "Spread the events at random over their intervals, or fit a mixture to Interval()."
        doubts += (sentences.warned(f"{coarse} {remedy}"),)
    wishes = read_wishes(study, cause, rights, dists, df, knots, time_varying, sides)
    wishes, candidates = select_dists(study, wishes, demands, rule)
    model = specify(study, wishes, demands)
    found = fit_model(model, rule, optimizer)
    stage, size = found.coefficients, len(found.coefficients.value)
    if found.doubt:
        with_caveats(stage, sentences.warned(found.doubt))
    if found.shrunken and prior == "auto":
        with_caveats(stage, sentences.warned(_SHRUNKEN.format(listing(found.shrunken))))
    if found.covariance is not None:
        with_caveats(stage, *_rare_causes(model))
    predictor = predictor_of(model, stage, candidates is not None, found.covariance is None)
    zeros = np.zeros(len(model.matrix), int)
    starts = None if study.start is None else zeros + study.start
    faults = predictor.notes(Patients(model.matrix, zeros, zeros, starts), predictor.extent.ends)
    with_caveats(stage, *faults)

    dists_used = {name: x.form.name for name, x in zip(model.names, model.causes, strict=True)}
    notes = (
        *study.notes(),
        sentences.DISTRIBUTIONS(is_chosen=candidates is not None, families=dists_used),
        *_form_notes(model, wishes),
        *model.constraints.notes,
        *[sentences.OWN_PRIOR(has_loglik=True)] * callable(prior),
        *[sentences.WEAK_PRIOR(is_forced=prior == "auto", has_loglik=True)] * bool(found.shrunken),
        sentences.LOG_LIKELIHOOD(value=found.loglik),
        *[sentences.ERRORS_RUN_ON(is_robust=study.robust)] * (found.covariance is not None),
        *doubts,
    )
    covariance = None if study.robust else found.covariance
    return ParametricFit(
        definition=Coefficients(
            labels=model.constraints.labels,
            stage=stage,
            sample=study.sample,
            quantity=Quantity("Parametric cause-specific hazards", null=0.0, logarithmic=True),
            notes=notes,
            model_covariance=np.broadcast_to(np.nan, (size, size))
            if found.covariance is None
            else covariance,
            keys=None if cause is None else ("parameter", "term"),
            is_fixed=model.constraints.marks,
            n_constraints=model.constraints.count,
        ),
        converged=not found.doubt,
        loglik=found.loglik,
        prior="function" if callable(prior) else "weak" if found.shrunken else None,
        study=study,
        causes=model.names,
        model=model,
        _predictor=predictor,
        _candidates=candidates,
    )


def _rare_causes(model: ParametricModel) -> Iterator[Note]:
    counts, constraints = model.study.event_counts()[model.codes], model.constraints
    for name, events in zip(model.names, counts.tolist(), strict=True):
        size = int((constraints.is_own & (constraints.labels["cause"] == name)).sum())
        if events < _EVENTS_A_COEFFICIENT * size:
            yield sentences.RARE_CAUSE(cause=name, events=events, size=size)


def _form_notes(model: ParametricModel, wishes: Sequence[Wish]) -> Iterator[Note]:
    study = model.study
    for name, own, wish in zip(model.names, model.causes, wishes, strict=True):
        if wish.right != study.right:
            yield sentences.OWN_TERMS(cause=name, right=wish.right)
        if isinstance(own.form, Accelerated):
            yield sentences.LOCATIONS()
        if wish.time_varying:
            yield sentences.SPLINE_EFFECTS(terms=wish.time_varying)
        if (df := len(own.knots) - 1) > 1:
            yield sentences.KNOTS(cause=name, knots=[f"{x:.4g}" for x in own.knots])
        if isinstance(own.form, Spline) and wish.knots is None and df < wish.df:
            events, times = study.event_counts()[own.code], study.outcome.time
            n_times = len(np.unique(times[study.outcome.event == own.code]))
            yield sentences.FEWER_KNOTS(
                cause=name, events=int(events), times=n_times, df=df, asked=wish.df
            )
