"""One reason for leaving follow-up, such as censoring: who left, and the fit of its hazard."""

from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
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
from jaxcr.models.censoring.grouped_times import (
    Leaving,
    ProfileLoss,
    fitted,
    kaplan_meier,
    relative_hazard,
)
from jaxcr.models.study.sides import SHARED_IN_JAX, Side
from jaxcr.models.study.study import Study

_RIDGE = 1e-8  # used under separation, where it gives the limiting weights to about 7 digits
_CERTAIN = 10  # a hazard increment above which almost nobody stays
_SAME_PREDICTOR = 1  # diverging linear predictors closer than this count as equal
_LEAST_CHANCE = 0.02  # of staying at one time, below which few stand for many
_MANY_DOOMED = (5, 0.01)  # a number and a share of the leavers


class Reason:
    """`leaves` marks the rows that leave for it, and `ahead` those that exit first at tied times.

    With the covariates of a `side` it has a model, with a baseline for each of `groups`. Without,
    it has a Kaplan–Meier curve for each. Either is fitted when first needed.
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
        self.leaves, self._ahead, self._groups = leaves, ahead, groups
        line, size = study.line, study.sample.capacity
        capacity = partial(slot_capacity, padded_rows=size)
        self.group = np.zeros(size, np.int32) if groups is None else groups.astype(np.int32)
        self.grid = risk.event_grid(line, leaves, groups, capacity)
        stayed = line._replace(exit=line.exit - (leaves | ahead))
        self._rows = rows = np.flatnonzero(leaves).astype(np.int32)
        slots = self.slots(line.exit[rows], self.group[rows])
        # Up to that size compiling costs most, so the reasons' programs are given one shape.
        n_leavers = capacity(max(len(rows), size // 4 * (size <= SHARED_IN_JAX)))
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

    def without_covariates(self, keeps_groups: bool) -> "Reason":
        groups = self._groups if keeps_groups else None
        return Reason(self.study, self.name, self.leaves, self._ahead, self.weight, groups=groups)

    @property
    def leaves_none(self) -> np.ndarray:
        """The padded rows that leave for it at a time when nobody of their group stays."""
        return self.leaves & ~self._is_step[self.slots(self.study.line.exit, self.group)]

    @cached_property
    def first_rank(self) -> int:
        """The rank of the first time at which some leave and others stay. G is 1 before it."""
        ranks = self.grid.rank[self._is_step]
        return int(ranks.min(initial=len(self.study.line.times)))

    @cached_property
    def stage(self) -> Computed:
        """Any parameters, and then the cumulative hazard by slot."""
        if self.side is None:
            return Computed(kaplan_meier, self.data, self.weight)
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
        self._check_positivity(plain, stage.value)
        return stage

    @cached_property
    def hazard(self) -> tuple[np.ndarray, np.ndarray]:
        """The fitted baseline cumulative hazard by slot, and the relative hazard by padded row."""
        params, cumulative = np.split(self.stage.value, [self._design.shape[1]])
        return cumulative, np.exp(np.where(self.weight.value > 0, self._design @ params, 0))

    @property
    def _design(self) -> np.ndarray:
        return np.zeros((len(self.leaves), 0)) if self.side is None else self.side.design

    @cached_property
    def _is_step(self) -> np.ndarray:
        """For each slot, whether anybody stays."""
        entry, size, places = self.study.line.entry, self.grid.size, self.study.places
        first = self.grid.after(self.group, np.array(-1) if entry is None else entry)[places]
        last = np.asarray(self.leaving.stayers.last)[places]
        changes = (np.bincount(x, first <= last, size + 1) for x in (first, last + 1))
        return np.cumsum(np.subtract(*changes))[:size] > 0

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
            padding=self.side.coordinates.padding,
        )

    def _check_positivity(self, ending: Ending, values: np.ndarray) -> None:
        """Warn if some rows are certain to leave, or nearly. Those certain to stay do no harm."""
        params, cumulative = np.split(values, [self._design.shape[1]])
        slots = np.asarray(self.leaving.slots[: len(self._rows)])
        rows, slots = (x[self._is_step[slots]] for x in (self._rows, slots))
        design, times = self._design[rows], np.asarray(self.leaving.stayers.times)[slots]
        earlier = cumulative[slots - 1] * (self.grid.stratum[slots - 1] == self.group[rows])
        steps = (cumulative[slots] - earlier) * np.exp(design @ params)
        if not ending.converged:
            flat, group = ending.flat_directions, self.group[rows]
            # The part of the predictor that diverges. Its highest level leaves before any other.
            level = pd.Series(design @ flat @ (params @ flat))
            is_highest = level > level.groupby(group).transform("max") - _SAME_PREDICTOR
            is_last = times == pd.Series(times).where(is_highest).groupby(group).transform("max")
            is_last &= ~is_highest.groupby(group).transform("all")
            if (is_last := is_last.to_numpy() | (steps > _CERTAIN)).any():
                return warn(
                    f"By time {times[is_last].min():g} some kinds of row have all left, through "
                    f"{self.name}, while others stay. No weight can stand for them, so ask for no "
                    "later risk."
                )
        counts, is_doomed = self.study.repeats.value[rows], steps > -np.log(_LEAST_CHANCE)
        if (n := counts[is_doomed].sum()) >= max(_MANY_DOOMED[0], _MANY_DOOMED[1] * counts.sum()):
            warn(
                f"Positivity is poor: from time {times[is_doomed].min():g}, {n:,.0f} who left "
                f"through {self.name} had under a {_LEAST_CHANCE:.0%} chance of staying, so few "
                "rows or none stand for them. Ask for no later risk, or leave such people out from "
                "the start."
            )


def hazard_of(data: Leaving, weight: Array, model: Array) -> tuple[Array, Array]:
    """From a reason's stage: Λ by slot and r by row, where −log G = Λ·r."""
    if data.design is None:
        return model, jnp.ones_like(weight)
    params, cumulative = jnp.split(model, [data.design.shape[1]])
    return cumulative, relative_hazard(data, weight, params)


def _for_replicates(data: Resident) -> tuple[ProfileLoss, Resident]:
    return ProfileLoss(gradient_only=True), data
