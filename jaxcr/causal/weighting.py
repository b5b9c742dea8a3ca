"""`iptw`: inverse probability of treatment weights."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxcr.causal import over_time
from jaxcr.causal.balance import balance
from jaxcr.causal.decisions import Decisions, fit_decisions, product_weights
from jaxcr.causal.logistic import Choices, trimmed_probabilities
from jaxcr.causal.products import fixed_factors, times_estimated, times_fixed
from jaxcr.causal.propensity import (
    NEARLY_ZERO,
    NO_OVERLAP,
    Propensity,
    Treatments,
    fit_propensity,
    regress,
)
from jaxcr.data.refusals import refuse_keywords
from jaxcr.data.stand_in import recordable
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Columns, PerRow, Table
from jaxcr.display.layouts import Summarised
from jaxcr.display.tables import Display
from jaxcr.engine.stages import Computed, Linear, Quotient, join
from jaxcr.messages import check_choice, listing, plural, warn
from jaxcr.models.study.study import Study
from jaxcr.results.population import EstimatedWeights, weights_by_row


@recordable
def iptw(
    formula: str,
    data: Table,
    *,
    estimand: str = "ate",
    stabilize: bool = True,
    trim: float | tuple[float, float] | None = None,
    counts: PerRow = None,
    id: Columns = None,
    time: str | None = None,
    numerator: str | None = None,
    missing: str = "raise",
    **refused: object,
) -> "TreatmentWeights":
    """Weights from a logistic model of "treatment ~ confounders". Pass the result as `weights=`.

    A row whose own treatment has the propensity e weighs 1/e for the whole cohort (`"ate"`), e₁/e
    for the treated (`"att"`), or e₀e₁/e for the `"overlap"`. With more than two treatments the
    model is multinomial.

    With `time`, treatment is decided anew in each row, and one model covers all rows. Row k of a
    subject weighs Π_{j≤k} P(Aⱼ | `numerator`)/P(Aⱼ | confounders), and `cox` with these weights is
    a marginal structural model (Robins, Hernán and Brumback 2000). Give earlier treatment as a
    column. A change of treatment that never occurs is taken as impossible, so once a treatment
    that is never stopped has begun, each factor is 1.

    Weights multiply: see `TreatmentWeights`. For dropout, model `left ~ confounders` with `time`,
    where `left` is 1 in a last row whose period the subject did not begin, and pass
    `treated * stayed * (1 - data["left"])`.

    Args:
        formula: `"treatment ~ confounders"`. The treated are the second level.
        data: A pandas or Polars DataFrame, an Arrow table or a dict of arrays. Analyse the same
            rows, in the same order.
        estimand: `"ate"`, `"att"` or `"overlap"`.
        stabilize: Multiply the `"ate"` weights by each treatment's share. The others need none.
        trim: `0.01` holds the propensities within 0.01 to 0.99, and a pair gives both bounds. No
            row is dropped. With `time`, it holds both probabilities of each row.
        counts: Whole frequency weights. Give the analysis the same.
        id: The subject of (start, stop] rows. Give the analysis the same. Without `time`, each
            subject counts once, and neither the treatment nor a confounder may change within one.
        time: The column that orders a subject's rows, such as their start, if treatment changes.
        numerator: With `time`, the right side of the stabilizing model, such as earlier treatment,
            time and baseline covariates. By default `"1"`. The weights do not balance its terms.
        missing: `"raise"`, or `"drop"` to leave out incomplete rows with a warning. With `time`,
            a subject's later rows go too.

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
    trimming = "" if trim is None else f", trimmed at {trim}"
    if time is not None:
        stabilizer = _stabilizer(estimand, stabilize, numerator)
        decisions = fit_decisions(formula, as_frame(data), missing, counts, id, time, stabilizer)
        model = decisions.model
        result = TreatmentWeights(
            sample=model.sample,
            stage=product_weights(decisions, _floors(trim, len(model.levels))),
            period=time,
            _model=model,
            _description=f"Weights over {time} from {formula}{trimming}",
            _estimand=estimand,
            _decisions=decisions,
        )
        if model.optimum.converged:  # or it has warned already
            over_time.check_weights(decisions, result.values)
        return result
    if numerator is not None:
        raise ValueError(
            "numerator= stabilizes the weights of a treatment that changes. Pass id= and time= too."
        )
    model = fit_propensity(formula, as_frame(data), missing, counts, id)
    if estimand == "att" or (estimand == "overlap" and len(model.levels) > 2):
        model.require_treated(f"estimand={estimand!r}")
    description = f"{estimand.upper()} weights from {formula}{trimming}"
    floors = _floors(trim, len(model.levels))
    return _given_once(model, _Weights(estimand, bool(stabilize)), floors, description)


def refitted_to(study: Study, weights: "TreatmentWeights") -> "TreatmentWeights":
    """The same model of treatment, for the study's rows alone and within its sample."""
    model, size = weights._model, len(study.sample.positions)
    # The sample's other rows have no mass, and are filled with copies of one that has.
    rows = study.pad(np.searchsorted(model.rows.positions, study.rows.positions))[:size]
    if len(present := np.unique(model.codes[rows])) < len(model.levels):
        raise ValueError(
            f"Those under observation just after time {study.start:g} had only the treatment "
            f"{listing(model.levels[k] for k in present)}. Choose another start=."
        )
    people = study.mass.value[:size]
    given = Treatments(
        treatment=model.treatment,
        levels=model.levels,
        codes=model.codes[rows],
        rows=model.rows.take(rows),
        sample=study.sample,
        mass=study.mass,
        people=people,
        levels_are_sorted_text=model.levels_are_sorted_text,
    )
    model = regress(given, model.encoder.right, study.mass, people)
    model.warn_of_separation(NO_OVERLAP)
    description = f"{weights._description}, refitted to those observed at the start"
    function = weights.stage.function
    assert isinstance(function, _Weights)
    return _given_once(model, function, weights._floors, description)


