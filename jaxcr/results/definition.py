"""What some estimates are: their labels, their stage, and how their limits are formed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.notes import Note, Notes, added
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Stage, pick
from jaxcr.engine.variance import covariance, variances
from jaxcr.results import confidence
from jaxcr.results.caveats import caveats_of
from jaxcr.results.confidence import LOG, Limits, Scale
from jaxcr.results.jackknife import Jackknife
from jaxcr.results.labels import as_index
from jaxcr.results.quantity import Measure
from jaxcr.results.quantity import Quantity as Quantity

Variances: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From some rows of the estimates to their variances."""

_ENOUGH_CLUSTERS = 30
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False, kw_only=True)
class Definition:
    """The inside of an `Estimates`, which jaxcr's rooms share and users need not know."""

    labels: pd.DataFrame  # a row for each element of the stage's value
    stage: Stage
    sample: Sample
    quantity: Quantity
    notes: tuple[Note | str, ...] = ()  # its stages' caveats are added to these
    quick_variances: Variances | None = None  # a closed form, used in place of autodiff
    model_based: Callable[[], np.ndarray] | None = None  # gives a covariance that is not robust
    against: Label | Mapping[str, Label] = ""  # a contrast's reference: a group, or covariates
    columns: Mapping[str, str] = field(default_factory=dict)  # the data's, behind group and time
    patterns: pd.DataFrame | None = None  # the covariates behind the label `row`, in its order
    df: float = np.inf  # of the t distribution for limits and tests; finite after a jackknife
    is_fixed: np.ndarray | None = None  # by row, where the user has fixed some coefficients

    @property
    def all_notes(self) -> Notes:
        return added((*self.notes, *self.caveats, *self.few_clusters))

    @property
    def cautions(self) -> Notes:
        """The notes that hold of any function of these estimates too."""
        return tuple(x for x in added(self.notes) if x.kind.is_caution)

    def notes_under(self, table: pd.DataFrame) -> Notes:
        """What the rows of a tidy table call for, beyond `all_notes`."""
        is_certain = table["estimate"].isin((0, 1)) & (table["conf_low"] == table["conf_high"])
        is_certain &= table.get("time", 0) > 0  # at time 0, risks are indeed known
        if self.quantity.logarithmic or self.quantity.is_of_models or not is_certain.any():
            return ()
        return (sentences.NO_WIDTH(),)

    @property
    def few_clusters(self) -> Notes:
        """A note if there are too few clusters for sandwich errors."""
        sample = self.sample
        is_few = sample.units is not None and sample.total < _ENOUGH_CLUSTERS
        if not is_few or self.model_based or self.is_jackknifed or self.is_shrunken:
            return ()
        return (sentences.FEW_CLUSTERS(units=sample.total),)

    @property
    def is_jackknifed(self) -> bool:
        return self.df < np.inf

    def with_errors_from(self, jackknife: Jackknife) -> Self:
        """A copy with jackknife variances. Subclasses with other limits override this."""
        known = jackknife.variances(self.stage, *self.scaling)
        return replace(self, quick_variances=known.take, df=jackknife.df)

    @cached_property
    def caveats(self) -> Notes:
        return caveats_of(self.stage)

    @property
    def is_shrunken(self) -> bool:
        """Whether an elastic net is involved, which leaves no valid errors or tests."""
        return any(x.kind == sentences.SHRUNKEN for x in self.caveats)

    @cached_property
    def index(self) -> pd.Index:
        return as_index(self.labels)

    @property
    def every_row(self) -> np.ndarray:
        return np.arange(len(self.labels))

    @cached_property
    def _measures(self) -> pd.DataFrame:
        """The fields of each row's `Measure`, if the quantity has several."""
        own = self.quantity.measures
        return pd.DataFrame([own.get(x, Measure()) for x in self.labels["measure"]])

    @property
    def scaling(self) -> tuple[Scale, np.ndarray | bool]:
        """The scale on which `working` is jackknifed and pooled, and the rows that it is for."""
        if self.quantity.measures:
            return LOG, self._measures["is_ratio"].to_numpy()
        return self.quantity.scale, True

    def glossary(self, labels: Labels) -> Glossary:
        return Glossary(labels, self.columns)

    def abridged(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of a tidy table that a paper gives. Whole curves override this."""
        return table

    def variance(self, rows: np.ndarray) -> np.ndarray:
        known = self._known_variances
        is_wanted = np.zeros(len(known), bool)  # ten times quicker than np.unique
        is_wanted[rows] = True
        new = np.flatnonzero(is_wanted & (known == -1))
        if len(new):
            known[new] = (self.quick_variances or partial(variances, self.stage, self.sample))(new)
        return known[rows]

    @cached_property
    def _known_variances(self) -> np.ndarray:
        """-1 marks those not yet computed."""
        has_none = np.isnan(self.stage.value) | self.is_shrunken
        if self.quantity.measures:
            has_none |= ~self._measures["has_error"].to_numpy()
        return np.where(has_none, np.nan, -1.0)

    def correlations(self, rows: np.ndarray) -> np.ndarray:
        """Among these rows of `working`, by the method that gives the errors."""
        matrix = self._spread(rows)
        sizes = np.sqrt(np.diag(matrix))
        scaled = matrix / np.where(sizes > 0, sizes, 1) / np.where(sizes > 0, sizes, 1)[:, None]
        return np.where(np.eye(len(rows), dtype=bool), 1, scaled)

    def _spread(self, rows: np.ndarray) -> np.ndarray:
        """A covariance of these rows of `working`, on any scale."""
        if self.is_jackknifed:
            return Jackknife(self.sample).covariance(pick(self.working, rows))
        if self.model_based:
            return self.model_based()[np.ix_(rows, rows)]
        return covariance(self.working, self.sample, rows)

    def tidy(
        self, rows: np.ndarray, level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        z = confidence.critical_value(level, self.df)
        error = np.sqrt(self.variance(rows))
        return self.table(rows, error, self.limits(rows, error, z), exponentiate)

    def limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        value = self.stage.value[rows]
        low, high = limits = confidence.wald(value, error, z, self.quantity.scale)
        if self.quantity.measures:
            own = self._measures.iloc[rows]
            bounded = np.clip(limits, *own[["lowest", "largest"]].to_numpy().T)
            low, high = np.where(own["is_ratio"], confidence.wald(value, error, z, LOG), bounded)
        return {"conf_low": low, "conf_high": high}

    @property
    def working(self) -> Stage:
        """The quantity on which limits are formed, such as the risk difference behind an NNT."""
        return self.stage

    @property
    def directions(self) -> np.ndarray | float:
        """1 where the estimate rises with `working`, and -1 where it falls."""
        return 1.0

    def working_variance(self, rows: np.ndarray) -> np.ndarray:
        return self.variance(rows)

    def aligned(self, working: np.ndarray) -> np.ndarray:
        """Several results' values of `working`, a row each, in a form that can be averaged."""
        return working

    def from_working(self, limits: Limits) -> dict[str, np.ndarray]:
        """The estimates' limits, from those of `working`."""
        return {"conf_low": limits[0], "conf_high": limits[1]}

    def is_zero_ratio(self, rows: np.ndarray) -> np.ndarray:
        """A ratio of 0 has no logarithm, so its error is unknown rather than 0."""
        return self.quantity.is_ratio & (self.stage.value[rows] == 0)

    def table(
        self, rows: np.ndarray, error: np.ndarray, limits: dict[str, np.ndarray], exponentiate: bool
    ) -> pd.DataFrame:
        quantity, estimate = self.quantity, self.stage.value[rows]
        if exponentiate and not quantity.logarithmic:
            raise ValueError(
                f"These values ({quantity.name}) are not logarithms. Drop exponentiate=."
            )
        limits = limits | {"conf_high": np.minimum(limits["conf_high"], quantity.largest)}
        if (is_zero := self.is_zero_ratio(rows)).any():
            error = np.where(is_zero, np.nan, error)
            limits = {name: np.where(is_zero, np.nan, x) for name, x in limits.items()}
        if self.is_fixed is not None:  # a spread of equal values need not round to 0
            error = np.where(self.is_fixed[rows], 0, error)
            limits = {k: np.where(self.is_fixed[rows], estimate, x) for k, x in limits.items()}
        columns = {"estimate": estimate, "std_error": error, **limits}
        if exponentiate:
            with np.errstate(over="ignore"):
                columns |= {name: np.exp(columns[name]) for name in ("estimate", *limits)}
        if quantity.null is not None:
            # Fixed coefficients can settle a contrast, whose error is then only rounding.
            least = _ROUNDING * np.abs(estimate if quantity.is_ratio else quantity.is_percentage)
            known = np.where(error > least, error, 0)
            test = confidence.wald_test(estimate, known, quantity.null, quantity.scale, self.df)
            columns["statistic"], columns["p_value"] = test
        if self.is_fixed is not None:
            columns["fixed"] = self.is_fixed[rows]
        labels = {name: values.array.take(rows) for name, values in self.labels.items()}
        return pd.DataFrame(labels | columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class Coefficients(Definition):
    """Estimates that are few enough to have a covariance matrix."""

    model_covariance: np.ndarray | None = None  # None where errors are robust
    jackknife_covariance: np.ndarray | None = None
    keys: tuple[str, ...] | None = None  # the label columns that make the index, if not all
    n_constraints: int = 0

    def __post_init__(self) -> None:
        if self.quantity.null is None:  # a fit's table has tests, which are against 0
            object.__setattr__(self, "quantity", replace(self.quantity, null=0.0))

    @property
    def n_free(self) -> int:
        """The degrees of freedom that the coefficients use."""
        return len(self.labels) - self.n_constraints

    @cached_property
    def index(self) -> pd.Index:
        return as_index(self.labels if self.keys is None else self.labels[list(self.keys)])

    @property
    def few_clusters(self) -> Notes:
        return super().few_clusters if self.model_covariance is None else ()

    def with_errors_from(self, jackknife: Jackknife) -> Self:
        known = jackknife.covariance(self.stage)
        return replace(self, model_covariance=None, jackknife_covariance=known, df=jackknife.df)

    @cached_property
    def covariance(self) -> np.ndarray:
        known = self.jackknife_covariance if self.is_jackknifed else self.model_covariance
        return covariance(self.stage, self.sample) if known is None else known

    def variance(self, rows: np.ndarray) -> np.ndarray:
        return np.diag(self.covariance)[rows]

    def _spread(self, rows: np.ndarray) -> np.ndarray:
        return self.covariance[np.ix_(rows, rows)]
