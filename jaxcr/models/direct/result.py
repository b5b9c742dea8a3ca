"""The result of `risk_regression`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.data.formulas.design import Encoder
from jaxcr.data.types import Label, Table
from jaxcr.display.glossary import Glossary
from jaxcr.display.tables import Display, with_ratios
from jaxcr.engine.rowwise import RowFunction
from jaxcr.models.direct.links import LINKS, LinkModel, Risk, warn_of_bounds
from jaxcr.models.fits import terms
from jaxcr.models.fits.fit import Fit
from jaxcr.models.study.times import since
from jaxcr.results.estimates import Estimates
from jaxcr.results.paper import Terms

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RiskFit(Fit):
    """A regression of one cause's risk at one time, by term. It has no likelihood."""

    model: LinkModel

    def predict(
        self,
        newdata: Table,
        times: ArrayLike | None = None,
        kind: str = "cif",
        *,
        start: float | None = None,
    ) -> Estimates:
        """The risk of new rows, with errors that allow for the censoring weights.

        Args:
            newdata: The model's columns, for each row to predict for.
            times: The fit's own time, which is the default and the only one.
            kind: Only `"cif"`.
            start: Only the fit's own, which is the default.

        Returns:
            Estimates by row, cause and time.

        Examples:
            >>> import jaxcr
            >>> data, formula = jaxcr.datasets.mgus2(), "Surv(time, event) ~ age + sex"
            >>> fit = jaxcr.risk_regression(formula, data, 120, cause="death")
            >>> fit.predict({"age": 70, "sex": "F"}).estimate.round(3).tolist()
            [0.443]
        """
        risks = super().predict(
            newdata, self.model.time if times is None else times, kind, start=start
        )
        quantity = replace(risks.definition.quantity, scale=LINKS[self.model.link].scale)
        return Estimates(replace(risks.definition, quantity=quantity))

    def _terms(self) -> Terms:
        return super()._terms()._replace(axis=self._axis)

    def _axis(self, glossary: Glossary) -> str:
        effect = since(self.definition.quantity.effect.capitalize(), self.study.start)
        return f"{glossary.title(effect)}, at {glossary.when(self.model.time)}"

    def _display(self) -> Display:
        table, quantity = self.tidy(), self.definition.quantity
        if quantity.logarithmic:
            table = with_ratios(table, quantity.effect)
        return Display(quantity.name, table, self._notes())

    def _outline(
        self, table: pd.DataFrame, labels: terms.Labels, *, for_table: bool, counted: bool
    ) -> pd.DataFrame:
        """The intercept is no effect, and the events of all follow-up are not this model's."""
        return super()._outline(table.iloc[1:], labels, for_table=for_table, counted=False)

    def _encoders(self, cause: Label) -> list[Encoder]:
        return [self.model.encoder]

    @property
    def _variables(self) -> list[str]:
        return list(self.model.encoder.variables)

    def _check_kind(self, kind: str, start: float | None = None) -> None:
        if self.study.has_events_by(start):
            raise ValueError(
                f"This regression knows no risk from time {start:g}. Fit it again with "
                f"start={start:g}, or use cox, fine_gray or mixture for whole curves."
            )
        if kind != "cif":
            raise ValueError(
                f"A risk regression models one cause's risk alone, and cannot give {kind!r}. Use "
                "cox or mixture."
            )

    def _check_incidence(self, incidence: np.ndarray) -> None:
        warn_of_bounds(self.model.link, incidence)

    def _predictor(
        self, frame: pd.DataFrame, times: np.ndarray, kind: str, start: float | None = None
    ) -> RowFunction:
        self._check_kind(kind, start)
        model = self.model
        if not np.allclose(times, model.time, TIME_TOLERANCE, 0):
            raise self._only_its_time()
        rows = (model.encoder.encode(frame), model.encoder.offset(frame))
        shared = np.ones(len(times))
        return RowFunction(Risk(model.link), shared, rows, self.definition.stage, len(times))

    def _quadrature(self, start: float, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        raise self._only_its_time()

    def _only_its_time(self) -> ValueError:
        return ValueError(
            f"This regression knows the risk at time {self.model.time:g} only. Fit it again at "
            "another time, or use cox, fine_gray or mixture for whole curves."
        )
