"""The mixture model of Lau, Cole and Gange (2009): a cause, then a time given that cause."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcr.core.mixture.families import Distribution, Family, families_for
from jaxcr.core.numerics import as_floats
from jaxcr.core.solving.roots import increasing_root

_NARROW = 0.01  # in log time. Over a narrower interval, S(left) − S(right) loses its digits
_FEW_NODES, _FEW_WEIGHTS = np.polynomial.legendre.leggauss(3)
_PANELS = 48
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Component(NamedTuple):
    """One cause's part of the model. Its arrays broadcast against times.

    With a `start`, it is that among those event-free then: see `from_time`.
    """

    family: Family
    log_probability: Array
    parameters: tuple[Array, ...]  # mu, sigma and q, as far as the family has them
    start: Array | None = None
    log_reached: Array | None = None  # log S(start)

    def log_density(self, t: Array) -> Array:
        """log π·f(t)."""
        return self.log_probability + self._given_start(self.family.logpdf(t, *self.parameters))

    def log_pending(self, t: Array) -> Array:
        """log π·S(t): the log probability of an event of this cause after t."""
        return self.log_probability + self._log_survival(t)

    def log_between(self, left: Array, right: Array) -> Array:
        """log π·(S(left) − S(right)), for left < right ≤ ∞.

        Every family's log S keeps its relative digits as it nears 0, so both tails are exact.
        """
        is_open = jnp.isinf(right)
        right = jnp.where(is_open, left + 1, right)
        before, after = jax.vmap(lambda t: self.family.logsf(t, *self.parameters))(
            jnp.stack([left, right])
        )
        is_wide = (right - left > _NARROW * right) & (
            before - after > jnp.finfo(after.dtype).tiny ** 0.9
        )
        wide = before + jnp.log(-jnp.expm1(jnp.where(is_wide, after - before, -1)))
        nodes = jnp.stack([left + (right - left) * float(x + 1) / 2 for x in _FEW_NODES])
        heights = jax.vmap(lambda t: self.family.logpdf(t, *self.parameters))(nodes)
        narrow = jnp.log((right - left) / 2) + _log_sum_exp(
            [x + float(np.log(weight)) for x, weight in zip(heights, _FEW_WEIGHTS, strict=True)]
        )
        between = jnp.where(is_open, before, jnp.where(is_wide, wide, narrow))
        return self.log_probability + self._given_start(between)

    def incidence(self, t: Array) -> Array:
        return jnp.exp(self.log_probability) * (0 - jnp.expm1(self._log_survival(t)))

    def quantile(self, p: Array) -> Array:
        """Of the time given this cause."""

        def shortfall(log_time: Array) -> Array:
            return jnp.log1p(-p) - self._given_start(
                self.family.logsf(jnp.exp(log_time), *self.parameters)
            )

        return jnp.exp(increasing_root(shortfall, p + self.parameters[0], 600.0))

    def _given_start(self, log_value: Array) -> Array:
        return log_value if self.log_reached is None else log_value - self.log_reached

    def _log_survival(self, t: Array) -> Array:
        value = self._given_start(self.family.logsf(t, *self.parameters))
        return value if self.start is None else jnp.where(t > self.start, value, 0)


def mixture_loglik(
    logits: ArrayLike,
    mu: ArrayLike,
    sigma: ArrayLike,
    q: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    dists: Distribution | Sequence[Distribution] = "gengamma",
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    right: ArrayLike | None = None,
    unknown: int | None = None,
) -> Float[Array, ""]:
    """The mixture's log-likelihood (Lau, Cole and Gange 2009, equation 7).

    An event of cause j adds log π_j·f_j(t), a censored row log Σ π_j·S_j(t), and delayed entry
    subtracts log Σ π_j·S_j(entry), with π = softmax(logits).

    An event in (time, right] adds log π_j·(S_j(time) − S_j(right)), and one of unknown cause the
    log of the sum over the causes.

    Args:
        logits: Of shape (rows, causes) or (causes,). Column j − 1 belongs to event j.
        mu: Locations of log time, which broadcast to the shape (rows, causes).
        sigma: Scales, likewise. A family ignores the parameters that it lacks.
        q: Shapes, likewise.
        time: The time of each row, or the left end of its interval.
        event: 0 for censored, and 1, 2, … for the causes.
        dists: A family's name, a pair (logpdf, logsf), or a list with one for each cause.
        entry: Times of delayed entry.
        weights: A factor for each row's term.
        right: The right end of each event's interval, equal to `time` where that is exact.
            Censored rows ignore it.
        unknown: The code in `event` of an event whose cause is not known.

    Returns:
        The sum over the rows. It is NaN if a row is impossible.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxcr import core
        >>> value = core.mixture_loglik(jnp.zeros(2), 0.0, 1.0, 0.0, [1.0], [0], dists="lognormal")
        >>> round(float(jnp.exp(value)), 4)
        0.5
    """
    logits, mu, sigma, q, time = as_floats(logits, mu, sigma, q, time)
    event, n_causes = jnp.asarray(event).astype(int), logits.shape[-1]
    by_row = {"time": time, "event": event, "entry": entry, "weights": weights, "right": right}
    for name, x in by_row.items():
        if x is not None and (shape := jnp.asarray(x).shape) != (time.size,):
            raise ValueError(f"{name} must have the shape {(time.size,)}, not {shape}.")
    if unknown is not None and 0 <= unknown <= n_causes:
        raise ValueError(f"unknown must differ from 0 and the causes 1 to {n_causes}.")
    weights = jnp.ones_like(time) if weights is None else jnp.asarray(weights, time.dtype)
    # A row of weight 0 must not make the sum NaN, even if it is an event at time 0.
    event = jnp.where((weights == 0) & (time == 0), 0, event)
    columns = [jnp.broadcast_to(x, (len(time), n_causes)).T for x in (logits, mu, sigma, q)]
    model = components(
        families_for(dists, n_causes), list(columns[0]), list(zip(*columns[1:], strict=True))
    )

    # An event code that has no column must not pass for censoring.
    is_possible = (event >= 0) & (event <= n_causes) | (unknown is not None and event == unknown)
    typical = lax.stop_gradient(jnp.exp(jnp.log(jnp.where(time > 0, time, 1)).mean()))
    terms = jnp.where(event == 0, log_survival(model, time), 0)
    if right is not None:
        right = jnp.where(event == 0, time, jnp.asarray(right, time.dtype))
        is_possible &= right >= time
        terms += event_terms(
            model, jnp.where(right > time, event, 0), time, right, unknown, typical
        )
        event = jnp.where(right > time, 0, event)
    terms += event_terms(model, event, time, None, unknown, typical)
    if entry is not None:
        entry = jnp.asarray(entry, time.dtype)
        is_possible &= entry <= time
        terms -= log_survival(model, entry)
    return (weights * jnp.where(is_possible, terms, jnp.nan)).sum()


def event_terms(
    model: Sequence[Component],
    event: Int[ArrayLike, "rows"],
    time: Float[ArrayLike, "rows"],
    right: Float[ArrayLike, "rows"] | None,
    unknown: int | None,
    typical: Float[ArrayLike, ""],
) -> Float[Array, "rows"]:
    """Each event's log-likelihood, at its time or else up to `right`. Other rows get 0.

    They are evaluated at the `typical` time, so that their derivatives stay finite.
    """
    event = jnp.asarray(event)
    is_unknown = unknown is not None and event == unknown

    def term(component: Component, code: Array) -> Array:
        is_own = (event == code) | is_unknown
        left = jnp.where(is_own, time, typical)
        if right is None:
            return component.log_density(left)
        return component.log_between(left, jnp.where(is_own, right, 2 * typical))

    codes = range(1, len(model) + 1)
    by_cause = _for_each(term, model, [jnp.asarray(x, event.dtype) for x in codes])
    terms = jnp.zeros_like(by_cause[0])
    for code, own in zip(codes, by_cause, strict=True):
        terms = jnp.where(event == code, own, terms)
    return terms if unknown is None else jnp.where(is_unknown, _log_sum_exp(by_cause), terms)


def _for_each(
    function: Callable[..., Array], model: Sequence[Component], *more: Sequence[Array]
) -> list[Array]:
    """`function` of each cause. Causes of one family are vmapped, which compiles faster."""
    alike: dict[object, list[int]] = {}
    for cause, each in enumerate(model):
        alike.setdefault((each.family, *map(jnp.shape, jax.tree.leaves(each))), []).append(cause)
    results: dict[int, Array] = {}
    for causes in alike.values():
        arguments = [(model[j], *(x[j] for x in more)) for j in causes]
        if len(causes) == 1:
            results[causes[0]] = function(*arguments[0])
        else:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *arguments)
            results |= dict(zip(causes, jax.vmap(function)(*stacked), strict=True))
    return [results[cause] for cause in range(len(model))]


def log_pending(model: Sequence[Component], t: Float[ArrayLike, "*shape"]) -> list[Array]:
    return _for_each(lambda component: component.log_pending(jnp.asarray(t)), model)


def components(
    families: Sequence[Family], logits: Sequence[Array], parameters: Sequence[tuple[Array, ...]]
) -> list[Component]:
    normalizer = _log_sum_exp(list(logits))
    return [
        Component(each, logit - normalizer, own)
        for each, logit, own in zip(families, logits, parameters, strict=True)
    ]


def from_time(model: list[Component], start: Array | np.ndarray | None) -> list[Component]:
    """The mixture among those event-free at a time.

    It is a mixture too, with the probabilities π·S(start)/Σπ·S(start) and truncated times.
    """
    if start is None:
        return model
    time = jnp.asarray(start)
    least = -(jnp.finfo(time.dtype).max ** 0.5)  # a cause that has ended must not give NaN
    positive = jnp.where(time > 0, time, 1)
    reached = _for_each(lambda x: x.family.logsf(positive, *x.parameters), model)
    reached = [jnp.where(time > 0, jnp.maximum(x, least), 0) for x in reached]
    pending = [x.log_probability + y for x, y in zip(model, reached, strict=True)]
    free = _log_sum_exp(pending)
    return [
        x._replace(log_probability=own - free, start=time, log_reached=y)
        for x, own, y in zip(model, pending, reached, strict=True)
    ]


def log_survival(model: Sequence[Component], t: Float[ArrayLike, "*shape"]) -> Array:
    """log P(no event by t)."""
    return _log_sum_exp(log_pending(model, t))


def log_hazards(model: Sequence[Component], t: Array) -> tuple[Array, Array]:
    """The log cause-specific and subdistribution hazards, with the causes on the first axis."""
    densities = jnp.stack(_for_each(lambda component: component.log_density(t), model))
    pending = log_pending(model, t)
    not_yet = [
        _log_sum_exp(
            [pending[j], *(other.log_probability for other in (*model[:j], *model[j + 1 :]))]
        )
        for j in range(len(model))
    ]
    survival = _log_sum_exp(pending)
    # So far into the tail, the difference of the two logarithms is mostly rounding.
    survival = jnp.where(survival * jnp.finfo(survival.dtype).eps > -1e-4, survival, jnp.nan)
    return densities - survival[None], densities - jnp.stack(not_yet)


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
        if own.start is not None:
            bottom = jnp.maximum(bottom, jnp.arcsinh((jnp.log(own.start) - mu) / sigma))
        y = bottom + (top - bottom) * fractions
        log_time = mu + sigma * jnp.sinh(y)
        time = jnp.exp(log_time)
        height = jnp.exp(own.log_density(time) - log_survival(model, time) + log_time)
        weights = np.tile(_WEIGHTS, _PANELS) / (2 * _PANELS) * (top - bottom)
        return jnp.sum(weights * height * sigma * jnp.cosh(y))

    start = 0 if own.start is None else own.start
    return jnp.where(t > start, jax.vmap(integral)(jnp.where(t > start, t, start + 1)), 0)


def _log_sum_exp(terms: Sequence[Array]) -> Array:
    """Elementwise over a short list, which fuses better than a reduction over a stacked axis."""
    largest = terms[0]
    for term in terms[1:]:
        largest = jnp.maximum(largest, term)
    largest = lax.stop_gradient(largest)
    return largest + jnp.log(sum(jnp.exp(term - largest) for term in terms))
