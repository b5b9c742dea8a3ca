"""`iptw`: inverse probability of treatment weights."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcr.causal.balance import balance
from jaxcr.causal.propensity import Propensity, fit_propensity, log_probabilities
from jaxcr.data.refusals import refuse_keywords
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Columns, PerRow, Table
from jaxcr.display.tables import Display, Displayed
from jaxcr.engine.stages import Computed, Linear, Quotient, join
from jaxcr.messages import check_choice, plural, warn
from jaxcr.results.population import EstimatedWeights, weights_by_row

_NEARLY_ZERO = 0.02  # times a level's share of the rows, so 0.01 for two equal arms


def iptw(
    formula: str,
    data: Table,
    *,
    estimand: str = "ate",
    stabilize: bool = True,
    trim: float | tuple[float, float] | None = None,
    counts: PerRow = None,
    id: Columns = None,
    missing: str = "raise",
    **refused: object,
) -> "TreatmentWeights":
    """Weights from a logistic model of "treatment ~ confounders". Pass the result as `weights=`.

    A row whose own treatment has the propensity e weighs 1/e for the whole cohort (`"ate"`), e₁/e
    for the treated (`"att"`), or e₀e₁/e for the `"overlap"`. With more than two treatments the
    model is multinomial.

    Args:
        formula: `"treatment ~ confounders"`. The treated are the second level.
        data: A pandas or Polars DataFrame, an Arrow table or a dict of arrays. Analyse the same
            rows, in the same order.
        estimand: `"ate"`, `"att"` or `"overlap"`.
        stabilize: Multiply the `"ate"` weights by each treatment's share. The others need none.
        trim: `0.01` holds the propensities within 0.01 to 0.99, and a pair gives both bounds. No
            row is dropped.
        counts: Whole frequency weights. Give the analysis the same.
        id: The subject of (start, stop] rows. Each subject then counts once, and neither the
            treatment nor a confounder may change within one. Give the analysis the same.
        missing: `"raise"`, or `"drop"` to leave out incomplete rows with a warning.

    Returns:
        Weights whose model is allowed for in errors, and refitted in each bootstrap replicate.

    Examples:
        >>> import jaxcr
        >>> weights = jaxcr.iptw("sex ~ age", jaxcr.datasets.mgus2())
        >>> bool(weights.balance()["after"].abs().max() < 0.1)
        True
    """
    refuse_keywords(iptw, refused)
    check_choice("estimand", estimand, ("ate", "att", "overlap"))
    model = fit_propensity(formula, as_frame(data), missing, counts, id)
    if estimand == "att" or (estimand == "overlap" and len(model.levels) > 2):
        model.require_treated(f"estimand={estimand!r}")
    (mass,) = model.optimum.parents
    design, received = model.optimum.problem.data.host
    shares = Quotient(Linear(received, mass), Linear(np.ones_like(received), mass))
    function = _Weights(estimand, bool(stabilize))
    stage = Computed(
        function,
        (design, received, _floors(trim, len(model.levels))),
        join(model.optimum, shares),
        model.mass,
    )
    description = f"{estimand.upper()} weights from {formula}" + (
        "" if trim is None else f", trimmed at {trim}"
    )
    result = TreatmentWeights(
        sample=model.sample, stage=stage, _model=model, _description=description, _estimand=estimand
    )
    if estimand != "overlap":
        _check_positivity(result, shares.value, 1 if estimand == "att" else None)
    return result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreatmentWeights(EstimatedWeights, Displayed):
    """Weights whose model is refitted in each replicate, and allowed for in each error."""

    _model: Propensity
    _description: str
    _estimand: str

    @property
    def values(self) -> pd.Series:
        """The weights alone. Passed as `weights=`, these count as fixed."""
        return pd.Series(weights_by_row(self), self._model.rows.table.index, name="weight")

    @property
    def propensity(self) -> pd.Series | pd.DataFrame:
        """The untrimmed probability of the second level, or of each if there are more than two."""
        return self._model.as_table()

    @property
    def effective_size(self) -> pd.Series:
        """Kish's effective sample size, (Σw)²/Σw², of each treatment."""
        sizes = self._sums(1) ** 2 / self._sums(2)
        return pd.Series(sizes, pd.Index(self._model.levels, name="group"), name="effective_size")

    def balance(self) -> pd.DataFrame:
        """Standardized differences before and after weighting.

        Each is a difference in means over the pooled standard deviation before weighting. A factor
        with three levels or more has a row for each.

        Returns:
            `term, before, after`, and `group` if there are more than two treatments. Its `.plot()`
            is a Love plot.
        """
        return balance(self._model, weights_by_row(self))

    def _display(self) -> Display:
        table = self.effective_size.reset_index()
        table.insert(1, "rows", self._sums(0).astype(int))
        table["mean_weight"] = self._sums(1) / self._sums(0)
        table["largest_weight"] = pd.Series(weights_by_row(self)).groupby(self._model.codes).max()
        return Display(self._description, table)

    def _sums(self, power: int) -> np.ndarray:
        return np.bincount(self._model.codes, weights_by_row(self) ** power * self._model.people)


def _floors(trim: float | tuple[float, float] | None, n_levels: int) -> np.ndarray | None:
    """The least propensity allowed for each level."""
    if trim is None:
        return None
    bounds = np.asarray(trim)
    if bounds.dtype.kind in "fi":
        if bounds.shape == () and 0 <= bounds < 1 / n_levels:
            return np.full(n_levels, float(bounds))
        if bounds.shape == (2,) and n_levels == 2 and 0 <= bounds[0] < bounds[1] <= 1:
            return np.array([1 - bounds[1], bounds[0]], float)
    raise ValueError(
        f"trim must be the least propensity allowed, below {1 / n_levels:.2g}, or for two "
        f"treatments a pair such as (0.01, 0.99), not {trim!r}."
    )


def _check_positivity(weights: TreatmentWeights, shares: np.ndarray, n_levels: int | None) -> None:
    """Warn of propensities near 0 in the first `n_levels` treatments. The ATT needs only one."""
    probabilities = weights._model.probabilities[:n_levels]
    extreme = (probabilities < _NEARLY_ZERO * shares[:n_levels, None]).any(0)
    if extreme.any():
        largest = ", ".join(
            f"{x:.3g} (index {label!r})" for label, x in weights.values.nlargest(3).items()
        )
        overlap = ', estimand="overlap"' * (len(shares) == 2)
        warn(
            f"Possible positivity violation: the propensity is nearly 0 or 1 in "
            f"{plural(int(extreme.sum()), 'row')}, down to {probabilities.min():.2g}. The largest "
            f"weights are {largest}. Consider trim={overlap} or a narrower cohort."
        )


@dataclass(frozen=True)
class _Weights:
    estimand: str
    stabilize: bool

    def __call__(
        self, data: tuple[Array, Array, Array | None], parameters: Array, mass: Array
    ) -> Array:
        design, received, floors = data
        coefficients, shares = jnp.split(parameters, [len(parameters) - len(received)])
        probability = jnp.exp(log_probabilities(design, coefficients))
        if floors is not None:
            probability = jnp.clip(
                probability, floors[:, None], (1 - floors.sum() + floors)[:, None]
            )
        own = (received * probability).sum(0)
        if self.estimand == "ate":
            target = (received * shares[:, None]).sum(0) if self.stabilize else 1
        else:
            target = probability[1] if self.estimand == "att" else probability[0] * probability[1]
        return mass * target / jnp.where(mass > 0, own, 1)
