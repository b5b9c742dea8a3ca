"""The distributions of time given cause, each as functions of (t, mu, sigma, q)."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxcr.core import gengamma


@dataclass(frozen=True)
class Family:
    """`n_parameters` says how many of (mu, sigma, q) the two functions take."""

    name: str
    density: Callable[..., Array]
    survival: Callable[..., Array]
    n_parameters: int

    def logpdf(self, t: Array, *parameters: Any) -> Array:
        return self.density(t, *parameters[: self.n_parameters])

    def logsf(self, t: Array, *parameters: Any) -> Array:
        started = t > 0
        value = self.survival(jnp.where(started, t, 1), *parameters[: self.n_parameters])
        return jnp.where(started, value, 0)


def family(choice: Any) -> Family:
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


def families_for(dists: Any, n_causes: int) -> list[Family]:
    """From one choice for all causes, or a list with one for each."""
    choices = (
        dists
        if isinstance(dists, list | tuple) and not is_function_pair(dists)
        else [dists] * n_causes
    )
    if len(choices) != n_causes:
        raise ValueError(f"dists lists {len(choices)} choices, but there are {n_causes} causes.")
    return [family(choice) for choice in choices]


def is_function_pair(choice: Any) -> bool:
    return isinstance(choice, tuple | list) and len(choice) == 2 and all(map(callable, choice))


def _count_required(function: Callable[..., Array]) -> int:
    return sum(
        parameter.default is parameter.empty and parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        for parameter in inspect.signature(function).parameters.values()
    )


def _on_log_time(
    name: str, density: Callable[[Array], Array], survival: Callable[[Array], Array], count: int = 2
) -> Family:
    """The family in which (log t − mu)/sigma has this log density and log survival."""

    def logpdf(t: Array, mu: Array, sigma: Array | float = 1.0) -> Array:
        return density((jnp.log(t) - mu) / sigma) - jnp.log(sigma) - jnp.log(t)

    def logsf(t: Array, mu: Array, sigma: Array | float = 1.0) -> Array:
        return survival((jnp.log(t) - mu) / sigma)

    return Family(name, logpdf, logsf, count)


def _bounded_exp(w: Array) -> Array:
    return jnp.exp(jnp.minimum(w, 0.9 * math.log(jnp.finfo(w.dtype).max)))


_EXTREME_VALUE = (lambda w: w - _bounded_exp(w), lambda w: -_bounded_exp(w))

FAMILIES = {
    each.name: each
    for each in (
        Family("gengamma", gengamma.logpdf, gengamma.logsf, 3),
        _on_log_time(
            "lognormal", lambda w: -(w**2 + math.log(2 * math.pi)) / 2, lambda w: log_ndtr(-w)
        ),
        _on_log_time("weibull", *_EXTREME_VALUE),
        Family(
            "gamma",
            lambda t, mu, sigma: gengamma.logpdf(t, mu, sigma, sigma),
            lambda t, mu, sigma: gengamma.logsf(t, mu, sigma, sigma),
            2,
        ),
        _on_log_time("exponential", *_EXTREME_VALUE, count=1),
        _on_log_time(
            "loglogistic", lambda w: w - 2 * jax.nn.softplus(w), lambda w: -jax.nn.softplus(w)
        ),
    )
}
