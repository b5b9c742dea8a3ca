"""Fit a proportional-hazards model to each cause, and explain any fit that fails."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxcr.core.at_risk import risk_sets as risk
from jaxcr.core.at_risk.timeline import Grid
from jaxcr.core.numerics import Tree
from jaxcr.core.solving.optimizers import Status
from jaxcr.data.formulas.design import Encoder
from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.engine.fallback import quick_or_direct
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.programs.shapes import once_capacity, slot_capacity
from jaxcr.engine.solving.newton import is_finite
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Computed, Stage
from jaxcr.messages import listing
from jaxcr.models.fits.constraints import Common, Constraints, Demands
from jaxcr.models.hazards import likelihood
from jaxcr.models.hazards.coordinates import over_time
from jaxcr.models.hazards.fast.closed_form import PlainDerivatives, PlainIncrements
from jaxcr.models.hazards.fast.routes import Routes
from jaxcr.models.hazards.joined import CausePlan, JoinedPart, join_causes
from jaxcr.models.hazards.likelihood import AtOptimum, HazardData, PartialLikelihood, StepSlopes
from jaxcr.models.hazards.schedule import Schedule, TimeVarying, read_forms, schedule_of
from jaxcr.models.study.sides import SHARED_ALWAYS, SHARED_BY_HAND, SHARED_IN_JAX, Side, read_side
from jaxcr.models.study.study import Study
from jaxcr.results.labels import label_array
from jaxcr.results.population import restricted

if TYPE_CHECKING:
    from optax import GradientTransformation

_LARGE_DESIGN = 4_000_000  # cells: beyond it, Hessians cost more than compiling BFGS does
_RUNAWAY = 25  # a larger range of the linear predictor across the data signals separation


@dataclass(frozen=True, eq=False, kw_only=True)
class CauseFit:
    cause: Label
    code: int
    encoder: Encoder
    schedule: Schedule
    centre: np.ndarray  # (strata, columns) at which `increments` holds
    offset_centre: np.ndarray  # (strata,)
    likelihood: PartialLikelihood
    optimum: Optimum | JoinedPart  # the second if it has a coefficient in common with others
    direct: Resident  # the data, with no shortcut that could fail
    transform: np.ndarray  # (coefficients, parameters), where the last parameters may be padding
    grid: Grid
    events: float  # their total weight, by which the loss is divided

    @property
    def data(self) -> HazardData:
        return self.optimum.problem.data.host

    @property
    def inverse(self) -> np.ndarray:
        """(parameters, coefficients): the inverse of `transform`."""
        size, padded = self.transform.shape
        return np.pad(np.linalg.inv(self.transform[:, :size]), ((0, padded - size), (0, 0)))

    @property
    def covariance(self) -> np.ndarray:
        """Model-based: the inverse information."""
        return self.optimum.covariance_of(self.transform) / self.events

    @cached_property
    def plain_derivatives(self) -> PlainDerivatives | None:
        """The closed-form derivatives at the optimum, if the fit used them."""
        problem, last = self.optimum.problem, self.optimum.ending.derivatives
        if problem.closed_form and isinstance(last, PlainDerivatives):
            # On large data, do not recompute for Newton's last step, which is at most 1e-8.
            if self.optimum.converged and self.data.design.size > _LARGE_DESIGN:
                return last
            with np.errstate(all="ignore"):
                found = problem.closed_form(self.optimum.value, *problem.inputs)
            if isinstance(found, PlainDerivatives) and is_finite(found):
                return found
        return None

    @cached_property
    def increments(self) -> Stage:
        """Steps of the cumulative hazard, with the covariates at their centre."""
        quick = self.stage(likelihood.hazard_increments)
        if self.plain_derivatives is not None:
            return PlainIncrements(quick, self.plain_derivatives)
        if self.optimum.problem.data is self.direct:
            return quick
        return quick_or_direct(quick, Computed(quick.function, (self.direct,), *quick.parents))

    @cached_property
    def step_slopes(self) -> StepSlopes:
        stage = self.stage(likelihood.step_slopes)
        return cast(StepSlopes, evaluate(stage.function, stage.data, *stage.inputs))

    def names_involved(self, reach: np.ndarray) -> str:
        """List the coefficients that a direction moves by over 1% of its largest `reach`."""
        return listing(np.array(self.schedule.names)[reach > 0.01 * reach.max()])

    def stage(self, function: Callable[..., Tree], *more: Tree) -> Computed:
        """`function(data, params, tally, *more)` at the optimum."""
        data = (self.optimum.problem.data, *more)
        at_optimum = AtOptimum(self.likelihood, function)
        return Computed(at_optimum, data, self.optimum, *self.optimum.problem.parents)


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardModel:
    study: Study
    strata_names: list[str]
    strata: np.ndarray | None
    causes: list[CauseFit]
    constraints: Constraints  # it has the labels of all the coefficients
    failures: tuple[str, ...]

    @property
    def covariance(self) -> np.ndarray:
        """Model-based, of all the coefficients. Only causes that are joined covary."""
        matrix = block_diag(*(fit.covariance for fit in self.causes))
        every = zip(self.causes, self.slices, strict=True)
        joined = [(x, x.optimum, own) for x, own in every if isinstance(x.optimum, JoinedPart)]
        if joined:
            places = np.r_[tuple(own for *_, own in joined)]
            rows = np.vstack([fit.transform @ part.rows for fit, part, _ in joined])
            events = sum(fit.events for fit, *_ in joined)
            matrix[np.ix_(places, places)] = joined[0][1].joined.covariance_of(rows) / events
        return matrix[np.ix_(self.constraints.leader, self.constraints.leader)]

    @property
    def encoders(self) -> list[Encoder]:
        """One for each distinct right side and, with states, each state that it is fitted in."""
        return list(dict.fromkeys(fit.encoder for fit in self.causes))

    @property
    def effect(self) -> str:
        return f"{'subdistribution' if self.is_fine_gray else 'cause-specific'} hazard ratio"

    @property
    def variables(self) -> list[str]:
        """The columns that a prediction reads."""
        read = (name for encoder in self.encoders for name in encoder.variables)
        return list(dict.fromkeys([*read, *self.strata_names]))

    @property
    def slices(self) -> list[slice]:
        """Where each cause's coefficients are among those of all."""
        ends = accumulate((len(fit.transform) for fit in self.causes), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def is_fine_gray(self) -> bool:
        return self.causes[0].likelihood.method == "fine_gray"

    def converged_fits(self, cause: Label = None) -> list[CauseFit]:
        """Those of one cause, or of all of them for None."""
        fits = [self.causes[k] for k in choose([x.cause for x in self.causes], cause, "cause")]
        if not all(fit.optimum.converged for fit in fits):
            raise ValueError(f"Diagnostics need a converged fit. {self.failures[0]}")
        return fits


class Penalty(Protocol):
    """A penalised way to fit each cause, given its unpenalised problem."""

    @property
    def whitens(self) -> bool:
        """Whether the parameters may mix the columns."""

    def optimum(
        self, plain: Problem, encoder: Encoder, every: Sequence[Encoder], study: Study, name: str
    ) -> Optimum: ...

    def explain(self, fit: CauseFit) -> str:
        """Why it did not converge. A model that the data cannot identify is an error."""


def fit_hazards(
    study: Study,
    right: str,
    events: np.ndarray,
    causes: Mapping[int, Label],
    weight: Stage,
    method: str,
    *,
    by_cause: Mapping[Label, str] | None = None,
    common: Common = None,
    takes_offsets: bool = False,
    strata_names: Sequence[str] = (),
    censoring_groups: np.ndarray | None = None,
    time_varying: TimeVarying = None,
    optimizer: "GradientTransformation | None" = None,
    penalty: Penalty | None = None,
) -> HazardModel:
    """`events` are padded codes, and `causes` gives the label of each code to fit."""
    for code, label in causes.items():
        if not (events == code).any():
            raise ValueError(f"No row has an event of cause {label!r}, so there is nothing to fit.")
    rights = [(by_cause or {}).get(label, right) for label in causes.values()]
    strata = study.codes(list(strata_names))
    whitens = penalty is None or penalty.whitens
    is_plain = all(x is None for x in (strata, study.line.entry, censoring_groups))
    most_rows = SHARED_BY_HAND if is_plain else SHARED_IN_JAX
    if time_varying or penalty is not None:  # each column costs these far more
        most_rows = SHARED_ALWAYS
    read = partial(
        read_side,
        study,
        strata_names=strata_names,
        strata=strata,
        takes_offsets=takes_offsets,
        shared_up_to=most_rows,
        whitens=whitens,
    )
    sides = _sides(study, dict(zip(causes, rights, strict=True)), read, weight)
    indexed = _index_causes(study, events, list(causes), strata, censoring_groups, method)
    ranks = [grid.rank[grid.used] for grid, _ in indexed]
    times = study.line.times[np.unique(np.concatenate(ranks))] if time_varying else np.empty(0)
    encoders = list(dict.fromkeys(side.encoder for side, _ in sides))
    forms = read_forms(time_varying, encoders, times)

    plans = []
    for (code, label), (side, own), (grid, sets) in zip(
        causes.items(), sides, indexed, strict=True
    ):
        schedule = schedule_of(forms, side.encoder)
        transform, varying = over_time(side, schedule, np.asarray(sets.times), label)
        data = HazardData(design=side.design, sets=sets, offset=side.offset, varying=varying)
        routes = Routes(method, data, schedule, own, study, transform)
        plans.append(CausePlan(code, label, side, schedule, transform, grid, routes))
    owners = np.repeat(np.arange(len(plans)), [len(x.transform) for x in plans])
    terms = label_array([name for x in plans for name in x.schedule.names])
    labels = pd.DataFrame({"cause": label_array(list(causes.values())).take(owners), "term": terms})
    constraints = Constraints.read(labels, encoders, Demands(common=common))
    parts = join_causes(plans, constraints, study, optimizer)

    fits, failures = [], list[str]()
    title = "Fine–Gray" if method == "fine_gray" else "Cox"
    for code, label, side, schedule, transform, grid, routes in plans:
        size, padded = transform.shape
        name = f"the {title} model of cause {label!r}"
        optimum: Optimum | JoinedPart
        if code in parts:
            optimum = parts[code]
        elif penalty is not None:
            optimum = penalty.optimum(routes.problem(), side.encoder, encoders, study, name)
        else:
            guess = None
            if side.design.size > _LARGE_DESIGN and schedule.constant and size:
                squares = np.einsum("ij,ij->j", side.design, side.design)
                guess = np.diag(study.exposed_to(code).sum() / np.where(squares > 0, squares, 1))
            ending = routes.problem().minimise(
                np.zeros(padded), optimizer=optimizer, inverse_hessian=guess
            )
            for_draws = partial(routes.for_draws, ending)
            optimum = Optimum(routes.problem(ending), ending, name=name, for_draws=for_draws)
        fit = CauseFit(
            cause=label,
            code=code,
            encoder=side.encoder,
            schedule=schedule,
            centre=side.coordinates.centre,
            offset_centre=side.offset_centre,
            likelihood=routes.objective,
            optimum=optimum,
            direct=routes.direct,
            transform=transform,
            grid=grid,
            events=float(weight.value[events == code].sum()),
        )
        # Of causes that are joined, only those whose own coefficients are lost are to blame.
        if not optimum.converged and (
            code not in parts or optimum.is_undetermined(transform).any()
        ):
            failures.append(
                penalty.explain(fit) if penalty else _explain(fit, study, optimizer is not None)
            )
        fits.append(fit)
    return HazardModel(
        study=study,
        strata_names=list(strata_names),
        strata=strata,
        causes=fits,
        constraints=constraints,
        failures=tuple(failures),
    )


def _sides(
    study: Study, rights: Mapping[int, str], read: Callable[..., Side], weight: Stage
) -> list[tuple[Side, Stage]]:
    """Each cause's right side and weights. A transition weights only the rows in its state."""
    if (states := study.states) is None:
        shared = {x: read(x) for x in dict.fromkeys(rights.values())}
        return [(shared[x], weight) for x in rights.values()]
    encoders = {x: read(x).encoder for x in dict.fromkeys(rights.values())}
    sources = {code: states.pairs[code - 1, 0] for code in rights}
    found: dict[tuple[str, int], tuple[Side, Stage]] = {}
    for code, right in rights.items():
        if (right, sources[code]) in found:
            continue
        among = study.exposed_to(code)
        try:
            # A copy, since causes that share an encoder share a centre.
            side = read(right, encoder=replace(encoders[right]), among=among)
        except ValueError as error:
            raise ValueError(
                f"Among the rows in {listing([states.labels[sources[code]]])}, {error} To do so "
                f"for {study.outcome.causes[code - 1]!r} alone, give it a right side in by_cause=."
            ) from None
        found[right, sources[code]] = side, restricted(study.pad(among, False), weight)
    return [found[right, sources[code]] for code, right in rights.items()]


def _index_causes(
    study: Study,
    events: np.ndarray,
    codes: list[int],
    strata: risk.Codes,
    groups: risk.Codes,
    method: str,
) -> list[tuple[Grid, risk.RiskSets]]:
    """Risk sets of one shape for every cause, so that all share their compiled programs."""
    line = study.line
    strata, groups = (None if x is None else study.pad(x) for x in (strata, groups))
    capacity = partial(slot_capacity, padded_rows=study.sample.capacity)
    least = 0
    if len(codes) > 1:
        least = max(risk.event_grid(line, events == x, strata, int).size for x in codes)
    censoring_capacity = partial(once_capacity, padded_rows=study.sample.capacity)
    indexed = []
    for code in codes:
        grid = risk.event_grid(line, events == code, strata, lambda n: capacity(max(n, least)))
        sets = risk.index_rows(line, np.where(events == code, 1, 2 * (events > 0)), strata, grid)
        if method == "fine_gray":
            sets = risk.with_censoring(sets, line, grid, groups, censoring_capacity)
        indexed.append((grid, sets))
    return indexed


def _explain(fit: CauseFit, study: Study, own_optimizer: bool) -> str:
    """Why the fit did not converge. A model that the data cannot identify is an error."""
    names, zeros = fit.schedule.names, np.zeros_like(fit.optimum.value)
    spans = np.ptp(fit.encoder.encode_own(study.rows.table), axis=0)[fit.schedule.columns]

    def involved(direction: np.ndarray) -> str:
        return fit.names_involved(np.abs(fit.transform @ direction) * spans)

    problem, ending = fit.optimum.problem, fit.optimum.ending
    null = problem.inspect(zeros)
    if null.is_singular:
        raise ValueError(
            f"The effect of {involved(null.flattest)} on cause {fit.cause!r} cannot be estimated: "
            "it is constant, or collinear, among the rows at risk at that cause's events. Remove "
            "it, or merge its levels."
        )
    reference = problem.minimise(zeros) if own_optimizer else ending
    start = f"The fit for cause {fit.cause!r} did not converge"
    has_errors = ~fit.optimum.is_undetermined(fit.transform)
    if not has_errors.any():
        start += ", and has no standard errors"
    if reference.converged:
        return f"{start}: the optimizer stopped short. Tune it, or leave optimizer= at its default."
    runaway = (np.abs(fit.transform @ reference.params) * spans).max(initial=0) > _RUNAWAY
    if reference.status in (Status.FLAT, Status.CONVERGED) or runaway:
        direction = reference.params if reference.status == Status.MAX_STEPS else reference.step
        diverging = listing(np.array(names)[~has_errors]) if has_errors.any() else None
        rest = " The other terms keep their estimates and errors." if diverging else ""
        return (
            f"{start}: the coefficient of {diverging or involved(direction)} diverges to infinity "
            f"(separation), as when a level, or the reference, has no events of the cause.{rest} "
            "Remove the term or merge its levels. A wild value, such as a code of -999999 for "
            'missing, can do this too. In cox and fine_gray, penalty="firth" gives finite '
            "estimates."
        )
    return f"{start}: the solver ended with {reference.status.name}. Check for extreme covariates."
