"""Simulated competing-risks data.

Each function returns a dict of NumPy arrays. One data set goes straight into `cox` and the other
functions. Arguments with a leading axis of data sets give thousands at once, which
`core.risk_sets` stacks for `vmap`.
"""

from collections.abc import Sequence
from contextvars import ContextVar
from numbers import Real

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, gammainccinv, gammaincinv, logit, ndtri

from jaxcr.core.mixture.families import Distribution, Family, families_for
from jaxcr.core.mixture.likelihood import Component
from jaxcr.messages import check_whole

__all__ = ["cause_specific", "fine_gray", "mixture", "trial"]

Data = dict[str, np.ndarray]
Seed = int | Sequence[int] | np.random.Generator | None

fixed_seeds: ContextVar[list[Seed]] = ContextVar("fixed_seeds")
"""A list that `monte_carlo` sets, to collect the seeds that are numbers and see any that recur."""

_LEAST_SHAPE, _LARGEST_SHAPE = 0.01, 3  # of the |Q| for which SciPy's inverse keeps its digits


def trial(
    n: int,
    risk: float,
    ratio: float,
    *,
    competing_risk: float,
    horizon: float,
    accrual: float = 0,
    follow_up: float | None = None,
    dropout: float = 0,
    allocation: float = 0.5,
    seed: Seed = 0,
) -> Data:
    """A two-arm trial, from the numbers in a protocol.

    The controls' cause-specific hazards are constant. The treated have F₁ = 1 − (1 − F₁⁰)^ratio, so
    that a Fine–Gray model holds. The rest of them have cause 2, at times like the controls'.

    Args:
        n: The number of patients in both arms together.
        risk: The controls' risk of cause 1 by the horizon.
        ratio: The treatment's subdistribution hazard ratio for cause 1.
        competing_risk: The controls' risk of cause 2 by the horizon.
        horizon: The time by which the risks and `dropout` are given.
        accrual: The length of recruitment, over which patients enter evenly.
        follow_up: How long the trial goes on after the last entry. By default, the horizon.
        dropout: The share that would be lost by the horizon, at a constant rate, if no event came.
        allocation: The share that is treated. It is met exactly, but for rounding.
        seed: Fixes the draws. It may be a NumPy `Generator`, which is then drawn from.

    Returns:
        `time`, `event` and `treatment`.

    Examples:
        >>> from jaxcr import simulate
        >>> data = simulate.trial(400, 0.3, 0.6, competing_risk=0.1, horizon=2, accrual=1)
        >>> int(data["treatment"].sum())
        200
    """
    check_whole("n", n, 2)
    follow_up = horizon if follow_up is None else follow_up
    _check_below(1, risk=risk, allocation=allocation)
    _check_below(1, may_be_zero=True, competing_risk=competing_risk, dropout=dropout)
    _check_below(np.inf, ratio=ratio, horizon=horizon)
    _check_below(np.inf, may_be_zero=True, accrual=accrual, follow_up=follow_up)
    if (either := risk + competing_risk) >= 1:
        raise ValueError(f"risk and competing_risk must sum to less than 1, not to {either:g}.")
    if not accrual + follow_up:
        raise ValueError("Nobody is followed: accrual or follow_up must be positive.")
    if not 0 < round(n * allocation) < n:
        raise ValueError(f"allocation={allocation:g} leaves an arm of {n} patients empty.")

    generator = _generator(seed)
    treated = generator.permutation(n) < round(n * allocation)
    own, competing, waited = generator.random((3, n))
    # Invert F₁ at the uniform. Where F₁ never gets that high, the cause is 2.
    reached = -np.expm1(np.log1p(-own) / np.where(treated, ratio, 1)) * either / risk
    first = (reached < 1) | (competing_risk == 0)
    with np.errstate(divide="ignore"):
        time = horizon * np.log1p(-np.where(first, reached.clip(max=1), competing))
    time /= np.log1p(-either)
    loss, end = abs(np.log1p(-dropout)) / horizon, follow_up + accrual * (1 - waited)
    observed = _observe(time, np.where(first, 1, 2), loss, end, generator)
    return {**observed, "treatment": treated.astype(int)}


def _check_below(limit: float, may_be_zero: bool = False, **numbers: float) -> None:
    for name, x in numbers.items():
        if not (isinstance(x, Real) and 0 <= float(x) < limit and (x or may_be_zero)):
            kind = "a share below 1, such as 0.2" if limit == 1 else "a finite number"
            least = "0 or more" if may_be_zero else "above 0"
            raise ValueError(f"{name} must be {kind}, and {least}, not {x!r}.")


