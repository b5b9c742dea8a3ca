"""The search for the elastic net's strength: a path of fits, cross-validated along the way."""

from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.types import Vector
from jaxcr.models.penalised.net_likelihood import DataVersion
from jaxcr.models.penalised.proximal_newton import EXACT, NetSearch, begin, minimise

_RANGE, _STEPS = 1e-4, 99  # glmnet's grid: 100 strengths over four powers of ten
_LEAST_L1 = 1e-3  # ridge has no λ_max, so its path starts from that of this l1, as in glmnet
_PROHIBITIVE = 1e12
_ON_THE_PATH, _IN_A_FOLD = 1e-7, 1e-5  # tolerances
_FOLD_RIDGE = 1e-7  # a kept term must stay finite in a fold that lacks its few events
_LEAST_GAIN = 1e-5  # of the log-likelihood gained so far
_STEPS_PAST_THE_BEST = 10
_MOST_COPIES = 5_000_000


class Path(NamedTuple):
    strengths: Vector
    points: Float[np.ndarray, "strengths size"]
    deviances: Vector  # cross-validated, for each event
    errors: Vector
    is_cut_short: bool  # by a fit that failed

    @property
    def best(self) -> int:
        return int(self.deviances.argmin())

    @property
    def chosen(self) -> float:
        return float(self.strengths[self.best])


def held_out(
    sample: Sample, repeats: Vector, folds: int, seed: int
) -> Float[np.ndarray, "folds rows"]:
    """The share of each row that each fold holds, drawn without regard to any outcome.

    The subjects that a row counts are dealt out one by one. The copies that a resample makes of a
    subject stay together, or each would predict the other.
    """
    n_rows, generator = len(sample.positions), np.random.default_rng(seed)
    units = sample.unit_of_row
    copies = np.zeros(sample.n_units, int)
    np.maximum.at(copies, units, np.ceil(repeats[:n_rows]).astype(int))
    most = 1 if sample.unit_counts is None else sample.unit_counts
    distinct = np.minimum(copies, most).astype(int)
    if distinct.sum() > _MOST_COPIES:
        dealt = generator.multinomial(distinct, np.full(folds, 1 / folds)).T
    else:
        owners = np.repeat(np.arange(len(distinct)), distinct)
        cells = generator.permutation(len(owners)) % folds * len(distinct) + owners
        dealt = np.bincount(cells, minlength=folds * len(distinct)).reshape(folds, -1)
    # Whole copies, as Efron's method needs.
    dealt = np.diff(dealt.cumsum(0) * copies // np.maximum(distinct, 1), axis=0, prepend=0)
    shares = np.zeros((folds, len(repeats)))
    shares[:, :n_rows] = (dealt / np.maximum(copies, 1))[:, units]
    return shares


def cross_validate(
    whole: NetSearch, shares: Float[np.ndarray, "folds rows"], l1: float
) -> Path | None:
    """Leave `whole` at the best strength's fit, unless there is none.

    A fold's deviance is Verweij and van Houwelingen's (1993): that of all rows, less that of the
    rows that it was fitted to. Unlike the fold's own, it needs no large risk sets within the fold.
    """
    surface, (weight, repeats) = whole.surface, whole.rows
    parts = [DataVersion(weight * (1 - x), np.round(repeats * (1 - x))) for x in shares]
    if not all(surface.events(x) > 0 for x in parts):
        return None
    folds = [
        NetSearch(surface, x, whole.penalised, tolerance=_IN_A_FOLD, anchor=_FOLD_RIDGE)
        for x in parts
    ]
    searches, events = [whole, *folds], np.array([x.events for x in folds])
    begin(searches, np.zeros(surface.size))
    minimise(searches, _PROHIBITIVE, 1.0)
    if not whole.converged:
        return None
    largest, losses = max(whole.least_null_strength * (1 + EXACT), _RANGE**3), [whole.loss]
    whole.tolerance, rows = _ON_THE_PATH, []
    for step in count():
        strength = largest / max(l1, _LEAST_L1) * _RANGE ** (step / _STEPS)
        minimise(searches, strength, l1)
        if is_cut_short := not all(x.converged for x in searches):
            break
        on_all = surface.losses([x.point for x in folds], [whole.rows] * len(folds))
        own = 2 * (on_all - events * [x.loss for x in folds])
        deviance = own.sum() / whole.events
        excess = own - deviance * (whole.events - events)
        error = np.sqrt(len(folds) * excess.var(ddof=1)) / whole.events
        rows.append((strength, whole.point, deviance, error))
        losses.append(whole.loss)
        if strength < 1.001 * _RANGE * largest or _is_finished(losses, [x[2:] for x in rows]):
            break
    if not rows:
        return None
    strengths, points, deviances, errors = map(np.array, zip(*rows, strict=True))
    path = Path(
        strengths=strengths,
        points=points,
        deviances=deviances,
        errors=errors,
        is_cut_short=is_cut_short,
    )
    whole.tolerance = EXACT
    begin([whole], points[path.best])
    minimise([whole], path.chosen, l1)
    return path


def _is_finished(losses: list[float], scores: list[tuple[float, float]]) -> bool:
    """Whether to end the path: the fit no longer improves, or the deviance is past its minimum."""
    best = min(range(len(scores)), key=scores.__getitem__)
    is_worse = len(scores) - best > _STEPS_PAST_THE_BEST and scores[-1][0] > sum(scores[best])
    return is_worse or (
        len(scores) > 2 and losses[-2] - losses[-1] < _LEAST_GAIN * (losses[0] - losses[-1])
    )
