"""What the results of all penalised fits share: what they cannot give."""

from dataclasses import dataclass, replace
from typing import NoReturn, Self

import pandas as pd

from jaxcr.models.hazards.result import HazardFit
from jaxcr.results.definition import Coefficients


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PenalisedFit(HazardFit):
    """A fit that is not at the maximum of its likelihood. `loglik` leaves the penalty out."""

    penalty: str  # "lasso", "ridge", "elastic net" or "Firth's penalty"

    @classmethod
    def of(cls, plain: HazardFit, penalty: str, definition: Coefficients, loglik: float) -> Self:
        title = f"{definition.quantity.name}, {penalty}"
        return cls(
            penalty=penalty,
            definition=replace(definition, quantity=replace(definition.quantity, name=title)),
            loglik=loglik,
            converged=plain.converged,
            study=plain.study,
            causes=plain.causes,
            model=plain.model,
        )

    def residuals(self, kind: str = "martingale") -> pd.DataFrame | pd.Series:
        """Martingale residuals. The other kinds assume a maximum of the likelihood.

        Args:
            kind: `"martingale"`.

        Returns:
            A Series by row. Without `cause=` in the fit, the index starts with the cause.
        """
        if kind in ("score", "schoenfeld", "dfbeta"):
            self._check_likelihood(f"residuals({kind!r})")
        return super().residuals(kind)

    def check_proportional(self, *, transform: str = "km", robust: bool | None = None) -> NoReturn:
        """Refused: the test assumes a maximum of the likelihood.

        Args:
            transform: As for a plain fit.
            robust: As for a plain fit.
        """
        self._check_likelihood("check_proportional")

    def _check_likelihood(self, what: str) -> NoReturn:
        raise ValueError(
            f"{what} assumes that the fit is at the maximum of its likelihood, and a penalised one "
            "is not. Fit without penalty= for that."
        )
