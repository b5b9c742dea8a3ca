"""The predictor of Cox and Fine–Gray models, whose baselines are step functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxcr.data.files.strict_json import Field, Json
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.messages import plural, warn
from jaxcr.models.hazards import reading, writing
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.hazards.prediction import Baselines, StepHazard, crossed, step_request
from jaxcr.models.hazards.reset_clock import reset_request
from jaxcr.models.hazards.state_curves import state_request
from jaxcr.models.prediction.coding import FormulaCoder, Patients
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.prediction.predictor import OF_STATES
from jaxcr.models.saved.design import TreeCoder
from jaxcr.models.saved.form import Draft, FileForm, SaveablePredictor
from jaxcr.models.study.strata import Strata

_KEYS = ("strata", "baselines", "time_functions")


@dataclass(frozen=True, eq=False, kw_only=True)
class StepPredictor(SaveablePredictor):
    """Proportional hazards of causes, of their subdistributions, or of transitions."""

    kinds = ("cif", "survival", "conditional", "cumulative_hazard")
    restarts = True
    forms = {  # noqa: RUF012
        "cox": FileForm(_KEYS, kinds),
        "fine_gray": FileForm(_KEYS, ("cif", "cumulative_hazard")),
        "multistate": FileForm((*_KEYS, "states"), ("cif", "cumulative_hazard")),
    }

    baselines: Baselines

    @classmethod
    def of(cls, model: HazardModel) -> Self:
        study = model.study
        coder = FormulaCoder(model.encoders, Strata.of(study, model.strata_names))
        extent = Extent.of(study, coder, [fit.cause for fit in model.causes])
        causes, centres = [], {}
        for fit in model.causes:
            columns, offset = coder.sides[fit.encoder]
            side = coder.sides[fit.encoder]._replace(columns=columns[fit.schedule.columns])
            stages = (fit.transform, fit.optimum, fit.increments)
            causes.append(StepHazard(fit.schedule, side, *stages, fit.grid))
            centres[fit.encoder] = [fit.centre, *[fit.offset_centre] * (offset is not None)]
        baselines = Baselines(
            causes=causes,
            centre=np.column_stack([x for own in centres.values() for x in own]),
            times=study.line.times,
            ends=extent.ends,
            anyone_left=study.follow_up_ends(model.strata)[1],
            is_fine_gray=model.is_fine_gray,
            has_every_cause=extent.has_every_cause,
            n_rows=study.sample.capacity,
        )
        return cls(extent=extent, coder=coder, baselines=baselines)

    @property
    def jumps(self) -> np.ndarray:
        if self.extent.times is not None:
            return self.extent.times
        ranks = [x.grid.rank[x.grid.used] for x in self.baselines.causes]
        return np.unique(self.baselines.times[np.concatenate(ranks)])

    def curves(self, patients: Patients, times: np.ndarray, kind: str) -> RowFunction:
        chart = self.extent.chart
        if kind in OF_STATES and chart is not None and chart.resets:
            return reset_request(self.baselines, patients, times, chart, is_area=kind != "cif")
        request = step_request(self.baselines, self._from_start(patients), times, kind)
        if kind == "cif" and chart is not None:
            return state_request(request, chart, patients.states)
        return request

    def curves_by_cause(
        self, patients: Sequence[Patients], times: np.ndarray, kind: str
    ) -> RowFunction:
        if self.baselines.is_fine_gray:
            return super().curves_by_cause(patients, times, kind)
        baselines, joined = crossed(self.baselines, patients)
        return step_request(baselines, self._from_start(joined), times, kind)

    def _from_start(self, patients: Patients) -> Patients:
        """A start before every event changes nothing, and the plain programs can serve."""
        latest = None if patients.starts is None else patients.starts.max()
        return patients if self.extent.has_events_by(latest) else patients._replace(starts=None)

    def check(self, kind: str, start: float | None) -> None:
        if kind not in self.kinds:
            raise ValueError(
                f"This model's baseline is a step function, so it has no {kind}. Use "
                'kind="cumulative_hazard", or fit parametric or mixture.'
            )
        is_partial = not self.extent.has_every_cause
        if self.extent.chart is not None:
            if self.extent.chart.resets and start:
                raise ValueError(
                    f"With the clock reset, what follows time {start:g} depends on when the state "
                    "was entered. Leave out start=: times then count from entry to each row's "
                    "state. Or fit without clock=."
                )
            if kind == "cif" and is_partial:
                raise ValueError(
                    "The probabilities of the states depend on every transition. Fit cox without "
                    'cause=, or ask for kind="cumulative_hazard".'
                )
            if kind not in ("cif", "cumulative_hazard"):
                self.check_first_events(f"kind={kind!r}")
        elif self.baselines.is_fine_gray:
            if kind in ("survival", "conditional"):
                raise ValueError(
                    f"Fine–Gray models each incidence alone, and cannot give {kind!r}. Use cox or "
                    "mixture."
                )
            if is_partial and self.extent.has_events_by(start):
                raise ValueError(
                    f"A risk from time {start:g} divides by the chance of being event-free then, "
                    "for which Fine–Gray needs every cause. Leave out start=, or fit it without "
                    f"cause=, or with start={start:g}."
                )
        elif kind in ("cif", "survival") and is_partial:
            raise ValueError(
                f"{kind!r} depends on the hazard of every cause. Fit cox without cause=. With "
                'one cause, only predict(..., kind="conditional") and its like in standardize give '
                "a risk: that with competing events removed."
            )

    def notes(self, patients: Patients, times: np.ndarray) -> Notes:
        starts = self._from_start(patients).starts
        if starts is None or not self.baselines.divides_by_survival:
            return ()
        free = Rowwise(step_request(self.baselines, patients, starts.max(keepdims=True), "free"))
        if not (count := int((free.value <= 0).sum())):
            return ()
        when = "their start" if np.ptp(starts) else f"time {starts[0]:g}"
        message = (
            f"Fine–Gray fits each cause alone, and for {plural(count, 'row')} the incidences "
            f"sum to 1 or more by {when}, so the risks from then are NaN. Fit it with "
            f"start={starts[free.value <= 0].min():g}, or use cox or mixture."
        )
        return (sentences.warned(message),)

    def warn_of_risks(self, risks: np.ndarray) -> None:
        total = np.nan_to_num(risks).sum(1).max(initial=0)
        if self.baselines.is_fine_gray and total > 1 + 1e-9:
            warn(
                f"The predicted incidences sum to as much as {total:.3f}: Fine–Gray fits each "
                "cause alone, so nothing holds their sum below 1. Use cox or mixture for coherent "
                "risks."
            )

    def to_file(self, draft: Draft) -> dict[str, Json]:
        if self.extent.chart is not None and self.extent.chart.resets:
            raise ValueError(
                "A saved model has one clock for all its states, so this one cannot be saved. Fit "
                "it without clock=, or keep this fit as a pickle, which holds for one release."
            )
        return writing.keys_of(self.baselines, self.extent, draft)

    @classmethod
    def from_file(cls, document: Field, coder: TreeCoder, extent: Extent) -> Self:
        baselines = reading.baselines_in(document, coder)
        first = min([extent.first_event, *baselines.times[:1]])
        extent = replace(extent, ends=baselines.ends, first_event=first)
        return cls(extent=extent, coder=coder, baselines=baselines)
