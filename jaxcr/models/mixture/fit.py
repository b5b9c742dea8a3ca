"""`mixture`, and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import optax
import pandas as pd

from jaxcr.data.table import as_frame
from jaxcr.data.types import Censored, Columns, Combine, PerRow, Table
from jaxcr.engine.rowwise import RowFunction, Rowwise
from jaxcr.engine.stages import Computed, Linear, Stage
from jaxcr.messages import warn
from jaxcr.models.fit import Fit
from jaxcr.models.mixture.model import MixtureModel, right_sides, specify
from jaxcr.models.mixture.profiles import contrasted_rows
from jaxcr.models.mixture.quantities import HazardRatio, Prediction
from jaxcr.models.mixture.search import search
from jaxcr.models.study.options import Options, Weights, refuse_keywords
from jaxcr.models.study.requests import check_result_size, read_times
from jaxcr.models.study.study import Study, prepare
from jaxcr.results.definition import Coefficients, Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.intervals import LOG, LOG_LOG
from jaxcr.results.labels import label_array, label_grid

_NODES_A_SURVIVAL = 25
_NODES_AN_INTEGRAL = 400
_MOST_EXTRAPOLATED = 0.1


def mixture(
    formula: str,
    data: Table,
    *,
    dists: Any = "gengamma",
    probability: str | None = None,
    scale: Any = "1",
    shape: Any = "1",
    optimizer: optax.GradientTransformation | None = None,
    censored: Censored = None,
    combine: Combine = None,
    weights: Weights = None,
    counts: PerRow = None,
    cluster: Columns = None,
    missing: str = "raise",
    **refused: object,
) -> "MixtureFit":
    """The parametric mixture of Lau, Cole and Gange (2009): a cause, then a time given the cause.

    The formula's right side acts on every location, and on the causes' probabilities unless
    `probability` gives another. `scale` and `shape` are right sides, or dicts of them by cause.
    `dists` is "gengamma", "lognormal", "weibull", "gamma", "exponential", "loglogistic", a pair
    (logpdf, logsf) of JAX functions of (t, mu, sigma[, q]), or a dict of these by cause.
    """
    refuse_keywords(mixture, refused)
    sides = right_sides(scale, shape) + ([] if probability is None else [probability])
    options = Options(
        censored=censored,
        combine=combine,
        weights=weights,
        counts=counts,
        cluster=cluster,
        missing=missing,
    )
    study = prepare(formula, data, options, right_sides=sides)
    model = specify(study, dists, probability, scale, shape)
    optimum, warning = search(model, optimizer)
    if warning:
        warn(warning)
    matrix, offset = model.to_coefficients()
    total, causes = study.weight.value.sum(), study.outcome.causes
    loglik = -optimum.ending.loss * float(total)
    families = "; ".join(
        f"{x}: {each.name}" for x, each in zip(causes, model.layout.families, strict=True)
    )
    notes = (
        *study.notes(),
        f"Distributions of {families}. Probabilities are log odds against {causes[0]}.",
        f"Log-likelihood {loglik:.3f}. Standard errors are "
        f"{'robust' if study.robust else 'model-based'}.",
        *([warning] if warning else []),
    )
    return MixtureFit(
        converged=bool(optimum.converged),
        loglik=loglik,
        definition=Coefficients(
            labels=model.labels(),
            stage=Linear(matrix, optimum, offset=offset),
            sample=study.sample,
            quantity=Quantity("Mixture model", null=0.0, logarithmic=True),
            notes=notes,
            model_covariance=None
            if study.robust
            else matrix @ optimum.inverse_hessian @ matrix.T / total,
        ),
        study=study,
        causes=causes,
        model=model,
        _optimum=optimum,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixtureFit(Fit):
    """A fitted mixture, by cause, parameter and term."""

    model: MixtureModel
    _optimum: Stage

    @property
    def aic(self) -> float:
        return 2 * len(self.definition.labels) - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.n)) * len(self.definition.labels) - 2 * self.loglik

    def hazard_ratio(
        self, term: str, times: Any = None, at: dict[str, Any] | None = None
    ) -> Estimates:
        """Cause-specific and subdistribution hazard ratios, by kind and cause, and time if given.

        A level is compared with its reference, and a number with one unit more. The other columns
        of the design are at their means, or at `at`. Without `times`, the result is the geometric
        mean of the ratio over the observed event times of every cause.
        """
        model, study = self.model, self.study
        *tables, contrast = contrasted_rows(model, term, at)
        designs = [tuple(study.pad(x, 0) for x in model.encode(table)) for table in tables]
        if all(map(np.array_equal, *designs)):
            raise ValueError(
                f"The model does not tell apart the two sides of this contrast: {contrast}. If "
                "the formula cuts that column, make the cut a column of the data, and ask for it."
            )
        labels: dict[str, Any] = {
            "kind": ["cause_specific", "subdistribution"],
            "cause": self.causes,
        }
        is_event = None
        if times is None:
            _warn_of_extrapolation(study)
            is_event = (study.event > 0).astype(float)
            times = np.where(is_event, model.data.time, np.exp(model.data.origin))
        else:
            labels["time"] = times = _positive(read_times(times))
        data = (model.data.origin, designs, times, is_event)
        return Estimates(
            Definition(
                labels=label_grid(**labels),
                stage=Computed(HazardRatio(model.layout), data, self._optimum, study.weight),
                sample=self.definition.sample,
                quantity=Quantity("Hazard ratio", LOG, 1.0),
                notes=(f"For {contrast}{'' if is_event is None else ', summarised over time'}.",),
            )
        )

    def probabilities(self, newdata: Any) -> Estimates:
        """The probability of ever having each cause, by row and cause."""
        quantity = Quantity("Probability of each cause", LOG_LOG)
        return self._by_row(newdata, "probability", quantity)

    def quantiles(self, newdata: Any, q: Any) -> Estimates:
        """Quantiles of the time to each cause among those who have it, by row, cause and q."""
        levels = np.atleast_1d(np.asarray(q))
        if levels.dtype.kind != "f" or levels.ndim != 1 or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must lie strictly between 0 and 1, such as 0.5, not {q!r}.")
        return self._by_row(
            newdata,
            "quantile",
            Quantity("Quantile of time given cause", LOG),
            q=levels.astype(float),
        )

    def _by_row(
        self, newdata: Any, kind: str, quantity: Quantity, **points: np.ndarray
    ) -> Estimates:
        frame, values = as_frame(newdata, "newdata"), points.get("q", np.ones(1))
        check_result_size(rows=len(frame), causes=len(self.causes), values=len(values))
        labels = label_grid(row=label_array(frame.index), cause=self.causes, **points)
        stage = Rowwise(self._predictor(frame, values, kind))
        return Estimates(
            Definition(labels=labels, stage=stage, sample=self.definition.sample, quantity=quantity)
        )

    @property
    def _variables(self) -> list[str]:
        return self.model.variables

    def _predictor(self, frame: pd.DataFrame, times: np.ndarray, kind: str) -> RowFunction:
        model = self.model
        if kind in ("hazard", "subhazard"):
            _positive(times)
        integrates = kind in ("conditional", "cumulative_hazard")
        width = (
            len(times)
            * len(self.causes)
            * _NODES_A_SURVIVAL
            * (_NODES_AN_INTEGRAL if integrates else 1)
        )
        shared = (model.data.origin, times)
        return RowFunction(
            Prediction(model.layout, kind), shared, model.encode(frame), self._optimum, width
        )

    def _quadrature(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Legendre in the cube root of time, since curves can rise steeply from 0."""
        nodes, weights = np.polynomial.legendre.leggauss(64)
        root = (nodes + 1) / 2
        return horizon * root**3, 1.5 * horizon * root**2 * weights


def _warn_of_extrapolation(study: Study) -> None:
    """The summary covers every cause's event times, where one cause may long have ended."""
    outcome, weight = study.outcome, study.weight.value[study.places]
    for code, cause in enumerate(outcome.causes, start=1):
        own = outcome.time[outcome.event == code]
        outside = (outcome.time < own.min()) | (outcome.time > own.max())
        share = np.average(outside, weights=weight * (outcome.event > 0))
        if share > _MOST_EXTRAPOLATED:
            warn(
                f"The summary ratio of cause {cause!r} rests on extrapolation: {share:.0%} of all "
                f"event times lie outside its own, {own.min():g} to {own.max():g}. Ask for times= "
                "within them."
            )


def _positive(times: np.ndarray) -> np.ndarray:
    if not times.all():
        raise ValueError("Hazards are not defined at time 0. Ask for times above it.")
    return times
