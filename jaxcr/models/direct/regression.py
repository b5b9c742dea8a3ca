"""`risk_regression`: a model of the risk at one time, by censoring weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.data.conditioning import whiten
from jaxcr.data.formulas.design import build
from jaxcr.data.selection import column_names
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Columns, Label, Table
from jaxcr.display import sentences
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Linear
from jaxcr.messages import check_choice, listing
from jaxcr.models.censoring.horizons import HorizonWeights
from jaxcr.models.censoring.model import (
    CensoringModel,
    CensoringTerms,
    refuse_changing,
    right_sides,
)
from jaxcr.models.direct.links import LINKS, LinkModel
from jaxcr.models.direct.result import RiskFit
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.start import read_start
from jaxcr.models.study.study import prepare
from jaxcr.models.study.times import check_followed, one_cause, read_times
from jaxcr.results.definition import Coefficients, Quantity
from jaxcr.results.labels import label_grid


@analysis
def risk_regression(
    formula: str,
    data: Table,
    time: float,
    *,
    cause: Label,
    link: str = "logit",
    censoring: CensoringTerms = None,
    censoring_groups: Columns = None,
    **shared: Unpack[Shared],
) -> RiskFit:
    """Regression of the risk of one cause by one time, with no assumption about other times.

    It solves Σ x·(Y/G(T−) − μ(xᵀβ)) = 0, where Y is 1 for an event of the cause by `time`, G is the
    chance of being uncensored and μ inverts the link (Scheike, Zhang and Gerds 2008). With the
    logit link this is R's `mets::binreg`. Errors are robust, and allow for the estimation of G.

    `weights` apply to G too. With `start`, the risk is that of the subjects under observation just
    after it, by the covariates then in force. Delayed entry and (start, stop] rows need it.

    Args:
        formula: `"Surv(time, event) ~ terms"`.
        data: A pandas or Polars DataFrame, an Arrow table or a dict of arrays.
        time: The horizon, within follow-up.
        cause: The cause whose risk is modelled.
        link: `"logit"` for log odds ratios, `"log"` for log risk ratios, `"identity"` for risk
            differences, or `"cloglog"` for log ratios of −log(1 − risk), the cumulative
            subdistribution hazard. That is Fine and Gray's model at this one time.
        censoring: The terms of a Cox model for G, such as `"age + sex"`. By default G is
            Kaplan–Meier's, which assumes that censoring does not depend on the covariates. A dict
            has the terms for each label of `censored`, as in `cuminc`.
        censoring_groups: Columns whose groups each have their own Kaplan–Meier curve or, with
            `censoring`, their own baseline.
        **shared: The shared keywords.

    Returns:
        A fit by term, the first being the intercept, with `predict` and `standardize`.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> fit = jaxcr.risk_regression("Surv(time, event) ~ age + sex", data, 120, cause="death")
        >>> fit.coef.round(3).to_dict()
        {'Intercept': -6.236, 'age': 0.086, 'sex[T.M]': 0.571}
    """
    check_choice("link", link, LINKS)
    horizon = read_times(time, "time", read_start(shared.get("start")))
    if len(horizon) > 1:
        raise ValueError("time must be one number. Call risk_regression once for each.")
    names = column_names(censoring_groups, "censoring_groups")
    frame = as_frame(data)
    study = prepare(
        formula,
        frame,
        Options(**shared),
        columns=names,
        right_sides=right_sides(censoring),
        one_row_each="risk_regression",
    )
    refuse_changing(study, censoring, names, horizon[0], frame)
    code = one_cause(study, cause)
    label = study.outcome.causes[code - 1]
    curve = HorizonWeights(CensoringModel(study, censoring, study.weight, names))
    check_followed(study, horizon, curve.model.groups)
    is_case = (study.event == code) & study.ended_by(horizon[0])
    if not is_case.any():
        raise ValueError(f"No row has an event of cause {label!r} by time {horizon[0]:g}.")
    inverse = curve.at_events(horizon[0])
    curve.warn_of_large(inverse.value[is_case])

    encoder, covariates = build(
        study.right, study.rows.table, study.rows.counts, takes_offsets=True
    )
    design, coordinates = whiten(covariates, encoder.columns, step=4, intercept=True)
    transform, padding = coordinates.with_intercept, coordinates.padding
    offset = encoder.offset(study.rows.table)
    arrays = (study.pad(design, 0), study.pad(offset - offset.mean(), 0), is_case.astype(float))
    problem = Problem(Deviance(link), Resident(arrays), study.weight, inverse, padding=padding)
    optimum = Optimum(
        problem, problem.minimise(np.zeros(design.shape[1])), name="the risk regression"
    )
    shift = -offset.mean() * np.eye(len(transform))[0]
    stage = Linear(transform, optimum, offset=shift)

    failures = []
    if not optimum.converged:
        message = _divergence_message(optimum.is_undetermined(transform)[1:], encoder.columns)
        failures.append(sentences.warned(message))
    return RiskFit(
        definition=Coefficients(
            labels=label_grid(cause=[label], term=["Intercept", *encoder.columns]),
            stage=stage,
            sample=study.sample,
            quantity=Quantity(
                f"Risk regression at time {horizon[0]:g} ({link} link)",
                null=0.0,
                logarithmic=link != "identity",
                effect=LINKS[link].effect,
            ),
            notes=(
                *study.notes(float(horizon[0])),
                curve.model.note,
                sentences.ERRORS(is_robust=True),
                *failures,
            ),
            keys=("term",),
            columns={"time": study.outcome.time_name},
        ),
        converged=optimum.converged,
        loglik=np.nan,
        study=study,
        causes=[label],
        model=LinkModel(encoder=encoder, link=link, time=float(horizon[0])),
    )


def _divergence_message(diverges: np.ndarray, names: list[str]) -> str:
    which = listing(np.array(names)[diverges]) if diverges.any() else "the intercept"
    return (
        f"The risk regression did not converge: the coefficient of {which} has no finite estimate. "
        "Some group has no event by then, or a weighted share of events of 1 or more. Merge its "
        "levels, choose an earlier time, or model the censoring that makes its weights too large."
    )


@dataclass(frozen=True)
class Deviance:
    """The convex loss whose gradient is the estimating equation."""

    link: str
    convex = True

    def __call__(
        self, data: tuple[Array, Array, Array], weight: Array, inverse_censoring: Array
    ) -> Callable[[Array], Array]:
        design, offset, is_case = data
        outcome = is_case * inverse_censoring
        share = weight / jax.lax.stop_gradient(weight.sum())

        def loss(params: Array) -> Array:
            eta = jnp.where(weight > 0, design @ params + offset, 0)
            return share @ (LINKS[self.link].integral(eta) - outcome * eta)

        return loss
