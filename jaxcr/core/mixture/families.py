"""The distributions of time given cause, each as functions of (t, mu, sigma, q)."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxcr.core import gengamma
from jaxcr.core.mixture import gengamma_table

Distribution: TypeAlias = str | Sequence[Callable[..., Array]]
"""A family's name, or a pair (logpdf, logsf)."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Family:
    """`n_parameters` says how many of (mu, sigma, q) the two functions take."""

    name: str
    density: Callable[..., Array]
    survival: Callable[..., Array]
    n_parameters: int

    def logpdf(self, t: Float[Array, "*shape"], *parameters: Array) -> Float[Array, "*shape"]:
        return self.density(t, *parameters[: self.n_parameters])

    def logsf(self, t: Float[Array, "*shape"], *parameters: Array) -> Float[Array, "*shape"]:
        started = t > 0
        value = self.survival(jnp.where(started, t, 1), *parameters[: self.n_parameters])
        return jnp.where(started, value, 0)


def family(choice: object) -> Family:
    """By name, or from a pair (logpdf, logsf) of functions of (t, mu[, sigma[, q]])."""
    if isinstance(choice, str) and choice in FAMILIES:
        return FAMILIES[choice]
    if is_function_pair(choice):
        counts = {_count_required(function) - 1 for function in choice}
        if len(counts) == 1 and counts <= {1, 2, 3}:
            return Family("custom", choice[0], choice[1], counts.pop())
    raise ValueError(
        f"Unknown distribution {choice!r}. Choose from {', '.join(FAMILIES)}, or give a pair "
        "(logpdf, logsf) of JAX functions that both take (t, mu), (t, mu, sigma) or "
        "(t, mu, sigma, q)."
    )


def families_for(dists: Distribution | Sequence[Distribution], n_causes: int) -> list[Family]:
    """From one choice for all causes, or a list with one for each."""
    choices: Sequence[object] = (
        dists
        if isinstance(dists, list | tuple) and not is_function_pair(dists)
        else [dists] * n_causes
    )
    if len(choices) != n_causes:
        raise ValueError(f"dists lists {len(choices)} choices, but there are {n_causes} causes.")
    return [family(choice) for choice in choices]


def is_function_pair(choice: object) -> TypeGuard[Sequence[Callable[..., Array]]]:
    return isinstance(choice, tuple | list) and len(choice) == 2 and all(map(callable, choice))


def _count_required(function: Callable[..., Array]) -> int:
    return sum(
        parameter.default is parameter.empty and parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        for parameter in inspect.signature(function).parameters.values()
    )


@dataclass(frozen=True)
class _OnLogTime:
    """A function of w = (log t − mu)/sigma as one of (t, mu, sigma)."""

    of_w: Callable[[Array], Array]
    is_density: bool = False

    def __call__(self, t: Array, mu: Array, sigma: Array | float = 1.0) -> Array:
        value = self.of_w((jnp.log(t) - mu) / sigma)
        return value - jnp.log(sigma) - jnp.log(t) if self.is_density else value


def _on_log_time(
    name: str, density: Callable[[Array], Array], survival: Callable[[Array], Array], count: int = 2
) -> Family:
    return Family(name, _OnLogTime(density, is_density=True), _OnLogTime(survival), count)


def _normal_density(w: Array) -> Array:
    return -(w**2 + math.log(2 * math.pi)) / 2


def _normal_survival(w: Array) -> Array:
    """Far to the left `log_ndtr` loses the digits of 1 − S, which an interval there needs."""
    return jnp.where(w < -3, jnp.log1p(-ndtr(jnp.minimum(w, -3))), log_ndtr(-w))


def _extreme_density(w: Array) -> Array:
    return w + _extreme_survival(w)


def _extreme_survival(w: Array) -> Array:
    return -jnp.exp(jnp.minimum(w, 0.9 * math.log(jnp.finfo(w.dtype).max)))


def _logistic_density(w: Array) -> Array:
    return w + 2 * _logistic_survival(w)


def _logistic_survival(w: Array) -> Array:
    return -jax.nn.softplus(w)


def _general_density(t: Array, mu: Array, sigma: Array, q: Array | None = None) -> Array:
    """Without q it is the gamma's."""
    return gengamma.logpdf(t, mu, sigma, sigma if q is None else q)


def _general_survival(t: Array, mu: Array, sigma: Array, q: Array | None = None) -> Array:
    return gengamma.logsf(t, mu, sigma, sigma if q is None else q)


FAMILIES = {
    each.name: each
    for each in (
        Family("gengamma", _general_density, _general_survival, 3),
        _on_log_time("lognormal", _normal_density, _normal_survival),
        _on_log_time("weibull", _extreme_density, _extreme_survival),
        Family("gamma", _general_density, _general_survival, 2),
        _on_log_time("exponential", _extreme_density, _extreme_survival, count=1),
        _on_log_time("loglogistic", _logistic_density, _logistic_survival),
    )
}


def as_gengamma(sigma: Array, q: Array, switch: ArrayLike) -> tuple[Array, Array, Array]:
    """σ and Q of the family at position `switch` in `FAMILIES`, and whether it is log-logistic.

    That is the only one that is no generalized gamma.
    """
    chosen = {name: jnp.asarray(switch) == position for position, name in enumerate(FAMILIES)}
    sigma = jnp.where(chosen["exponential"], 1, sigma)
    fixed = jnp.where(chosen["weibull"] | chosen["exponential"], jnp.ones_like(q), 0)
    q = jnp.where(chosen["gengamma"], q, jnp.where(chosen["gamma"], sigma, fixed))
    return sigma, q, chosen["loglogistic"]


@dataclass(frozen=True)
class _Switch:
    """The family at position `switch` in `FAMILIES`."""

    general: Callable[..., Array]
    logistic: Callable[..., Array]

    def __call__(self, t: Array, mu: Array, sigma: Array, q: Array, switch: Array) -> Array:
        sigma, q, is_logistic = as_gengamma(sigma, q, switch)
        return jnp.where(is_logistic, self.logistic(t, mu, sigma), self.general(t, mu, sigma, q))


SWITCHED = Family(
    "auto",
    _Switch(_general_density, FAMILIES["loglogistic"].density),
    _Switch(_general_survival, FAMILIES["loglogistic"].survival),
    4,
)
"""Any of the named families, so that one program can try them all."""


def from_table(exact: Family) -> Family:
    """The same family with `gengamma_table` for the quadrature, if it needs either."""
    if exact == SWITCHED:
        logistic = FAMILIES["loglogistic"]
        return replace(
            exact,
            density=_Switch(gengamma_table.logpdf, logistic.density),
            survival=_Switch(gengamma_table.logsf, logistic.survival),
        )
    if exact.survival is _general_survival:
        return replace(exact, density=gengamma_table.logpdf, survival=gengamma_table.logsf)
    return exact
