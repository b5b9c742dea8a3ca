"""The five measures at one horizon, as stages of the rows' weights. The risks are held fixed."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.numerics import AnyArray, only, ratio
from jaxcr.engine.stages import Computed, ComputedPerOutput, Stage
from jaxcr.models.censoring.horizons import HorizonWeights
from jaxcr.models.censoring.model import CensoringModel, CensoringTerms
from jaxcr.models.censoring.reasons import Reason
from jaxcr.models.study.study import Study
from jaxcr.results.quantity import Measure
from jaxcr.scoring.modelled_pairs import concordance_under
from jaxcr.scoring.pairs import Ranking, share_in_order

LIMITS = {
    "brier": Measure(0, 1),
    "ipa": Measure(largest=1),
    "auc": Measure(0, 1),
    "concordance": Measure(0, 1),
    "observed_expected": Measure(is_ratio=True),
}
MEASURES = tuple(LIMITS)
AS_COMPUTED = ("brier", "ipa", "observed_expected", "auc", "concordance")


class _ScoredRows(NamedTuple):
    risk: AnyArray
    is_case: AnyArray
    is_scored: AnyArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Horizon:
    """The outcomes and IPCW weights of the padded rows at one time."""

    study: Study
    time: float
    has_cause: np.ndarray  # at any time
    censoring: CensoringModel
    inverse: Stage  # the IPCW weights
    marginal: Stage  # IPCW weights from Kaplan–Meier, for the IPA's Aalen–Johansen null model
    modelled: list[Reason]  # the censoring models that act before the horizon
    by_time: np.ndarray  # the rows in time order, which keeps the pair sums cache-friendly

    @classmethod
    def each(
        cls,
        study: Study,
        has_cause: np.ndarray,
        times: np.ndarray,
        censoring: CensoringTerms,
        groups: list[str],
    ) -> list["Horizon"]:
        """One for each time, with its own stages, so that a score's derivative skips the others."""
        curves = [HorizonWeights(CensoringModel(study, censoring, study.weight, groups))]
        if censoring or groups:
            curves.append(HorizonWeights(CensoringModel(study, None, study.weight)))
        weights = ([curve.at_horizon(time) for curve in curves] for time in times)
        # `Ranking` uses the last padding row as a blank, so it must stay last.
        by_time = np.append(np.argsort(study.line.exit[:-1]), len(has_cause) - 1).astype(np.int32)
        shared = partial(cls, study=study, has_cause=has_cause, by_time=by_time)
        return [
            shared(
                time=time,
                censoring=curves[0].model,
                inverse=own[0],
                marginal=own[-1],
                modelled=curves[0].modelled_before(time),
            )
            for time, own in zip(times, weights, strict=True)
        ]

    @property
    def parents(self) -> list[Stage]:
        """All that the measures read."""
        return [self.study.weight, self.inverse, self.marginal, *(x.stage for x in self.modelled)]

    @cached_property
    def is_case(self) -> np.ndarray:
        return self.has_cause & self.study.ended_by(self.time)

    @cached_property
    def _turns(self) -> np.ndarray:
        """Each row's turn: its rank in time, coarsened to what the concordance needs.

        Cases at the k-th case time get 2k − 1, and other rows the even numbers between. At a tied
        time, competing events come before the cases and censorings after.
        """
        rank = self.study.line.exit
        has_case = np.zeros(len(self.study.line.times), np.int32)
        has_case[rank[self.is_case]] = 1
        through = 2 * np.cumsum(has_case, dtype=np.int32)[rank]
        return through - self.is_case - 2 * has_case[rank] * self._is_competing

    @cached_property
    def _is_competing(self) -> np.ndarray:
        return (self.study.event > 0) & ~self.has_cause

    def measures(self, risk: np.ndarray, fold: np.ndarray) -> list[Computed]:
        """Stages whose values, joined, are `AS_COMPUTED`. A row whose fold is -1 is not scored."""
        study, parents = self.study, (self.study.weight, self.inverse)
        risk, fold = study.pad(np.where(fold < 0, 0, risk), 0), study.pad(fold, -1)
        rows = _ScoredRows(risk=risk, is_case=self.is_case, is_scored=fold >= 0)
        order = self.by_time
        is_case = self.is_case[order]
        ranking = Ranking(risk[order], fold[order], is_case)
        turns = self._turns[order]
        over_time = ranking.over_time(turns, self._is_competing[order])
        if self.modelled:
            concordance = concordance_under(self.modelled, order, turns, over_time, *parents)
        else:
            concordance = ComputedPerOutput(share_in_order, (order, over_time), *parents)
        return [
            ComputedPerOutput(_means, rows, *parents, self.marginal),
            ComputedPerOutput(share_in_order, (order, ranking.against(~is_case)), *parents),
            concordance,
        ]


def _means(rows: _ScoredRows, weight: Array, inverse: Array, marginal: Array) -> Array:
    """The Brier score, the IPA, and observed over expected."""
    weight, outcome = only(rows.is_scored, weight), jnp.asarray(rows.is_case, float)
    share = weight * inverse / weight.sum()
    overall = (weight * marginal) @ outcome / (weight @ marginal)
    brier, of_overall = (share @ (outcome - x) ** 2 for x in (rows.risk, overall))
    expected = weight @ rows.risk / weight.sum()
    values = jnp.stack([brier, 1 - ratio(brier, of_overall), ratio(share @ outcome, expected)])
    is_mixed = (share @ outcome > 0) & (share @ (1 - outcome) > 0)
    return jnp.where(jnp.stack([True, is_mixed, expected > 0]), values, jnp.nan)
