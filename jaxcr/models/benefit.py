"""`benefit_risk`: a benefit weighed against a harm (Lesko et al. 2023)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.inference import unbounded
from jaxcr.inference.derived import shared_sample
from jaxcr.inference.estimates import Estimates, Quantity
from jaxcr.inference.intervals import IDENTITY, Limits, wald
from jaxcr.inference.stages import Computed, Linear, Quotient, Stage, join, pick
from jaxcr.inference.variance import variances

_MEASURES = ("nnt", "nnh", "ratio", "net_benefit")


def benefit_risk(
    benefit: Estimates, harm: Estimates, *, prevents: bool = False, seriousness: float = 1
) -> Estimates:
    """Numbers needed to treat and to harm, their ratio NNH/NNT, and the net benefit.

    `benefit` and `harm` are risk differences from `contrast`, each for one cause and on the same
    rows. `prevents=True` says that the benefit is fewer events. The net benefit is the benefit's
    difference less `seriousness` times the harm's.
    """
    sample = shared_sample((benefit, harm))
    if not isinstance(seriousness, int | float | np.number) or not 0 <= seriousness < np.inf:
        raise ValueError(f"seriousness must be a number, 0 or more, not {seriousness!r}.")
    labels = _shared_labels(benefit, harm)
    size = len(benefit._labels)
    gain = Linear(sparse.eye_array(size) * (-1 if prevents else 1), benefit._stage)
    loss = harm._stage
    net = Linear(sparse.kron([[1, -seriousness]], sparse.eye_array(size)), gain, loss)
    ratio = Quotient(gain, loss, unbounded.EQUAL_RISKS)
    direction = np.arctan2(gain.value, loss.value)

    def by_row(*stages: Stage) -> Stage:
        return pick(join(*stages), np.arange(len(stages) * size).reshape(-1, size).T)

    labels = labels.loc[labels.index.repeat(len(_MEASURES))].assign(measure=_MEASURES * size)
    return _BenefitRisk(
        _labels=labels.reset_index(drop=True),
        _stage=by_row(unbounded.reciprocal(gain), unbounded.reciprocal(loss), ratio, net),
        _sample=sample,
        _quantity=Quantity("Benefit and risk"),
        _notes=(f"Benefit: {_source(benefit)}.", f"Harm: {_source(harm)}."),
        _pivots=by_row(gain, loss, Computed(_angle, direction, gain, loss), net),
        _sums=by_row(
            gain, loss, Linear(sparse.kron([[1, 1]], sparse.eye_array(size)), gain, loss), net
        ),
    )


def _source(difference: Estimates) -> str:
    """Its name, and the labels that the result's own table may leave out."""
    fixed = [f"{name} {x.iloc[0]}" for name, x in difference._labels.items() if x.nunique() == 1]
    return ", ".join([difference._quantity.name, *fixed])


def _shared_labels(benefit: Estimates, harm: Estimates) -> pd.DataFrame:
    for name, each in (("benefit", benefit), ("harm", harm)):
        is_derived = each._labels.columns.tolist() == ["term"]
        if not is_derived and not (each._quantity.null == 0 and "group" in each._labels):
            raise ValueError(
                f"{name} must be a risk difference, from curves.contrast(time, cause=...)."
            )
        if "cause" in each._labels and each._labels["cause"].nunique() > 1:
            raise ValueError(f"{name} covers several causes. Pass cause= to contrast.")
    first, second = (
        each._labels.drop(columns="cause", errors="ignore") for each in (benefit, harm)
    )
    if len(first) == len(second) == 1:
        if "group" in first and "group" in second and not first["group"].equals(second["group"]):
            raise ValueError("benefit and harm contrast different groups. Give both one reference.")
        return first[[]]
    if not first.equals(second):
        raise ValueError("benefit and harm must contrast the same groups at the same times.")
    return first


def _angle(direction: jax.Array, gain: jax.Array, loss: jax.Array) -> jax.Array:
    """The ratio's arctangent, which stays continuous where the harm crosses 0."""
    along, across = jnp.cos(direction), jnp.sin(direction)
    return direction + jnp.arctan2(gain * along - loss * across, loss * along + gain * across)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _BenefitRisk(Estimates):
    """Rows come in fours, as `_MEASURES`."""

    _pivots: Stage  # gain, loss, the ratio's angle, net
    _sums: Stage  # gain, loss, gain + loss, net

    @property
    def _working(self) -> Stage:
        return self._pivots

    def _limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        variance = variances(self._sums, self._sample, np.arange(len(self._labels)))
        low, high = self._invert(wald(self._sums.value, np.sqrt(variance), z, IDENTITY))
        of_gain, of_loss, of_sum, _ = variance.reshape(-1, 4).T
        moments = (of_gain, (of_sum - of_gain - of_loss) / 2, of_loss)
        low[2::4], high[2::4] = unbounded.fieller(
            self._sums.value[::4], self._sums.value[1::4], moments, z
        )
        return unbounded.branches(self._stage.value[rows], (low[rows], high[rows]))

    def _from_working(self, limits: Limits) -> dict[str, np.ndarray]:
        low, high = self._invert(limits)
        start, end = limits[0][2::4], limits[1][2::4]
        whole_turn = end - start >= np.pi
        low[2::4] = np.where(whole_turn, -np.inf, np.tan(start))
        high[2::4] = np.where(whole_turn, np.inf, np.tan(end))
        return unbounded.branches(self._stage.value, (low, high))

    @staticmethod
    def _invert(limits: Limits) -> Limits:
        is_reciprocal = np.arange(len(limits[0])) % 4 < 2
        low, high = np.where(is_reciprocal, unbounded.inverted(limits), limits)
        return low, high
