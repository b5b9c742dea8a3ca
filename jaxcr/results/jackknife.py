"""Jackknife variances: (K − 1)/K·Σ(θ₍ₖ₎ − θ̂)², where θ₍ₖ₎ is the estimate without unit k."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.resampling.jackknife import leave_each_out
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Finding, Stage
from jaxcr.engine.variance import unseen_errors
from jaxcr.messages import listing, warn
from jaxcr.results.confidence import IDENTITY, Scale

_DIGITS = 12  # a risk that rounds to 0 or 1 is at the edge of its range


def failure_reasons(findings: Mapping[Finding, int]) -> list[str]:
    """What went wrong in some refits, as clauses."""
    return [x.text.removesuffix(".") for x, count in findings.items() if count and x.is_failure]


class Jackknife:
    """Jackknife variances over one sample. It records the refits that fail, for `report`."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.df = sample, sample.total - 1
        self._has_failed = np.zeros(sample.n_units, bool)
        self._reasons: dict[str, None] = {}

    def variances(
        self, stage: Stage, scale: Scale = IDENTITY, is_scaled: np.ndarray | bool = True
    ) -> np.ndarray:
        """Computed on `scale` where `is_scaled`, and taken back by the delta method.

        An estimate that some refit puts at a boundary, such as a risk of 0, is not transformed.
        """
        value = stage.value
        plain, scaled = np.zeros((2, len(value)))

        def mapped(x: np.ndarray) -> np.ndarray:
            return np.where(np.isfinite(scale.forward(x.round(_DIGITS))), scale.forward(x), np.nan)

        for shares, values in self._refits(stage):
            with np.errstate(all="ignore"):
                plain += shares @ (values - value) ** 2
                scaled += shares @ ((mapped(values) - mapped(value)) / scale.slope(value)) ** 2
        seen = np.where(is_scaled & np.isfinite(scaled), scaled, plain)
        return seen + (self._unseen(stage) ** 2).sum(1)

    def covariance(self, stage: Stage) -> np.ndarray:
        unseen = self._unseen(stage)
        total = unseen @ unseen.T
        for shares, values in self._refits(stage):
            total += (values - stage.value).T * shares @ (values - stage.value)
        return total

    def report(self) -> Notes:
        """Warn of any refits that failed, and give the notes that the result must carry."""
        sample = self.sample
        notes = (
            sentences.JACKKNIFE(units=sample.total, are_rows=sample.units is None),
            sentences.T_LIMITS(df=self.df),
        )
        if not self._has_failed.any():
            return notes
        first_rows = np.unique(sample.unit_of_row, return_index=True)[1]
        positions = listing(np.sort(sample.positions[first_rows[self._has_failed]]), 5)
        which = "rows" if sample.units is None else "clusters or subjects of the rows"
        reason = "; ".join(self._reasons) or "the rest lack a group, or the events of a ratio"
        remedy = "Merge rare levels, or drop their terms."
        if sample.units is not None and self._has_failed.all():
            remedy = (
                "If the clusters are also a term, no refit can estimate the one left out. Drop "
                "that term, and give cox or fine_gray its column as strata= instead."
            )
        message = (
            f"{self._has_failed.sum():,} of {sample.n_units:,} jackknife refits failed, those "
            f"without the {which} at positions {positions}: {reason}. An estimate that rests on "
            f"one unit has no jackknife error, and gets NaN. {remedy}"
        )
        warn(message)
        return (*notes, sentences.FAILED_REFITS(warning=message))

    def _refits(self, stage: Stage) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In chunks: each refit's multiplier in the variance's sum, and its estimates."""
        for units, copies, (values, findings) in leave_each_out(stage, self.sample):
            is_finite = np.isfinite(values)
            self._has_failed[units] |= (~is_finite & np.isfinite(stage.value)).any(1)
            self._reasons |= dict.fromkeys(failure_reasons(findings))
            yield copies * self.df / (self.df + 1), np.where(is_finite, values, np.nan)

    def _unseen(self, stage: Stage) -> np.ndarray:
        """The errors that separation adds, which neither refits nor influence values show."""
        return unseen_errors(stage, np.arange(len(stage.value)), self.sample.capacity)
