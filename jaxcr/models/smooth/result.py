"""`SmoothFit`: what the fits of `mixture` and `parametric` have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.types import PerRow
from jaxcr.display.glossary import Labels
from jaxcr.models.fits.fit import Fit
from jaxcr.models.smooth.contrasts import Profile
from jaxcr.models.smooth.model import SmoothModel
from jaxcr.models.smooth.observed_and_fitted import observed_and_fitted
from jaxcr.models.study.start import read_start
from jaxcr.results.definition import Definition
from jaxcr.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothFit(Fit):
    """A fit with a full likelihood and smooth curves, by cause, parameter and term.

    Attributes:
        prior: `"weak"` if that prior was used, `"function"` for your own, and `None` for neither.
    """

    prior: str | None
    model: SmoothModel
    _candidates: pd.DataFrame | None

    @abstractmethod
    def _ratios(
        self,
        term: str,
        times: ArrayLike | None,
        at: Profile | None,
        method: str | None,
        start: float | None,
    ) -> Definition: ...

    @property
    def aic(self) -> float:
        """Akaike's criterion, of the free coefficients and without the prior.

        With `weights` it depends on their scale.
        """
        return 2 * self.definition.n_free - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows as the sample's size."""
        return float(np.log(self.n)) * self.definition.n_free - 2 * self.loglik

    @property
    def candidates(self) -> pd.DataFrame | None:
        """After `dists="auto"`: each cause under each family, with the others as chosen.

        The columns are `cause, dist, parameters, loglik, aic, prior, chosen`.
        """
        return None if self._candidates is None else self._candidates.copy()

    def hazard_ratio(
        self,
        term: str,
        times: ArrayLike | None = None,
        at: Profile | None = None,
        method: str | None = None,
        *,
        start: float | None = None,
    ) -> Estimates:
        """Cause-specific and subdistribution hazard ratios, over time or summarised.

        Args:
            term: A column or a coefficient's name. A level is compared with its reference, and a
                number with one unit more.
            times: Where to give the ratios, with the design's other columns at their means. Leave
                it out for a summary.
            at: Values at which to hold other columns, such as `{"age": 40}`.
            method: The summary. `"mean"` is the geometric mean of the ratio over the event times of
                every cause, which explodes where a fitted density has an edge. `"proportional"` is
                the ratio that Cox or Fine–Gray would find in data from this model. `None` is the
                mean, unless that rests on extrapolation, the prior was used, or a ratio lies
                outside the 95% limits of `"proportional"`. Under proportional hazards it is always
                the mean.
            start: Give the ratios among those event-free at this time. Means and summaries then
                cover the rows and the events after it.

        Returns:
            Estimates by `kind` and `cause`, and by `time` if given. The printout names the method.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.mixture("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> ratios = fit.hazard_ratio("sex", method="proportional")
            >>> ratios.estimate["subdistribution"].round(2).to_dict()
            {'death': 1.4, 'progression': 0.74}
        """
        if times is not None and method is not None:
            raise ValueError("method= summarises over time. Leave out either it or times=.")
        start = self.predictor.extent.start_within(read_start(start))
        return Estimates(self._ratios(term, times, at, method, start))

    def plot_fit(
        self,
        by: PerRow = None,
        ax: "Axes | None" = None,
        *,
        level: float | None = 0.95,
        labels: Labels = None,
        same_scale: bool = True,
    ) -> "Axes":
        """Draw the mean fitted incidence, dashed, over the Aalen–Johansen curves.

        Args:
            by: Groups to draw apart: a column of the model, or any other as `data["centre"]`.
            ax: Axes to draw on, in place of a new figure.
            level: That of the intervals round the observed curves, or `None` for none.
            labels: Readable words for names in the data, as in `Estimates.table`.
            same_scale: Whether the causes' panels share a scale.

        Returns:
            The first of the axes.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.mixture("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> ax = fit.plot_fit("sex")
        """
        observed, fitted = observed_and_fitted(self.study, self.predictor, by)
        return observed.plot(ax, level=level, overlay=fitted, labels=labels, same_scale=same_scale)
