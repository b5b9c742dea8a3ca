"""The result of `mixture`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Table
from jaxcr.decimals import widened
from jaxcr.display import sentences
from jaxcr.display.notes import Note, Notes
from jaxcr.engine.rowwise import Rowwise
from jaxcr.engine.stages import Stage
from jaxcr.models.mixture.checks import cautions
from jaxcr.models.mixture.checks.adequacy import Adequacy, assess
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.mixture.predictor import MixturePredictor
from jaxcr.models.prediction.coding import FormulaCoder, Patients
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.prediction.question import Question
from jaxcr.models.smooth.contrasts import Profile
from jaxcr.models.smooth.result import SmoothFit
from jaxcr.models.smooth.summaries import over_time, summary
from jaxcr.models.study.start import is_after
from jaxcr.models.study.times import check_result_size, since
from jaxcr.results.confidence import LOG, LOG_LOG
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.labels import label_array, label_grid


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixtureFit(SmoothFit):
    """A fitted mixture, by cause, parameter and term."""

    model: MixtureModel
    _optimum: Stage
    _adequacy: Adequacy | None

    @cached_property
    def predictor(self) -> MixturePredictor:
        """The model without its rows. It is internal."""
        model, coder = self.model, FormulaCoder(self.model.encoders)
        return MixturePredictor(
            extent=Extent.of(self.study, coder),
            coder=coder,
            layout=model.layout,
            parameters=self._optimum,
            origin=model.data.origin,
            sides=list(coder.sides.values()),
            coordinates=model.coordinates,
            offsets=model.offsets,
            were_chosen=self._candidates is not None,
        )

    def _ratios(
        self,
        term: str,
        times: ArrayLike | None,
        at: Profile | None,
        method: str | None,
        start: float | None,
    ) -> Definition:
        model = self.model.from_time(start)
        notes = self._warn_of_entry("The subdistribution ratios rest", model.start)
        if times is None:
            definition = summary(model, self._optimum, term, at, method, self.prior)
        else:
            definition = over_time(model, self._optimum, term, at, times)
        return replace(definition, notes=(*definition.notes, *notes))

    def probabilities(self, newdata: Table) -> Estimates:
        """The probability π of ever having each cause. It extrapolates beyond follow-up.

        In a fit with `start`, it is that among those event-free then, and so are `quantiles`.

        Args:
            newdata: Rows of covariates.

        Returns:
            Estimates by `row` and `cause`.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.mixture("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> round(float(fit.probabilities({"age": 70, "sex": "F"}).estimate.sum()), 6)
            1.0
        """
        quantity = Quantity("Probability of each cause", LOG_LOG)
        return self._by_row(newdata, "probability", quantity)

    def quantiles(self, newdata: Table, q: ArrayLike) -> Estimates:
        """Quantiles of the time to each cause, among those who have it.

        Args:
            newdata: Rows of covariates.
            q: One or more probabilities, such as 0.5 for the median.

        Returns:
            Estimates by `row`, `cause` and `q`.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.mixture("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> medians = fit.quantiles({"age": 70, "sex": "F"}, 0.5)
        """
        levels = np.atleast_1d(widened(q))
        if levels.dtype.kind != "f" or levels.ndim != 1 or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must lie strictly between 0 and 1, such as 0.5, not {q!r}.")
        return self._by_row(
            newdata,
            "quantile",
            Quantity("Quantile of the time to each cause, among those who have it", LOG),
            q=levels.astype(float),
        )

    def _by_row(
        self, newdata: Table, kind: str, quantity: Quantity, **points: np.ndarray
    ) -> Estimates:
        frame, values = as_frame(newdata, "newdata"), points.get("q", np.ones(1))
        check_result_size(rows=len(frame), causes=len(self.causes), values=len(values))
        labels = label_grid(row=label_array(frame.index), cause=self.causes, **points)
        patients = Question.of(self.predictor, self.study.start or 0).patients(frame)
        stage = Rowwise(self.predictor.curves(patients, values, kind))
        self.predictor.extent.warn_of_values(frame)
        return Estimates(
            Definition(
                labels=labels,
                stage=stage,
                sample=self.definition.sample,
                quantity=replace(quantity, name=since(quantity.name, self.study.start)),
                notes=(
                    *self._warn_of_entry("These estimates rest"),
                    *cautions.after_follow_up(self.model, self._adequacy),
                ),
                patterns=self._patterns(frame, patients),
            )
        )

    def _warn_of_entry(self, what: str, start: float | None = None) -> list[Note]:
        model, adequacy = self.model, self._adequacy
        if adequacy is not None and start not in (None, model.start):
            if not is_after(np.array(max(adequacy.at_entry)), start):
                return []
            model = model.from_time(start)
            adequacy = assess(model, self._optimum.value)
        return [sentences.warned(str(x)) for x in cautions.before_entry(model, adequacy, what)]

    def _data_notes(self, patients: Patients, kind: str) -> Notes:
        if kind == "hazard":
            return ()
        return tuple(self._warn_of_entry("These estimates rest", patients.first_start))
