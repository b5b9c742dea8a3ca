"""`risk_sets`: from arrays of one data set, or of thousands, to their indices."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcr.core.at_risk.risk_sets import Censoring, RiskSets, event_grid, index_rows, with_censoring
from jaxcr.core.at_risk.timeline import starts_a_time, timeline


def risk_sets(
    time: ArrayLike,
    event: ArrayLike,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    *,
    censoring_groups: ArrayLike | None = None,
) -> RiskSets:
    """Index the outcome for the likelihoods, curves and tests. Call it outside `jit`.

    `event` holds integers, with 0 for censored. A row is at risk at t when entry < t ≤ time.
    Shapes depend on the number of rows alone. Arguments of shape (data sets, rows) give risk sets
    stacked for `vmap`.

    Args:
        time: When each row left follow-up. It may not be negative.
        event: 0 for censored, and 1, 2, … for the causes.
        entry: When each row came under observation.
        strata: A label for each row. Each stratum has risk sets of its own.
        censoring_groups: A label for each row. Fine–Gray estimates a censoring curve in each.

    Returns:
        A pytree of indices. Its `event` and its `times`, the slots, may be read, and
        `_replace(event=...)` merges causes.

    Examples:
        >>> from jaxcr import core
        >>> core.risk_sets([1.0, 2.0, 3.0], [1, 0, 2]).times.tolist()
        [-inf, 1.0, 3.0, inf, inf]
    """
    time, event = np.asarray(time, float), np.asarray(event)
    optional = [None if x is None else np.asarray(x) for x in (entry, strata, censoring_groups)]
    if time.ndim not in (1, 2) or not time.size:
        raise ValueError("time must have the shape (rows,) or (data sets, rows), with some rows.")
    if any(x is not None and x.shape != time.shape for x in (event, *optional)):
        raise ValueError("time, event, entry, strata and censoring_groups must have one shape.")
    if not all(x is None or np.isfinite(x).all() for x in (time, optional[0])):
        raise ValueError("time and entry must be finite. Mend the rows where they are not.")
    if any(x is not None and (x < 0).any() for x in (time, optional[0])):
        raise ValueError("time and entry may not be negative. Count them from an earlier origin.")
    if event.dtype.kind not in "biuf" or not ((event >= 0) & (event % 1 == 0)).all():
        raise ValueError("event must hold whole numbers: 0 for censored, and 1, 2, … for causes.")

    def build_one(time: np.ndarray, event: np.ndarray, *optional: np.ndarray | None) -> RiskSets:
        entry, *labels = optional
        line = timeline(time, entry)
        stratum, group = (x if x is None else np.unique(x, return_inverse=True)[1] for x in labels)
        slots = len(time) + 2
        grid = event_grid(line, event > 0, stratum, lambda _: slots)
        sets = index_rows(line, event, stratum, grid)
        censoring_slots = slots if entry is None else slots + len(time)
        return with_censoring(sets, line, grid, group, lambda _: censoring_slots)

    if time.ndim == 1:
        return build_one(time, event, *optional)
    if all(x is None for x in optional):
        return _plain_stack(time, event.astype(np.int32))
    each = [
        build_one(time[i], event[i], *(x if x is None else x[i] for x in optional))
        for i in range(len(time))
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _plain_stack(time: np.ndarray, event: np.ndarray) -> RiskSets:
    """Index all data sets at once, without entry or strata. A loop would outlast the fits."""
    n_sets, n_rows = time.shape
    order = np.argsort(time)
    ordered = np.take_along_axis(time, order, 1)
    # A row's rank is the place in that order at which its time first stands.
    rank = np.empty_like(order)
    places = np.maximum.accumulate(starts_a_time(ordered) * np.arange(n_rows), 1)
    np.put_along_axis(rank, order, places, 1)

    def index(codes: np.ndarray) -> tuple[RiskSets, np.ndarray, np.ndarray]:
        """The sets, the last slot before each rank, and each slot's rank."""
        is_marked = np.zeros((n_sets, n_rows + 1), bool)
        is_marked[np.nonzero(codes)[0], rank[codes > 0] + 1] = True
        before = np.cumsum(is_marked, 1, dtype=np.int32)
        owner, own_rank = np.nonzero(is_marked[:, 1:])
        times = np.full((n_sets, n_rows + 2), np.inf)
        slot_rank, slot = np.zeros(times.shape, int), before[is_marked]
        times[:, 0], times[owner, slot] = -np.inf, ordered[owner, own_rank]
        slot_rank[owner, slot] = own_rank
        last = np.take_along_axis(before, rank + 1, 1)
        return RiskSets(event=codes, times=times, last=last), before, slot_rank

    sets, events_before, slot_rank = index(event)
    steps, before, _ = index((event == 0).astype(np.int32))
    censoring = Censoring(
        sets=steps,
        row_before=np.take_along_axis(before, rank, 1),
        before=np.take_along_axis(before, slot_rank, 1)[:, None],
        through=np.take_along_axis(before, slot_rank + 1, 1)[:, None],
        tail=np.where(sets.last < events_before[:, -1:], sets.last + 1, n_rows + 1),
    )
    return sets._replace(censoring=censoring)
