"""The search for a proper maximum, and what takes its place where there is none."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from jaxcr.core.solving.optimizers import Status
from jaxcr.data.tables.columns import refuse_rows
from jaxcr.data.types import Label
from jaxcr.engine.programs.kernels import Resident, download, evaluate
from jaxcr.engine.solving.newton import Ending
from jaxcr.engine.solving.optimum import Optimum, settle
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Batch, Finding, Linear, Stage
from jaxcr.engine.types import Matrix, Stacked, Vector
from jaxcr.messages import listing
from jaxcr.models.parametric.likelihood import AtExits, HazardLoss, Placement
from jaxcr.models.parametric.model import ParametricModel
from jaxcr.models.parametric.training import Trained, check_finite
from jaxcr.models.parametric.users import UsersForm, starts_above_zero

if TYPE_CHECKING:
    from optax import GradientTransformation

_MOST_FOR_A_HESSIAN = 500  # coefficients
_SINGULAR = 1e-12  # an eigenvalue of the correlations of the gradients
_NETWORK = 1e-6  # below it, a model that needed training has maxima that refits cannot follow
_WEAK_DEVIATION = 2.5
_BFGS_STEPS = 500
_REMEDY = 'Merge rare causes or levels, or pass scheme="bayesian", which leaves out no row.'
_USED_PRIOR = Finding(
    text="the likelihood had no proper maximum, so the weak prior was used.", is_failure=False
)


class Found(NamedTuple):
    coefficients: Stage
    covariance: np.ndarray | None  # model-based. A trained network has none
    loglik: float
    doubt: str  # why it is no proper maximum, or ""
    shrunken: Sequence[Label] = ()  # the causes that have the weak prior
    loose: Sequence[Label] = ()  # those that have no finite estimate


def fit_model(
    model: ParametricModel, prior: str | None, optimizer: "GradientTransformation | None"
) -> Found:
    start = np.concatenate([x.start for x in model.causes])
    if not any(isinstance(x.form, UsersForm) for x in model.causes):
        return _built_in(model, start, prior, optimizer)
    if prior == "weak":
        raise ValueError(
            "The weak prior acts on the terms of jaxcr's own families, and knows none in a Hazard. "
            "Leave out prior=."
        )

    def attempt(point: Vector, where: str, remedy: str, least: float = _SINGULAR) -> Found | None:
        squares = _squares(model, point, where, remedy)
        _check_origin(model)
        basis, is_singular = _basis(model, squares, least) if squares else (np.empty(0), True)
        if is_singular and squares and model.constraints.count:  # they may settle what is loose
            bound = np.split(
                ~model.constraints.is_own, np.cumsum([len(x) for x in squares[:-1]], dtype=int)
            )
            firm = [x + np.diag(y * (np.diag(x) + 1)) for x, y in zip(squares, bound, strict=True)]
            basis, is_singular = _basis(model, firm, least)
        found = None if is_singular else _regular(model, point, basis, optimizer)
        return None if found is None or found.doubt else found

    start = model.constraints.imposed(start)
    remedy = "Start from params at which log H is finite and rises with time."
    if found := attempt(start, "At its first params", remedy):
        return found
    # The start may only have been a poor one, so the end of the training gets a second attempt.
    trained = Trained(model, start, optimizer)
    remedy = "Write log H so that it rises with time at any params, or take smaller steps."
    found = attempt(trained.value[:-1], "Where the search ended", remedy, _NETWORK)
    return found or _as_trained(model, trained)


def _built_in(
    model: ParametricModel,
    start: Vector,
    prior: str | None,
    optimizer: "GradientTransformation | None",
) -> Found:
    """Under "auto", a cause gets the weak prior once its likelihood shows no proper maximum."""
    squares = _squares(model, start)
    basis, shrunken = _basis(model, squares)[0], model.names * (prior == "weak")
    spare = _weak_prior(model, squares, model.names) if prior == "auto" else None
    while True:
        ridge = _weak_prior(model, squares, shrunken) if shrunken else None
        found = _regular(model, start, basis, optimizer, ridge, spare)
        if prior is None or not (more := [x for x in found.loose if x not in shrunken]):
            return found._replace(shrunken=shrunken)
        shrunken = shrunken + more


def _weak_prior(
    model: ParametricModel, squares: Sequence[Matrix], causes: Sequence[Label]
) -> Matrix:
    """The covariates' effects on log h get a deviation of 2.5 over the rows, and Q one of 1."""
    labels, square = model.constraints.labels, block_diag(*squares)
    is_own = labels["cause"].isin(causes).to_numpy()
    is_base = (labels["term"] == "Intercept").to_numpy()
    # What the intercepts can take up is left free, so that no covariate's origin matters.
    taken = square[:, is_base] @ np.linalg.pinv(square[np.ix_(is_base, is_base)]) @ square[is_base]
    precision = (square - taken) * np.outer(*[is_own & ~is_base] * 2) / _WEAK_DEVIATION**2
    has_q = [x for x, y in zip(model.names, model.causes, strict=True) if y.form.name == "gengamma"]
    is_q = labels["cause"].isin(has_q).to_numpy() & (labels["parameter"] == "shape").to_numpy()
    n_events = model.study.event_counts()[model.codes].sum()
    return (precision + np.diag(is_own & is_base & is_q)) / n_events


