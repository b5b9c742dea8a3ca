"""Greedy nearest-neighbour search without replacement, in about O(n log n)."""

import numpy as np

_EQUAL = 1e-12  # distances closer than this differ only by rounding


def greedy_nearest(
    treated: np.ndarray, controls: np.ndarray, ratio: int, width: float
) -> np.ndarray:
    """For each control, the position in `treated` of its match, or -1.

    The treated choose in the order given, one control a round. Equal distances go to the earlier
    control. Controls of equal score form a queue. Empty queues are skipped by union–find with path
    halving, so poor overlap does not make the search quadratic.
    """
    order = np.argsort(controls, kind="stable")
    distinct, first = np.unique(controls[order], return_index=True)
    # The first and last queues are sentinels, at infinite distance.
    scores = [-np.inf, *distinct.tolist(), np.inf]
    heads, ends = [0, *first.tolist(), 0], [0, *first[1:].tolist(), len(order), 0]
    left, right = list(range(len(scores))), list(range(len(scores)))
    queued, owner = order.tolist(), [-1] * len(order)
    choosers = list(
        enumerate(zip(treated.tolist(), np.searchsorted(distinct, treated).tolist(), strict=True))
    )
    width = min(width, np.finfo(float).max)

    for _ in range(ratio):
        served = []
        for chooser in choosers:
            position, (score, start) = chooser
            below, above = _open_queue(left, start), _open_queue(right, start + 1)
            down, up = score - scores[below], scores[above] - score
            if min(down, up) > width:
                continue
            if abs(down - up) <= _EQUAL:
                queue = below if queued[heads[below]] < queued[heads[above]] else above
            else:
                queue = below if down < up else above
            owner[queued[heads[queue]]] = position
            heads[queue] += 1
            if heads[queue] == ends[queue]:
                left[queue], right[queue] = queue - 1, queue + 1
            served.append(chooser)
        choosers = served
        if not choosers:
            break
    return np.array(owner)


def _open_queue(pointers: list[int], queue: int) -> int:
    while pointers[queue] != queue:
        pointers[queue] = queue = pointers[pointers[queue]]
    return queue
