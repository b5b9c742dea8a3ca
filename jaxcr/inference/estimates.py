"""`Estimates`: labelled numbers that know how they depend on the rows' weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcr.core.resampling import check_scheme
from jaxcr.inference import intervals
from jaxcr.inference.intervals import IDENTITY, Limits, Scale
from jaxcr.inference.replication import replicate
from jaxcr.inference.sample import Sample
from jaxcr.inference.stages import Stage, join
from jaxcr.inference.variance import variances
from jaxcr.messages import check_whole, warn
from jaxcr.report.tables import Display, rows_to_show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxcr.inference.bootstrap import Bootstrap


@dataclass(frozen=True)
class Quantity:
    """What kind of number some estimates are."""

    name: str  # for titles and axes
    scale: Scale = IDENTITY
    null: float | None = None
    logarithmic: bool = False  # whether exponentiating it makes sense
    stepwise: bool = False  # whether it is a step function of time
    largest: float = np.inf  # a bound that the scale does not keep


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """Every fit, and every quantity derived from one. It is immutable."""

    _labels: pd.DataFrame
    _stage: Stage
    _sample: Sample
    _quantity: Quantity
    _notes: tuple[str, ...] = ()
    # Variances of the given rows, where they do not come from the general engine.
    _variances: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def estimate(self) -> pd.Series:
        """The values alone, in the order of `tidy`'s rows. No errors are computed."""
        return pd.Series(np.array(self._stage.value), self._index, name="estimate")

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The labels, then estimate, std_error, conf_low, conf_high and, given a null, its test.

        `exponentiate` turns coefficients and their limits into ratios. `std_error` stays on the log
        scale, as in R's broom.
        """
        return self._tidy_rows(np.arange(len(self._labels)), level, exponentiate)

    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int = 0,
        scheme: str = "multinomial",
        progress: bool | None = None,
        client: Any = None,
    ) -> "Bootstrap":
        """Refit every stage on `n` resamples of the rows, or of the clusters or subjects.

        `scheme="bayesian"` draws Dirichlet weights instead of counts. `progress=None` shows a bar
        once a run proves long. `client` is a `dask.distributed.Client` to spread the work over.
        """
        from jaxcr.inference.bootstrap import Bootstrap

        check_whole("n", n, 1)
        check_whole("seed", seed, 0)
        check_scheme(scheme)
        stage = self._stage if self._working is self._stage else join(self._stage, self._working)
        values = replicate(stage, self._sample, int(n), int(seed), scheme, progress, client)
        result = Bootstrap(self, values, int(seed), scheme)
        if result.failed:
            warn(
                f"{result.failed:,} of {n:,} bootstrap replicates failed: their fit did not "
                "converge, or they lacked the rows that an estimate needs. They are NaN in "
                ".replicates and left out of the intervals, which may then be too narrow. Rare "
                'levels are the usual cause: merge them, or try scheme="bayesian".'
            )
        if infinite := (np.isinf(result._working) & np.isfinite(self._working.value)).any(1).sum():
            warn(
                f"{infinite:,} of {n:,} replicates are infinite, as a ratio is when its reference "
                "has no event yet. Percentile and BCa intervals count them. Errors, tests and "
                "other intervals are NaN there: ask for a later time, or for the difference."
            )
        return result

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Lines with intervals for a quantity over time, and otherwise a forest plot."""
        from jaxcr.report.plots import estimates as draw

        quantity = self._quantity
        style = draw.Axis(
            quantity.name, quantity.null, quantity.scale is intervals.LOG and quantity.null == 1
        )
        if "time" in self._labels and self._labels["time"].nunique() > 1:
            return draw.over_time(self.tidy(level), style, ax, steps=quantity.stepwise)
        return draw.forest(self.tidy(level), style, ax)

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        rows = rows_to_show(len(self._labels))
        return Display(self._quantity.name, self._tidy_rows(rows), self._notes, len(self._labels))

    @cached_property
    def _index(self) -> pd.Index:
        """Levels are in order of appearance, so that pandas takes the index for sorted."""
        if self._labels.shape[1] == 1:
            return pd.Index(self._labels.iloc[:, 0])
        codes, levels = zip(*(pd.factorize(x) for _, x in self._labels.items()), strict=True)
        return pd.MultiIndex(levels, codes, names=self._labels.columns)

    @cached_property
    def _known_variances(self) -> np.ndarray:
        """-1 marks those not yet computed."""
        return np.where(np.isnan(self._stage.value), np.nan, -1.0)

    def _variance(self, rows: np.ndarray) -> np.ndarray:
        known = self._known_variances
        new = np.unique(rows[known[rows] == -1])
        if len(new):
            known[new] = (self._variances or partial(variances, self._stage, self._sample))(new)
        return known[rows]

    def _tidy_rows(
        self, rows: np.ndarray, level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        z = intervals.critical_value(level)
        error = np.sqrt(self._variance(rows))
        return self._table(rows, error, self._limits(rows, error, z), exponentiate)

    def _limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        low, high = intervals.wald(self._stage.value[rows], error, z, self._quantity.scale)
        return {"conf_low": low, "conf_high": high}

    @property
    def _working(self) -> Stage:
        """The quantity, one for each row, from whose replicates the limits are formed."""
        return self._stage

    def _from_working(self, limits: Limits) -> dict[str, np.ndarray]:
        return {"conf_low": limits[0], "conf_high": limits[1]}

    def _table(
        self, rows: np.ndarray, error: np.ndarray, limits: dict[str, np.ndarray], exponentiate: bool
    ) -> pd.DataFrame:
        quantity, estimate = self._quantity, self._stage.value[rows]
        if exponentiate and not quantity.logarithmic:
            raise ValueError(
                f"These values ({quantity.name}) are not logarithms. Drop exponentiate=."
            )
        limits = limits | {"conf_high": np.minimum(limits["conf_high"], quantity.largest)}
        if quantity.scale is intervals.LOG and quantity.null is not None:
            # A ratio of 0 has no logarithm, and is far from certain.
            error = np.where(estimate == 0, np.nan, error)
            limits = {name: np.where(estimate == 0, np.nan, x) for name, x in limits.items()}
        columns = {"estimate": estimate, "std_error": error, **limits}
        if exponentiate:
            with np.errstate(over="ignore"):
                columns |= {name: np.exp(columns[name]) for name in ("estimate", *limits)}
        if quantity.null is not None:
            test = intervals.wald_test(estimate, error, quantity.null, quantity.scale)
            columns["statistic"], columns["p_value"] = test
        return self._labels.iloc[rows].reset_index(drop=True).assign(**columns)


def label_grid(**labels: Any) -> pd.DataFrame:
    """Every combination of the labels, with the last varying fastest."""
    positions = np.indices([len(x) for x in labels.values()]).reshape(len(labels), -1)
    pairs = zip(labels.items(), positions, strict=True)
    return pd.DataFrame({name: label_array(values).take(index) for (name, values), index in pairs})


def label_array(values: Any) -> pd.Index:
    """Labels of mixed types keep their types."""
    return pd.Index(values, tupleize_cols=False).to_flat_index()
