"""Fit a proportional-hazards model to each cause, and explain any fit that fails."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxcr.core import sets as risk
from jaxcr.core.optimizers import Status
from jaxcr.core.timeline import TIME_TOLERANCE, Grid
from jaxcr.data import conditioning
from jaxcr.data.design import Encoder, build
from jaxcr.data.outcome import choose
from jaxcr.data.types import Label
from jaxcr.engine.kernels import Resident
from jaxcr.engine.optimum import Optimum
from jaxcr.engine.shapes import once_capacity, slot_capacity
from jaxcr.engine.stages import Computed, Stage
from jaxcr.messages import listing
from jaxcr.models.hazards import likelihood
from jaxcr.models.hazards.likelihood import AtOptimum, HazardData, PartialLikelihood, Varying
from jaxcr.models.hazards.schedule import Schedule, read_schedule
from jaxcr.models.study.study import Study

_LARGE_DESIGN = 4_000_000  # cells: beyond it, Hessians cost more than compiling BFGS does
_RUNAWAY = 25  # a span of the linear predictor, across the data, that no real effect has


@dataclass(frozen=True, eq=False)
class CauseFit:
    cause: Any
    code: int
    likelihood: PartialLikelihood
    optimum: Optimum
    transform: np.ndarray  # parameters to coefficients
    grid: Grid
    events: float  # their total weight, by which the loss is divided

    @property
    def data(self) -> HazardData:
        return self.optimum.problem.data.host

    @property
    def covariance(self) -> np.ndarray:
        """Model-based: the inverse information."""
        return self.optimum.covariance_of(self.transform) / self.events

    @cached_property
    def increments(self) -> Stage:
        """Steps of the cumulative hazard, with the covariates at their centre."""
        return self.stage(likelihood.hazard_increments)

    def stage(self, function: Any, *more: Any) -> Computed:
        """`function(data, params, tally, *more)` at the optimum."""
        at_optimum = AtOptimum(self.likelihood, function)
        data = Resident((self.data, *more), self.optimum.problem.data.work)
        return Computed(at_optimum, data, self.optimum, *self.optimum.parents)


@dataclass(frozen=True, eq=False)
class HazardModel:
    study: Study
    encoder: Encoder
    schedule: Schedule
    centre: np.ndarray  # (strata, columns)
    strata_names: list[str]
    strata: np.ndarray | None
    causes: list[CauseFit]
    failures: tuple[str, ...]

    @property
    def is_fine_gray(self) -> bool:
        return self.causes[0].likelihood.method == "fine_gray"

    def converged_fits(self, cause: Label = None) -> list[CauseFit]:
        """Those of one cause, or of all of them for None."""
        fits = [self.causes[k] for k in choose([x.cause for x in self.causes], cause, "cause")]
        if not all(fit.optimum.converged for fit in fits):
            raise ValueError(f"Diagnostics need a converged fit. {self.failures[0]}")
        return fits


def fit_hazards(
    study: Study,
    right: str,
    events: np.ndarray,
    causes: dict[int, Any],
    weight: Stage,
    method: str,
    *,
    strata_names: list[str] | None = None,
    censoring_groups: np.ndarray | None = None,
    time_varying: Any = None,
    optimizer: Any = None,
) -> HazardModel:
    """`events` are padded codes, and `causes` gives the label of each code to fit."""
    for code, label in causes.items():
        if not (events == code).any():
            raise ValueError(f"No row has an event of cause {label!r}, so there is nothing to fit.")
    encoder, matrix = build(right, study.rows.table, study.rows.counts)
    if not encoder.columns:
        raise ValueError(f"{right!r} has no covariates. For curves alone, use cuminc.")
    schedule = read_schedule(time_varying, encoder)
    strata = study.codes(strata_names or [])
    matrix, centre, transform = conditioning.whiten(matrix, encoder.columns, strata, typical=True)
    design = study.pad(matrix, 0)
    del matrix

    fits, failures = [], []
    objective = PartialLikelihood(method)
    indexed = _index_causes(study, events, list(causes), strata, censoring_groups, method)
    for (code, label), (grid, sets) in zip(causes.items(), indexed, strict=True):
        own_transform, varying = transform, None
        if not schedule.constant:
            own_transform, varying = _vary(schedule, transform, np.asarray(sets.times), label)
        data = Resident(
            HazardData(design, sets, varying), len(design) * grid.size * schedule.smooth
        )
        problem = likelihood.problem_for(method, data, weight, study.repeats, study.line.exit)
        start = np.zeros(len(schedule.effects))
        is_large = design.size > _LARGE_DESIGN and schedule.constant
        guess = (
            np.diag(len(study.places) / np.einsum("ij,ij->j", design, design)) if is_large else None
        )
        ending = problem.minimise(start, optimizer=optimizer, inverse_hessian=guess)
        title = "Fine–Gray" if method == "fine_gray" else "Cox"
        optimum = Optimum(problem, ending, name=f"the {title} model of cause {label!r}")
        total = float(weight.value[events == code].sum())
        fit = CauseFit(label, code, objective, optimum, own_transform, grid, total)
        if not ending.converged:
            spans = np.ptp(encoder.encode_own(study.rows.table), axis=0)[schedule.columns]
            failures.append(_explain(fit, schedule.names, spans, optimizer is not None))
        fits.append(fit)
    return HazardModel(
        study, encoder, schedule, centre, strata_names or [], strata, fits, tuple(failures)
    )


def _index_causes(
    study: Study, events: np.ndarray, codes: list[int], strata: Any, groups: Any, method: str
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


def _vary(
    schedule: Schedule, whitening: np.ndarray, times: np.ndarray, cause: Any
) -> tuple[np.ndarray, Any]:
    """Parameters that are well conditioned over both the rows and the event times."""
    multipliers = schedule.multipliers(times)
    if idle := [name for name, x in zip(schedule.names, multipliers.T, strict=True) if not x.any()]:
        raise ValueError(
            f"Cause {cause!r} has no events that inform {listing(idle)}. Move the cut points."
        )
    # The design is whitened, so an effect of one raw column is a mix of the design's columns.
    loadings = np.linalg.inv(whitening)[:, schedule.columns]
    overlap = multipliers.T @ multipliers / np.isfinite(times).sum()
    transform = conditioning.whitening(loadings.T @ loadings * overlap, schedule.names)
    period: Any = None
    if not schedule.smooth:
        multipliers = schedule.multipliers(np.append(schedule.cuts, 2 * schedule.cuts[-1]))
        period = np.searchsorted(schedule.cuts, times * (1 - TIME_TOLERANCE)).astype(np.int32)
    arrays: Any = (transform, multipliers, loadings.T, period)
    return transform, Varying(*arrays)


def _explain(fit: CauseFit, names: list[str], spans: np.ndarray, own_optimizer: bool) -> str:
    """Why the fit did not converge. A model that the data cannot identify is an error."""

    def involved(direction: np.ndarray) -> str:
        reach = np.abs(fit.transform @ direction) * spans
        return listing(np.array(names)[reach > 0.01 * reach.max()])

    problem, ending = fit.optimum.problem, fit.optimum.ending
    null = problem.inspect(np.zeros(len(names)))
    if null.is_singular:
        raise ValueError(
            f"The effect of {involved(null.flattest)} on cause {fit.cause!r} cannot be estimated: "
            "it is constant, or collinear, among the rows at risk at that cause's events. Remove "
            "it, or merge its levels."
        )
    reference = problem.minimise(np.zeros(len(names))) if own_optimizer else ending
    start = f"The fit for cause {fit.cause!r} did not converge, and has no standard errors"
    if reference.converged:
        return f"{start}: the optimizer stopped short. Tune it, or leave optimizer= at its default."
    runaway = (np.abs(fit.transform @ reference.params) * spans).max() > _RUNAWAY
    if reference.status in (Status.FLAT, Status.CONVERGED) or runaway:
        direction = reference.params if reference.status == Status.MAX_STEPS else reference.step
        return (
            f"{start}: the coefficient of {involved(direction)} diverges to infinity (separation), "
            "as when all events of the cause fall in one group. Remove the term or merge its "
            "levels. A wild value, such as a code of -999999 for missing, can do this too."
        )
    return f"{start}: the solver ended with {reference.status.name}. Check for extreme covariates."
