"""Simulated competing-risks data.

Each function returns a dict of NumPy arrays. One data set goes straight into `cox` and the other
functions. Arguments with a leading axis of data sets give thousands at once, which
`core.risk_sets` stacks for `vmap`.
"""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from jaxcr.core.mixture.families import Distribution, Family, families_for
from jaxcr.core.mixture.likelihood import Component

__all__ = ["cause_specific", "fine_gray", "mixture"]

Data = dict[str, np.ndarray]
Seed = int | Sequence[int] | None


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
        seed: Fixes the draws.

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
        seed: Fixes the draws.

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
        seed: Fixes the draws.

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
    with jax.enable_x64(True):
        for j, family in enumerate(families_for(dists, probabilities.shape[-1])):
            time = np.where(cause == j, _quantile(family, level, *own), time)
    return _observe(time, cause + 1, censoring, end, generator)


@jax.jit(static_argnums=0)
def _quantile(family: Family, level: jax.Array, *parameters: jax.Array) -> jax.Array:
    return Component(family, level, parameters).quantile(level)


def _generator(seed: Seed) -> np.random.Generator:
    """A stream independent of `default_rng(seed)`, which may have drawn the caller's covariates."""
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
