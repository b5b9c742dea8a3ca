"""The predictions of parametric hazards, and their form in a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxcr.core.mixture.families import FAMILIES
from jaxcr.data.conditioning import distinct_rows
from jaxcr.data.files.strict_json import Field, Json
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.engine.stages import Constant, Stage
from jaxcr.models.parametric.curves import CauseHazards, HazardCurves, scaffold
from jaxcr.models.parametric.forms import (
    NAMES,
    BuiltIn,
    Constants,
    Regression,
    Spline,
    built_in,
    parameters_of,
)
from jaxcr.models.parametric.knots import MOST_DF
from jaxcr.models.prediction.coding import Patients, RightSide
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.prediction.predictor import KINDS
from jaxcr.models.saved.design import TreeCoder
from jaxcr.models.saved.form import Draft, FileForm, SaveablePredictor, end_in
from jaxcr.models.smooth.model import positive

_CHECKED_ROWS = 200
_CHECKED_SHARES = np.append(np.geomspace(1e-6, 1, 96), np.linspace(0, 1, 96)[1:])  # of follow-up
_NUMBERS_A_PANEL = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricPredictor(SaveablePredictor):
    kinds = tuple(KINDS)
    restarts = True
    forms = {"parametric": FileForm(("distributions", "knots", "end"), kinds)}  # noqa: RUF012

    hazards: CauseHazards
    constants: Sequence[Constants]  # by cause
    knots: Sequence[np.ndarray]
    coefficients: Stage
    ends_in_event: bool = False  # if so, a file must not give the end of follow-up exactly

    def curves(self, patients: Patients, times: np.ndarray, kind: str) -> RowFunction:
        return self.curves_by_cause([patients], times, kind)

    def curves_by_cause(
        self, patients: Sequence[Patients], times: np.ndarray, kind: str
    ) -> RowFunction:
        if kind in ("hazard", "subhazard"):
            positive(times)
        starts = patients[0].starts
        start = patients[0].first_start or 0.0
        shared = scaffold(self.constants, self.knots, start, self._end, times.max())
        panels = len(times) + len(shared.edges) * (kind in ("cif", "subhazard"))
        return RowFunction(
            function=HazardCurves(self.hazards, kind),
            shared=(shared, times),
            rows=(
                tuple(x.matrix for x in patients),
                starts if starts is not None and np.ptp(starts) else None,
            ),
            parent=self.coefficients,
            width=_NUMBERS_A_PANEL * panels * len(self.hazards.forms),
        )

    @property
    def _end(self) -> float:
        """A file that was saved for some times may say only that follow-up outlasts them."""
        end, times = self.extent.ends[0], self.extent.times
        return float(end if times is None or 0 < end < np.inf else times[-1] or 1)

    def check(self, kind: str, start: float | None) -> None:
        if kind in ("cif", "survival", "subhazard") and not self.extent.has_every_cause:
            raise ValueError(
                f"{kind!r} needs the hazard of every cause. Fit again without cause=, or choose "
                'kind="conditional", "cumulative_hazard" or "hazard".'
            )

    @property
    def _falls_by_row(self) -> bool:
        """Whether a hazard may be negative for some rows only."""
        forms = (x for x in self.hazards.forms if x.may_fall)
        return any(not isinstance(x, Spline) or x.regressions[1].columns for x in forms)

    def notes(self, patients: Patients, times: np.ndarray) -> Notes:
        """Warn of a hazard that is negative for some row, in follow-up or up to these times."""
        forms, start = self.hazards.forms, patients.first_start or 0.0
        end = max(self._end, float(times.max()))
        if not any(x.may_fall for x in forms) or start >= end:
            return ()
        rows = _varied(patients.matrix) if self._falls_by_row else np.zeros(1, int)
        ends = np.unique([x for x in (self._end, end) if x > start])
        times = start + np.outer(ends - start, _CHECKED_SHARES).ravel()
        times = np.concatenate([times, *self.knots]).clip(times[0], end)
        hazards = Rowwise(self.curves(patients.take(rows), times, "hazard")).value
        is_negative = np.isnan(hazards).reshape(len(rows), len(forms), -1).any(0)
        whose = " for some rows" * (len(rows) > 1)
        return tuple(
            sentences.warned(
                f"The fitted hazard of cause {cause!r} is negative{whose} at times from "
                f"{times[own].min():.3g} to {times[own].max():.3g}, so its risk falls there. Lower "
                "df, move the knots, drop a time_varying term, or choose other dists."
            )
            for cause, own in zip(self.extent.causes, is_negative, strict=True)
            if own.any()
        )

    def to_file(self, draft: Draft) -> dict[str, Json]:
        predictors, first = [], 0
        for cause, form in zip(self.extent.causes, self.hazards.forms, strict=True):
            if not isinstance(form, BuiltIn) or form.name not in NAMES:
                raise ValueError(
                    "A hazard of your own cannot be saved, since a saved model holds no code. Name "
                    "one of jaxcr's in dists=, or keep this fit as a pickle, which holds for one "
                    "release."
                )
            for parameter, columns, offset in form.regressions:
                own = draft.estimates[first : (first := first + 1 + len(columns))]
                side = RightSide(np.array(columns, int), offset)
                predictors.append(draft.regression(cause, side, own) | {"parameter": parameter})
        end = float(self.extent.ends[0])
        if self.ends_in_event and not any(end in x for x in self.knots):
            digits = 1 - math.floor(math.log10(end))
            end = round((math.floor(end * 10.0**digits + 1e-9) + 1) / 10.0**digits, digits)
        return {
            "version": 2,
            "model": "parametric",
            "distributions": [x.name for x in self.hazards.forms],
            "knots": [x.tolist() for x in self.knots],
            "end": draft.end(end),
            "predictors": predictors,
        }

    @classmethod
    def from_file(cls, document: Field, coder: TreeCoder, extent: Extent) -> Self:
        size = len(extent.causes)
        if document["version"].value < 2:
            document["version"].refuse("must be 2 or more for this model")
        if document["end"].is_null and extent.times is None:
            document["end"].refuse("must be a number")
        names = [x.choice(NAMES) for x in document["distributions"].items(size, size)]
        knots = [*map(_knots_in, document["knots"].items(size, size), names)]
        families = [FAMILIES.get(x, x) for x in names]
        needed = [
            (k, x) for k in range(size) for x in parameters_of(families[k], len(knots[k]) - 1)
        ]
        if [(x.cause, x.field["parameter"].value) for x in coder.predictors] != needed:
            document["predictors"].refuse("must have each parameter of each cause, in their order")
        regressions: list[list[Regression]] = [[] for _ in names]
        for predictor, (cause, parameter) in zip(coder.predictors, needed, strict=True):
            columns, offset = predictor.slopes("parameter")
            regressions[cause].append(Regression(parameter, tuple(columns.tolist()), offset))
        return cls(
            extent=replace(extent, ends=np.array([end_in(document["end"])])),
            coder=coder,
            hazards=CauseHazards(tuple(map(built_in, families, map(tuple, regressions)))),
            constants=[(np.log(x),) for x in knots],
            knots=knots,
            coefficients=Constant(np.concatenate([x.estimates for x in coder.predictors])),
        )


def _knots_in(field: Field, name: str) -> np.ndarray:
    """Only the two boundaries of a spline with no inner knot may be equal."""
    size = len(field.items(*((2, MOST_DF + 1) if name == "spline" else (0, 0))))
    if ((knots := field.ascending(may_repeat=size == 2)) <= 0).any():
        field.refuse("must be above 0")
    return knots


def _varied(matrix: np.ndarray) -> np.ndarray:
    """Some distinct rows, among them those with each column's least and greatest value."""
    rows = distinct_rows(matrix)[0]
    some = rows[:: len(rows) // _CHECKED_ROWS + 1]
    return np.unique(np.concatenate([some, matrix.argmin(0), matrix.argmax(0)]))
