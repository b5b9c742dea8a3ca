"""What a fitted mixture predicts, as JAX functions of its parameters."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxcr.core.mixture.likelihood import (
    Component,
    cumulative_hazard,
    from_time,
    log_hazards,
    log_survival,
)
from jaxcr.core.numerics import Tree
from jaxcr.engine.rowwise import RowFunction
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
