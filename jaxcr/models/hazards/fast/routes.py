"""Which route one cause's likelihood takes: JAX's general one, or a quicker one with its answers.

| model | the fit | replicates |
|---|---|---|
| plain, or Cox's with delayed entry | closed form, in NumPy | sorted score |
| a few strata, or Fine and Gray's with delayed entry | general | sorted score |
| cut points, small strata, or several censoring groups in one stratum | general | general |
| functions of time | skeleton | skeleton |

On large data a bootstrap computes the sorted score in single precision, where that is enough.
"""

from functools import partial

import numpy as np
import pandas as pd

from jaxcr.core.hazards.sorted_score import LARGEST_LOSS, sort_rows, spare_places
from jaxcr.core.hazards.time_interpolation import find_skeleton, panels_needed
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.solving.bfgs import Objective
from jaxcr.engine.solving.newton import Derivatives, Ending
from jaxcr.engine.solving.problem import ClosedForm, Problem
from jaxcr.engine.stages import Stage
from jaxcr.engine.types import Matrix
from jaxcr.models.hazards.fast.closed_form import PlainDerivatives
from jaxcr.models.hazards.fast.sorted_route import Rounding, SortedScore, single_rounding
from jaxcr.models.hazards.likelihood import HazardData, PartialLikelihood, slopes_in_time
from jaxcr.models.hazards.schedule import Schedule
from jaxcr.models.study.study import Study

_LITTLE_WORK = 2**21  # rows × event times, below which the direct sum is quick enough
_NODE_COST = 3  # in event times of the direct sum
_MARGIN = 5  # standard errors by which a replicate may stray before it needs the direct sum
_MANY_ROWS = 20_000  # below it, a replicate fits the cache in double precision
_MOST_TIES = 2**20  # beyond the number of rows: the closed form stores each of Efron's steps


