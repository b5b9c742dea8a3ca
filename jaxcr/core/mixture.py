"""The mixture model of Lau, Cole and Gange (2009): a cause, then a time given that cause."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcr.core.families import Family, families_for
from jaxcr.core.numerics import as_floats
from jaxcr.core.roots import increasing_root

_PANELS = 48
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Component(NamedTuple):
    """One cause's part of the model. Its arrays broadcast against times."""

    family: Family
    log_probability: Array
    parameters: tuple[Array, ...]  # mu, sigma and q, as far as the family has them

    def log_density(self, t: Array) -> Array:
        """log π·f(t)."""
        return self.log_probability + self.family.logpdf(t, *self.parameters)

    def log_pending(self, t: Array) -> Array:
        """log π·S(t): this cause will come, but has not yet."""
        return self.log_probability + self.family.logsf(t, *self.parameters)

    def incidence(self, t: Array) -> Array:
        return jnp.exp(self.log_probability) * (
            0 - jnp.expm1(self.family.logsf(t, *self.parameters))
        )

    def quantile(self, p: Array) -> Array:
        """Of the time given this cause."""

        def shortfall(log_time: Array) -> Array:
            return jnp.log1p(-p) - self.family.logsf(jnp.exp(log_time), *self.parameters)

        return jnp.exp(increasing_root(shortfall, p + self.parameters[0], 600.0))


def mixture_loglik(
    logits: ArrayLike,
    mu: ArrayLike,
    sigma: ArrayLike,
    q: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    dists: Any = "gengamma",
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Array:
    """The mixture's log-likelihood (Lau, Cole and Gange 2009, equation 7).

    An event of cause j adds log π_j·f_j(t), a censored row log Σ π_j·S_j(t), and delayed entry
    subtracts log Σ π_j·S_j(entry), with π = softmax(logits).

    `logits` has the shape (rows, causes) or (causes,), and `mu`, `sigma` and `q` broadcast to it.
    Column j − 1 belongs to event j. `dists` is a family's name, a pair (logpdf, logsf), or a list
    with one of these for each cause. A family ignores the parameters that it lacks.

    >>> value = mixture_loglik(jnp.zeros(2), 0.0, 1.0, 0.0, [1.0], [0], dists="lognormal")
    >>> round(float(jnp.exp(value)), 4)
    0.5
    """
    time, event = as_floats(time)[0], jnp.asarray(event)
    for name, x in {"time": time, "event": event, "entry": entry, "weights": weights}.items():
        if x is not None and (shape := jnp.asarray(x).shape) != (time.size,):
            raise ValueError(f"{name} must have the shape {(time.size,)}, not {shape}.")
    if weights is not None:
        # An absent row must not spoil the sum, even if it is an event at time 0.
        event = jnp.where((jnp.asarray(weights) == 0) & (time == 0), 0, event)
    n_causes = jnp.shape(logits)[-1]
    columns = [
        jnp.broadcast_to(x, (len(time), n_causes)).T for x in as_floats(logits, mu, sigma, q)
    ]
    model = components(
        families_for(dists, n_causes), columns[0], list(zip(*columns[1:], strict=True))
    )

    # An event code that has no column must not pass for censoring.
    terms = jnp.where(event == 0, log_survival(model, time), jnp.nan)
    for code, component in enumerate(model, start=1):
        own = event == code
        typical = lax.stop_gradient(jnp.exp(component.parameters[0]))
        terms = jnp.where(own, component.log_density(jnp.where(own, time, typical)), terms)
    if entry is not None:
        (entry,) = as_floats(entry)
        terms = jnp.where(entry <= time, terms - log_survival(model, entry), jnp.nan)
    return terms.sum() if weights is None else (jnp.asarray(weights) * terms).sum()


def components(
    families: Sequence[Family], logits: Any, parameters: Sequence[tuple[Array, ...]]
) -> list[Component]:
    normalizer = _log_sum_exp(list(logits))
    return [
        Component(each, logit - normalizer, own)
        for each, logit, own in zip(families, logits, parameters, strict=True)
    ]


def log_survival(model: Sequence[Component], t: Array) -> Array:
    """log P(no event by t)."""
    return _log_sum_exp([component.log_pending(t) for component in model])


def log_hazards(model: Sequence[Component], t: Array) -> tuple[Array, Array]:
    """The log cause-specific and subdistribution hazards, with the causes on the first axis."""
    densities = jnp.stack([component.log_density(t) for component in model])
    pending = [component.log_pending(t) for component in model]
    not_yet = [
        _log_sum_exp(
            [pending[j], *(other.log_probability for other in (*model[:j], *model[j + 1 :]))]
        )
        for j in range(len(model))
    ]
    survival = _log_sum_exp(pending)
    # So far into the tail, the difference of the two logarithms is mostly rounding.
    survival = jnp.where(survival * jnp.finfo(survival.dtype).eps > -1e-4, survival, jnp.nan)
    return densities - survival, densities - jnp.stack(not_yet)


def cumulative_hazard(model: Sequence[Component], cause: int, t: Array) -> Array:
    """∫ of one row's cause-specific hazard up to each time, which has no closed form.

    The quadrature runs over asinh of the standardized log time, which is fine in the bulk of the
    distribution and reaches far into a slow left tail.
    """
    own = model[cause]
    mu, sigma = lax.stop_gradient(own.parameters[:2])
    fractions = ((np.arange(_PANELS)[:, None] + (_NODES + 1) / 2) / _PANELS).ravel()

    def integral(end: Array) -> Array:
        top = jnp.arcsinh((jnp.log(end) - mu) / sigma)
        bottom = jnp.maximum(
            -jnp.arcsinh(jnp.sinh(jnp.maximum(-top, 0)) + 400), jnp.arcsinh((-600 - mu) / sigma)
        )
        y = bottom + (top - bottom) * fractions
        log_time = mu + sigma * jnp.sinh(y)
        time = jnp.exp(log_time)
        height = jnp.exp(own.log_density(time) - log_survival(model, time) + log_time)
        weights = np.tile(_WEIGHTS, _PANELS) / (2 * _PANELS) * (top - bottom)
        return jnp.sum(weights * height * sigma * jnp.cosh(y))

    return jnp.where(t > 0, jax.vmap(integral)(jnp.where(t > 0, t, 1)), 0)


def _log_sum_exp(terms: Sequence[Array]) -> Array:
    """Elementwise over a short list, which fuses better than a reduction over a stacked axis."""
    largest = terms[0]
    for term in terms[1:]:
        largest = jnp.maximum(largest, term)
    largest = lax.stop_gradient(largest)
    return largest + jnp.log(sum(jnp.exp(term - largest) for term in terms))
