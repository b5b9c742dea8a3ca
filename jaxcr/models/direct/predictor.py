"""The predictions of a risk regression, and its form in a file."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax import Array

from jaxcr.data.files.strict_json import Field, Json
from jaxcr.engine.rowwise import RowFunction
from jaxcr.engine.stages import Constant, Stage
from jaxcr.messages import warn
from jaxcr.models.direct.links import LINKS
from jaxcr.models.prediction.coding import Patients, RightSide
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.saved.design import TreeCoder
from jaxcr.models.saved.form import Draft, FileForm, SaveablePredictor
from jaxcr.results.definition import Quantity


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkPredictor(SaveablePredictor):
    """One cause's risk at one time, as the inverse link of a linear predictor."""

    forms = {"risk_regression": FileForm(("link",), ("cif",))}  # noqa: RUF012

    link: str
    side: RightSide
    coefficients: Stage  # the intercept, and then one for each column

    def curves(self, patients: Patients, times: np.ndarray, kind: str) -> RowFunction:
        matrix, (columns, offset) = patients.matrix, self.side
        rows = (matrix[:, columns], np.zeros(len(matrix)) if offset is None else matrix[:, offset])
        ones = np.ones(len(times))
        return RowFunction(_InverseLink(self.link), ones, rows, self.coefficients, len(times))

    def quantity(self, kind: str) -> Quantity:
        return replace(super().quantity(kind), scale=LINKS[self.link].scale)

    def warn_of_risks(self, risks: np.ndarray) -> None:
        if ((risks < 0) | (risks > 1)).any():
            warn(
                f"The predicted risks run from {np.nanmin(risks):.3f} to {np.nanmax(risks):.3f}: "
                f'the {self.link} link does not hold them within 0 to 1, as link="logit" does.'
            )

    def to_file(self, draft: Draft) -> dict[str, Json]:
        predictor = draft.regression(self.extent.causes[0], self.side, draft.estimates)
        return {"model": "risk_regression", "link": self.link, "predictors": [predictor]}

    @classmethod
    def from_file(cls, document: Field, coder: TreeCoder, extent: Extent) -> Self:
        link = document["link"].choice(LINKS)
        for name in ("causes", "predictors", "times"):
            document[name].items(1, 1)
        (own,) = coder.predictors
        values = Constant(own.estimates)
        return cls(extent=extent, coder=coder, link=link, side=own.slopes(), coefficients=values)


@dataclass(frozen=True)
class _InverseLink:
    link: str

    def __call__(self, ones: Array, row: tuple[Array, Array], coefficients: Array) -> Array:
        covariates, offset = row
        eta = coefficients[0] + covariates @ coefficients[1:] + offset
        return (LINKS[self.link].risk(eta) * ones)[None]