class Routes:
    def __init__(
        self,
        method: str,
        data: HazardData,
        schedule: Schedule,
        weight: Stage,
        study: Study,
        transform: Matrix,
    ) -> None:
        self.objective, self._data = PartialLikelihood(method), data
        self._parents, self._rank = (weight, study.repeats), study.line.exit
        self._transform, self._padding = transform, transform.shape[1] - len(transform)
        times = np.asarray(data.sets.times)
        times = times[np.isfinite(times)]
        self.direct = Resident(data)
        self._interpolates = schedule.smooth and len(data.design) * len(times) > _LITTLE_WORK
        if self._interpolates:
            self._values = np.column_stack([function(times) for function in schedule.functions])
            self._periods = schedule.periods(times)
        self._by_panels: dict[tuple[int, ...], Resident] = {}

    def problem(self, ending: Ending | None = None) -> Problem:
        """The problem to minimise or, given its `ending`, that for derivatives and replicates."""
        data, shortcut = self.direct, None
        if ending is not None and self._interpolates:
            data = self._reaching(ending.params, self._rough_errors(ending))
        elif self._can_sort:
            params = np.zeros(self._transform.shape[1]) if ending is None else ending.params
            shortcut = partial(self._sorted, params)
        return Problem(
            self.objective,
            data,
            *self._parents,
            shortcut=shortcut,
            closed_form=self._closed_form(),
            padding=self._padding,
        )

    @property
    def _is_plain(self) -> bool:
        sets = self._data.sets
        of_fine_gray = () if sets.censoring is None else (sets.censoring.group, sets.first)
        return all(x is None for x in (self._data.varying, sets.strata, *of_fine_gray))

    @property
    def _can_sort(self) -> bool:
        sets = self._data.sets
        has_one_layer = sets.censoring is None or len(sets.censoring.before) == 1
        has_few_strata = spare_places(sets) <= len(sets.last)
        return self._data.varying is None and has_one_layer and has_few_strata

    def _closed_form(self) -> ClosedForm | None:
        if self._interpolates:
            return self._interpolated  # type: ignore[return-value]
        efron, repeats = self.objective.method == "efron", self._parents[1].value
        if not self._is_plain or (efron and repeats.sum() > len(repeats) + _MOST_TIES):
            return None
        return partial(PlainDerivatives, self._data, efron)

    def _interpolated(self, params: np.ndarray, *inputs: np.ndarray) -> Derivatives:
        """Each step of Newton's method gets as many nodes as its coefficients need."""
        problem = Problem(self.objective, self._reaching(params), *self._parents)
        return problem.inspect(params, inputs).derivatives

    def _rough_errors(self, ending: Ending) -> np.ndarray | None:
        """Approximate standard errors of the time-varying effects."""
        if not ending.converged or self._data.varying is None:
            return None
        weight, repeats = (x.value[np.asarray(self._data.sets.event) == 1] for x in self._parents)
        events = weight.sum() ** 2 / (weight**2 / np.maximum(repeats, 1)).sum()
        transform = np.asarray(self._data.varying.transform)
        return np.sqrt((transform @ np.linalg.inv(ending.hessian) * transform).sum(1) / events)

    def _reaching(self, params: np.ndarray, errors: np.ndarray | None = None) -> Resident:
        """The data with a skeleton valid at these parameters, if that beats the direct sum."""
        data, plan = self._data, self._data.varying
        assert plan is not None
        slopes = np.abs(slopes_in_time(data, np.asarray(plan.transform) @ params))
        if errors is not None:
            raw = np.asarray(data.design @ plan.loadings.T)
            slopes += _MARGIN * np.sqrt((raw * errors) ** 2 @ np.asarray(plan.functions))
        # A little more than needed, so that rounding cannot fail the check.
        panels = panels_needed(self._values, 1.001 * np.nan_to_num(slopes.max(0), nan=np.inf))
        if panels not in self._by_panels:
            most = len(self._values) // _NODE_COST
            found = find_skeleton(self._values, self._periods, panels, len(data.sets.times), most)
            self._by_panels[panels] = self.direct
            if found is not None:
                host = data._replace(varying=plan._replace(skeleton=found))
                self._by_panels[panels] = Resident(host)
        return self._by_panels[panels]

    def _sorted(self, params: np.ndarray) -> tuple[Objective, Resident]:
        data = self._data
        if (
            data.sets.first is not None
            and not self._cancellation_by_entry(params) < LARGEST_LOSS / 100
        ):
            return self.objective, self.direct
        return self._sorted_in(np.float64, None)

    def for_draws(self, ending: Ending) -> tuple[Objective, Resident] | None:
        """The sorted score in single precision, where that pays and is enough."""
        if not self._can_sort or len(self._rank) < _MANY_ROWS:
            return None
        weight, repeats = (x.value for x in self._parents)
        rounding = single_rounding(self._data, weight, repeats, ending, self._transform)
        return None if rounding is None else self._sorted_in(np.float32, rounding)

    def _sorted_in(self, dtype: type, rounding: Rounding | None) -> tuple[Objective, Resident]:
        data = self._data
        rows = sort_rows(np.asarray(data.design), data.offset, data.sets, self._rank, dtype)
        return SortedScore(self.objective.method == "efron"), Resident((rows, rounding))

    def _cancellation_by_entry(self, params: np.ndarray) -> float:
        """The mean ratio, over events, of the sorted score's prefix sum to the risk-set sum."""
        data, weight = self._data, self._parents[0].value
        sets, size = data.sets, len(data.sets.times)
        assert sets.first is not None
        events = np.bincount(sets.last, weight * (sets.event == 1), size)
        with np.errstate(all="ignore"):
            risk = weight * np.exp(
                data.design @ params + (0 if data.offset is None else data.offset)
            )
            by_slot = pd.DataFrame([np.bincount(x, risk, size) for x in (sets.last, sets.first)]).T
            owners = np.zeros(size) if sets.strata is None else sets.strata[::-1]
            staying, waiting = by_slot[::-1].groupby(owners).cumsum().to_numpy()[::-1][events > 0].T
            losses = staying / np.maximum(staying - waiting, 0)
        return float(np.average(losses, weights=events[events > 0]))