def cause_specific(
    rates: ArrayLike,
    *,
    shape: ArrayLike = 1.0,
    censoring: ArrayLike = 0.0,
    end: ArrayLike = np.inf,
    seed: Seed = 0,
) -> Data:
    """Data from the cumulative cause-specific hazards rates·t^shape.

    Args:
        rates: Of shape (..., rows, causes).
        shape: One number, or one for each cause.
        censoring: The rate of an exponential censoring time: a number, or an array by row.
        end: The time at which follow-up stops for everyone.
        seed: Fixes the draws. It may be a NumPy `Generator`, which is then drawn from.

    Returns:
        `time` and `event`.

    Examples:
        >>> import numpy as np
        >>> from jaxcr import simulate
        >>> simulate.cause_specific(np.tile([1.0, 0.5], (1000, 200, 1)))["event"].shape
        (1000, 200)
    """
    generator = _generator(seed)
    rates = _by_row_and_cause(rates, "rates")
    if not (np.asarray(shape) > 0).all():
        raise ValueError("shape must be positive.")
    with np.errstate(divide="ignore"):
        latent = (generator.standard_exponential(rates.shape) / rates) ** (1 / np.asarray(shape))
    return _observe(latent.min(-1), latent.argmin(-1) + 1, censoring, end, generator)


def fine_gray(
    x: ArrayLike,
    coef: ArrayLike,
    *,
    competing_coef: ArrayLike | None = None,
    p: float = 0.5,
    treatment_coef: ArrayLike | None = None,
    treatment_intercept: float = 0.0,
    effect: float = 0.0,
    censoring: ArrayLike = 0.0,
    end: ArrayLike = np.inf,
    seed: Seed = 0,
) -> Data:
    """Fine and Gray's (1999) indirect design, with a confounded treatment (Austin and Fine 2019).

        F₁(t) = 1 − (1 − p·(1 − e⁻ᵗ))^exp(x·coef + effect·treatment)

    Args:
        x: Covariates, of shape (..., rows, covariates).
        coef: Their log subdistribution hazard ratios for cause 1.
        competing_coef: Cause 2 comes otherwise, at the rate exp(x·competing_coef).
        p: The chance of ever having cause 1, at a predictor of 0.
        treatment_coef: logit P(treatment) = treatment_intercept + x·treatment_coef.
        treatment_intercept: See `treatment_coef`.
        effect: The treatment's log subdistribution hazard ratio.
        censoring: The rate of an exponential censoring time: a number, or an array by row.
        end: The time at which follow-up stops for everyone.
        seed: Fixes the draws. It may be a NumPy `Generator`, which is then drawn from.

    Returns:
        `x1`, `x2`, …, `treatment`, `time` and `event`, and the uncensored potential outcomes
        `time0`, `event0`, `time1` and `event1`, which share their random numbers.

    Examples:
        >>> import numpy as np
        >>> from jaxcr import simulate
        >>> simulate.fine_gray(np.zeros((200, 2)), [0.5, -0.5], censoring=0.3)["time"].shape
        (200,)
    """
    generator, x = _generator(seed), np.asarray(x, float)
    if x.ndim < 2 or not np.isfinite(x).all():
        raise ValueError("x must be finite, with the shape (..., rows, covariates).")
    if not 0 < p < 1:
        raise ValueError(f"p must lie between 0 and 1, not {p!r}.")

    def predictor(slopes: ArrayLike | None, name: str) -> np.ndarray:
        if slopes is not None and np.shape(slopes) != x.shape[-1:]:
            raise ValueError(f"{name} needs one value for each of the {x.shape[-1]} covariates.")
        return np.zeros(x.shape[:-1]) if slopes is None else x @ np.asarray(slopes, float)

    assignment, uniform = generator.random((2, *x.shape[:-1]))
    treated = assignment < expit(treatment_intercept + predictor(treatment_coef, "treatment_coef"))
    competing = generator.standard_exponential(uniform.shape) / np.exp(
        predictor(competing_coef, "competing_coef")
    )
    potential = {}
    for arm in (0, 1):
        # Invert F₁ at the uniform. Where F₁ never gets that high, the cause is 2.
        reached = -np.expm1(np.log1p(-uniform) / np.exp(predictor(coef, "coef") + effect * arm)) / p
        first = reached < 1
        potential[f"time{arm}"] = np.where(
            first, -np.log1p(-np.where(first, reached, 0)), competing
        )
        potential[f"event{arm}"] = np.where(first, 1, 2)
    time, event = (
        np.where(treated, potential[f"{x}1"], potential[f"{x}0"]) for x in ("time", "event")
    )
    covariates = {f"x{j + 1}": x[..., j].copy() for j in range(x.shape[-1])}
    observed = _observe(time, event, censoring, end, generator)
    return {**covariates, "treatment": treated.astype(int), **observed, **potential}


