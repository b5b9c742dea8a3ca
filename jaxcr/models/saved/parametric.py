"""A saved mixture or risk regression, as the parameters that a fit's own predictions read."""

import numpy as np

from jaxcr.core.mixture.families import FAMILIES
from jaxcr.data.files.strict_json import Field
from jaxcr.engine.rowwise import RowFunction
from jaxcr.engine.stages import Constant
from jaxcr.models.direct.links import LINKS, Risk, warn_of_bounds
from jaxcr.models.mixture.layout import PARAMETERS, Block, Layout
from jaxcr.models.mixture.quantities import row_function
from jaxcr.models.saved.predictors import Design, Patients, Rule, check_plain, end_in


class Mixture(Rule):
    def __init__(self, document: Field, design: Design) -> None:
        size = len(design.causes)
        families = [
            FAMILIES[x.choice(FAMILIES)] for x in document["distributions"].items(size, size)
        ]
        needed = [
            (cause, parameter)
            for cause, family in enumerate(families)
            for parameter in PARAMETERS[cause == 0 : 1 + family.n_parameters]
        ]
        if [(x.cause, x.field["parameter"].value) for x in design.predictors] != needed:
            document["predictors"].refuse("must have each parameter of each cause, in their order")
        sides: dict[tuple[int, ...], int] = {}
        blocks: list[Block] = []
        for predictor, (cause, parameter) in zip(design.predictors, needed, strict=True):
            check_plain(predictor, "parameter")
            if predictor.offset is not None:
                predictor.field["offset"].refuse("must be null")
            side = sides.setdefault(tuple(predictor.columns[1:]), len(sides))
            first = blocks[-1].stop if blocks else 0
            blocks.append(Block(cause, parameter, side, first, first + len(predictor.columns)))
        self.layout, self.sides = Layout(tuple(families), tuple(blocks)), list(sides)
        self.parameters = Constant(np.concatenate([x.estimates for x in design.predictors]))
        self.ends = np.array([end_in(document["end"])])

    def request(
        self, patients: Patients, times: np.ndarray, kind: str, start: float | None
    ) -> RowFunction:
        designs = tuple(patients.matrix[:, list(side)] for side in self.sides)
        return row_function(self.layout, self.parameters, np.zeros(()), designs, times, kind, start)


class Regression(Rule):
    def __init__(self, document: Field, design: Design) -> None:
        self.link = document["link"].choice(LINKS)
        for name in ("causes", "predictors", "times"):
            document[name].items(1, 1)
        (self.predictor,) = design.predictors
        check_plain(self.predictor)

    def request(
        self, patients: Patients, times: np.ndarray, kind: str, start: float | None
    ) -> RowFunction:
        matrix, own = patients.matrix, self.predictor
        offset = np.zeros(len(matrix)) if own.offset is None else matrix[:, own.offset]
        rows = (matrix[:, own.columns[1:]], offset)
        shared = np.ones(len(times))
        return RowFunction(Risk(self.link), shared, rows, Constant(own.estimates), len(times))

    def check_start(self, start: float, is_later: bool) -> None:
        if is_later:
            raise ValueError(
                f"This regression knows no risk from time {start:g}. Leave out start=."
            )

    def check_incidence(self, incidence: np.ndarray) -> None:
        warn_of_bounds(self.link, incidence)
