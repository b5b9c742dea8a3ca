"""The predictions of parametric hazards, and their form in a file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxcr.data.conditioning import distinct_rows
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.engine.stages import Stage
from jaxcr.models.parametric.curves import CauseHazards, HazardCurves, scaffold
from jaxcr.models.parametric.forms import Constants, Spline
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.prediction.predictor import KINDS, Predictor
from jaxcr.models.smooth.model import positive

_CHECKED_ROWS = 200
_CHECKED_SHARES = np.append(np.geomspace(1e-6, 1, 96), np.linspace(0, 1, 96)[1:])  # of follow-up
_NUMBERS_A_PANEL = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricPredictor(Predictor):
    kinds = tuple(KINDS)
    restarts = True

    hazards: CauseHazards
    constants: Sequence[Constants]  # by cause
    knots: Sequence[np.ndarray]
    coefficients: Stage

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

    def notes(self, patients: Patients) -> Notes:
        return self.negative_hazards(patients) if self._falls_by_row else ()

    @property
    def _falls_by_row(self) -> bool:
        """Whether a hazard may be negative for some rows only. If not, the fit has checked it."""
        forms = (x for x in self.hazards.forms if x.may_fall)
        return any(not isinstance(x, Spline) or x.regressions[1].columns for x in forms)

    def negative_hazards(self, patients: Patients) -> Notes:
        """Warn of a hazard that is negative at some time of follow-up, for one of these rows."""
        forms, start, end = self.hazards.forms, patients.first_start or 0.0, self._end
        if not any(x.may_fall for x in forms) or start >= end:
            return ()
        rows = _varied(patients.matrix) if self._falls_by_row else np.zeros(1, int)
        times = start + (end - start) * _CHECKED_SHARES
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


def _varied(matrix: np.ndarray) -> np.ndarray:
    """Some distinct rows, among them those with each column's least and greatest value."""
    rows = distinct_rows(matrix)[0]
    some = rows[:: len(rows) // _CHECKED_ROWS + 1]
    return np.unique(np.concatenate([some, matrix.argmin(0), matrix.argmax(0)]))
