"""From the user's choices to a form for each cause, and the arrays of their likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcr.core.mixture.families import Family
from jaxcr.data.conditioning import covariance, whitening
from jaxcr.data.formulas.design import Encoder
from jaxcr.data.tables.columns import refuse_rows
from jaxcr.data.types import Label
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.engine.solving.restraint import Restraint
from jaxcr.engine.stages import Constant, Stage
from jaxcr.engine.types import Matrix, Vector
from jaxcr.messages import unknown
from jaxcr.models.fits.constraints import Constraints, Demands
from jaxcr.models.parametric import forms
from jaxcr.models.parametric.curves import (
    CauseHazards,
    HazardCurves,
    ProfileHazards,
    Scaffold,
    scaffold,
)
from jaxcr.models.parametric.forms import BuiltIn, Constants, Form, Regression
from jaxcr.models.parametric.knots import default_knots, given_knots
from jaxcr.models.parametric.likelihood import FollowUpData, follow_up_data
from jaxcr.models.parametric.users import Hazard, UsersForm, traced
from jaxcr.models.parametric.wishes import Wish
from jaxcr.models.prediction.coding import FormulaCoder
from jaxcr.models.smooth.choices import read_family
from jaxcr.models.smooth.model import SmoothModel
from jaxcr.models.study.spells import design_of
from jaxcr.models.study.study import Study


class CauseModel(NamedTuple):
    code: int
    form: Form
    constants: Constants
    start: np.ndarray  # the coefficients that a search begins at
    knots: np.ndarray  # as times, with both boundaries. Only a spline has any


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricModel(SmoothModel):
    title, noun = "Parametric", "model"

    coder: FormulaCoder
    matrix: np.ndarray  # of the study's rows, as the coder gives it
    causes: list[CauseModel]

    @property
    def codes(self) -> list[int]:
        return [x.code for x in self.causes]

    @property
    def kinds(self) -> list[str]:
        """Events that recur have a rate, but no subdistribution."""
        histories = self.study.histories
        goes_on = histories is not None and histories.follows_event(self.study.outcome).any()
        return super().kinds[: 1 if goes_on else 2]

    @property
    def routes(self) -> list[ProfileHazards]:
        return [ProfileHazards(self.hazards, len(self.kinds))]

    def shared(self, last: float) -> Scaffold:
        constants, knots = [x.constants for x in self.causes], [x.knots for x in self.causes]
        return scaffold(constants, knots, self.start or 0.0, self.study.outcome.time.max(), last)

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
        return (self.coder.code(frame).matrix,)

    def likeness(self, designs: Sequence[np.ndarray], params: np.ndarray) -> list[np.ndarray]:
        """A user's form has no linear predictor, so rows are told apart by log H at two times."""
        start, end = self.start or 0.0, self.study.outcome.time.max()
        shared = self.shared(end), start + (end - start) * np.array([0.1, 0.5])
        function = HazardCurves(self.hazards, "cumulative_hazard")
        request = RowFunction(function, shared, (tuple(designs), None), Constant(params), 8)
        return list(np.log(Rowwise(request).value.clip(1e-100)).reshape(len(designs[0]), -1).T)

    @property
    def hazards(self) -> CauseHazards:
        return CauseHazards(tuple(x.form for x in self.causes))

    @cached_property
    def data(self) -> Resident[FollowUpData]:
        constants = [x.constants for x in self.causes]
        return Resident(follow_up_data(self.study, self.matrix, self.codes, constants))

    @property
    def parents(self) -> list[Stage]:
        """A prior weighs against the number of events, which it reads from the repeats."""
        has_prior = self.constraints.log_prior is not None
        return [self.study.weight, self.study.repeats][: 1 + has_prior]

    def restraint(self, basis: Matrix | None, start: Vector) -> Restraint | None:
        matrix = sparse.eye_array(len(start)) if basis is None else basis
        is_event = 1.0 * np.isin(self.study.event, self.codes)
        subspace = self.constraints.subspace(matrix, start)
        return self.constraints.restraint(subspace, basis, start, is_event)

    @property
    def events(self) -> np.ndarray:
        """Each cause's total weight of events. The loss is divided by their sum."""
        return np.array(
            [self.study.weight.value @ (self.study.event == x.code) for x in self.causes]
        )