def _check_origin(model: ParametricModel) -> None:
    """Where all enter late, a constant in H cancels from the likelihood, and is harmless."""
    for cause, name in zip(model.causes, model.names, strict=True):
        if not isinstance(cause.form, UsersForm) or model.study.origin > 0:
            continue
        if starts_above_zero(cause.form, cause.constants, cause.start, model.matrix):
            raise ValueError(
                f"The cumulative hazard of cause {name!r} does not start from 0, so its risk would "
                "jump at time 0. The function gives log H, and not the log hazard, so it must fall "
                "to −∞ as t does to 0: add a term in log(t)."
            )


def _squares(
    model: ParametricModel, point: Vector, where: str = "", remedy: str = ""
) -> list[Matrix]:
    """Each cause's from `AtExits`, or none if they are too large. It refuses a user's bad point."""
    study, has_squares = model.study, len(point) <= _MOST_FOR_A_HESSIAN or not where
    found = evaluate(AtExits(model.hazards, has_squares), model.data, point, study.weight.value)
    counts = (study.weight.value[study.places] > 0) & (study.outcome.time > 0)
    for cause, name, (*values, _) in zip(model.causes, model.names, found, strict=True):
        cumulative, log_hazard = (np.asarray(x)[study.places] for x in values)
        is_flat = np.isneginf(log_hazard) & (study.outcome.event == cause.code)
        faults = {
            "is not finite": ~(cumulative < 1e80) | np.isposinf(log_hazard),
            "falls with time, so that the hazard is negative,": np.isnan(log_hazard),
            "does not rise at the time of an event,": is_flat,
        }
        for fault, rows in faults.items() if isinstance(cause.form, UsersForm) else ():
            problem = f"{where}, the cumulative hazard of cause {name!r} {fault}"
            refuse_rows(rows & counts, study.rows.table.index, problem, remedy)
    return [np.asarray(x) for *_, x in found if x is not None]


def _basis(
    model: ParametricModel, squares: Sequence[Matrix], needed: float = _SINGULAR
) -> tuple[Matrix, bool]:
    """Coordinates in which the loss has about unit curvature, and whether any lacks it."""
    blocks, least = [], 1.0
    for square, share in zip(squares, model.events / model.events.sum(), strict=True):
        scale = np.where(np.diag(square) > 0, np.diag(square), 1) ** -0.5
        values, vectors = np.linalg.eigh(square * np.outer(scale, scale))
        blocks.append(scale[:, None] * vectors / np.sqrt(share * np.maximum(values, _SINGULAR)))
        least = min(least, values.min())
    return block_diag(*blocks), least < needed


class _SearchedFirst(Problem):
    """A loss that is far from convex goes to BFGS, before Newton's method judges it."""

    def minimise(
        self,
        start: Vector,
        *,
        inputs: Sequence[Vector] | None = None,
        optimizer: "GradientTransformation | None" = None,
        inverse_hessian: Matrix | None = None,
    ) -> Ending:
        if optimizer is None and not self.objective.convex:
            found = self.search(start[None], np.eye(len(start))[None], _BFGS_STEPS, inputs)
            start = found.params[0]
        return super().minimise(start, inputs=inputs, optimizer=optimizer)


