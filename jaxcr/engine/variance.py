"""The variance engine: influence values, from derivatives of a stage in the rows' weights.

Outputs are differentiated a few at a time, so memory stays O(n) however many there are.
"""

from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxcr.engine.programs.batches import batch_size, local_devices
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Computed, Mass, Stage, lineage, with_derivatives
from jaxcr.engine.types import Cotangents, Matrix
from jaxcr.memory import host_bytes

Outputs: TypeAlias = Int[np.ndarray, "outputs"]  # positions in a stage's value
ByOutput: TypeAlias = Float[np.ndarray, "outputs"]

_OUTPUTS_AT_ONCE = 8
_SUMMARY_CELLS_AT_ONCE = 2**16


def variances(stage: Stage, sample: Sample, outputs: Outputs) -> ByOutput:
    """Return the sandwich variances of these elements of a stage."""
    summary = stage.parents[0]
    size = len(summary.value)
    if (
        len(stage.parents) == 1
        and size < len(outputs)
        and 32 * size * max(size, sample.n_units) <= host_bytes()
    ):
        return _delta_method(stage, covariance(summary, sample), outputs)
    chunks = _by_unit(stage, sample, outputs)
    seen = np.concatenate(list(map(partial(sample.moment, power=2), chunks)))  # frees each chunk
    return seen + (unseen_errors(stage, outputs, sample.capacity) ** 2).sum(1)


def covariance(stage: Stage, sample: Sample, outputs: Outputs | None = None) -> Matrix:
    """Return the sandwich covariance of all the elements of a stage."""
    outputs = np.arange(len(stage.value)) if outputs is None else outputs
    values = influence_by_unit(stage, sample, outputs)
    if sample.unit_counts is not None:
        values *= np.sqrt(sample.unit_counts)
    unseen = unseen_errors(stage, outputs, sample.capacity)
    return values @ values.T + unseen @ unseen.T


def influence_by_unit(
    stage: Stage, sample: Sample, outputs: Outputs
) -> Float[np.ndarray, "outputs units"]:
    """The influence values of one copy of each unit."""
    values, done = np.empty((len(outputs), sample.n_units)), 0
    for some in _by_unit(stage, sample, outputs):
        values[done : done + len(some)] = some
        done += len(some)
    return values


def accelerations(stage: Stage, sample: Sample) -> ByOutput:
    """Return the BCa interval's acceleration: a sixth of the influence values' skewness."""
    chunks = _by_unit(stage, sample, np.arange(len(stage.value)))
    second, third = np.concatenate([[sample.moment(x, 2), sample.moment(x, 3)] for x in chunks], 1)
    return third / (6 * np.where(second > 0, second, 1) ** 1.5)


def influence(
    stage: Stage, outputs: Outputs, capacity: int
) -> Iterator[Float[np.ndarray, "chunk rows"]]:
    """Yield massᵢ·∂output/∂massᵢ in chunks, with a row for each output."""
    for chunk, n_real in _chunks(outputs, _at_once(capacity, len(outputs))):
        yield _by_mass(stage, chunk, n_real, capacity)


def _by_mass(
    stage: Stage, chunk: Outputs, n_real: int, capacity: int
) -> Float[np.ndarray, "chunk rows"]:
    total = None
    for each, cotangents in _backpropagate(stage, chunk):
        if isinstance(each, Mass):
            with np.errstate(invalid="ignore"):
                own = cotangents[:n_real] * each.value
            own[:, np.flatnonzero(each.value == 0)] = 0
            total = own if total is None else total + own
    return np.zeros((n_real, capacity)) if total is None else total


def unseen_errors(
    stage: Stage, outputs: Outputs, capacity: int
) -> Float[np.ndarray, "outputs errors"]:
    """Return the effect on each output of each error that the influence function misses."""
    errors = {x: x.unseen for x in lineage(stage) if x.unseen is not None}
    if not errors:
        return np.zeros((len(outputs), 0))
    parts = []
    for chunk, n_real in _chunks(outputs, _at_once(capacity, len(outputs))):
        moved = {
            each: x @ errors[each].T for each, x in _backpropagate(stage, chunk) if each in errors
        }
        own = [moved.get(each, np.zeros((len(chunk), len(x)))) for each, x in errors.items()]
        parts.append(np.hstack(own)[:n_real])
    return np.concatenate(parts)


