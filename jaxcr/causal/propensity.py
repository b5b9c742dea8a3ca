"""The propensity model: a logistic regression, multinomial for more than two treatments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit

from jaxcr.data.conditioning import whiten
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.formulas.covariate_checks import warn_of_odd_labels
from jaxcr.data.formulas.design import Encoder, build
from jaxcr.data.selection import Rows
from jaxcr.data.tables.columns import levels, refuse_rows
from jaxcr.data.types import Columns, Label, PerRow
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.stages import Stage
from jaxcr.messages import listing, warn
from jaxcr.results.population import read_population, restricted

_MAX_LEVELS = 20
_PLAINLY_TREATED = ("treated", "treatment", "exposed", "yes", "y", "true", "1")


@dataclass(frozen=True, eq=False)
class Propensity:
    treatment: str
    levels: list[Label]
    codes: np.ndarray
    rows: Rows
    sample: Sample
    mass: Stage  # of all rows, though the model reads only a subject's first
    people: np.ndarray  # each row's frequency in the model: 0 for a subject's later rows
    encoder: Encoder
    covariates: np.ndarray
    optimum: Optimum
    logits: np.ndarray  # (levels, n) against the first level
    levels_are_sorted_text: bool

    @property
    def probabilities(self) -> np.ndarray:
        odds = np.exp(self.logits - self.logits.max(0))
        return odds / odds.sum(0)

    def as_table(self) -> pd.Series | pd.DataFrame:
        """The probability of the second level if there are two, and otherwise of each."""
        table = pd.DataFrame(self.probabilities.T, self.rows.table.index, self.levels)
        return table.iloc[:, 1].rename("propensity") if len(self.levels) == 2 else table

    def require_treated(self, purpose: str) -> None:
        """For analyses that are about the treated, who are the second of two levels."""
        if len(self.levels) != 2:
            raise ValueError(
                f"{purpose} needs two treatments, but {self.treatment!r} has "
                f"{listing(self.levels)}."
            )
        if self.levels_are_sorted_text and str(self.levels[1]).casefold() not in _PLAINLY_TREATED:
            is_odd_name = self.treatment in self.rows.table and not self.treatment.isidentifier()
            written = f"`{self.treatment}`" if is_odd_name else self.treatment
            warn(
                f"{self.levels[1]!r} is taken as the treated level of {self.treatment!r}, because "
                f'it sorts last. To choose, write "{written} == {self.levels[0]!r} ~ ...".'
            )


def fit_propensity(
    formula: str, frame: pd.DataFrame, missing: str, counts: PerRow = None, id: Columns = None
) -> Propensity:
    left, right = formulas.sides(formula, "treatment ~ age + sex")
    expressions = [left, *formulas.factors(right)]
    population = read_population(
        frame, counts=counts, id=id, missing=missing, expressions=expressions
    )
    rows, sample = population.rows, population.sample
    people, mass = rows.counts, population.mass
    if sample.units is not None:
        firsts = np.unique(sample.units, return_index=True)[1]
        for column in formulas.columns_read(expressions, rows.table.columns):
            own = levels(rows.table[column])[0]
            remedy = "The weights are for a treatment that is given once: use its baseline value."
            changes = own != own[firsts][sample.units]
            refuse_rows(changes, rows.table.index, f"{column!r} changes within an id", remedy)
        is_first = np.isin(np.arange(len(sample.units)), firsts)
        people, mass = is_first * (1.0 if people is None else people), restricted(is_first, mass)
    name = left.strip("`")
    codes, labels = levels(formulas.evaluate(left, rows.table, counts=rows.counts))
    if not 2 <= len(labels) <= _MAX_LEVELS:
        raise ValueError(
            f"The treatment {name!r} must have 2 to {_MAX_LEVELS} levels, but has "
            f"{listing(labels, 3)}."
        )
    warn_of_odd_labels(labels, name)
    encoder, covariates = build(right, rows.table, people)
    matrix, centre, transform = whiten(covariates, encoder.columns)

    # Pad with columns of zeros, so that models of similar width share a compiled program. With more
    # than two levels the padding would not come last among the parameters.
    width = 1 + matrix.shape[1]
    padding = -width % 4 if len(labels) == 2 else 0
    blank = np.zeros((len(matrix), padding))
    design = pad(np.column_stack([np.ones(len(matrix)), matrix, blank]), sample.capacity, 0)
    received = np.ascontiguousarray(pad(np.eye(len(labels))[codes], sample.capacity).T)
    problem = Problem(
        _Logistic(),
        Resident((design, received)),
        mass,
        closed_form=partial(_BinaryDerivatives, design, received[1]) if len(labels) == 2 else None,
        padding=padding,
    )
    optimum = Optimum(
        problem,
        problem.minimise(np.zeros((len(labels) - 1) * design.shape[1])),
        name="the propensity model",
        remedy='Merge rare levels of the confounders, or pass scheme="bayesian".',
    )
    params = optimum.value.reshape(len(labels) - 1, -1)[:, :width]
    slopes = params[:, 1:] @ transform.T
    if not optimum.converged:
        reach = np.abs(slopes).max(0) * np.ptp(covariates, axis=0)
        warn(
            f"Positivity fails: the propensity model did not converge, because "
            f"{listing(np.array(encoder.columns)[reach > 0.3 * reach.max()])} predicts {name!r} "
            "perfectly in some rows (separation). Remove those rows or that term."
        )
    # Column by column, so that equal covariates give equal scores to the last bit.
    logits = np.vstack([np.zeros(len(matrix)), params[:, :1] * np.ones(len(matrix))])
    for slope, column, middle in zip(slopes.T, covariates.T, centre, strict=True):
        logits[1:] += slope[:, None] * (column - middle)
    is_text = name in frame and isinstance(labels[0], str) and frame[name].dtype != "category"
    return Propensity(
        treatment=name,
        levels=labels,
        codes=codes,
        rows=rows,
        sample=sample,
        mass=population.mass,
        people=np.ones(len(codes)) if people is None else people,
        encoder=encoder,
        covariates=covariates,
        optimum=optimum,
        logits=logits,
        levels_are_sorted_text=is_text,
    )


def log_probabilities(design: Array, params: Array) -> Array:
    """Each treatment's log-probability, as (levels, rows)."""
    logits = params.reshape(-1, design.shape[1]) @ design.T
    if len(logits) == 1:
        return jnp.concatenate([jnp.zeros_like(logits), logits]) - jax.nn.softplus(logits)
    return jax.nn.log_softmax(jnp.pad(logits, ((1, 0), (0, 0))), axis=0)


@dataclass(frozen=True)
class _Logistic:
    convex = True

    def __call__(self, data: tuple[Array, Array], weight: Array) -> Callable[[Array], Array]:
        """`data` is the design, and for each level a mask of the rows that received it."""
        design, received = data
        share = weight / jax.lax.stop_gradient(weight.sum())
        return lambda params: -(share * (received * log_probabilities(design, params)).sum(0)).sum()


class _BinaryDerivatives:
    """The binary logistic loss and its derivatives in NumPy, so that a fit compiles nothing."""

    def __init__(
        self, design: np.ndarray, treated: np.ndarray, params: np.ndarray, weight: np.ndarray
    ) -> None:
        # Use the log-odds against the level received, to keep precision at propensities near 1.
        sign, self._total = 1 - 2 * treated, weight.sum()
        against, share = sign * (design @ params), weight / self._total
        missed = expit(against)
        self._design, self._residuals = design, sign * missed
        self.loss = share @ np.logaddexp(0, against)
        self.gradient = share * self._residuals @ design
        self.hessian = design.T * (share * missed * expit(-against)) @ design

    @property
    def by_weight(self) -> np.ndarray:
        return self._design * (self._residuals / self._total)[:, None]
