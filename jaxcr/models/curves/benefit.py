"""`benefit_risk`: a benefit weighed against a harm (Lesko et al. 2023)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.data.refusals import refuse_keywords
from jaxcr.display import sentences
from jaxcr.display.glossary import shown
from jaxcr.engine.stages import Computed, Linear, Quotient, Stage, join, pick
from jaxcr.engine.variance import variances
from jaxcr.models.curves.outcomes import CAUSES, STATES
from jaxcr.results import reciprocals
from jaxcr.results.confidence import IDENTITY, Limits, wald
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.derived import shared_sample, with_errors_like
from jaxcr.results.estimates import Estimates
from jaxcr.results.jackknife import Jackknife

_OUTCOMES = [CAUSES.label, STATES.label]
_MEASURES = ("nnt", "nnh", "ratio", "net_benefit")


def benefit_risk(
    benefit: Estimates,
    harm: Estimates,
    *,
    prevents: bool = False,
    seriousness: float = 1,
    **refused: object,
) -> Estimates:
    """Numbers needed to treat and to harm, their ratio NNH/NNT, and the net benefit.

    The net benefit is the benefit's difference less `seriousness` times the harm's (Lesko et al.
    2023). Where a difference could be 0, the interval of its reciprocal passes through infinity:
    one limit is infinite, and the interval goes on from the opposite infinity to the extra column
    `conf_beyond`.

    Args:
        benefit: A risk difference for one cause, from `contrast`.
        harm: That for another cause or outcome, from the same rows.
        prevents: Whether the benefit is fewer events. By default it is more, as with remission.
        seriousness: How many benefits one harm cancels.

    Returns:
        Estimates by `measure`: `nnt`, `nnh`, `ratio` and `net_benefit`.

    Examples:
        >>> import jaxcr
        >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
        >>> fewer, more = (curves.contrast(120, cause=x) for x in ("progression", "death"))
        >>> jaxcr.benefit_risk(fewer, more, prevents=True).estimate.round(2).to_dict()
        {'nnt': 53.83, 'nnh': 10.56, 'ratio': 0.2, 'net_benefit': -0.08}
    """
    refuse_keywords(benefit_risk, refused)
    sample = shared_sample((benefit, harm))
    if not isinstance(seriousness, int | float | np.number) or not 0 <= seriousness < np.inf:
        raise ValueError(f"seriousness must be a number, 0 or more, not {seriousness!r}.")
    labels = _shared_labels(benefit, harm)
    size = len(benefit.definition.labels)
    gain = Linear(sparse.eye_array(size) * (-1 if prevents else 1), benefit.definition.stage)
    loss = harm.definition.stage
    net = Linear(sparse.kron([[1, -seriousness]], sparse.eye_array(size)), gain, loss)
    ratio = Quotient(gain, loss, reciprocals.EQUAL_RISKS)
    direction = np.arctan2(gain.value, loss.value)

    def by_row(*stages: Stage) -> Stage:
        return pick(join(*stages), np.arange(len(stages) * size).reshape(-1, size).T)

    labels = labels.loc[labels.index.repeat(len(_MEASURES))].assign(measure=_MEASURES * size)
    result = Estimates(
        _BenefitRisk(
            labels=labels.reset_index(drop=True),
            stage=by_row(reciprocals.reciprocal(gain), reciprocals.reciprocal(loss), ratio, net),
            sample=sample,
            quantity=Quantity("Benefit and risk"),
            notes=(
                sentences.BENEFIT(what=_description(benefit)),
                sentences.HARM(what=_description(harm)),
                *benefit.definition.cautions,
                *harm.definition.cautions,
            ),
            with_angle=by_row(gain, loss, Computed(_angle, direction, gain, loss), net),
            sums=by_row(
                gain, loss, Linear(sparse.kron([[1, 1]], sparse.eye_array(size)), gain, loss), net
            ),
        )
    )
    return with_errors_like(result, (benefit, harm))


def _description(difference: Estimates) -> str:
    """Its name, and the labels that the result's own table may leave out."""
    fixed = [
        f"{name} {shown(x.iloc[0])}"
        for name, x in difference.definition.labels.items()
        if x.nunique() == 1
    ]
    return ", ".join([difference.definition.quantity.name, *fixed])


