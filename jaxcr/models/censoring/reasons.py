"""One reason for leaving follow-up, such as censoring: who left, and the fit of its hazard."""

from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.at_risk import risk_sets as risk
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.programs.shapes import pad, slot_capacity
from jaxcr.engine.solving.newton import Ending
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Computed, Stage
from jaxcr.messages import warn
from jaxcr.models.censoring.closed_form import FittedByHand, ProfileDerivatives
from jaxcr.models.censoring.grouped_times import Leaving, ProfileLoss, fitted, relative_hazard
from jaxcr.models.hazards.coordinates import Side
from jaxcr.models.study.study import Study

_RIDGE = 1e-8  # used under separation, where it gives the limiting weights to about 7 digits
_CERTAIN = 10  # a hazard increment above which almost nobody stays
_SAME_PREDICTOR = 1  # diverging linear predictors closer than this count as equal


class Reason:
    """`leaves` marks the rows that leave for it, and `ahead` those that exit first at tied times.

    With the covariates of a `side` it has a model, fitted when first needed. Without, it has a
    Kaplan–Meier curve within `groups`, which is cheap enough to recompute in each stage.
    """

    def __init__(
        self,
        study: Study,
        name: str,
        leaves: np.ndarray,
        ahead: np.ndarray,
        weight: Stage,
        *,
        side: Side | None = None,
        groups: np.ndarray | None = None,
    ) -> None:
        self.study, self.name, self.weight, self.side = study, name, weight, side
        line, size = study.line, study.sample.capacity
        capacity = partial(slot_capacity, padded_rows=size)
        self.group = np.zeros(size, np.int32) if groups is None else groups
        self.grid = risk.event_grid(line, leaves, groups, capacity)
        stayed = line._replace(exit=line.exit - (leaves | ahead))
        self._rows = rows = np.flatnonzero(leaves).astype(np.int32)
        slots, n_leavers = self.slots(line.exit[rows], self.group[rows]), capacity(len(rows))
        self.leaving = Leaving(
            stayers=risk.index_rows(stayed, leaves, groups, self.grid),
            rows=pad(rows, n_leavers, size - 1),
            slots=pad(slots, n_leavers, 0),
            design=None if side is None else side.design,
        )
        self.data = Resident(self.leaving)

    def slots(self, rank: np.ndarray, group: np.ndarray | int = 0) -> np.ndarray:
        """The last slot at or before each rank of the study's times."""
        return self.grid.through(np.asarray(group), rank)

    @cached_property
    def first_rank(self) -> int:
        """The rank of the first time at which some leave and others stay. G is 1 before it."""
        ranks = self.grid.rank[self._is_step]
        return int(ranks.min(initial=len(self.study.line.times)))

    @cached_property
    def stage(self) -> Computed:
        """The model's parameters, and then its cumulative hazard by slot."""
        problem = self._problem(0.0)
        start = np.zeros(self._design.shape[1])
        plain = ending = problem.minimise(start)
        if not plain.converged:
            problem = self._problem(_RIDGE)
            ending = problem.minimise(start)
        if not ending.converged:
            raise ValueError(
                f"The model of {self.name} did not converge. Check the columns of censoring= for "
                "wild values, or leave some out."
            )
        optimum = Optimum(problem, ending, name=f"the model of {self.name}")
        stage = Computed(fitted, self.data, optimum, *problem.parents)
        if problem.closed_form is not None:
            found = problem.closed_form(optimum.value, *problem.inputs)
            assert isinstance(found, ProfileDerivatives)
            stage = FittedByHand(stage, found)
        if not plain.converged:
            self._check_positivity(plain, stage.value)
        return stage

    @cached_property
    def hazard(self) -> tuple[np.ndarray, np.ndarray]:
        """The fitted baseline cumulative hazard by slot, and the relative hazard by padded row."""
        params, cumulative = np.split(self.stage.value, [self._design.shape[1]])
        return cumulative, np.exp(np.where(self.weight.value > 0, self._design @ params, 0))

    @property
    def _design(self) -> np.ndarray:
        assert self.side is not None
        return self.side.design

    @cached_property
    def _is_step(self) -> np.ndarray:
        """For each slot of a model, whether anybody stays."""
        stayers, size, places = self.leaving.stayers, self.grid.size, self.study.places
        changes = np.bincount(stayers.last[places], minlength=size)
        if stayers.first is not None:
            changes -= np.bincount(stayers.first[places], minlength=size)
        return (np.cumsum(changes[::-1])[::-1] > 0) & (self.grid.stratum >= 0)

    def _problem(self, ridge: float) -> Problem:
        assert self.side is not None
        data = Resident((self.data, np.float64(ridge)))
        is_plain = self.leaving.stayers.first is None and self.leaving.stayers.strata is None
        return Problem(
            ProfileLoss(),
            data,
            self.weight,
            self.study.repeats,
            shortcut=partial(_for_replicates, data),
            closed_form=partial(ProfileDerivatives, self.leaving, ridge) if is_plain else None,
            padding=self._design.shape[1] - len(self.side.encoder.columns),
        )

    def _check_positivity(self, separated: Ending, values: np.ndarray) -> None:
        """After separation, warn if positivity fails: some rows are certain to leave.

        Rows that are certain to stay do no harm.
        """
        params, cumulative = np.split(values, [self._design.shape[1]])
        slots = np.asarray(self.leaving.slots[: len(self._rows)])
        design, slots = (x[self._is_step[slots]] for x in (self._design[self._rows], slots))
        steps = np.diff(cumulative, prepend=0)[slots] * np.exp(design @ params)
        flat = separated.flat_directions
        level = design @ flat @ (params @ flat)  # the part of the predictor that diverges
        is_last = steps > _CERTAIN
        if np.ptp(level) > _SAME_PREDICTOR:
            is_last |= slots == slots[level > level.max() - _SAME_PREDICTOR].max()
        if is_last.any():
            time = self.leaving.stayers.times[slots[is_last].min()]
            warn(
                f"By time {time:g} some kinds of row have all left, through {self.name}, while "
                "others stay. No weight can stand for them, so ask for no later risk."
            )


def hazard_of(data: Leaving, weight: Array, model: Array) -> tuple[Array, Array]:
    """From a reason's stage: Λ by slot and r by row, where −log G = Λ·r."""
    assert data.design is not None
    params, cumulative = jnp.split(model, [data.design.shape[1]])
    return cumulative, relative_hazard(data, weight, params)


def _for_replicates(data: Resident) -> tuple[ProfileLoss, Resident]:
    return ProfileLoss(gradient_only=True), data
