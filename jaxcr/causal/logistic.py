"""The loss of a logistic regression, multinomial for more than two treatments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import null_space
from scipy.special import expit

from jaxcr.core.numerics import AnyArray
from jaxcr.data.conditioning import distinct_rows
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Stage

IMPOSSIBLE = -1e12  # a logit whose probability is exactly 0; −∞ would give NaN in products
_NO_INFORMATION = 1e-7  # as a share of the largest singular value


class Choices(NamedTuple):
    """The padded rows. The last two fields are None if every row could have any treatment."""

    design: AnyArray  # (rows, columns)
    received: AnyArray  # (levels, rows) indicators
    offsets: AnyArray | None  # (levels, rows) `IMPOSSIBLE` or 0
    idle: AnyArray | None  # projects onto the parameters that the offsets leave without effect


def logistic_problem(
    matrix: np.ndarray, padding: int, codes: np.ndarray, mass: Stage, possible: np.ndarray | None
) -> Problem:
    """`possible` says which levels each row could have had, as (levels, rows)."""
    n_levels, capacity = codes.max() + 1, len(mass.value)
    design = pad(matrix, capacity, 0)
    received = np.ascontiguousarray(pad(np.eye(n_levels)[codes], capacity).T)
    offsets, idle = None, None
    if possible is not None:
        offsets = np.ascontiguousarray(pad(IMPOSSIBLE * ~possible.T, capacity).T)
        idle = _idle_directions(design[: len(codes)], possible)
    choices = Choices(design=design, received=received, offsets=offsets, idle=idle)
    closed_form = partial(_BinaryDerivatives, choices) if n_levels == 2 else None
    return Problem(_Logistic(), Resident(choices), mass, closed_form=closed_form, padding=padding)


def _idle_directions(design: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Those that move no odds between possible levels, as of a treatment that is never stopped.

    By QR, since on many rows the rounding in XᵀX would hide a null space.
    """
    first, pattern = distinct_rows(possible.T)
    blocks = []
    for k, levels in enumerate(possible.T[first]):
        contrasts = np.diff(np.eye(len(levels))[levels], axis=0)[:, 1:]
        blocks.append(np.kron(contrasts, np.linalg.qr(design[pattern == k], "r")))
    null = null_space(np.vstack(blocks), _NO_INFORMATION)
    return null @ null.T


def _log_probabilities(choices: Choices, params: Array) -> Array:
    """Each treatment's log-probability, as (levels, rows)."""
    design, offsets = choices.design, choices.offsets
    logits = params.reshape(-1, design.shape[1]) @ design.T
    if len(logits) == 1:
        logits = logits if offsets is None else logits + (offsets[1:] - offsets[:1])
        return jnp.concatenate([jnp.zeros_like(logits), logits]) - jax.nn.softplus(logits)
    logits = jnp.pad(logits, ((1, 0), (0, 0)))
    return jax.nn.log_softmax(logits if offsets is None else logits + offsets, axis=0)


def trimmed_probabilities(choices: Choices, params: Array, floors: AnyArray | None) -> Array:
    """With no possible treatment's probability below its floor, as (levels, rows)."""
    probability = jnp.exp(_log_probabilities(choices, params))
    if floors is None:
        return probability
    least = floors[:, None]
    if choices.offsets is not None:
        least = jnp.where(choices.offsets == 0, least, 0)
    return jnp.clip(probability, least, 1 - least.sum(0, keepdims=True) + least)


@dataclass(frozen=True)
class _Logistic:
    convex = True

    def __call__(self, choices: Choices, weight: Array) -> Callable[[Array], Array]:
        share = weight / jax.lax.stop_gradient(weight.sum())

        def loss(params: Array) -> Array:
            own = (choices.received * _log_probabilities(choices, params)).sum(0)
            # A penalty holds idle parameters at 0, and moves no other.
            penalty = 0 if choices.idle is None else params @ choices.idle @ params / 2
            return penalty - (share * own).sum()

        return loss


class _BinaryDerivatives:
    """The binary logistic loss and its derivatives in NumPy, so that a fit compiles nothing."""

    def __init__(self, choices: Choices, params: np.ndarray, weight: np.ndarray) -> None:
        design, received, offsets, idle = jax.tree.map(np.asarray, choices)
        logits = design @ params + (0 if offsets is None else offsets[1] - offsets[0])
        # Use the log-odds against the level received, to keep precision at propensities near 1.
        sign, self._total = 1 - 2 * received[1], weight.sum()
        against, share = sign * logits, weight / self._total
        missed = expit(against)
        self._design, self._residuals = design, sign * missed
        # A pairwise sum: on many equal rows, a dot product's rounding would stall the line search.
        self.loss = (share * np.logaddexp(0, against)).sum()
        self.gradient = share * self._residuals @ design
        self.hessian = design.T * (share * missed * expit(-against)) @ design
        if idle is not None:
            self.loss += params @ idle @ params / 2
            self.gradient += idle @ params
            self.hessian += idle

    @cached_property
    def by_weight(self) -> np.ndarray:
        return self._design * (self._residuals / self._total)[:, None]
