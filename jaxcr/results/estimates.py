"""`Estimates`: labelled numbers that know how they depend on the rows' weights."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr.core.resampling import check_scheme
from jaxcr.display.tables import Display, rows_to_show
from jaxcr.engine.replication import replicate
from jaxcr.engine.sample import Sample
from jaxcr.engine.stages import Stage, join
from jaxcr.messages import check_whole, warn
from jaxcr.results.bootstrap import Bootstrap
from jaxcr.results.definition import Definition

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes

_MOST_COVARIATES = 6  # that are printed beside predictions


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Every fit, and every quantity derived from one. It is immutable."""

    definition: Definition

    @property
    def estimate(self) -> pd.Series:
        """The values alone, in the order of `tidy`'s rows. No errors are computed."""
        return pd.Series(np.array(self._stage.value), self.definition.index, name="estimate")

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates as a table.

        Args:
            level: Of the confidence intervals.
            exponentiate: Turn coefficients and their limits into ratios. `std_error` stays on the
                log scale, as in R's broom.

        Returns:
            The labels, then `estimate, std_error, conf_low, conf_high`, and `statistic, p_value`
            where there is a null value to test.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.tidy(exponentiate=True)["estimate"].round(2).tolist()
            [1.07, 1.48, 1.01, 0.98]
        """
        return self.definition.tidy(self.definition.every_row, level, exponentiate)

    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int = 0,
        scheme: str = "multinomial",
        progress: bool | None = None,
        client: "Client | None" = None,
    ) -> Bootstrap:
        """Refit every stage on `n` resamples of the rows, or of the clusters or subjects.

        Args:
            n: How many replicates.
            seed: Replicate b depends on it, on b and on the data alone.
            scheme: `"multinomial"` draws rows. `"bayesian"` draws Dirichlet weights, and so leaves
                out no row.
            progress: Whether to show a bar. `None` shows one in a terminal or a notebook, once the
                run proves long.
            client: A `dask.distributed.Client` to spread the work over.

        Returns:
            The replicates. Those that fail are NaN, and a warning says how many did, and why.

        Examples:
            >>> import jaxcr
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
            >>> fit.bootstrap(100, seed=1).replicates.shape
            (100, 4)
        """
        check_whole("n", n, 1)
        check_whole("seed", seed, 0)
        check_scheme(scheme)
        working = self.definition.working
        stage = self._stage if working is self._stage else join(self._stage, working)
        replicates = replicate(stage, self._sample, int(n), int(seed), scheme, progress, client)
        result = Bootstrap(self.definition, replicates, int(seed), scheme)
        for message in result._troubles():
            warn(message)
        return result

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Lines with intervals for a quantity over time, and otherwise a forest plot.

        Args:
            ax: Axes to draw on, in place of a new figure. Several panels divide them.
            level: Of the confidence intervals.

        Returns:
            The first of the axes.

        Examples:
            >>> import jaxcr
            >>> curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> ax = curves.contrast([60, 120]).plot()
        """
        from jaxcr.results.figures import draw_estimates

        return draw_estimates(self.definition, level, ax)

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        return display_of(self.definition)

    @property
    def _stage(self) -> Stage:
        return self.definition.stage

    @property
    def _sample(self) -> Sample:
        return self.definition.sample


def display_of(definition: Definition) -> Display:
    size = len(definition.labels)
    rows = rows_to_show(size)
    table = definition.tidy(rows)
    if (patterns := definition.patterns) is not None:
        varying = [x for x in patterns if x not in table and patterns[x].nunique() > 1]
        for place, name in enumerate(varying if len(varying) <= _MOST_COVARIATES else (), start=1):
            table.insert(place, name, patterns[name].to_numpy()[rows // (size // len(patterns))])
    return Display(definition.quantity.name, table, definition.notes, size)
