"""The search for the coefficients: to a proper maximum, or for a network as far as its steps go."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import sparse
from scipy.linalg import block_diag

from jaxcr.core.solving.optimizers import bfgs
from jaxcr.core.solving.solver import SEARCH_STEPS, as_transformation, iterate
from jaxcr.data.tables.columns import refuse_rows
from jaxcr.data.types import Label
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.programs.user_functions import Program, trace
from jaxcr.engine.solving.newton import Ending
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.solving.restraint import Restrained, Restraint
from jaxcr.engine.stages import Batch, Computed, Finding, Linear, Stage
from jaxcr.engine.types import Cotangents, Matrix, Stacked, Vector
from jaxcr.messages import listing
from jaxcr.models.parametric.likelihood import AtExits, HazardLoss, Placement
from jaxcr.models.parametric.model import ParametricModel
from jaxcr.models.parametric.users import UsersForm

if TYPE_CHECKING:
    from optax import GradientTransformation

_MOST_FOR_A_HESSIAN = 500  # coefficients
_SINGULAR = 1e-12  # an eigenvalue of the correlations of the gradients
_WEAK_DEVIATION = 2.5
_BFGS_STEPS, _TRAINING_STEPS = 500, 1000
_REMEDY = 'Lower df, merge rare levels, or pass scheme="bayesian", which leaves out no row.'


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

    def attempt(point: Vector, where: str, remedy: str) -> Found | None:
        squares = _squares(model, point, where, remedy)
        basis, is_singular = _basis(model, squares) if squares else (np.empty(0), True)
        if is_singular and squares and model.constraints.count:  # they may settle what is loose
            bound = np.split(
                ~model.constraints.is_own, np.cumsum([len(x) for x in squares[:-1]], dtype=int)
            )
            firm = [x + np.diag(y * (np.diag(x) + 1)) for x, y in zip(squares, bound, strict=True)]
            basis, is_singular = _basis(model, firm)
        found = None if is_singular else _regular(model, point, basis, optimizer)
        return None if found is None or found.doubt else found

    start = model.constraints.imposed(start)
    remedy = "Start from params at which log H is finite and rises with time."
    if found := attempt(start, "At its first params", remedy):
        return found
    # The start may only have been a poor one, so the end of the training gets a second attempt.
    trained = Trained(model, start, optimizer)
    remedy = "Write log H so that it rises with time at any params, or take smaller steps."
    return attempt(trained.value[:-1], "Where the search ended", remedy) or trained.found(model)


def _built_in(
    model: ParametricModel,
    start: Vector,
    prior: str | None,
    optimizer: "GradientTransformation | None",
) -> Found:
    """Under "auto", a cause gets the weak prior once its likelihood shows no proper maximum."""
    squares = _squares(model, start)
    basis, shrunken = _basis(model, squares)[0], model.names * (prior == "weak")
    while True:
        ridge = _weak_prior(model, squares, shrunken) if shrunken else None
        found = _regular(model, start, basis, optimizer, ridge)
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


def _squares(
    model: ParametricModel, point: Vector, where: str = "", remedy: str = ""
) -> list[Matrix]:
    """Each cause's from `AtExits`, or none if they are too large. It refuses a user's bad point."""
    study, survey = (
        model.study,
        AtExits(model.hazards, len(point) <= _MOST_FOR_A_HESSIAN or not where),
    )
    found = evaluate(survey, model.data, point, study.weight.value)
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


def _basis(model: ParametricModel, squares: Sequence[Matrix]) -> tuple[Matrix, bool]:
    """Coordinates in which the loss has about unit curvature, and whether any lacks it."""
    blocks, least = [], 1.0
    for square, share in zip(squares, model.events / model.events.sum(), strict=True):
        scale = np.where(np.diag(square) > 0, np.diag(square), 1) ** -0.5
        values, vectors = np.linalg.eigh(square * np.outer(scale, scale))
        blocks.append(scale[:, None] * vectors / np.sqrt(share * np.maximum(values, _SINGULAR)))
        least = min(least, values.min())
    return block_diag(*blocks), least < _SINGULAR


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
            start = self.search(start[None], np.eye(len(start))[None], _BFGS_STEPS, inputs).params[
                0
            ]
        return super().minimise(start, inputs=inputs, optimizer=optimizer)


def _regular(
    model: ParametricModel,
    start: Vector,
    basis: Matrix,
    optimizer: "GradientTransformation | None",
    ridge: Matrix | None = None,
) -> Found:
    data = Resident((model.data, Placement(start, basis, ridge)))
    problem: Problem
    problem = free = _SearchedFirst(HazardLoss(model.hazards), data, *_inputs(model))
    first, constraints = np.zeros(len(start)), model.constraints
    if (restraint := _restraint(model, basis, start)) is not None:
        problem, subspace = restraint.on(free), restraint.subspace
        # The point that changes the hazards least may make one negative, so there is a second.
        points = [subspace.origin, np.linalg.solve(basis, constraints.imposed(start) - start)]
        losses = np.nan_to_num([problem.inspect(x).loss for x in points], nan=np.inf, posinf=np.inf)
        _check_finite(losses.min())
        first = points[losses.argmin()]
        basis, start = constraints.exact(
            basis @ subspace.projector, start + basis @ subspace.origin
        )
    ending = problem.minimise(first, optimizer=optimizer)
    optimum = Optimum(problem, ending, name="the parametric model", remedy=_REMEDY)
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


def _inputs(model: ParametricModel) -> list[Stage]:
    """A prior weighs against the number of events, which it reads from the repeats."""
    has_prior = model.constraints.log_prior is not None
    return [model.study.weight, model.study.repeats][: 1 + has_prior]


def _restraint(model: ParametricModel, basis: Matrix | None, start: Vector) -> Restraint | None:
    matrix = sparse.eye_array(len(start)) if basis is None else basis
    is_event = 1.0 * np.isin(model.study.event, model.codes)
    subspace = model.constraints.subspace(matrix, start)
    return model.constraints.restraint(subspace, basis, start, is_event)


def _check_finite(loss: float) -> None:
    if not np.isfinite(loss):
        raise ValueError(
            "Where the search starts, with the terms' effects at 0, prior= is not finite, or "
            "fixed= leaves some event no positive hazard. Change those values, or smooth the prior."
        )


class Trained(Computed):
    """The coefficients, and then the loss, after a fixed search from the user's own start.

    That search is the estimator, so each replicate repeats all of it. One that began at the fit
    would remember the rows that a fold leaves out.
    """

    findings = (
        Finding(text="the search reached a hazard that is negative or infinite.", is_failure=True),
    )

    def __init__(
        self, model: ParametricModel, start: Vector, optimizer: "GradientTransformation | None"
    ) -> None:
        steps = SEARCH_STEPS if optimizer is None else _TRAINING_STEPS
        default = bfgs() if len(start) <= _MOST_FOR_A_HESSIAN else optax.lbfgs()
        transformation = default if optimizer is None else as_transformation(optimizer)
        free, restraint = HazardLoss(model.hazards), _restraint(model, None, 0 * start)
        more = None if restraint is None else (restraint.subspace, restraint.prior)
        arrays, structure = jax.tree.flatten(((model.data.host, Placement(0 * start, None)), more))

        def train(weight: Array, repeats: Array, start: Array, *rest: Array) -> Array:
            data, more = structure.unflatten(rest)
            loss = plain = free(data, weight)
            if restraint is not None:
                loss = Restrained(free, restraint.program)((data, *more), weight, repeats)
            params = iterate(loss, start, transformation, steps)[0].params
            params = params if restraint is None else more[0].nearest(params)
            return jnp.append(params, jnp.where(jnp.isfinite(loss(params)), plain(params), jnp.nan))

        inputs = (model.study.weight, model.study.repeats)
        program, constants = trace(train, *(x.value for x in inputs), start, *arrays)
        super().__init__(_Training(program), (constants, (start, *arrays)), *inputs)
        self.steps = steps
        if restraint is not None:
            _check_finite(self.value[-1])

    def found(self, model: ParametricModel) -> Found:
        doubt = (
            "The likelihood has no single maximum, as is usual for a network, so the coefficients "
            f"are where a search of up to {self.steps:,} steps ended, and there are no analytic "
            "errors. .bootstrap() gives limits for predictions, and score(folds=) judges them."
        )
        size = len(self.value) - 1
        matrix, offset = model.constraints.exact(
            sparse.eye_array(size, size + 1).tocsr(), np.zeros(size)
        )
        stage = Linear(matrix, self, offset=offset)
        return Found(stage, None, -self.value[-1] * model.events.sum(), doubt)

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        values = super().replicate(batch, *inputs)
        with jax.enable_x64(True):
            batch.found[self] = (is_lost := ~jnp.isfinite(values[:, -1]),)
            return jnp.where(is_lost[:, None], jnp.nan, values)

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        return [np.full((len(cotangents), len(self.inputs[0])), np.nan), None]


@dataclass(frozen=True)
class _Training:
    program: Program
    one_at_a_time = True

    def __call__(self, data: tuple[tuple[Array, ...], tuple[Array, ...]], *inputs: Array) -> Array:
        return self.program(data[0], *inputs, *data[1])