def mixture(
    probabilities: ArrayLike,
    mu: ArrayLike,
    sigma: ArrayLike = 1.0,
    q: ArrayLike = 0.0,
    *,
    dists: Distribution | Sequence[Distribution] = "gengamma",
    censoring: ArrayLike = 0.0,
    end: ArrayLike = np.inf,
    seed: Seed = 0,
) -> Data:
    """Data from a mixture: a cause, and then a time given that cause.

    Args:
        probabilities: Of each cause, with the shape (..., rows, causes).
        mu: Locations of log time, which broadcast to that shape.
        sigma: Scales, likewise.
        q: Shapes, likewise.
        dists: As in `core.mixture_loglik`.
        censoring: The rate of an exponential censoring time: a number, or an array by row.
        end: The time at which follow-up stops for everyone.
        seed: Fixes the draws. It may be a NumPy `Generator`, which is then drawn from.

    Returns:
        `time` and `event`.

    Examples:
        >>> import numpy as np
        >>> from jaxcr import simulate
        >>> probabilities = np.tile([0.7, 0.3], (200, 1))
        >>> simulate.mixture(probabilities, [0.0, 1.0], dists="weibull")["time"].shape
        (200,)
    """
    generator = _generator(seed)
    probabilities = _by_row_and_cause(probabilities, "probabilities")
    if not np.allclose(probabilities.sum(-1), 1) or not (np.asarray(sigma) > 0).all():
        raise ValueError("Each row of probabilities must sum to 1, and sigma must be positive.")
    which, level = generator.random((2, *probabilities.shape[:-1]))
    cause = (which[..., None] > probabilities.cumsum(-1)[..., :-1]).sum(-1)
    own = [
        np.take_along_axis(
            np.broadcast_to(np.asarray(x, float), probabilities.shape), cause[..., None], -1
        )[..., 0]
        for x in (mu, sigma, q)
    ]
    time = np.empty(cause.shape)
    for j, family in enumerate(families_for(dists, probabilities.shape[-1])):
        rows, found = cause == j, None
        # The two ways differ in the eleventh digit, and a number must keep drawing the same rows.
        if seed is generator:
            found = _closed_quantile(family, level[rows], *(x[rows] for x in own))
        if found is None:
            with jax.enable_x64(True):
                found = np.asarray(_quantile(family, level, *own))[rows]
        time[rows] = found
    return _observe(time, cause + 1, censoring, end, generator)


def _closed_quantile(
    family: Family, level: np.ndarray, mu: np.ndarray, sigma: np.ndarray, q: np.ndarray
) -> np.ndarray | None:
    """Times with no search and nothing to compile, or None where there is no such formula."""
    if family.is_logistic:
        return np.exp(mu + sigma * logit(level))
    if (rule := family.shape_rule) is None:
        return None
    sigma = sigma if family.n_parameters > 1 else np.ones_like(sigma)
    q = q if rule.is_free else sigma if rule.is_sigma else np.full_like(q, rule.fixed)
    if not ((q == 0) | ((abs(q) >= _LEAST_SHAPE) & (abs(q) <= _LARGEST_SHAPE))).all():
        return None
    standard = ndtri(level)
    for rows, inverse in ((q > 0, gammaincinv), (q < 0, gammainccinv)):
        shape = q[rows] ** -2.0
        standard[rows] = np.log(inverse(shape, level[rows]) / shape) / q[rows]
    return np.exp(mu + sigma * standard)


@jax.jit(static_argnums=0)
def _quantile(family: Family, level: jax.Array, *parameters: jax.Array) -> jax.Array:
    return Component(family, level, parameters).quantile(level)


def _generator(seed: Seed) -> np.random.Generator:
    """A stream independent of `default_rng(seed)`, which may have drawn the caller's covariates."""
    if isinstance(seed, np.random.Generator):
        return seed
    if seed is not None:
        fixed_seeds.get([]).append(seed)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2009,)))


def _by_row_and_cause(values: ArrayLike, name: str) -> np.ndarray:
    values = np.asarray(values, float)
    if values.ndim < 2 or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(
            f"{name} must be finite and not negative, with the shape (..., rows, causes)."
        )
    return values


def _observe(
    time: np.ndarray,
    event: np.ndarray,
    censoring: ArrayLike,
    end: ArrayLike,
    generator: np.random.Generator,
) -> Data:
    if not ((np.asarray(censoring) >= 0).all() and (np.asarray(end) > 0).all()):
        raise ValueError("censoring is a rate, which cannot be negative, and end must be positive.")
    with np.errstate(divide="ignore"):
        limit = np.minimum(generator.standard_exponential(time.shape) / np.asarray(censoring), end)
    if np.isinf(np.minimum(time, limit)).any():
        raise ValueError("Some rows never have an event. Give censoring= or end=.")
    return {"time": np.minimum(time, limit), "event": np.where(time <= limit, event, 0)}