def _shared_labels(benefit: Estimates, harm: Estimates) -> pd.DataFrame:
    for name, each in (("benefit", benefit), ("harm", harm)):
        is_derived = each.definition.labels.columns.tolist() == ["term"]
        if not is_derived and not (
            each.definition.quantity.null == 0 and "group" in each.definition.labels
        ):
            raise ValueError(
                f"{name} must be a risk difference, from curves.contrast(time, cause=...)."
            )
        for kind, values in each.definition.labels.filter(_OUTCOMES).items():
            if values.nunique() > 1:
                raise ValueError(f"{name} covers several {kind}s. Pass {kind}= to contrast.")
    first, second = (
        each.definition.labels.drop(columns=_OUTCOMES, errors="ignore") for each in (benefit, harm)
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


@dataclass(frozen=True, eq=False, kw_only=True)
class _BenefitRisk(Definition):
    """Rows come in fours, as `_MEASURES`."""

    with_angle: Stage  # gain, loss, the ratio's angle, net
    sums: Stage  # gain, loss, gain + loss (for their covariance), net
    jackknife_variances: np.ndarray | None = None  # of the sums

    def with_errors_from(self, jackknife: Jackknife) -> Self:
        return replace(self, jackknife_variances=jackknife.variances(self.sums), df=jackknife.df)

    @cached_property
    def _of_sums(self) -> np.ndarray:
        known = self.jackknife_variances
        return variances(self.sums, self.sample, self.every_row) if known is None else known

    @property
    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gain's variance, its covariance with the loss, and the loss's variance."""
        of_gain, of_loss, of_sum, _ = self._of_sums.reshape(-1, 4).T
        return of_gain, (of_sum - of_gain - of_loss) / 2, of_loss

    def working_variance(self, rows: np.ndarray) -> np.ndarray:
        gain, loss, variance = self.sums.value[::4], self.sums.value[1::4], self._of_sums.copy()
        of_gain, shared, of_loss = self._moments
        across = loss**2 * of_gain - 2 * gain * loss * shared + gain**2 * of_loss
        with np.errstate(all="ignore"):
            variance[2::4] = np.maximum(across, 0) / (gain**2 + loss**2) ** 2
        return variance[rows]

    def variance(self, rows: np.ndarray) -> np.ndarray:
        value = self.stage.value[rows]
        slope = np.choose(rows % 4, [value**2, value**2, 1 + value**2, 1])
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(value), self.working_variance(rows) * slope**2, np.nan)

    @property
    def directions(self) -> np.ndarray:
        return np.resize([-1.0, -1.0, 1.0, 1.0], len(self.labels))

    @property
    def working(self) -> Stage:
        return self.with_angle

    def aligned(self, working: np.ndarray) -> np.ndarray:
        """Angles that lie a whole turn apart are the same ratio."""
        return np.where(self.every_row % 4 == 2, np.unwrap(working, axis=0), working)

    def limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        low, high = self._invert(wald(self.sums.value, np.sqrt(self._of_sums), z, IDENTITY))
        low[2::4], high[2::4] = reciprocals.fieller(
            self.sums.value[::4], self.sums.value[1::4], self._moments, z
        )
        return reciprocals.branches(self.stage.value[rows], (low[rows], high[rows]))

    def from_working(self, limits: Limits) -> dict[str, np.ndarray]:
        low, high = self._invert(limits)
        start, end = limits[0][2::4], limits[1][2::4]
        whole_turn = end - start >= np.pi
        low[2::4] = np.where(whole_turn, -np.inf, np.tan(start))
        high[2::4] = np.where(whole_turn, np.inf, np.tan(end))
        return reciprocals.branches(self.stage.value, (low, high))

    @staticmethod
    def _invert(limits: Limits) -> Limits:
        is_reciprocal = np.arange(len(limits[0])) % 4 < 2
        low, high = np.where(is_reciprocal, reciprocals.inverted(limits), limits)
        return low, high