class _ParametricOptimum(Optimum):
    """A replicate whose likelihood has no maximum is fitted again by `weak`, if there is one."""

    def __init__(self, problem: Problem, ending: Ending, weak: Problem | None) -> None:
        super().__init__(problem, ending, name="the parametric model", remedy=_REMEDY)
        self._weak = weak if self.converged else None
        self.findings += (_USED_PRIOR,) * (self._weak is not None)

    def settled(
        self, batch: Batch, reached: np.ndarray, doubts: Stacked, inputs: Sequence[Stacked]
    ) -> np.ndarray:
        if (weak := self._weak) is None:
            return super().settled(batch, reached, doubts, inputs)
        if weak.objective.convex:
            params = super().settled(batch, reached, doubts, inputs)
            (needs,) = batch.found[self]
            params, failed = settle(
                lambda _, own: weak.minimise(self.value, inputs=own), params, needs, inputs
            )
        else:
            # A search that was long in vain is on a ridge, which a longer one would only follow.
            params, needs, given = np.array(reached), download(doubts), download(inputs)
            needs = needs & ~np.isnan(given[0]).any(1)  # a parent that failed reports that itself
            params[download(doubts)] = np.nan
            if n := int(needs.sum()):
                start, inverse = (np.repeat(x[None], n, 0) for x in self._mode)
                found = weak.search(start, inverse, _BFGS_STEPS, [x[needs] for x in given])
                is_mode = found.status == Status.CONVERGED
                params[needs] = np.where(is_mode[:, None], found.params, np.nan)
            failed = needs & np.isnan(params).any(1)
        batch.found[self] = (failed, needs & ~failed)
        return params

    @cached_property
    def _mode(self) -> tuple[Vector, Matrix]:
        """The data's own mode under the prior, and the inverse Hessian there."""
        assert self._weak is not None
        ending = self._weak.minimise(self.value)
        return ending.params, np.linalg.pinv(ending.hessian)


def _regular(
    model: ParametricModel,
    start: Vector,
    basis: Matrix,
    optimizer: "GradientTransformation | None",
    ridge: Matrix | None = None,
    spare: Matrix | None = None,
) -> Found:
    """`ridge` is that of the weak prior, and `spare` that for a replicate with no maximum."""
    loss_of, placed = HazardLoss(model.hazards), Placement(start, basis)
    free, weak = (
        _SearchedFirst(loss_of, Resident((model.data, placed._replace(ridge=x))), *model.parents)
        for x in (ridge, spare)
    )
    problem: Problem = free
    first, constraints = np.zeros(len(start)), model.constraints
    if (restraint := model.restraint(basis, start)) is not None:
        problem, subspace = restraint.on(free), restraint.subspace
        # The point that changes the hazards least may make one negative, so there is a second.
        points = [subspace.origin, np.linalg.solve(basis, constraints.imposed(start) - start)]
        losses = np.nan_to_num([problem.inspect(x).loss for x in points], nan=np.inf, posinf=np.inf)
        check_finite(losses.min())
        first = points[losses.argmin()]
        basis, start = constraints.exact(
            basis @ subspace.projector, start + basis @ subspace.origin
        )
    ending = problem.minimise(first, optimizer=optimizer)
    second = None if spare is None else weak if restraint is None else restraint.on(weak)
    optimum = _ParametricOptimum(problem, ending, second)
    stage, total, loss = Linear(basis, optimum, offset=start), model.events.sum(), ending.loss
    if restraint is not None and restraint.prior is not None:
        loss = restraint.without_prior().on(free).inspect(ending.params).loss
    loss -= 0 if ridge is None else stage.value @ ridge @ stage.value / 2
    found = Found(stage, optimum.covariance_of(basis) / total, float(-loss * total), "")
    if optimum.converged:
        return found
    if optimizer is not None and not ending.is_singular:
        return found._replace(
            doubt="The optimizer did not converge, so the fit has no errors. Change its learning "
            "rate, or leave out optimizer=."
        )
    is_loose = optimum.is_undetermined(basis)
    if (is_loose | constraints.is_fixed).all():  # blame those that move most where it is flattest
        moved = np.abs(basis @ ending.flattest) / np.linalg.norm(basis, axis=1).clip(1e-300)
        is_loose = moved > moved.max() / 2
    loose = constraints.labels[is_loose]
    causes = list(dict.fromkeys(loose["cause"]))
    names = [x.parameter if x.term == "Intercept" else x.term for x in loose.itertuples()]
    doubt = (
        f"The fit did not converge: for cause {listing(causes)}, the data give no finite estimate "
        f"of {listing(dict.fromkeys(names))}. Merge any level that has no such event, drop that "
        "term with by_cause=, or choose a lower df or simpler dists."
    )
    return found._replace(doubt=doubt, loose=causes)


def _as_trained(model: ParametricModel, trained: Trained) -> Found:
    doubt = (
        "The search found no single maximum, as is usual for a network. The coefficients "
        f"are where it ended, within {trained.steps:,} steps, and there are no analytic "
        "errors. .bootstrap() gives limits for predictions, and score(folds=) judges them."
    )
    size = len(trained.value) - 1
    matrix, offset = model.constraints.exact(
        sparse.eye_array(size, size + 1).tocsr(), np.zeros(size)
    )
    stage = Linear(matrix, trained, offset=offset)
    return Found(stage, None, -trained.value[-1] * model.events.sum(), doubt)
