"""The distributions of time, each as functions of (t, mu, sigma, q)."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxcr.core import gengamma
from jaxcr.core.mixture import gengamma_table

Distribution: TypeAlias = str | Sequence[Callable[..., Array]]
"""A family's name, or a pair (logpdf, logsf)."""
USERS_OWN = "custom"  # the name of every family that is made from such a pair


class ShapeRule(NamedTuple):
    """How a family is a generalized gamma: its Q is `fixed`, or is its σ, or is free."""

    fixed: float = 0.0
    is_sigma: bool = False
    is_free: bool = False

    @property
    def at_unit_scale(self) -> float:
        return 1.0 if self.is_sigma else self.fixed


@jax.tree_util.register_static
@dataclass(frozen=True)
class Family:
    """A distribution of time, with all that fitting, saving and testing need to know of it.

    The first four fields are enough: such a family takes the general route, and is nested only in
    itself. Listing it in `FAMILIES` gives it to `dists=`, to "auto" and to saved models.
    """

    name: str
    density: Callable[..., Array]  # log f(t, mu, ...)
    survival: Callable[..., Array]  # log S(t, mu, ...)
    n_parameters: int  # how many of (mu, sigma, q) those take. Without sigma it is 1
    # The mixture's gradient by hand serves a generalized gamma and the log-logistic.
    shape_rule: ShapeRule | None = None
    is_logistic: bool = False
    # The same two functions from `gengamma_table`, for a family that needs a quadrature.
    tabled: tuple[Callable[..., Array], Callable[..., Array]] | None = None
    members: tuple["Family", ...] = ()  # those that `any_of` switches among

    @property
    def is_named(self) -> bool:
        """Whether its name alone gives it back, as a saved model needs."""
        return FAMILIES.get(self.name) == self

    @property
    def has_closed_gradient(self) -> bool:
        return all(x.shape_rule is not None or x.is_logistic for x in self.members or [self])

    @property
    def ties_shape_to_scale(self) -> bool:
        """Whether its Q moves with its σ, as a gamma's does."""
        return any(x.shape_rule and x.shape_rule.is_sigma for x in self.members or [self])

    def from_table(self) -> "Family":
        """The same family with the table in place of the quadrature, if it needs either."""
        if self.members:
            return any_of([x.from_table() for x in self.members])
        if self.tabled is None:
            return self
        return replace(self, density=self.tabled[0], survival=self.tabled[1])

    def is_special_case_of(self, other: "Family") -> bool:
        """Whether `other` has every distribution that this family has."""
        own, theirs = self.shape_rule, other.shape_rule
        if own is None or theirs is None or self.n_parameters >= other.n_parameters:
            return self == other
        # Either the other's Q is free, or this family's σ is 1 and the two Q's agree there.
        return theirs.is_free or own.at_unit_scale == theirs.at_unit_scale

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
            return Family(USERS_OWN, choice[0], choice[1], counts.pop())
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


def _on_log_time(
    density: Callable[[Array], Array], survival: Callable[[Array], Array]
) -> tuple[_OnLogTime, _OnLogTime]:
    return _OnLogTime(density, is_density=True), _OnLogTime(survival)


_GENERAL = (_general_density, _general_survival)
_TABLED = (gengamma_table.logpdf, gengamma_table.logsf)
_NORMAL = _on_log_time(_normal_density, _normal_survival)
_EXTREME = _on_log_time(_extreme_density, _extreme_survival)
_LOGISTIC = _on_log_time(_logistic_density, _logistic_survival)
FAMILIES = {
    each.name: each
    for each in (
        Family("gengamma", *_GENERAL, 3, ShapeRule(is_free=True), tabled=_TABLED),
        Family("lognormal", *_NORMAL, 2, ShapeRule(fixed=0)),
        Family("weibull", *_EXTREME, 2, ShapeRule(fixed=1)),
        Family("gamma", *_GENERAL, 2, ShapeRule(is_sigma=True), tabled=_TABLED),
        Family("exponential", *_EXTREME, 1, ShapeRule(fixed=1)),
        Family("loglogistic", *_LOGISTIC, 2, is_logistic=True),
    )
}


def as_gengamma(
    members: Sequence[Family], switch: ArrayLike, sigma: Array, q: Array
) -> tuple[Array, Array]:
    """σ and Q of the member at position `switch`. Q is 0 if that is no generalized gamma."""
    shape = jnp.zeros_like(q)
    for position, each in enumerate(members):
        is_chosen = jnp.asarray(switch) == position
        if each.n_parameters == 1:
            sigma = jnp.where(is_chosen, 1, sigma)
        if (rule := each.shape_rule) is not None:
            own = q if rule.is_free else sigma if rule.is_sigma else rule.fixed
            shape = jnp.where(is_chosen, own, shape)
    return sigma, shape


@dataclass(frozen=True)
class _Switch:
    """log f or log S of the member at position `switch`."""

    members: tuple[Family, ...]
    is_density: bool

    def __call__(self, t: Array, mu: Array, sigma: Array, q: Array, switch: Array) -> Array:
        def of(each: Family, *parameters: Array) -> Array:
            function = each.density if self.is_density else each.survival
            return function(t, mu, *parameters[: each.n_parameters - 1])

        # One evaluation of the first member serves every generalized gamma.
        value = of(self.members[0], *as_gengamma(self.members, switch, sigma, q))
        for position, each in enumerate(self.members):
            if each.shape_rule is None:
                value = jnp.where(switch == position, of(each, sigma, q), value)
        return value


def any_of(members: Sequence[Family]) -> Family:
    """A family whose fourth parameter picks a member, so that one program can try them all.

    The first member must be the generalized gamma.
    """
    own = tuple(members)
    return Family("auto", _Switch(own, True), _Switch(own, False), 4, members=own)
