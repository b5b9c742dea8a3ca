"""The causes' likelihoods as one loss: Σ w·[δ·log h(t) − H(t) + H(entry)], with its sign turned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.numerics import take
from jaxcr.engine.programs.shapes import pad, slot_capacity
from jaxcr.models.parametric.curves import CauseHazards
from jaxcr.models.parametric.forms import Constants
from jaxcr.models.study.study import Study


class Moments(NamedTuple):
    """Times at which a hazard is read, each for one row. Padding has the sign 0."""

    places: np.ndarray | None  # of their rows, or None if there is one for each place
    signs: np.ndarray
    time: np.ndarray
    matrix: np.ndarray

    def of(self, function: Callable[[Array, Array], Array]) -> Array:
        return jax.vmap(function)(jnp.asarray(self.time), jnp.asarray(self.matrix))

    def shares(self, weight: Array) -> Array:
        return (weight if self.places is None else take(weight, self.places)) * self.signs


class FollowUpData(NamedTuple):
    exposure: tuple[Moments, ...]  # the exits, and any late entries with the opposite sign
    events: tuple[Moments, ...]  # by cause
    constants: tuple[Constants, ...]


class Placement(NamedTuple):
    """The coefficients are `origin + basis @ parameters`. Without a basis, the sum of the two."""

    origin: np.ndarray
    basis: np.ndarray | None
    ridge: np.ndarray | None = None  # the loss gains half of this quadratic form in them


@dataclass(frozen=True)
class HazardLoss:
    hazards: CauseHazards

    @property
    def convex(self) -> bool:
        """These forms are convex or nearly so, and Newton's method fits them from afar."""
        return all(x.has_hessian for x in self.hazards.forms)

    def __call__(
        self, data: tuple[FollowUpData, Placement], weight: Array, *_: Array
    ) -> Callable[[Array], Array]:
        rows, (origin, basis, ridge) = data
        total = jax.lax.stop_gradient(sum(x.shares(weight).sum() for x in rows.events))
        exposure = [(x, x.shares(weight) / total) for x in rows.exposure]
        events = [(x, x.shares(weight) / total) for x in rows.events]

        def summed(function: Callable[..., Array], moments: Moments, shares: Array) -> Array:
            return (shares * jnp.where(shares != 0, moments.of(function), 0)).sum()

        def loss(params: Array) -> Array:
            whole = origin + (params if basis is None else basis @ params)
            value = jnp.zeros(()) if ridge is None else whole @ ridge @ whole / 2
            coefficients = self.hazards.split(whole)
            for k, form in enumerate(self.hazards.forms):
                own = coefficients[k], rows.constants[k]
                value += sum(summed(partial(form.cumulative, *own), *x) for x in exposure)
                value -= summed(partial(form.log_hazard, *own), *events[k])
            return value

        return loss


@dataclass(frozen=True)
class AtExits:
    """For each cause: every exit's H and log h, and the mean square of the gradient of log h.

    That square is close to the information in one event, and needs no second derivative.
    """

    hazards: CauseHazards
    has_squares: bool

    def __call__(
        self, data: FollowUpData, coefficients: Array, weight: Array
    ) -> list[tuple[Array, Array, Array | None]]:
        exits, found = data.exposure[0], []
        shares = exits.shares(weight) / exits.shares(weight).sum()
        every = zip(
            self.hazards.forms, self.hazards.split(coefficients), data.constants, strict=True
        )
        for form, own, constants in every:
            squares = None
            if self.has_squares:
                slopes = exits.of(partial(jax.grad(form.log_hazard), own, constants))
                slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
                squares = slopes.T @ (shares[:, None] * slopes)
            cumulative = exits.of(partial(form.cumulative, own, constants))
            found.append((cumulative, exits.of(partial(form.log_hazard, own, constants)), squares))
        return found


def follow_up_data(
    study: Study, matrix: np.ndarray, codes: Sequence[int], constants: Sequence[Constants]
) -> FollowUpData:
    outcome, capacity = study.outcome, study.sample.capacity
    # Where nothing counts, a row is read at a time and with covariates at which forms are finite.
    safe, steps = int((outcome.event > 0).argmax()), (1 / 4, 1 / 2, 1)

    def moments(rows: np.ndarray, time: np.ndarray, sign: float, room: int) -> Moments:
        size = slot_capacity(room, capacity, steps)
        signs, rows = pad(np.full(len(rows), sign), size, 0), pad(rows, size)
        return Moments(study.places[rows].astype(np.int32), signs, time[rows], matrix[rows])

    has_time = outcome.time > 0
    rows = study.pad(np.where(has_time, np.arange(len(matrix)), safe), safe)
    exposure = [Moments(None, study.pad(has_time * 1.0, 0), outcome.time[rows], matrix[rows])]
    if outcome.entry is not None and len(late := np.flatnonzero(outcome.entry > 0)):
        exposure.append(moments(late, outcome.entry, -1.0, len(late)))
    # All causes' events get the same room, so that fits to one at a time share a program.
    room = np.bincount(outcome.event)[1:].max()
    events = [moments(np.flatnonzero(outcome.event == x), outcome.time, 1.0, room) for x in codes]
    return FollowUpData(tuple(exposure), tuple(events), tuple(constants))
