"""The exact limits of rates and of their ratios, where events are counts with Poisson's law."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv, gammaincinv, ndtr, ndtri, stdtr

from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.models.curves.against_reference import AgainstReference
from jaxcr.results.definition import Definition


@dataclass(frozen=True, eq=False, kw_only=True)
class RateDefinition(Definition):
    """Rates, with the sums behind them. They are exact if `model_based` is given."""

    events: np.ndarray
    person_time: np.ndarray
    per: float
    is_weighted: bool

    def limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        """Garwood's (1936) limits. They also serve where no event leaves a robust error of 0."""
        events, time = self.events[rows], self.person_time[rows] / self.per
        time = np.where(time > 0, time, np.nan)
        if _is_exact(self):
            low = np.where(events > 0, gammaincinv(events, ndtr(-z)), 0)
            return {"conf_low": low / time, "conf_high": gammaincinv(events + 1, ndtr(z)) / time}
        robust = super().limits(rows, error, z)
        # After a jackknife z is a quantile of t.
        tail = stdtr(self.df, -z) if self.is_jackknifed else ndtr(-z)
        high = np.nan if self.is_weighted else -np.log(tail) / time
        return robust | {"conf_high": np.where(events == 0, high, robust["conf_high"])}

    def notes_under(self, table: pd.DataFrame) -> Notes:
        if _is_exact(self) or not ((table["estimate"] == 0) & (table["conf_high"] != 0)).any():
            return super().notes_under(table)
        return (sentences.RATE_WITHOUT_EVENTS(is_weighted=self.is_weighted),)

    def table(
        self, rows: np.ndarray, error: np.ndarray, limits: dict[str, np.ndarray], exponentiate: bool
    ) -> pd.DataFrame:
        table = super().table(rows, error, limits, exponentiate)
        return table.assign(events=self.events[rows], person_time=self.person_time[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioOfRates(Definition):
    """Given two groups' total of events, one's share is binomial, with odds set by the ratio."""

    contrast: AgainstReference

    def tidy(
        self, rows: np.ndarray, level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        table, rates = super().tidy(rows, level, exponentiate), self.contrast.source
        if not _is_exact(self):
            return table
        from scipy.stats import binomtest  # which is slow to import

        assert isinstance(rates, RateDefinition)
        pairs, tail = self.contrast.pairs[:, rows], (1 - level) / 2
        (own, theirs), times = rates.events[pairs], rates.person_time[pairs]
        is_known = (own + theirs > 0) & (times > 0).all(0)
        with np.errstate(all="ignore"):
            low = np.where(own > 0, betaincinv(own, theirs + 1, tail), 0)
            high = np.where(theirs > 0, betaincinv(own + 1, theirs, 1 - tail), 1)
            for name, share in (("conf_low", low), ("conf_high", high)):
                table[name] = np.where(is_known, share / (1 - share) * times[1] / times[0], np.nan)
        p = np.full(len(rows), np.nan)
        for k in np.flatnonzero(is_known):
            p[k] = binomtest(own[k], own[k] + theirs[k], times[0, k] / times[:, k].sum()).pvalue
        return table.assign(statistic=np.sign(1 - table["estimate"]) * ndtri(p / 2), p_value=p)


def _is_exact(definition: Definition) -> bool:
    return definition.model_based is not None and not definition.is_jackknifed
