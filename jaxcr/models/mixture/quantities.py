"""What a fitted mixture predicts, as JAX functions of its parameters."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.mixture.likelihood import (
    Component,
    cumulative_hazard,
    from_time,
    log_hazards,
    log_survival,
)
from jaxcr.core.numerics import take
from jaxcr.engine.rowwise import RowFunction
from jaxcr.engine.types import Tree
from jaxcr.models.mixture.layout import Layout


@dataclass(frozen=True)
class Prediction:
    """Gives one row's (causes, points). The points are times, or probabilities for "quantile".

    `shared` is the origin of the locations and the points, and a row is its designs and its start.
    """

    layout: Layout
    kind: str

    def __call__(
        self, shared: Tree, row: tuple[tuple[Array, ...], Array | None], params: Array
    ) -> Array:
        (origin, points), (designs, start) = shared, row
        model = from_time(self.layout.components(params, designs, origin), start)
        return self.layout.checked(params, self._of(model, points))

    def _of(self, model: list[Component], points: Array) -> Array:
        if self.kind == "probability":
            return jnp.exp(jnp.stack([each.log_probability for each in model]))
        if self.kind == "quantile":
            return jnp.stack([each.quantile(points) for each in model])
        if self.kind == "cif":
            return jnp.stack([each.incidence(points) for each in model])
        if self.kind == "survival":
            start = 0 if model[0].start is None else model[0].start
            return jnp.where(points > start, jnp.exp(log_survival(model, points)), 1)
        if self.kind in ("hazard", "subhazard"):
            return jnp.exp(log_hazards(model, points)[self.kind == "subhazard"])
        hazards = jnp.stack([cumulative_hazard(model, j, points) for j in range(len(model))])
        return hazards if self.kind == "cumulative_hazard" else -jnp.expm1(-hazards)


def from_table(request: RowFunction) -> RowFunction | None:
    """The shortcut of a `Prediction`."""
    exact = request.function
    assert isinstance(exact, Prediction)
    if not exact.layout.tabled.is_tabled or exact.kind in ("probability", "quantile"):
        return None
    return request._replace(function=replace(exact, layout=exact.layout.tabled))


@dataclass(frozen=True)
class HazardRatio:
    """By kind, cause and time; or, given the rows of events, the geometric mean at their times."""

    layout: Layout
    one_at_a_time = True  # a replicate alone fills the processor's cache

    def __call__(self, data: Tree, params: Array, weight: Array) -> Array:
        origin, start, (reference, changed), is_last, times, events = data
        share = weight * is_last / (weight @ is_last)

        def hazards(*profile: Array) -> Array:
            model = from_time(self.layout.components(params, profile, origin), start)
            return jnp.stack(log_hazards(model, times))

        pairs = zip(reference, changed, strict=True)
        before, after = jax.vmap(hazards)(*(jnp.stack([share @ x, share @ y]) for x, y in pairs))
        log_ratio = after - before
        if events is not None:
            own = take(weight, events.rows) * events.signs
            log_ratio = log_ratio @ own / own.sum()
        return self.layout.checked(params, jnp.exp(log_ratio).ravel())


def truncation(start: float | None) -> np.ndarray | None:
    """A start as programs take it. Nobody has had an event by time 0."""
    return np.asarray(start, float) if start else None


def positive(times: np.ndarray) -> np.ndarray:
    if not times.all():
        raise ValueError("Hazards are not defined at time 0. Ask for times above it.")
    return times
