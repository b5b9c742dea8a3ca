"""Risk-set sums at all event times, interpolated from a few, for effects z·g(t).

The range of g is cut into panels. Within one, exp(z·g) is the same linear combination of its values
at some twenty nodes for every z, and so is any sum over rows. A pivoted QR picks the nodes, the
skeleton, among the event times (an interpolative decomposition: Cheng, Gimbutas, Martinsson and
Rokhlin 2005). That handles several functions at once, and is exact for one with few values.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from jaxcr.core.numerics import AnyArray

BLOCK = 8  # nodes that are summed together
_REACH = 3.5  # how far a predictor may move from a panel's middle; more would cost digits
_TRIALS = 48
_NEGLIGIBLE, _LARGEST_ERROR = 2e-11, 5e-10


class Skeleton(NamedTuple):
    nodes: Int[AnyArray, "blocks block"]  # slots
    block_panel: Int[AnyArray, "blocks"]  # -1 for padding
    block_place: Int[AnyArray, "blocks"]  # among the blocks of its panel
    panel: Int[AnyArray, "slots"]
    shares: Float[AnyArray, "places block slots"]  # of each node of the slot's panel
    limits: Float[AnyArray, "functions"]  # the largest |z| for which all this holds


def panels_needed(
    values: Float[np.ndarray, "times functions"], slopes: Float[np.ndarray, "functions"]
) -> tuple[int, ...]:
    """How many panels each function needs, a power of two, given the largest |z| on it."""
    needed = slopes * np.ptp(values, axis=0) * len(slopes) / (2 * _REACH)
    return tuple(2 ** int(x) for x in np.ceil(np.log2(np.clip(needed, 1, 2**20))))


def find_skeleton(
    values: Float[np.ndarray, "times functions"],
    periods: Int[np.ndarray, "times"],
    n_panels: tuple[int, ...],
    n_slots: int,
    most: int,
) -> Skeleton | None:
    """The times fill the slots from 1. None if it needs over `most` nodes, or misses its check."""
    spans = np.ptp(values, axis=0)
    widths = np.where(spans > 0, spans, 1e-100) / n_panels
    places = (values - values.min(0)) / widths
    cells = np.minimum(places.astype(int), np.array(n_panels) - 1)
    panel = np.unique(np.column_stack([periods, cells]), axis=0, return_inverse=True)[1].ravel()
    points, mixes = 2 * (places - cells) - 1, []
    blocks: list[tuple[int, int, np.ndarray]] = []
    members = np.split(np.argsort(panel, kind="stable"), np.cumsum(np.bincount(panel))[:-1])
    for number, own in enumerate(members):
        if len(blocks) * BLOCK > most or (found := _decompose(points[own])) is None:
            return None
        nodes = np.resize(own[found[0]] + 1, (-(-len(found[0]) // BLOCK), BLOCK))
        blocks += [(number, place, x) for place, x in enumerate(nodes)]
        mixes.append(found[1])
    if len(blocks) * BLOCK > most:
        return None
    shares = np.zeros((BLOCK * max(3, *(place + 1 for _, place, _ in blocks)), n_slots))
    for own, mix in zip(members, mixes, strict=True):
        shares[: len(mix), own + 1] = mix
    # Sizes are rounded up, so that most fits need one program.
    blocks += [(-1, 0, blocks[0][2])] * (max(16, 1 << (len(blocks) - 1).bit_length()) - len(blocks))
    owners, block_places, slots = (np.array(x, np.int32) for x in zip(*blocks, strict=True))
    return Skeleton(
        nodes=slots,
        block_panel=owners,
        block_place=block_places,
        panel=np.pad(panel.astype(np.int32), (1, n_slots - len(panel) - 1)),
        shares=shares.reshape(-1, BLOCK, n_slots),
        limits=2 * _REACH / (widths * len(widths)),
    )


def _decompose(
    points: Float[np.ndarray, "times functions"],
) -> tuple[Int[np.ndarray, "nodes"], Float[np.ndarray, "nodes times"]] | None:
    """Fit interpolation weights on some values of z, and check them on others and the extremes."""
    n_functions = points.shape[1]
    generator, count = np.random.default_rng(0), _TRIALS * n_functions

    def trials() -> np.ndarray:
        # Denser towards the edges, as Chebyshev's points are.
        angles = [generator.permutation(count) + generator.random(count) for _ in points.T]
        slopes = np.cos(np.pi * np.transpose(angles) / count)
        slopes = np.vstack([slopes, np.unique(np.sign(slopes), axis=0)]) * _REACH / n_functions
        return np.exp(slopes @ points.T + np.abs(slopes).sum(1)[:, None])  # 1 or more

    triangle, order = linalg.qr(trials(), mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(np.diag(triangle)) > _NEGLIGIBLE).sum())
    mix = np.empty((rank, len(points)))
    mix[:, order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    others = trials()
    error = np.abs(others[:, order[:rank]] @ mix / others - 1).max()
    return (order[:rank], mix) if error < _LARGEST_ERROR else None
