"""The time at which a curve reaches a risk, with limits from inverting the curve's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.core.numerics import AnyArray
from jaxcr.decimals import widened
from jaxcr.display import sentences
from jaxcr.engine.programs.kernels import Resident, download, over_batch
from jaxcr.engine.stages import Batch, Stage, selection
from jaxcr.engine.types import Stacked
from jaxcr.engine.variance import covariance
from jaxcr.models.curves.risks import CurveDefinition, risks_at
from jaxcr.results import confidence
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.jackknife import Jackknife
from jaxcr.results.labels import label_grid

_ROUNDING = 1e-10
_NEAR = 3  # compute a curve's errors only within this many half-widths of q


class Crossing(Stage):
    """For each curve and each q, the first of `times` at which the curve is q or more."""

    def __init__(self, curves: Definition, times: np.ndarray, q: np.ndarray) -> None:
        self.curves, self.times, self.q, self.parents = curves, times, q, (curves.stage,)
        self._levels = Resident((times, q))

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return self._times_or_nan(inputs[0])

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        """A curve that never reaches q gives infinity, not NaN, since it has not failed."""
        if batch.on_device:
            return over_batch(_first_times, batch.mesh, self._levels, *inputs)
        return _first_times(self._levels.host, download(inputs)[0])

    def pull_back(self, cotangents: np.ndarray) -> Sequence[np.ndarray | None]:
        """The delta method, with the step function's slope taken across the quantile's interval."""
        rows = self._rows_at_crossing
        with np.errstate(all="ignore"):
            slopes = -self.errors / np.sqrt(self.curves.variance(rows))
            scaled = np.where(cotangents == 0, 0, cotangents * slopes)
        return [scaled @ selection(rows, len(self.curves.labels))]

    @cached_property
    def errors(self) -> np.ndarray:
        """Woodruff's (1952) standard errors: the width of the 95% interval over 2z."""
        z = confidence.critical_value(0.95, self.curves.df)
        low, high = self.limits(z)
        # With coarse times both limits may fall on one step, which gives no error.
        return np.where(high > low, (high - low) / (2 * z), np.nan)

    def limits(self, z: float) -> confidence.Limits:
        """When the curve's upper limit, and then its lower one, first reaches q."""
        curves, size = self.curves, len(self.times)
        risk = curves.stage.value
        rows = curves.every_row
        if curves.quick_variances is None:
            reach = _NEAR * max(z, 2) * np.sqrt(curves.variance(self._rows_at_crossing))
            distance = np.abs(risk.reshape(-1, 1, size) - self.q[:, None])
            is_far = distance > np.where(reach > 0, reach, np.inf).reshape(-1, len(self.q), 1)
            rows = rows[~is_far.all(1).ravel()]
        error = np.zeros(len(risk))
        error[rows] = np.sqrt(curves.variance(rows))
        low, high = confidence.wald(risk, error, z, curves.quantity.scale)
        # At a risk of 1 the variance is 0 by construction, so no limit may cross q there.
        low, high = np.where(risk > 1 - _ROUNDING, 0, [low, high])
        return self._times_or_nan(high), self._times_or_nan(low)

    @cached_property
    def _rows_at_crossing(self) -> np.ndarray:
        """Each curve's row where it reaches q, or where it peaks if it never does."""
        risk = np.nan_to_num(self.curves.stage.value).reshape(-1, 1, len(self.times))
        step = np.minimum(risk, self.q[:, None] - _ROUNDING).argmax(-1)
        return (step + len(self.times) * np.arange(len(risk))[:, None]).ravel()

    def _times_or_nan(self, risks: np.ndarray) -> np.ndarray:
        times = _first_times(self._levels.host, risks)
        return np.where(np.isinf(times), np.nan, times)


def _first_times(levels: tuple[AnyArray, AnyArray], risks: AnyArray) -> AnyArray:
    """In NumPy or in JAX, whichever holds the risks. A time is infinite if it never comes."""
    (times, q), xp = levels, risks.__array_namespace__()
    curves = risks.reshape(-1, 1, len(times))
    reached = curves >= q[None, :, None] - _ROUNDING
    first = xp.where(reached.any(-1), times[reached.argmax(-1)], np.inf)
    return xp.where(xp.isnan(curves[..., 0]), np.nan, first).reshape(*risks.shape[:-1], -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantiles(Definition):
    stage: Crossing

    def with_errors_from(self, jackknife: Jackknife) -> Self:
        """Jackknife the curve instead: the jackknife of a quantile is inconsistent."""
        curves = self.stage.curves.with_errors_from(jackknife)
        stage = Crossing(curves, self.stage.times, self.stage.q)
        return replace(self, stage=stage, df=jackknife.df)

    def _spread(self, rows: np.ndarray) -> np.ndarray:
        return covariance(self.stage, self.sample, rows)

    def variance(self, rows: np.ndarray) -> np.ndarray:
        return self.stage.errors[rows] ** 2

    def limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        low, high = self.stage.limits(z)
        return {"conf_low": low[rows], "conf_high": high[rows]}


def quantiles_of(curves: CurveDefinition, q: ArrayLike) -> Quantiles:
    levels = np.atleast_1d(widened(q))
    is_list = levels.dtype.kind == "f" and levels.ndim == 1 and len(levels) > 0
    if not (is_list and ((levels > 0) & (levels < 1)).all()):
        raise ValueError(f"q must lie strictly between 0 and 1, such as 0.25, not {q!r}.")
    risks, study = curves.risks, curves.risks.study
    times, start = study.line.times[study.line.exit[study.event > 0]], risks.start or 0
    times = np.union1d(start, times[times > start])
    return Quantiles(
        labels=label_grid(group=risks.groups, cause=risks.causes, q=levels.astype(float)),
        stage=Crossing(risks_at(risks, times, ()), times, levels.astype(float)),
        sample=curves.sample,
        quantity=Quantity(risks.named("time to reach a given risk"), confidence.LOG),
        notes=(sentences.NOT_REACHED(), *curves.notes),
        columns=risks.columns,
    )
