"""The errors of a patient's states at many times, carried forwards from a Cox model's rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcr.core.numerics import AnyArray
from jaxcr.engine.forward import FEW_OUTPUTS, Flow, ForwardErrors, Jumps, exposed
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.stages import Linear, lineage
from jaxcr.memory import host_bytes
from jaxcr.models.hazards.model import CauseFit, HazardModel
from jaxcr.models.hazards.row_curves import StepRow
from jaxcr.models.hazards.state_curves import Chain, StateProbabilities
from jaxcr.models.prediction.question import Answer

_BYTES_A_NUMBER = 128  # of a flow's matrices: a few copies of each, in half of the memory


class _PatientPath(NamedTuple):
    """One patient's way through the cells of their stratum."""

    probabilities: Float[AnyArray, "states padded"]  # before the first cell, and after each
    moves: Float[AnyArray, "states states cells"]
    slopes: Float[AnyArray, "transitions states cells"]  # of p after a cell, in its baseline's step


@dataclass(frozen=True)
class _PathOf:
    """This function gives a `_PatientPath`."""

    function: StateProbabilities

    def __call__(self, chain: Chain, row: StepRow, state: Array, summary: Array) -> _PatientPath:
        (n_transitions, n_effects), size = chain.steps.columns.shape, len(summary)
        moves, slope = jax.linearize(lambda x: self.function.moves(chain, row, x), summary)
        p = self.function.curves(state, moves)
        # A cell's matrix depends on no other cell's steps, so one pass serves a transition.
        owner, place = jnp.divmod(jnp.arange(size), size // n_transitions)
        changes = (owner[None] == jnp.arange(n_transitions)[:, None]) & (place >= n_effects)[None]
        before = p[:, None, : moves.shape[2]]
        slopes = jax.vmap(lambda x: (before * slope(x)).sum(0))(changes.astype(summary.dtype))
        return _PatientPath(probabilities=p, moves=moves, slopes=slopes)


class StateErrors:
    """This gives the variances of a model's predicted states, from their positions."""

    def __init__(self, model: HazardModel, answer: Answer) -> None:
        request = answer.question.request(answer.patients)
        assert isinstance(request.function, StateProbabilities)
        assert isinstance(request.parent, Linear)
        self._fits, self._request, self._stage = model.causes, request, answer.stage
        self._function, self._summary = request.function, request.parent
        self._chain: Resident[Chain] = Resident(request.shared)
        estimated, optima = model.study.estimated, [fit.optimum for fit in model.causes]
        self._errors = ForwardErrors(
            model.study.sample, estimated.stage if estimated else None, optima
        )

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        """Carry forwards each patient of whom much is asked, and pull back the rest."""
        steps, found = self._chain.host.steps, np.full(len(outputs), np.nan)
        shape = (len(self._request.rows[1]), self._function.n_states, steps.reads.shape[1])
        patient, state, time = np.unravel_index(outputs, shape)
        for k in np.flatnonzero((np.bincount(patient) > FEW_OUTPUTS) & self._applies):
            row, first = jax.tree.map(lambda x, k=k: x[k], self._request.rows)
            is_own, cells = patient == k, np.asarray(steps.reads[steps.stratum(row)])
            every = self._errors.variances(self._flow(row, first), cells)
            found[is_own] = every[time[is_own], state[is_own]]
        return self._errors.completed(found, self._stage, outputs)

    @cached_property
    def _applies(self) -> bool:
        """It needs a cell for each step, risks that stay the same, and finite coefficients."""
        n_cells, width = self._places.shape[2], self._function.n_states + len(self._fits)
        pools_steps = np.diff(self._summary.matrix.indptr)[self._places].max() > 1
        return (
            not pools_steps
            and all(fit.schedule.constant and fit.optimum.converged for fit in self._fits)
            and all(x.unseen is None for x in lineage(self._stage))
            and _BYTES_A_NUMBER * n_cells * width**2 <= host_bytes()
        )

    @cached_property
    def _places(self) -> Int[np.ndarray, "transitions strata cells"]:
        """Return where the summary has the baselines' steps."""
        return np.asarray(self._chain.host.steps.split(np.arange(len(self._summary.value)))[1])

    def _flow(self, row: StepRow, first: np.ndarray) -> Flow:
        """Cell 0 opens the flow. A row's exposure to a transition is its weight times its risk."""
        path = evaluate(_PathOf(self._function), self._chain, row, first, self._summary.value)
        moves = np.pad(np.moveaxis(np.asarray(path.moves), 2, 0), ((1, 0), (0, 0), (0, 0)))
        slopes = np.pad(np.asarray(path.slopes).mT, ((0, 0), (1, 0), (0, 0)))
        n_cells, n_states, _ = moves.shape
        slots = [self._slots(k, int(row.stratum)) for k in range(len(self._fits))]
        drifts, jumps = np.zeros((n_cells, len(slopes), n_states)), []
        for k, (fit, (slot, cell)) in enumerate(zip(self._fits, slots, strict=True)):
            drifts[cell, k] = np.asarray(fit.step_slopes.by_sums)[0, slot, None] * slopes[k, cell]
            jumps += _jumps(fit, slot, cell, slopes[k], n_states + k)
        return Flow(
            probabilities=np.asarray(path.probabilities).T[:n_cells],
            steps=moves,
            drifts=drifts,
            openings=np.array([0]),
            jumps=jumps,
            effects=self._effects(row, slots, slopes),
        )

    def _slots(self, k: int, stratum: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the slots of transition k that the summary has in a stratum, and their cells."""
        summary, places = self._summary, self._places[k, stratum]
        start = sum(map(len, summary.inputs[: 2 * k + 1]))  # parameters and increments alternate
        cell, slot = summary.matrix[places].nonzero()
        return slot - start, cell + 1

    def _effects(
        self, row: StepRow, slots: Sequence[tuple[np.ndarray, np.ndarray]], slopes: np.ndarray
    ) -> Iterator[np.ndarray]:
        """A parameter moves a hazard through the baseline's step and through the patient's risk."""
        covariates = np.asarray(row.covariates[self._chain.host.steps.columns])
        for fit, (slot, cell), x, slope in zip(self._fits, slots, covariates, slopes, strict=True):
            by_risk = np.outer(fit.increments.value[slot], x[: len(fit.transform)] @ fit.transform)
            moved = np.zeros((len(slope), by_risk.shape[1]))
            moved[cell] = np.asarray(fit.step_slopes.by_params)[slot] + by_risk
            yield moved[:, :, None] * slope[:, None]


def _jumps(
    fit: CauseFit, slot: np.ndarray, cell: np.ndarray, slopes: np.ndarray, element: int
) -> list[Jumps]:
    """Return the jumps of a transition's rows. Its slots in use are a run within one stratum."""
    sets, (weight, risk, by_sums, _) = fit.data.sets, map(np.asarray, fit.step_slopes)
    last = np.asarray(sets.last)
    first = np.zeros_like(last) if sets.first is None else np.asarray(sets.first)
    # A row of another stratum is exposed in none of them, though its first slot may be 0.
    is_own = np.isin(fit.grid.stratum[last], fit.grid.stratum[slot[:1]])
    row = np.flatnonzero(is_own & (weight > 0))
    cells = (np.append(0, cell)[np.searchsorted(slot, x[row], "right")] for x in (first, last))
    entry, leaving = cells
    has_event = (np.asarray(sets.event)[row] == 1) & np.isin(last[row], slot)
    mover, when = row[has_event], leaving[has_event]
    size = by_sums[1, last[mover]] * risk[mover] + by_sums[2, last[mover]] * weight[mover]
    moved = Jumps(mover, when, np.arange(slopes.shape[1])[:, None], size * slopes[when].T)
    return [*exposed(row, entry, leaving, element, risk[row]), moved]