def _constraints(
    study: Study, coder: FormulaCoder, causes: Sequence[CauseModel], demands: Demands
) -> Constraints:
    terms = [x for y in coder.encoders for x in y.columns + [""] * bool(y.offsets)]
    rows: list[tuple[Label, str, str]] = []
    for code, form, *_ in causes:
        cause = study.outcome.causes[code - 1]
        if isinstance(form, UsersForm):
            rows += [(cause, *x) for x in form.labels]
        for parameter, columns, _ in form.regressions if isinstance(form, BuiltIn) else ():
            rows += [(cause, parameter, x) for x in ("Intercept", *(terms[k] for k in columns))]
    labels = pd.DataFrame(rows, columns=["cause", "parameter", "term"])
    constraints = Constraints.read(labels, coder.encoders, demands)
    # One name can have two meanings: a spline's goes with its knots, and a shape with its family.
    meanings = [
        (isinstance(x.form, forms.Gompertz), x.knots.tolist() if len(x.knots) > 2 else [])
        for x in causes
        for _ in range(x.form.size)
    ]
    for k, first in enumerate(constraints.leader):
        cause, parameter, _ = rows[k]
        if parameter.startswith(("spline_", "shape")) and meanings[k] != meanings[first]:
            raise ValueError(
                f"{parameter!r} cannot be common to causes {rows[first][0]!r} and {cause!r}, which "
                "differ in their knots or their family. Give both df=1, or one family that has no "
                "knots."
            )
    return constraints


def specify(study: Study, wishes: Sequence[Wish], demands: Demands) -> ParametricModel:
    outcome = study.outcome
    refuse_rows(
        (outcome.time == 0) & np.isin(outcome.event, [x.code for x in wishes]),
        study.rows.table.index,
        "A smooth hazard gives no chance to time 0, where an event falls",
        "Move those times to half the smallest unit recorded.",
    )
    encoders, parts = dict[str, Encoder](), []
    for wish in wishes:
        for right in (wish.right, wish.scale, wish.shape):
            if right is None or right in encoders:
                continue
            encoder, design = design_of(study, right, takes_offsets=True)
            if not isinstance(wish.dist, Hazard):  # this refuses constant and collinear columns
                whitening(
                    covariance(design, design.mean(0), encoder.columns, None), encoder.columns
                )
            encoders[right] = encoder
            parts += [design, *[encoder.offset(study.rows.table)] * bool(encoder.offsets)]
    coder, matrix = FormulaCoder(list(encoders.values())), np.column_stack(parts)
    varying = [encoders[x.right] for x in wishes if x.time_varying]
    for term in (term for x in wishes for term in x.time_varying or ()):
        if not any(x.find(term) for x in varying):
            raise unknown("term", term, dict.fromkeys(name for x in varying for name in x.terms))
    causes = [_cause_model(study, x, encoders, coder, matrix) for x in wishes]
    return ParametricModel(
        study=study,
        encoders=list(encoders.values()),
        constraints=_constraints(study, coder, causes, demands),
        start=study.start,
        coder=coder,
        matrix=matrix,
        causes=causes,
    )


def _cause_model(
    study: Study,
    wish: Wish,
    encoders: Mapping[str, Encoder],
    coder: FormulaCoder,
    matrix: np.ndarray,
) -> CauseModel:
    outcome, weight, encoder = study.outcome, study.weight.value[study.places], encoders[wish.right]
    label, side, knots = outcome.causes[wish.code - 1], coder.sides[encoder], np.empty(0)
    if not (is_event := (outcome.event == wish.code) & (weight > 0)).any():
        raise ValueError(f"No row has an event of cause {label!r}, so there is nothing to fit.")
    if isinstance(wish.dist, Hazard):
        return CauseModel(wish.code, *traced(wish.dist, side, encoder.columns), knots)
    is_own = isinstance(wish.dist, str) and wish.dist in ("spline", "gompertz")
    family: str | Family = str(wish.dist) if is_own else read_family(wish.dist)
    if family == "spline" and wish.knots is not None:
        knots = given_knots(wish.knots, outcome.time[is_event], label)
    elif family == "spline":
        knots = default_knots(outcome.time[is_event], study.frequencies[is_event], wish.df)

    first, *rest = forms.parameters_of(family, len(knots) - 1)
    varying = sorted(
        {int(side.columns[k]) for x in wish.time_varying or () for k in encoder.find(x)}
    )
    regressions = [Regression(first, tuple(side.columns.tolist()), side.offset)]
    for parameter in rest:
        regressions.append(Regression(parameter, tuple(varying)))
        if (right := {"log_scale": wish.scale, "shape": wish.shape}.get(parameter)) is not None:
            columns, offset = coder.sides[encoders[right]]
            regressions[-1] = Regression(parameter, tuple(columns.tolist()), offset)
    form = forms.built_in(family, tuple(regressions))

    exposure = weight @ (outcome.time - (0 if outcome.entry is None else outcome.entry))
    intercepts = form.exponential(np.log(weight @ is_event / exposure))
    start = [np.zeros(1 + len(x.columns)) for x in regressions]
    for k, (own, regression) in enumerate(zip(start, regressions, strict=True)):
        own[0] = intercepts[k] if k < len(intercepts) else 0
        own[0] -= 0 if regression.offset is None else matrix[:, regression.offset].mean()
    return CauseModel(wish.code, form, (np.log(knots),), np.concatenate(start), knots)
