"""`mixture`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

from jaxcr.core.mixture.families import Distribution
from jaxcr.data.types import Censored, Label, Table
from jaxcr.display import sentences
from jaxcr.engine.stages import Linear, Stage
from jaxcr.messages import warn
from jaxcr.models.fits.constraints import Common, Constraints, Fixed, LogPrior, read_demands
from jaxcr.models.mixture.checks import cautions, convergence
from jaxcr.models.mixture.checks.adequacy import assess
from jaxcr.models.mixture.fitting.replicates import MixtureOptimum
from jaxcr.models.mixture.fitting.search import loglik, search
from jaxcr.models.mixture.fitting.selection import select_families
from jaxcr.models.mixture.fitting.starts import from_point, spread_out
from jaxcr.models.mixture.model import read_families, specify
from jaxcr.models.mixture.prior import PROPER_SHAPE
from jaxcr.models.mixture.result import MixtureFit
from jaxcr.models.smooth.choices import ByCause, Sides
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.sides import read_by_cause
from jaxcr.models.study.study import prepare
from jaxcr.results.caveats import with_caveats
from jaxcr.results.definition import Coefficients, Quantity

if TYPE_CHECKING:
    from optax import GradientTransformation


@analysis
def mixture(
    formula: str,
    data: Table,
    *,
    dists: ByCause[Distribution] = "gengamma",
    prior: str | LogPrior | None = "auto",
    fixed: Fixed = None,
    common: Common = None,
    by_cause: Mapping[Label, str] | None = None,
    probability: str | None = None,
    scale: ByCause[str] = "1",
    shape: ByCause[str] = "1",
    optimizer: "GradientTransformation | None" = None,
    unknown: Censored = None,
    **shared: Unpack[Shared],
) -> MixtureFit:
    """The parametric mixture of Lau, Cole and Gange (2009): a cause, then a time given the cause.

    Cause j comes with probability πⱼ, by a multinomial logit, and then at a time with survival Sⱼ.
    Its cumulative incidence is πⱼ·(1 − Sⱼ).

    Args:
        formula: `"Surv(time, event) ~ terms"`, or `"Interval(left, right, event) ~ terms"` for
            events known only to fall in (left, right]. Equal ends are exact. A censored row was
            event-free at `left`, and its `right` is infinite or missing. Either form takes a time
            of delayed entry first. The terms act on every location and on the probabilities.
            An `offset()` acts on the locations, or in another right side on that parameter.
        data: A pandas or Polars DataFrame, an Arrow table or a dict of arrays.
        dists: `"gengamma"`, `"lognormal"`, `"weibull"`, `"gamma"`, `"exponential"`,
            `"loglogistic"`, `"auto"` to choose among those by AIC, or a pair (logpdf, logsf) of
            elementwise JAX functions of (t, mu[, sigma[, q]]). A dict gives one for each cause,
            and a cause that it leaves out keeps the default, as in `scale` and `shape`.
        prior: `None` is maximum likelihood, and `"weak"` the posterior mode under a weak prior.
            `"auto"` keeps maximum likelihood where that has a proper maximum, with every |Q| ≤ 5
            and no start climbing higher, and otherwise uses the prior. So does each replicate.
            A JAX function gives your own log prior, from a dict of the coefficients by label.
        fixed: Values that are not estimated, by `(cause, parameter)` or `(cause, parameter, term)`,
            such as `{("death", "shape"): 1}`.
        common: Terms or parameters, such as `["age", "log_scale"]`, that have one coefficient for
            all the causes that have them. A dict gives each the causes that share it. A term keeps
            its own effects on the probabilities.
        by_cause: Another right side for the locations of some causes.
        probability: Another right side for the causes' probabilities.
        scale: A right side for log σ, or a dict of them by cause.
        shape: A right side for Q, or a dict of them by cause.
        optimizer: An optax transformation to find the fit, which Newton's method then checks.
        unknown: The label or labels of events whose cause is not known. It is taken to be missing
            at random.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        The fit. Its printout and `.prior` say whether the prior was used. It warns of coarse times,
        of a cause with too few events, and of risks far from Aalen–Johansen's.

    Examples:
        >>> import jaxcr
        >>> fit = jaxcr.mixture("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
        >>> fit.hazard_ratio("sex").estimate["cause_specific"].round(2).to_dict()
        {'death': 1.39, 'progression': 0.87}
    """
    demands, rule = read_demands(fixed, common, prior)
    sides = Sides(probability=probability, scale=scale, shape=shape)
    rights = read_by_cause(by_cause)
    options = Options(unknown=unknown, **shared)
    study = prepare(
        formula, data, options, right_sides=[*sides.every(), *rights.values()], takes_intervals=True
    )
    if shared.get("id") is not None:
        study.check_one_history("The mixture")
    model, selection = specify(study, read_families(study, dists), sides, rights, demands), None
    _check_shapes(model.constraints, rule)
    if any(x.members for x in model.layout.families):
        selection = select_families(model, sides, rule)
        model = specify(study, selection.families, sides, rights, demands)
    starts = spread_out(model, model.shapes)
    if selection is not None:
        starts = starts.joined(from_point(model, selection.params))
    found = search(model, starts, rule, optimizer)
    doubt, is_grave = convergence.doubt(model, found, rule, optimizer is not None)
    optimum = MixtureOptimum(model, found, rule)
    adequacy = assess(model, optimum.value) if optimum.converged else None
    # A rare cause's ratios and risks can look sure, so all that rests on the fit says this too.
    with_caveats(optimum, *map(sentences.warned, cautions.rare_causes(model)))
    faults = [sentences.warned(x) for x in cautions.poor_fit(model, adequacy)]
    if doubt and is_grave:
        warn(doubt)

    value, causes = loglik(model, optimum.value), study.outcome.causes
    constraints = model.constraints
    pairs = zip(causes, model.layout.families, strict=True)
    families = {cause: each.name for cause, each in pairs}
    notes = (
        *study.notes(),
        sentences.DISTRIBUTIONS(is_chosen=selection is not None, families=families),
        sentences.LOG_ODDS(cause=causes[0]),
        *(sentences.OWN_TERMS(cause=cause, right=right) for cause, right in rights.items()),
        *constraints.notes,
        convergence.prior_note(model, found, rule),
        sentences.LOG_LIKELIHOOD(value=value),
        sentences.ERRORS_RUN_ON(is_robust=study.robust),
        *([sentences.WARNED(warning=doubt)] if doubt else []),
        *faults,
        *cautions.before_entry(model, adequacy, "The probabilities and all risks rest"),
        *cautions.few_events_note(model),
    )
    matrix, offset = constraints.exact(*model.to_coefficients())
    parameters: Stage = optimum
    moving = matrix
    if model.restraint is not None:  # a search meets the constraints only to its tolerance
        subspace = model.restraint.subspace
        parameters = Linear(subspace.projector, optimum, offset=subspace.origin)
        moving = matrix @ subspace.projector
    covariance = optimum.covariance_of(moving) / model.total_weight
    return MixtureFit(
        definition=Coefficients(
            labels=constraints.labels,
            stage=Linear(matrix, parameters, offset=offset),
            sample=study.sample,
            quantity=Quantity("Mixture model", null=0.0, logarithmic=True),
            notes=notes,
            model_covariance=None if study.robust else covariance,
            is_fixed=constraints.marks,
            n_constraints=constraints.count,
        ),
        converged=optimum.converged,
        loglik=value,
        prior="function" if callable(prior) else None if found.posterior is None else "weak",
        study=study,
        causes=causes,
        model=model,
        _optimum=parameters,
        _adequacy=adequacy,
        _candidates=selection and selection.candidates,
    )


def _check_shapes(constraints: Constraints, prior: str | None) -> None:
    labels = constraints.labels
    is_shape = (labels["parameter"] == "shape") & (labels["term"] == "Intercept")
    if prior == "auto" and (abs(constraints.values[is_shape]) > PROPER_SHAPE).any():
        raise ValueError(
            f'prior="auto" takes a shape beyond ±{PROPER_SHAPE:g} for one that diverges. To fix '
            "it there, pass prior=None."
        )
