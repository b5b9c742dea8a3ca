"""The result of `risk_regression`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcr.display.glossary import Glossary
from jaxcr.display.tables import Display, with_ratios
from jaxcr.models.direct.links import LinkModel
from jaxcr.models.direct.predictor import LinkPredictor
from jaxcr.models.fits import terms
from jaxcr.models.fits.fit import Fit
from jaxcr.models.prediction.coding import FormulaCoder
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.study.times import since
from jaxcr.results.terms import Terms


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RiskFit(Fit):
    """A regression of one cause's risk at one time, by term. It has no likelihood."""

    model: LinkModel

    @cached_property
    def predictor(self) -> LinkPredictor:
        """The model without its rows. It is internal."""
        model, coder = self.model, FormulaCoder([self.model.encoder])
        return LinkPredictor(
            extent=replace(Extent.of(self.study, coder, self.causes), times=np.array([model.time])),
            coder=coder,
            link=model.link,
            side=coder.sides[model.encoder],
            coefficients=self.definition.stage,
        )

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