def _backpropagate(stage: Stage, outputs: Outputs) -> Iterator[tuple[Stage, Cotangents]]:
    """Yield each earlier stage that the outputs depend on, and their derivatives in its value."""
    pending: dict[Stage, np.ndarray] = {}
    for each in reversed(lineage(stage)):
        if each is stage:
            pulled = stage.jacobian_rows(outputs)
        elif (cotangents := pending.pop(each, None)) is None:
            continue
        else:
            yield each, cotangents
            if isinstance(each, Mass) or not cotangents.any():
                continue
            pulled = each.pull_back(cotangents)
        wanted = with_derivatives(each.parents)
        for parent, part, needed in zip(each.parents, pulled, wanted, strict=True):
            if needed and part is not None:
                pending[parent] = pending[parent] + part if parent in pending else part
        pulled, part = (), None  # on large data, each is worth freeing before the next is made


def _by_unit(
    stage: Stage, sample: Sample, outputs: Outputs
) -> Iterator[Float[np.ndarray, "chunk units"]]:
    return map(sample.by_unit, influence(stage, outputs, sample.capacity))


def _delta_method(stage: Stage, parent_covariance: Matrix, outputs: Outputs) -> ByOutput:
    """Apply the delta method, which is cheaper when many outputs depend on a few parameters."""
    size = max(16, min(256, _SUMMARY_CELLS_AT_ONCE // len(parent_covariance)))
    unknown = np.isnan(np.diag(parent_covariance))
    known = np.nan_to_num(parent_covariance)
    parts = []
    for chunk, n_real in _chunks(outputs, size):
        (jacobian,) = stage.jacobian_rows(chunk)
        assert jacobian is not None
        variance = np.maximum((jacobian @ known * jacobian).sum(1), 0)
        parts.append(np.where(jacobian[:, unknown].any(1), np.nan, variance)[:n_real])
    return np.concatenate(parts)


def _at_once(capacity: int, n_outputs: int) -> int:
    """Choose how many outputs make a chunk. A CPU takes few, as padding costs what outputs do."""
    size = batch_size(capacity, n_outputs)
    return min(size, _OUTPUTS_AT_ONCE) if local_devices()[0].platform == "cpu" else size


def _chunks(outputs: Outputs, size: int) -> Iterator[tuple[np.ndarray, int]]:
    for start in range(0, len(outputs), size):
        chunk = outputs[start : start + size]
        yield pad(chunk, size, -1), len(chunk)


def estimated_weight_terms(stage: Computed, weights: Computed, sample: Sample) -> ByOutput:
    """Return what estimating the weights adds to each output's variance, in O(n) a parameter."""
    parameters, weight = weights.parents[0], stage.inputs[0]
    phi = influence_by_unit(parameters, sample, np.arange(len(parameters.value)))
    by_row = (pad(x[sample.unit_of_row], sample.capacity, 0) for x in phi)
    slopes = np.stack([stage.push_forward(x * (weight > 0)) for x in weight_slopes(weights)])
    crossed = np.stack([stage.push_forward(weight * x) for x in by_row])
    return parameter_terms(phi, slopes, crossed, sample)


def weight_slopes(weights: Computed) -> Iterator[Float[np.ndarray, "rows"]]:
    """Yield the derivative of estimated weights in each of their model's parameters."""
    return map(weights.push_forward, np.eye(len(weights.inputs[0])))


def parameter_terms(
    phi: Float[np.ndarray, "parameters units"],
    slopes: Float[np.ndarray, "parameters outputs"],
    crossed: Float[np.ndarray, "parameters outputs"],
    sample: Sample,
) -> ByOutput:
    """Return what estimating some parameters adds to each output's variance.

    Unit i's influence is its own aᵢ under fixed parameters plus bᵀφᵢ, where φ is the influence on
    the parameters and b the output's `slopes` in them. So Σaᵢ² gains 2·bᵀΣaᵢφᵢ + bᵀ(Σφφᵀ)b. The
    sums Σaᵢφᵢ are `crossed`: like b, they are directional derivatives.
    """
    every_copy = phi if sample.unit_counts is None else phi * sample.unit_counts
    return (slopes * (2 * crossed + every_copy @ phi.T @ slopes)).sum(0)
