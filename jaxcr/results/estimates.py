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


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Every fit, and every quantity derived from one. It is immutable."""

    definition: Definition

    @property
    def estimate(self) -> pd.Series:
        """The values alone, in the order of `tidy`'s rows. No errors are computed."""
        return pd.Series(np.array(self._stage.value), self.definition.index, name="estimate")

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The labels, then estimate, std_error, conf_low, conf_high and, given a null, its test.

        `exponentiate` turns coefficients and their limits into ratios. `std_error` stays on the log
        scale, as in R's broom.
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

        `scheme="bayesian"` draws Dirichlet weights instead of counts. `progress=None` shows a bar
        once a run proves long. `client` is a `dask.distributed.Client` to spread the work over.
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
        """Lines with intervals for a quantity over time, and otherwise a forest plot."""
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
    table = definition.tidy(rows_to_show(size))
    return Display(definition.quantity.name, table, definition.notes, size)
