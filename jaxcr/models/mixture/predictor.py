"""The predictions of a mixture, and its form in a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from jaxcr.core.mixture.families import FAMILIES
from jaxcr.data.conditioning import Coordinates
from jaxcr.data.files.strict_json import Field, Json
from jaxcr.engine.rowwise import RowFunction
from jaxcr.engine.stages import Constant, Stage
from jaxcr.models.mixture.layout import PARAMETERS, Block, Layout
from jaxcr.models.mixture.quantities import Prediction, from_table
from jaxcr.models.prediction.coding import Patients, RightSide
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.prediction.predictor import KINDS
from jaxcr.models.saved.design import TreeCoder
from jaxcr.models.saved.form import Draft, FileForm, SaveablePredictor, end_in
from jaxcr.models.smooth.model import positive

_NODES_A_SURVIVAL = 25
_NODES_AN_INTEGRAL = 400


@dataclass(frozen=True, eq=False, kw_only=True)
class MixturePredictor(SaveablePredictor):
    """Beside the usual kinds, its `curves` take "probability", and "quantile" at probabilities."""

    kinds = tuple(KINDS)
    restarts = True
    forms = {"mixture": FileForm(("distributions", "end"), kinds)}  # noqa: RUF012

    layout: Layout
    parameters: Stage
    origin: np.ndarray  # that the locations are measured from
    sides: Sequence[RightSide]  # one for each of the layout's designs
    offsets: Mapping[int, float] = field(default_factory=dict)  # as in `MixtureModel`
    coordinates: Sequence[Coordinates] | None = None  # of those, unless they are the user's units

    def curves(self, patients: Patients, times: np.ndarray, kind: str) -> RowFunction:
        if kind in ("hazard", "subhazard"):
            positive(times)
        designs = [patients.matrix[:, _with_offset(side)] for side in self.sides]
        if self.coordinates is not None:
            designs = [x.place(y) for x, y in zip(self.coordinates, designs, strict=True)]
        starts = patients.starts if np.any(patients.starts) else None
        integrates = kind in ("conditional", "cumulative_hazard")
        nodes = _NODES_A_SURVIVAL * (_NODES_AN_INTEGRAL if integrates else 1)
        return RowFunction(
            function=Prediction(self.layout, kind),
            shared=(self.origin, times),
            rows=(tuple(designs), starts),
            parent=self.parameters,
            width=len(times) * len(self.layout.families) * nodes,
            shortcut=from_table,
        )

    def to_file(self, draft: Draft) -> dict[str, Json]:
        if not all(family.is_named for family in self.layout.families):
            raise ValueError(
                "A distribution of your own cannot be saved, since a saved model holds no code. "
                "Name one of jaxcr's in dists=, and fit again."
            )
        predictors, first = [], 0
        for block in self.layout.blocks:
            side, cause = self.sides[block.design], self.extent.causes[block.cause]
            if not self.offsets.get(block.start + 1 + len(side.columns)):
                side = side._replace(offset=None)
            own = draft.estimates[first : (first := first + 1 + len(side.columns))]
            predictors.append(draft.regression(cause, side, own) | {"parameter": block.parameter})
        return {
            "version": 2 if any(self.offsets.values()) else 1,
            "model": "mixture",
            "distributions": [family.name for family in self.layout.families],
            "end": draft.end(self.extent.ends[0]),
            "predictors": predictors,
        }

    @classmethod
    def from_file(cls, document: Field, coder: TreeCoder, extent: Extent) -> Self:
        names = document["distributions"].items(len(extent.causes), len(extent.causes))
        families = tuple(FAMILIES[x.choice(FAMILIES)] for x in names)
        needed = [
            (cause, parameter)
            for cause, family in enumerate(families)
            for parameter in PARAMETERS[cause == 0 : 1 + family.n_parameters]
        ]
        if [(x.cause, x.field["parameter"].value) for x in coder.predictors] != needed:
            document["predictors"].refuse("must have each parameter of each cause, in their order")
        designs: dict[tuple[int, ...], int] = {}
        blocks, params = list[Block](), list[float]()
        for predictor, (cause, parameter) in zip(coder.predictors, needed, strict=True):
            side = predictor.slopes("parameter")
            if side.offset is not None and document["version"].value < 2:
                predictor.field["offset"].refuse("must be null")
            design, first = designs.setdefault(tuple(_with_offset(side)), len(designs)), len(params)
            params += [*predictor.estimates, *[1.0] * (side.offset is not None)]
            blocks.append(Block(cause, parameter, design, first, len(params)))
        return cls(
            extent=replace(extent, ends=np.array([end_in(document["end"])])),
            coder=coder,
            layout=Layout(families, tuple(blocks)),
            parameters=Constant(np.array(params)),
            origin=np.zeros(()),
            sides=[RightSide(np.array(x, int)) for x in designs],
        )


def _with_offset(side: RightSide) -> np.ndarray:
    return side.columns if side.offset is None else np.append(side.columns, side.offset)
