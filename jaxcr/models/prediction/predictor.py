"""`Predictor`: all that a family of models must say to predict, standardize, simulate and score."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxcr.display.notes import Notes
from jaxcr.engine.rowwise import RowFunction
from jaxcr.messages import listing
from jaxcr.models.prediction.coding import Coder, Patients
from jaxcr.models.prediction.extent import Extent
from jaxcr.results.confidence import COMPLEMENT_LOG_LOG, LOG, LOG_LOG
from jaxcr.results.definition import Quantity

KINDS = {
    "cif": Quantity("Predicted cumulative incidence", LOG_LOG, adds_up=True),
    "survival": Quantity("Predicted event-free survival", LOG_LOG),
    "conditional": Quantity(
        "Predicted conditional risk (competing events removed)", COMPLEMENT_LOG_LOG
    ),
    "cumulative_hazard": Quantity("Predicted cumulative hazard", LOG),
    "hazard": Quantity("Predicted cause-specific hazard", LOG),
    "subhazard": Quantity("Predicted subdistribution hazard", LOG),
}
OF_STATES = ("cif", "area")  # by state. Only a model whose clock resets is asked for the area


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor(ABC):
    """A model as a function from its parameters and a new row to curves. It holds no rows.

    A family adds fields for its parameters, which are stages in a fit and constants in a loaded
    model, and writes `curves`. All else has a default. Callers go through a `Question`.
    """

    kinds: ClassVar[tuple[str, ...]] = ("cif",)  # those of `KINDS` that the family can give
    restarts: ClassVar[bool] = False  # whether `curves` heeds `patients.starts`

    extent: Extent
    coder: Coder
    were_chosen: bool = False  # whether the outcomes chose its families
    is_trained: bool = False  # whether its parameters are where a search of fixed length ends

    @abstractmethod
    def curves(self, patients: Patients, times: np.ndarray, kind: str) -> RowFunction:
        """The JAX function that gives one row's (causes, times), with the rows to apply it to.

        Survival has one curve in place of the causes, and the `"cif"` of a model of states has one
        for each state. Before a row's start, its curves stay where they begin.
        """

    def curves_by_cause(
        self, patients: Sequence[Patients], times: np.ndarray, kind: str
    ) -> RowFunction:
        """Like `curves`, where each cause's hazard sees its own version of the same rows."""
        raise ValueError(
            "separable= sets each cause's hazard apart, so it needs a model of each. Use cox or "
            "parametric."
        )

    @property
    def jumps(self) -> np.ndarray | None:
        """The ascending times at which the curves can step, or None if they are smooth."""
        return self.extent.times

    def quantity(self, kind: str) -> Quantity:
        """The title of a prediction, and the scale of its limits."""
        if kind == "cif" and self.extent.chart is not None:
            return Quantity("Predicted probability of each state", LOG_LOG, adds_up=True)
        return KINDS[kind]

    def check(self, kind: str, start: float | None) -> None:
        """Refuse a kind of prediction that the model cannot give, or not from that time."""
        if kind not in self.kinds:
            raise ValueError(
                f"This model cannot give {kind!r}. Choose kind= from {listing(self.kinds)}, or use "
                "cox, mixture or parametric."
            )
        if self.extent.has_events_by(start) and not self.restarts:
            raise ValueError(
                f"This model knows no risk from time {start:g}. Leave out start=, fit it again "
                f"with start={start:g}, or use a model of whole curves, such as cox."
            )

    def check_first_events(self, what: str) -> None:
        if self.extent.chart is not None:
            raise ValueError(
                f"{what} needs the risk of a first event, and a model of states gives the "
                "probabilities of states. Fit cox without state=, to each subject's rows up to "
                "the first event."
            )

    def check_refit(self) -> None:
        """Refuse validation if refitting the parameters would not repeat all that the fit chose."""
        if self.were_chosen:
            raise ValueError(
                'dists="auto" chose the families from the outcomes of all rows, and a refit cannot '
                "choose again, so validation would flatter the model. Name the families in dists=, "
                "or score this fit on new data."
            )

    def notes(self, patients: Patients, times: np.ndarray) -> Notes:
        """Warn of rows whose curves up to these times are missing or impossible, and say why."""
        return ()

    def warn_of_risks(self, risks: np.ndarray) -> None:
        """Warn of impossible risks, which are given as (rows, causes, times)."""
        return None


def quadrature(predictor: Predictor, start: float, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights that integrate a predicted curve from the start to the horizon."""
    if (jumps := predictor.jumps) is not None:
        times = np.r_[start, jumps[(jumps > start) & (jumps < horizon)], horizon]
        return times, np.diff(times, append=horizon)
    # Gauss–Legendre runs in the cube root of time, since curves can rise steeply at first.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    root, span = (nodes + 1) / 2, horizon - start
    return start + span * root**3, 1.5 * span * root**2 * weights
