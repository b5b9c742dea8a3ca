"""What the causes' hazards imply for one row: its risks, and every other kind of prediction.

A risk is ∫ S dHⱼ, over panels that are short in log time. Within each, Lobatto's rule needs only
the values of H, which stay finite where a hazard does not. The rule then only shares out the
panel's exact fall in S among the causes, so the risks and the survival sum to 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.models.parametric.forms import Constants, Form

_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_POWERS = np.vander(_NODES, increasing=True)
# From values at the nodes to each node's weight times the slope there.
_SLOPES = _WEIGHTS[:, None] * (np.roll(_POWERS, 1, 1) * np.arange(5)) @ np.linalg.inv(_POWERS)
_EVEN_PANELS, _LATER_PANELS = 16, 48
_HALVINGS = np.array([0.6, 1.3, 2, 3, 4, 5.5, 7, 9, 12, 16, 21, 28, 38, 52, 72, 100])


class Scaffold(NamedTuple):
    """The arrays that all rows' curves share."""

    constants: tuple[Constants, ...]  # by cause
    edges: np.ndarray  # of the panels, to which the times are added
    end: np.ndarray  # of follow-up: a time at which every form is finite

    @property
    def start(self) -> Array:
        return jnp.asarray(self.edges[0])


def scaffold(
    constants: Sequence[Constants],
    knots: Sequence[np.ndarray],
    start: float,
    end: float,
    last: float,
) -> Scaffold:
    """The panels from `start` to `last` are even within follow-up, and geometric at both ends."""
    reach = max(min(end, last), start)
    step = (reach - start) / _EVEN_PANELS
    edges = [start + step * np.arange(_EVEN_PANELS + 1), start + step * 2**-_HALVINGS, *knots]
    if last > end:
        edges.append(np.geomspace(reach, last, _LATER_PANELS))
    within = np.clip(np.concatenate(edges), start, max(last, start))
    return Scaffold(tuple(constants), within, np.asarray(float(end)))


@dataclass(frozen=True)
class CauseHazards:
    """The forms of all the causes. Their coefficients stand end to end."""

    forms: tuple[Form, ...]

    def split(self, coefficients: Array) -> list[Array]:
        return jnp.split(coefficients, np.cumsum([x.size for x in self.forms])[:-1])

    def at(
        self, coefficients: Array, rows: Sequence[Array], shared: Scaffold, t: Array, is_log: bool
    ) -> Array:
        """H, or log h, by cause and then as `t`. `rows` has one row, or one for each cause."""
        found, safe = [], jnp.where(t > 0, t, shared.end).ravel()
        for k, (form, own) in enumerate(zip(self.forms, self.split(coefficients), strict=True)):
            function = form.log_hazard if is_log else form.cumulative
            of_time = partial(function, own, shared.constants[k], x=rows[k % len(rows)])
            found.append(jnp.where(t > 0, jax.vmap(of_time)(safe).reshape(t.shape), 0))
        return jnp.stack(found)

    def accrued(
        self, coefficients: Array, rows: Sequence[Array], shared: Scaffold, start: Array, t: Array
    ) -> Array:
        """Each cause's hazard from the start to these times."""
        both = jnp.append(start, jnp.maximum(t, start))
        values = self.at(coefficients, rows, shared, both, is_log=False)
        return jnp.where((t > start)[None], values[:, 1:] - values[:, :1], 0)

    def risks(
        self, coefficients: Array, rows: Sequence[Array], shared: Scaffold, start: Array, t: Array
    ) -> Array:
        edges = jnp.sort(jnp.concatenate([shared.edges, t]))
        places, edges = jnp.searchsorted(edges, t), jnp.maximum(edges, start)
        left, right, powers = edges[None, :-1], edges[None, 1:], _NODES[1:-1, None]
        nodes = jnp.append(edges, left ** (1 - powers) * right**powers)
        values = self.at(coefficients, rows, shared, nodes, is_log=False)
        ends, inner = values[:, None, : len(edges)], values[:, len(edges) :]
        inner = inner.reshape(len(self.forms), len(powers), -1)
        # (causes, nodes, panels): the hazard since the panel began.
        gained = jnp.concatenate([ends[..., :-1], inner, ends[..., 1:]], 1) - ends[..., :-1]
        gained = jnp.where((right > left)[None], gained, 0)
        total, before = gained.sum(0), (ends[:, 0, :-1] - ends[:, 0, :1]).sum(0)
        parts = (gained * (_SLOPES.T @ jnp.exp(-total))[None]).sum(1)
        fall, whole = jnp.exp(-before) * -jnp.expm1(-total[-1]), parts.sum(0)
        is_empty = jnp.abs(whole) < 1e-100
        scale = jnp.where(is_empty, 0, fall / jnp.where(is_empty, 1, whole))
        return jnp.pad(jnp.cumsum(parts * scale[None], 1), ((0, 0), (1, 0)))[:, places]

    def log_hazards(
        self, coefficients: Array, rows: Sequence[Array], shared: Scaffold, start: Array, t: Array
    ) -> tuple[Array, Array]:
        """The cause-specific ones, and those of the subdistributions."""
        own = self.at(coefficients, rows, shared, t, is_log=True)
        log_survival = -self.accrued(coefficients, rows, shared, start, t).sum(0, keepdims=True)
        others = (1 - np.eye(len(own))) @ self.risks(coefficients, rows, shared, start, t)
        if len(own) == 1:
            return own, own
        return own, own + log_survival - jnp.log(jnp.exp(log_survival) + others)


@dataclass(frozen=True)
class HazardCurves:
    """Gives one row's (causes, times). A row has its own start, or None for the first edge."""

    hazards: CauseHazards
    kind: str

    def __call__(
        self,
        shared: tuple[Scaffold, Array],
        row: tuple[tuple[Array, ...], Array | None],
        coefficients: Array,
    ) -> Array:
        (frame, times), (rows, start), hazards = shared, row, self.hazards
        if self.kind == "hazard":
            return jnp.exp(hazards.at(coefficients, rows, frame, times, is_log=True))
        start = frame.start if start is None else start
        asked = (coefficients, rows, frame, start, times)
        if self.kind == "cif":
            return hazards.risks(*asked)
        if self.kind == "subhazard":
            return jnp.exp(hazards.log_hazards(*asked)[1])
        accrued = hazards.accrued(*asked)
        if self.kind == "survival":
            return jnp.exp(-accrued.sum(0))
        return accrued if self.kind == "cumulative_hazard" else -jnp.expm1(-accrued)


@dataclass(frozen=True)
class ProfileHazards:
    """The curves that hazard ratios read. With one kind, they are only the cause-specific ones."""

    hazards: CauseHazards
    n_kinds: int

    def log_hazards(
        self,
        params: Array,
        profile: Sequence[Array],
        shared: Scaffold,
        start: Array | None,
        times: Array,
    ) -> Array:
        found = self.hazards.log_hazards(params, profile, shared, shared.start, times)
        return jnp.stack(found[: self.n_kinds])

    def outflow(
        self,
        params: Array,
        profile: Sequence[Array],
        shared: Scaffold,
        start: Array | None,
        times: Array,
    ) -> tuple[Array, Array]:
        asked = (params, profile, shared, shared.start, times)
        risks, survival = self.hazards.risks(*asked), jnp.exp(-self.hazards.accrued(*asked).sum(0))
        left = jnp.stack([jnp.broadcast_to(survival, risks.shape), 1 - risks])
        return jnp.diff(risks), left[: self.n_kinds]

    def checked(self, params: Array, values: Array) -> Array:
        return values