def _given_once(
    model: Propensity, function: "_Weights", floors: np.ndarray | None, description: str
) -> "TreatmentWeights":
    (mass,), estimand = model.optimum.parents, function.estimand
    received = np.asarray(model.choices.received)
    shares = Quotient(Linear(received, mass), Linear(np.ones_like(received), mass))
    stage = Computed(function, (model.choices, floors), join(model.optimum, shares), model.mass)
    result = TreatmentWeights(
        sample=model.sample,
        stage=stage,
        _model=model,
        _description=description,
        _estimand=estimand,
        _floors=floors,
    )
    if estimand != "overlap":
        _check_positivity(result, shares.value, 1 if estimand == "att" else None)
    return result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreatmentWeights(EstimatedWeights, Summarised):
    """Weights whose model is refitted in each replicate, and allowed for in each error.

    `weights * other` multiplies them by those of another `iptw` on the same table, as for dropout,
    or by fixed ones, such as a column of sampling weights. Errors and replicates then allow for
    every model. No model is weighted by the other factors. The product's `propensity` is that of
    the first `iptw`, and its `balance` is that of the first's terms under the whole product.
    """

    _model: Propensity
    _description: str
    _estimand: str
    _floors: np.ndarray | None = None  # from `trim=`, if treatment is given once
    _decisions: Decisions | None = None  # if treatment is decided anew in each row
    _is_product: bool = False

    # These make NumPy and pandas leave `column * weights` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __mul__(self, other: "TreatmentWeights | pd.Series | ArrayLike") -> "TreatmentWeights":
        period, fixed = self.period, self.fixed
        if isinstance(other, TreatmentWeights):
            stage, factors = times_estimated(self, other), other.fixed
            period, name = period or other.period, other._description
        else:
            factors = fixed_factors(other, self.sample, self._model.rows.table)
            stage, name = times_fixed(self, factors), "fixed weights"
        if factors is not None:
            fixed = factors if fixed is None else fixed * factors
        description = f"{self._description} × {name}"
        return replace(
            self,
            stage=stage,
            period=period,
            fixed=fixed,
            _description=description,
            _is_product=True,
        )

    __rmul__ = __mul__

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
        """Kish's effective sample size, (Σw)²/Σw², of each treatment. With `time`, in rows."""
        sizes = self._sums(1) ** 2 / self._sums(2)
        return pd.Series(sizes, pd.Index(self._model.levels, name="group"), name="effective_size")

    def balance(self) -> pd.DataFrame:
        """Standardized differences before and after weighting.

        Each is a difference in means over the pooled standard deviation before weighting. A factor
        with three levels or more has a row for each.

        With `time`, they are by time, among the rows that could have had either treatment. `after`
        compares rows that are alike in the numerator's terms, which are left out. Over 12 times
        are pooled into 10 periods, each labelled by its first.

        Returns:
            `term, before, after`, and `group` if there are more than two treatments. Its `.plot()`
            is a Love plot. With `time`, it also has `time`, the `least_propensity` of either
            treatment and the smaller `effective_size` of the two, and is plotted over time.
        """
        if self._decisions is not None:
            return over_time.balance(self._decisions, weights_by_row(self))
        return balance(self._model, weights_by_row(self))

    @property
    def _sources(self) -> dict[str, str]:
        return {"group": self._model.treatment}

    def _display(self) -> Display:
        if self._decisions is not None:
            return over_time.display(self._decisions, weights_by_row(self), self._description)
        table = self.effective_size.reset_index()
        table.insert(1, "rows", self._sums(0).astype(int))
        table["mean_weight"] = self._sums(1) / self._sums(0)
        table["largest_weight"] = pd.Series(weights_by_row(self)).groupby(self._model.codes).max()
        return Display(self._description, table)

    def _sums(self, power: int) -> np.ndarray:
        return np.bincount(self._model.codes, weights_by_row(self) ** power * self._model.people)


def _stabilizer(estimand: str, stabilize: bool, numerator: str | None) -> str | None:
    """The right side of the numerator of weights that change, or None for a numerator of 1."""
    if estimand != "ate":
        raise ValueError(
            f"estimand={estimand!r} is about those who get one treatment, once. With time=, the "
            'weights are for the whole cohort: use estimand="ate".'
        )
    if numerator is None:
        return "1" if stabilize else None
    if not isinstance(numerator, str) or "~" in (right := numerator.strip().removeprefix("~")):
        raise ValueError('numerator must be a right side, such as "earlier + visit".')
    if not stabilize:
        raise ValueError("numerator= stabilizes the weights. Drop it, or stabilize=False.")
    return right.strip()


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
    extreme = (probabilities < NEARLY_ZERO * shares[:n_levels, None]).any(0)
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

    def __call__(self, data: tuple[Choices, Array | None], parameters: Array, mass: Array) -> Array:
        choices, floors = data
        received = choices.received
        coefficients, shares = jnp.split(parameters, [len(parameters) - len(received)])
        probability = trimmed_probabilities(choices, coefficients, floors)
        own = (received * probability).sum(0)
        if self.estimand == "ate":
            target = (received * shares[:, None]).sum(0) if self.stabilize else 1
        else:
            target = probability[1] if self.estimand == "att" else probability[0] * probability[1]
        return mass * target / jnp.where(mass > 0, own, 1)
