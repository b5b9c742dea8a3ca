"""The result of `parametric`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.programs.shapes import power_of_two
from jaxcr.engine.stages import Stage
from jaxcr.models.fits import terms
from jaxcr.models.parametric.model import ParametricModel
from jaxcr.models.parametric.predictor import ParametricPredictor
from jaxcr.models.parametric.users import UsersForm, columns_read
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.smooth.contrasts import Profile
from jaxcr.models.smooth.result import SmoothFit
from jaxcr.models.smooth.summaries import over_time, summary
from jaxcr.models.study.start import is_after
from jaxcr.results.definition import Definition
from jaxcr.results.terms import TermPlaces

_PROBES = 9  # times at which a ratio is read, to see whether it is constant
_FEW_UNSEEN = 0.1  # of the time from the start to the median event


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParametricFit(SmoothFit):
    """Smooth cause-specific hazards, by cause, parameter and term."""

    model: ParametricModel
    _predictor: ParametricPredictor

    @property
    def predictor(self) -> ParametricPredictor:
        """The model without its rows. It is internal."""
        return self._predictor

    @property
    def knots(self) -> dict[Label, np.ndarray]:
        """Each spline's knots as times, by cause. The first and the last are the boundaries."""
        pairs = zip(self.causes, self.model.causes, strict=True)
        return {cause: own.knots.copy() for cause, own in pairs if len(own.knots)}

    def _ratios(
        self,
        term: str,
        times: ArrayLike | None,
        at: Profile | None,
        method: str | None,
        start: float | None,
    ) -> Definition:
        model, stage = self.model.from_time(start), self.definition.stage
        if times is not None:
            found = over_time(model, stage, term, at, times)
            self.predictor.extent.warn_of_times(found.labels["time"].to_numpy(), np.zeros(1, int))
        else:
            probes = np.linspace(start or 0, self.predictor.extent.ends[0], _PROBES + 1)[1:]
            ratios = over_time(model, stage, term, at, probes).stage.value.reshape(-1, _PROBES)
            own = ratios[: len(self.causes)]
            is_constant = np.allclose(own, own[:, :1], 1e-9, 0)
            found = summary(model, stage, term, at, method, self.prior, is_constant)
        if len(model.kinds) > 1:
            found = replace(found, notes=(*found.notes, *self._before_entry(start)))
        if self.definition.model_covariance is None or self.predictor.is_trained:
            return found
        # As in the table of coefficients, whose limits a constant ratio must share.
        delta = _DeltaMethod(found.stage, self.definition.model_covariance)
        return replace(found, quick_variances=delta.variances, model_based=delta.covariance)

    def _term_places(self) -> TermPlaces:
        """In a user's form, a term's coefficients are those that act only where it is not 0."""
        labels, study = self.definition.labels.copy(), self.study
        names = np.array(
            [x for y in self.model.encoders for x in y.columns + [""] * bool(y.offsets)]
        )
        for cause, own in zip(self.causes, self.model.causes, strict=True):
            if isinstance(own.form, UsersForm):
                is_own = (labels["cause"] == cause).to_numpy()
                values, time = self.definition.stage.value[is_own], np.median(study.outcome.time)
                read = columns_read(own.form, own.constants, values, time, self.model.matrix)
                labels.loc[is_own, "term"] = ["" if k is None else names[k] for k in read]
        encoders = {x: self._encoders(x) for x in self.causes}
        return terms.places(labels, encoders, self.definition.is_fixed)

    def _data_notes(self, patients: Patients, kind: str) -> Notes:
        return () if kind == "hazard" else self._before_entry(patients.first_start)

    def _before_entry(self, start: float | None) -> Notes:
        """A note if nobody was followed at the start, and a warning if that lasted long."""
        outcome, start = self.study.outcome, start or self.study.start or 0.0
        if outcome.entry is None or not is_after(entry := outcome.entry.min(), start):
            return ()
        note = sentences.BEFORE_ENTRY(entry=float(entry), start=start)
        if entry - start > _FEW_UNSEEN * (np.median(outcome.time[outcome.event > 0]) - start):
            return (sentences.warned(str(note)),)
        return (note,)


@dataclass(frozen=True, eq=False)
class _DeltaMethod:
    """Model-based errors of a stage whose first parent is the coefficients."""

    stage: Stage
    of_coefficients: np.ndarray

    @cached_property
    def _slopes(self) -> np.ndarray:
        size = len(self.stage.value)
        return np.asarray(self.stage.pull_back(np.eye(power_of_two(size), size))[0])[:size]

    def covariance(self) -> np.ndarray:
        return self._slopes @ self.of_coefficients @ self._slopes.T

    def variances(self, rows: np.ndarray) -> np.ndarray:
        return (self._slopes @ self.of_coefficients * self._slopes).sum(1)[rows]


def predictor_of(
    model: ParametricModel, coefficients: Stage, were_chosen: bool, is_trained: bool
) -> ParametricPredictor:
    time, event = model.study.outcome.time, model.study.outcome.event
    return ParametricPredictor(
        extent=Extent.of(model.study, model.coder, model.names),
        coder=model.coder,
        were_chosen=were_chosen,
        is_trained=is_trained,
        hazards=model.hazards,
        constants=[x.constants for x in model.causes],
        knots=[x.knots for x in model.causes],
        coefficients=coefficients,
        ends_in_event=bool(event[time == time.max()].any()),
    )
