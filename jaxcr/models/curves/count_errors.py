"""The variances of mean counts at every time, without a units × times array.

With Y at risk, dD terminal events and survival S, a unit's influence on the mean μ(t) is
A(t) − μ(t)·B(t). In each slot its rows at risk, of weight y and with their own events dNᵢ and dDᵢ,
add

    to B:  (dDᵢ − y·dD/Y)/(Y − dD)
    to A:  S(u−)·(dNᵢ − y·dN/Y)/Y, and μ(u) times what they add to B

So (A, B) = (α, β) + y·(a, b), where all units share the curves a and b, and z = (α, β, y) changes
only where one of the unit's rows starts or ends. Running sums of zzᵀ then give every variance.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxcr.core.at_risk.risk_sets import RiskSets
from jaxcr.core.at_risk.timeline import Grid
from jaxcr.models.study.study import Study


class CountErrors:
    """`curves` has the mean of each event's code from 1. The last is the terminal code's survival.

    `group` has the code of each of the study's rows.
    """

    def __init__(
        self,
        study: Study,
        group: Int[np.ndarray, "rows"],
        grid: Grid,
        sets: RiskSets,
        curves: Float[np.ndarray, "codes slots"],
    ) -> None:
        rows, sample = study.places, study.sample
        self._curves, self._opens = curves, np.diff(grid.stratum, prepend=-3) != 0
        self._event, self._weight = np.asarray(sets.event)[rows], study.weight.value[rows]
        last = np.asarray(sets.last)[rows]
        if sets.first is None:  # slot 0 comes before all, and each group's first slot takes them in
            first, joins = np.zeros_like(last), np.flatnonzero(self._opens)[group + 1]
            before = joins - 1
        else:
            first = joins = before = np.asarray(sets.first)[rows]
        self._first, self._last = first, last
        leaving = self._by_slot(last, self._weight) - self._by_slot(before, self._weight)
        self._at_risk = np.cumsum(leaving[::-1])[::-1]

        # Each row has a jump where it starts and one where it ends, taken by unit and then by slot.
        unit, slots = sample.unit_of_row[rows].astype(np.int64), np.stack([joins, last], 1)
        self._order = np.argsort((unit[:, None] * grid.size + slots).ravel(), kind="stable")
        self._slot = slots.ravel()[self._order]
        whose = (unit * grid.size + group)[self._order // 2]
        self._is_first_jump = np.diff(whose, prepend=-1) != 0
        self._of_one_copy = self._weight
        if sample.unit_counts is not None:
            self._of_one_copy = self._weight / np.sqrt(sample.unit_counts[unit])

    def variances(self, curve: int) -> Float[np.ndarray, "slots"]:
        """Survival's influence is −S(t)·B(t), which is that of a mean whose A is 0."""
        value, survival, event = self._curves[curve], self._curves[-1], self._event
        is_mean, is_terminal = curve < len(self._curves) - 1, event == len(self._curves)
        is_own = (event == curve + 1) & is_mean
        own, ended = (self._by_slot(self._last, self._weight * x) for x in (is_own, is_terminal))
        size = np.where(own + ended > 0, self._at_risk, np.inf)
        # What one event of each kind adds in each slot, to A and to B.
        of_own = np.where(self._opens, 1, np.roll(survival, 1)) / size
        of_end = 1 / np.where(survival > 0, size - ended, np.inf)
        a = -_running_sum((of_own * own + is_mean * value * of_end * ended) / size, self._opens)
        b = -_running_sum(of_end * ended / size, self._opens)

        first, last = self._first, self._last
        to_b = is_terminal * of_end[last]
        to_a = is_own * of_own[last] + is_mean * value[last] * to_b
        ends = [(-a[first], a[last] + to_a), (-b[first], b[last] + to_b), (1, -1)]
        jumps = [
            np.stack([self._of_one_copy * x for x in pair], 1).ravel()[self._order] for pair in ends
        ]
        midway = [_running_sum(x, self._is_first_jump) - x / 2 for x in jumps]
        reads, total = [1, -value, a - value * b], np.zeros(len(value))
        # A jump adds zzᵀ after it, less that before it.
        for j, k in zip(*np.triu_indices(3), strict=True):
            added = self._by_slot(self._slot, jumps[j] * midway[k] + jumps[k] * midway[j])
            total += (1 + (j != k)) * reads[j] * reads[k] * _running_sum(added, self._opens)
        return np.where((value > 0) & (is_mean | (value < 1)), total, 0)

    def _by_slot(self, slot: np.ndarray, values: np.ndarray) -> Float[np.ndarray, "slots"]:
        return np.bincount(slot, values, len(self._opens))


def _running_sum(values: np.ndarray, restarts: np.ndarray) -> np.ndarray:
    sums, starts = np.cumsum(values), np.flatnonzero(restarts)
    earlier = np.where(starts > 0, sums[starts - 1], 0)
    return sums - np.repeat(earlier, np.diff(starts, append=len(values)))
