"""`multistate`: the probability of each state over time, by group."""

from functools import cached_property
from typing import Unpack

import numpy as np

from jaxcr.data.formulas.parsing import columns_read, factors
from jaxcr.data.types import Table
from jaxcr.display import sentences
from jaxcr.engine.forward import Flow, Jumps, exposed
from jaxcr.engine.programs.kernels import evaluate
from jaxcr.engine.stages import Computed, Stage
from jaxcr.models.curves.outcomes import STATES
from jaxcr.models.curves.risks import counted_from_zero
from jaxcr.models.curves.step_risks import StepRisks
from jaxcr.models.states.result import StateCurves
from jaxcr.models.states.steps import Probabilities, index_moves, parts, row_cells
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.origin import origin_notes
from jaxcr.models.study.spells import groups_of
from jaxcr.models.study.study import Study, prepare


@analysis
def multistate(
    formula: str, data: Table, *, state: str | None = None, **shared: Unpack[Shared]
) -> StateCurves:
    """The probability of being in each state, in each group on the formula's right side.

    p(t) = p(t−)·(I + ΔA(t)), where ΔA(t) has the shares of those in each state who move to each
    other (Aalen and Johansen 1978). The first p has the states' shares among those followed at
    `start`, or else at the group's first event, as in R's survfit. Errors are influence values,
    summed by subject. States may be revisited.
    Gaps, overlaps, and a state that contradicts the last event are refused.

    Args:
        formula: `"Surv(start, stop, event) ~ groups"`, with `1` for a single group. The event is
            the state entered at `stop`, or censored if there is none. `id` is required.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        state: The column of the state during each row. By default that is the subject's last
            event, and `"initial"` before any.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        Curves by group, state and time.

    Examples:
        >>> import jaxcr
        >>> rows = {"who": [1, 1, 2], "a": [0, 1, 0], "b": [1, 3, 4], "to": ["ill", "dead", "ill"]}
        >>> states = jaxcr.multistate("Surv(a, b, to) ~ 1", rows, id="who", censored=[])
        >>> states.at(3).estimate.droplevel(["group", "time"]).to_dict()
        {'initial': 0.5, 'ill': 0.0, 'dead': 0.5}
    """
    study = prepare(formula, data, Options(**shared), has_states=True, state=state)
    columns = columns_read(factors(study.right), study.covariates)
    study.check_one_history("multistate", columns, weights_may_change=True)
    risks = _Occupancy(study)
    notes = (*study.notes(), *origin_notes(study, risks.codes))
    notes += (sentences.INFLUENCE(is_chosen=False),)
    return StateCurves(risks.whole(notes))


class _Occupancy(StepRisks):
    """Its stage holds each state's curve, over every group's cells."""

    axis = STATES

    def __init__(self, study: Study) -> None:
        assert study.states is not None
        self.n_transient = study.states.n_transient
        super().__init__(
            study, study.right.replace("`", ""), *groups_of(study), study.states.labels
        )
        study.warn_of_gaps(self.codes)
        self.moves, self.grid = index_moves(study, self.codes)
        self.stage = Computed(Probabilities(), self.moves, study.weight)
        self.ends = study.follow_up_ends(self.codes)[0]
        self.independent_groups = study.estimated is None and not study.sample.is_split_by(
            self.codes
        )

    def time_lost(self, horizon: float) -> Stage:
        return counted_from_zero(super().time_lost(horizon), self)

    def _could_change(self, cells: np.ndarray) -> np.ndarray:
        """They could, unless everyone is in an absorbing state."""
        return self.stage.value[cells[:, : self.n_transient]].any(1, keepdims=True)

    def _variances(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        cells = cells[rows]
        return self.errors.completed(self._every_variance[cells], self.stage, cells)

    @cached_property
    def _every_variance(self) -> np.ndarray:
        return self.errors.variances(self._flow()).T.ravel()

    def _flow(self) -> Flow:
        """A row's exposure is its weight at risk in its state."""
        moves, weight, n_transient = self.moves, self.study.weight.value, self.n_transient
        found = evaluate(parts, self.stage.data, weight)
        p, reads = np.asarray(found.probabilities).T, np.asarray(moves.reads).T
        steps, identity = np.asarray(found.moving).T[reads], np.eye(p.shape[1])
        size = np.append(found.at_risk, 0).take(reads[:, :n_transient], mode="clip")
        each = np.divide(np.roll(p, 1, 0)[:, :n_transient], size, 0 * size, where=size > 0)

        group, state, target = map(np.asarray, (moves.group, moves.state, moves.target))
        entry, last = row_cells(self.study, group, self.grid)
        openings = np.flatnonzero(self.grid.rank < 0)
        jumps = exposed(np.arange(len(weight)), entry, last, len(identity) + state, weight)
        row = np.flatnonzero(target >= 0)
        moved = weight[row] * each[last[row], state[row]]
        jumps += [
            Jumps(row, last[row], target[row], moved),
            Jumps(row, last[row], state[row], -moved),
        ]
        share = np.asarray(found.share_of_start)
        row = np.flatnonzero(share)
        opening = openings[group[row]]
        unlike = share[row] * (identity[state[row]] - p[opening]).T
        return Flow(
            probabilities=p,
            steps=steps,
            drifts=each[..., None] * (identity - steps)[:, :n_transient],
            openings=openings,
            jumps=[*jumps, Jumps(row, opening, np.arange(len(identity))[:, None], unlike)],
        )
