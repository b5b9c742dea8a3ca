"""The propensity model: a logistic regression, multinomial for more than two treatments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcr.causal.logistic import IMPOSSIBLE, Choices, logistic_problem
from jaxcr.data.conditioning import whiten
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.formulas.covariate_checks import warn_of_odd_labels
from jaxcr.data.formulas.design import Encoder, build
from jaxcr.data.selection import Rows
from jaxcr.data.tables.columns import levels, refuse_rows
from jaxcr.data.types import Columns, Label, PerRow
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.solving.optimum import Optimum
from jaxcr.engine.stages import Stage
from jaxcr.messages import listing, warn
from jaxcr.results.population import Population, read_population, restricted

NEARLY_ZERO = 0.02  # times a level's share of the rows, so 0.01 for two equal arms
_MAX_LEVELS = 20
_PLAINLY_TREATED = ("treated", "treatment", "exposed", "yes", "y", "true", "1")

NO_OVERLAP = "Remove that term, or study only the kinds of people who could get each treatment."


@dataclass(frozen=True, eq=False, kw_only=True)
class Treatments:
    """Who had which treatment."""

    treatment: str
    levels: list[Label]
    codes: np.ndarray
    rows: Rows
    sample: Sample
    mass: Stage  # of all rows, though the model may read only a subject's first
    people: np.ndarray  # each row's frequency in the model, which is then 0 for the later ones
    levels_are_sorted_text: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Propensity(Treatments):
    encoder: Encoder
    covariates: np.ndarray
    optimum: Optimum
    logits: np.ndarray  # (levels, n)
    separating: list[str]  # the columns to blame, if the fit did not converge

    @cached_property
    def probabilities(self) -> np.ndarray:
        odds = np.exp(self.logits - self.logits.max(0))
        return odds / odds.sum(0)

    @property
    def choices(self) -> Choices:
        return self.optimum.problem.data.host

    def warn_of_separation(self, remedy: str) -> None:
        if not self.optimum.converged:
            warn(
                f"Positivity fails: the propensity model did not converge, because "
                f"{listing(self.separating)} predicts {self.treatment!r} perfectly in some rows "
                f"(separation). {remedy}"
            )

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
            remedy = (
                "The weights are for a treatment that is given once: use its baseline value. If "
                "treatment is decided anew in each row, pass time=, the column that orders them."
            )
            changes = own != own[firsts][sample.units]
            refuse_rows(changes, rows.table.index, f"{column!r} changes within an id", remedy)
        is_first = np.isin(np.arange(len(sample.units)), firsts)
        people, mass = is_first * (1.0 if people is None else people), restricted(is_first, mass)
    model = regress(read_treatments(left, frame, population, people), right, mass, people)
    model.warn_of_separation(NO_OVERLAP)
    return model


def read_treatments(
    left: str, frame: pd.DataFrame, population: Population, people: np.ndarray | None
) -> Treatments:
    name, rows = left.strip("`"), population.rows
    codes, labels = levels(formulas.evaluate(left, rows.table, counts=rows.counts))
    if not 2 <= len(labels) <= _MAX_LEVELS:
        raise ValueError(
            f"The treatment {name!r} must have 2 to {_MAX_LEVELS} levels, but has "
            f"{listing(labels, 3)}."
        )
    warn_of_odd_labels(labels, name)
    is_text = name in frame and isinstance(labels[0], str) and frame[name].dtype != "category"
    return Treatments(
        treatment=name,
        levels=labels,
        codes=codes,
        rows=rows,
        sample=population.sample,
        mass=population.mass,
        people=np.ones(len(codes)) if people is None else people,
        levels_are_sorted_text=is_text,
    )


def regress(
    given: Treatments,
    right: str,
    mass: Stage,
    for_knots: np.ndarray | None,
    *,
    possible: np.ndarray | None = None,
    name: str = "the propensity model",
) -> Propensity:
    """`for_knots` counts the rows for splines. `possible` is as for `logistic_problem`."""
    encoder, covariates = build(right, given.rows.table, for_knots)
    n_logits = len(given.levels) - 1
    step = 4 if n_logits == 1 else 1  # several logits' padding would not be the last parameters
    matrix, coordinates = whiten(covariates, encoder.columns, step=step, intercept=True)
    problem = logistic_problem(matrix, coordinates.padding, given.codes, mass, possible)
    optimum = Optimum(
        problem,
        problem.minimise(np.zeros(n_logits * matrix.shape[1])),
        name=name,
        remedy='Merge rare levels of the confounders, or pass scheme="bayesian".',
    )
    params = optimum.value.reshape(n_logits, -1)
    slopes = params[:, 1:] @ coordinates.transform.T
    separating = []
    if not optimum.converged:
        reach = np.abs(slopes).max(0) * np.ptp(covariates, axis=0)
        separating = np.array(encoder.columns)[reach > 0.3 * reach.max(initial=0)].tolist()
    # Column by column, so that equal covariates give equal scores to the last bit.
    logits = np.vstack([np.zeros(len(matrix)), params[:, :1] * np.ones(len(matrix))])
    for slope, column, middle in zip(slopes.T, covariates.T, coordinates.centre, strict=True):
        logits[1:] += slope[:, None] * (column - middle)
    return Propensity(
        **vars(given),
        encoder=encoder,
        covariates=covariates,
        optimum=optimum,
        logits=logits if possible is None else np.where(possible, logits, IMPOSSIBLE),
        separating=separating,
    )
