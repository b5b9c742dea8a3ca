"""The result of a fit with Firth's penalty, whose separated terms have profile intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.display import sentences
from jaxcr.engine.types import Vector
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.penalised.firth import FirthOptimum
from jaxcr.models.penalised.result import PenalisedFit
from jaxcr.results import confidence
from jaxcr.results.definition import Coefficients

_WIDENINGS = 40


class _Separated(NamedTuple):
    """A coefficient that would have no finite estimate without the penalty."""

    optimum: FirthOptimum
    combination: Vector  # of the parameters

    def distance(self, shift: float, error: float) -> float:
        """The root of the profile likelihood ratio, rescaled if `error` is a robust one."""
        firth, own = self.optimum, self.combination
        model_based = firth.covariance_of(own[None]).item() / firth.n_events
        return float(np.sqrt(firth.profile(own, shift) * model_based)) / error

    def reach(self, z: float, error: float, side: int) -> float:
        """The shift to one side at which `distance` is z, or NaN if the profile fit fails first."""
        from scipy.optimize import brentq  # slow to import, and most fits never need it

        def excess(shift: float) -> float:
            return min(self.distance(shift, error) - z, z)

        near, far = 0.0, side * z * error / 2
        for _ in range(_WIDENINGS):
            if excess(far) > 0:
                shift = brentq(excess, near, far, xtol=1e-8 * error)
                return shift if abs(excess(shift)) < 1e-4 else np.nan
            near, far = far, 1.5 * far
        return side * np.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class _Profiled(Coefficients):
    separated: Mapping[int, _Separated]  # by row
    _known: dict[tuple[int, float], Vector] = field(default_factory=dict, init=False)

    def tidy(
        self, rows: np.ndarray, level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        table = super().tidy(rows, level, exponentiate)
        z = confidence.critical_value(level, self.df)
        for place in np.flatnonzero(np.isin(rows, list(self.separated))):
            low, high, statistic = self._profiled(int(rows[place]), z)
            limits = np.exp([low, high]) if exponentiate else [low, high]
            table.loc[place, ["conf_low", "conf_high"]] = limits
            table.loc[place, "statistic"] = statistic
            table.loc[place, "p_value"] = confidence.p_value(statistic, self.df)
        return table

    def _profiled(self, row: int, z: float) -> Vector:
        """The limits, and the signed root of the likelihood ratio."""
        if (row, z) not in self._known:
            own, value = self.separated[row], self.stage.value[row]
            error = np.sqrt(self.covariance[row, row])
            limits = [value + own.reach(z, error, side) for side in (-1, 1)]
            root = np.nan_to_num(own.distance(-value, error), posinf=np.nan)
            self._known[row, z] = np.append(limits, np.sign(value) * root)
        return self._known[row, z]


def firth_fit(plain: HazardFit) -> PenalisedFit:
    notes, separated, loglik = [], dict[int, _Separated](), 0.0
    for fit, place in zip(plain.model.causes, plain.model.slices, strict=True):
        firth = fit.optimum
        assert isinstance(firth, FirthOptimum)
        loglik -= firth.unpenalised.loss * fit.events
        if len(own := np.flatnonzero(firth.is_separated(fit.transform))):
            separated |= {place.start + int(k): _Separated(firth, fit.transform[k]) for k in own}
            names = [fit.schedule.names[k] for k in own]
            notes.append(sentences.SEPARATED_TERMS(cause=fit.cause, terms=names))
    given = {x.name: getattr(plain.definition, x.name) for x in fields(Coefficients)}
    given["notes"] += (*plain.definition.caveats, *notes)
    definition = _Profiled(**given, separated=separated)
    return PenalisedFit.of(plain, "Firth's penalty", definition, float(loglik))
