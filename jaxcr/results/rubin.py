"""`pool`: Rubin's rules over the results of multiply imputed tables."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import NamedTuple, NoReturn, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from jaxcr.display import sentences
from jaxcr.display.glossary import Glossary
from jaxcr.display.layouts import ResultTable
from jaxcr.display.notes import Notes, added, worded
from jaxcr.display.tables import Display, with_ratios
from jaxcr.engine.stages import Constant
from jaxcr.results import confidence, imputations
from jaxcr.results.confidence import IDENTITY
from jaxcr.results.definition import Coefficients, Definition
from jaxcr.results.estimates import Estimates, display_of
from jaxcr.results.imputations import Imputation
from jaxcr.results.terms import Terms
from jaxcr.results.wald_tests import pooled_test

_MISSING = "missing_information"
# Where these differ between the tables, no one table's is worth a footnote.
_OF_ONE_TABLE = (
    sentences.COUNTS,
    sentences.LOG_LIKELIHOOD,
    sentences.WEIGHT_SIZES,
    sentences.T_LIMITS,
)
_STEP = 1e-6  # the delta method's finite-difference step, in standard errors


def pool(results: Iterable[Estimates], *, df: float | None = None) -> "Pooled":
    """Combine one analysis of several imputed tables, by Rubin's (1987) rules.

    On the scale of the intervals (log for a ratio, log-log for a risk) the estimate is the mean of
    the m results. Its variance is W + (1 + 1/m)·B, where W is their mean variance and B the
    variance between them. Limits and tests use Student's t, with the degrees of freedom of Barnard
    and Rubin (1999), as in R's `mice::pool`. A number needed to treat is pooled as its risk
    difference. Pool last: take contrasts and predictions in each table first.

    Args:
        results: Two or more fits, curves or other Estimates, one from each table. They must have
            the same labels, in any order, and every fit must have converged.
        df: The degrees of freedom that complete data would have. By default, for a fit, the events
            of the cause less its coefficients, and otherwise the rows or clusters less one.
            `numpy.inf` gives Rubin's own rule for large samples.

    Returns:
        Estimates whose `tidy` also has `df` and `missing_information`, the fraction of information
        that the missing values cost.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> known = data["hgb"].dropna().sample(5, random_state=0)  # a stand-in for imputation
        >>> tables = [data.fillna({"hgb": x}) for x in known]
        >>> fits = [jaxcr.cox("Surv(time, event) ~ age + hgb", x, cause="death") for x in tables]
        >>> jaxcr.pool(fits).estimate.round(2).to_dict()
        {'age': 0.06, 'hgb': -0.12}
    """
    is_number = isinstance(df, int | float | np.number) and not isinstance(df, bool)
    if df is not None and not (is_number and df > 0):
        raise ValueError(f"df must be a positive number, not {df!r}.")
    if isinstance(results, Estimates | pd.DataFrame) or not isinstance(results, Iterable):
        raise TypeError("pool takes a list of results, one from each imputed table.")
    results = list(results)
    if any(isinstance(x, Pooled) for x in results):
        raise ValueError("These results are pooled already. Pool all the imputations at once.")
    labels, parts = imputations.aligned(results)
    first, others = parts[0].definition, [x.definition for x in parts[1:]]
    rules, fixed = _RubinsRules(parts, df), _fixed_values(parts)
    is_fixed = ~np.isnan(fixed)
    patterns = first.patterns
    is_shared = patterns is not None and all(patterns.equals(x.patterns) for x in others)
    return Pooled(
        _PooledDefinition(
            labels=labels,
            stage=Constant(np.where(is_fixed, fixed, rules.estimate)),
            sample=first.sample,
            quantity=results[0].definition.quantity,
            notes=(sentences.POOLED(size=len(parts)), *_notes([first, *others])),
            against=first.against,
            columns=first.columns,
            patterns=patterns if is_shared else None,
            is_fixed=is_fixed if is_fixed.any() else None,
            rules=rules,
        ),
        results,
        df,
    )


def _fixed_values(parts: list[Imputation]) -> np.ndarray:
    """NaN for each estimate that is not fixed."""
    own = [(x.definition, x.rows) for x in parts]
    values = [np.where(np.array(x.is_fixed, bool), x.stage.value, np.nan)[rows] for x, rows in own]
    if not all(np.array_equal(x, values[0], equal_nan=True) for x in values):
        raise ValueError("These fits fix different coefficients. Give them all the same fixed=.")
    return values[0]


def _notes(definitions: list[Definition]) -> Notes:
    """The notes that all the tables share, and the first of each other kind that matters."""
    pooled = {sentences.SEPARATED: sentences.POOLED_SEPARATED()}
    each = [[pooled.get(x.kind, x) for x in added(own.notes + own.caveats)] for own in definitions]
    shared = [x for x in each[0] if all(x in own for own in each)]
    kinds = [*_OF_ONE_TABLE]
    for number, own in enumerate(each):
        new = [x for x in own if x not in shared and x.kind not in kinds]
        kinds += [x.kind for x in new]
        shared += [sentences.IN_IMPUTATION(number=number, note=x) for x in new]
    return tuple(x for x in shared if x.kind != sentences.T_LIMITS)


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Estimates):
    """Estimates from imputed tables, with `estimate`, `vcov`, `tidy`, `table`, `plot` and tests.

    Pooled curves also have those methods of the curves that give estimates, such as `at`,
    `contrast` and `time_in_state`. Each is taken in every table, and then pooled.
    """

    definition: "_PooledDefinition"
    _results: list[Estimates]
    _df: float | None

    def test_terms(self) -> ResultTable:
        """Pooled Wald tests that all of a term's coefficients are zero, as R's `mice::D1`.

        The terms are those of a fit's own `test_terms`. The statistic is an F, and the degrees of
        freedom of its denominator are Reiter's (2007). Those need (m − 1)·df > 4, for m tables.
        With fewer, they are those of Li, Raghunathan and Rubin (1991), held below the complete
        data's as by Barnard and Rubin.

        Returns:
            A DataFrame of `cause, term, statistic, df, df_denominator, p_value`.
        """
        rules, terms, rows = self.definition.rules, self._terms(), []
        if terms is None:
            raise ValueError("Only pooled fits have terms. Each estimate's own test is in .tidy().")
        complete = np.broadcast_to(rules.complete_df, rules.working.shape)
        for cause, term, own in terms.places():
            variances = [
                cast(Coefficients, x.definition).covariance[np.ix_(x.rows[own], x.rows[own])]
                for x in rules.parts
            ]
            test = pooled_test(rules.values[:, own], np.array(variances), complete[own].min())
            rows.append({"cause": cause, "term": term, **test})
        columns = ["cause", "term", "statistic", "df", "df_denominator", "p_value"]
        return ResultTable.titled(pd.DataFrame(rows, columns=columns), "Pooled tests of each term")

    @property
    def influence(self) -> NoReturn:
        """Refused: a unit's influence on the imputed values is not known."""
        raise ValueError(
            "A pooled result has no influence values, since a row also moves the values that were "
            "imputed. Take .influence from each imputation's result."
        )

    def bootstrap(self, *arguments: object, **keywords: object) -> NoReturn:
        """Refused: a replicate would have to impute its rows afresh."""
        raise ValueError(
            "A pooled result cannot be bootstrapped, since each replicate would have to be imputed "
            "afresh. Its .tidy() has intervals by Rubin's rules."
        )

    def jackknife(self) -> NoReturn:
        """Refused: each table's result has its own."""
        raise ValueError(
            "A pooled result has no rows to leave out. Jackknife each table's result, and pool "
            "last: jaxcr.pool([x.jackknife() for x in results])."
        )

    def __getattr__(self, name: str) -> Callable[..., "Pooled"]:
        if name.startswith("_"):  # pickle asks for such names before the fields are set
            raise AttributeError(name)
        first = self._results[0]
        gives_estimates = _gives_estimates(getattr(type(first), name, None))
        if gives_estimates and first._at:
            return partial(self._pool_of, name)
        if name in ("coef", "se"):
            hint = "The pooled coefficients and their errors are in .tidy()."
        elif gives_estimates:
            hint = f"Take .{name} from each imputation's result, and pool last."
        elif name in dir(first):
            hint = f"Each imputation has its own .{name}, which cannot be pooled."
        else:
            hint = f"Neither it nor the imputations' results have .{name}."
        raise AttributeError(
            f"A pooled result has .estimate, .tidy(), .table(), .plot() and .test_terms(). {hint}"
        )

    def _pool_of(self, method: str, /, *arguments: object, **keywords: object) -> "Pooled":
        each = methodcaller(method, *arguments, **keywords)
        return pool(map(each, self._results), df=self._df)

    def _for_table(self) -> Estimates:
        first = self._results[0]
        if (shown := first._for_table()) is first:
            return self
        return self._pool_of("at", shown.definition.labels["time"].unique())

    def _terms(self) -> Terms | None:
        """The numbers at each level differ between the tables, so they are left out."""
        terms = self._results[0]._terms()
        return terms and terms._replace(tests=self.test_terms, counted=False, axis=self._axis)

    def _axis(self, glossary: Glossary) -> str:
        return glossary.name(f"Pooled {self.definition.quantity.effect}")

    def _display(self) -> Display:
        shown, quantity = display_of(self.definition), self.definition.quantity
        table, effect = shown.table, quantity.effect
        columns = {"df": table.pop("df").map("{:.0f}".format), "missing": table.pop(_MISSING)}
        if quantity.logarithmic and (effect or self._terms()):
            table = with_ratios(table, "hazard ratio" if "hazard" in effect else effect or "exp")
        own = worded(terms.notes()) if (terms := self._terms()) else []
        note = "missing is the fraction of information that the missing values cost."
        return shown._replace(table=table.assign(**columns), notes=(*shown.notes, *own, note))


def _gives_estimates(member: object) -> bool:
    """Whether a member of a result's class is a method whose results can be pooled."""
    kind = inspect.get_annotations(member).get("return") if inspect.isfunction(member) else None
    return isinstance(kind, type) and issubclass(kind, Estimates)


class _PooledMoments(NamedTuple):
    error: np.ndarray  # of the working quantity, in its own unit
    df: np.ndarray
    lost: np.ndarray  # the fraction of missing information


class _RubinsRules:
    """Rubin's rules, applied to `Definition.working`. `is_indirect` if that is not the estimate."""

    def __init__(self, parts: list[Imputation], df: float | None) -> None:
        self.parts, first = parts, parts[0].definition
        self.is_indirect = first.working is not first.stage
        self.scale, is_scaled = (IDENTITY, True) if self.is_indirect else first.scaling
        self.complete_df = np.mean([x.complete_df for x in parts], 0) if df is None else df
        values = first.aligned(np.array([x.definition.working.value[x.rows] for x in parts]))
        with np.errstate(all="ignore"):
            mapped = self.scale.forward(values)
            # An estimate at a boundary in some table, such as a risk of 0, is not transformed.
            self.is_mapped = is_scaled & np.isfinite(mapped).all(0)
            self.values, self.mapped = values, np.where(self.is_mapped, mapped, values)
            mean = self.mapped.mean(0)
            self.working = np.where(self.is_mapped, self.scale.inverse(mean), mean)
        self.estimate = self.natural(self.working)

    def natural(self, working: np.ndarray) -> np.ndarray:
        if not self.is_indirect:
            return working
        return self.parts[0].definition.from_working((working, working))["conf_low"]

    def moments(self, rows: np.ndarray) -> _PooledMoments:
        size = len(self.parts)
        own = np.array([_working_variance(x.definition, x.rows[rows]) for x in self.parts])
        complete = np.broadcast_to(self.complete_df, self.working.shape)[rows]
        slope = partial(self._slope, rows)
        with np.errstate(all="ignore"):
            within = (own * slope(self.values[:, rows]) ** 2).mean(0)
            between = (1 + 1 / size) * self.mapped[:, rows].var(0, ddof=1)
            total = within + between
            share = np.where(total == 0, 0, between / total)
            observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
            df = 1 / (share**2 / (size - 1) + 1 / observed)
            error = np.sqrt(total) / slope(self.working[rows])
            return _PooledMoments(error=error, df=df, lost=share + (1 - share) * 2 / (df + 3))

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """W + (1 + 1/m)·B, on the scale of the intervals."""
        deviations = self.mapped[:, rows] - self.mapped[:, rows].mean(0)
        size = len(self.parts)
        total = (1 + 1 / size) * deviations.T @ deviations / (size - 1)
        for part, values in zip(self.parts, self.values[:, rows], strict=True):
            own = part.rows[rows]
            with np.errstate(all="ignore"):
                errors = np.sqrt(_working_variance(part.definition, own)) * self._slope(
                    rows, values
                )
            total += np.outer(errors, errors) * part.definition.correlations(own) / size
        return total

    def _slope(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_mapped[rows], self.scale.slope(values), 1)


def _working_variance(definition: Definition, rows: np.ndarray) -> np.ndarray:
    return np.where(definition.is_zero_ratio(rows), np.nan, definition.working_variance(rows))


@dataclass(frozen=True, eq=False, kw_only=True)
class _PooledDefinition(Definition):
    rules: _RubinsRules

    def abridged(self, table: pd.DataFrame) -> pd.DataFrame:
        return self.rules.parts[0].definition.abridged(table) if self.quantity.is_whole else table

    @property
    def few_clusters(self) -> Notes:
        return self.rules.parts[0].definition.few_clusters

    def notes_under(self, table: pd.DataFrame) -> Notes:
        """The notes of jackknives gave their degrees of freedom, which pooling changes."""
        notes, df = super().notes_under(table), table["df"].dropna().round(1)
        if df.empty or not any(x.definition.is_jackknifed for x in self.rules.parts):
            return notes
        return (*notes, sentences.POOLED_LIMITS(low=df.min(), high=df.max(), differ=np.ptp(df) > 0))

    @property
    def directions(self) -> np.ndarray | float:
        return self.rules.parts[0].definition.directions

    def _spread(self, rows: np.ndarray) -> np.ndarray:
        return self.rules.covariance(rows)

    @cached_property
    def index(self) -> pd.Index:
        first = self.rules.parts[0].definition
        return first.index if first.labels is self.labels else super().index

    @cached_property
    def _indirect_moments(self) -> _PooledMoments:
        """Of every row, since `from_working` reads them all."""
        return self.rules.moments(self.every_row)

    def variance(self, rows: np.ndarray) -> np.ndarray:
        rules = self.rules
        if not rules.is_indirect:
            return rules.moments(rows).error ** 2
        step = _STEP * np.fmin(self._indirect_moments.error, np.abs(rules.working))
        with np.errstate(all="ignore"):
            slope = (rules.natural(rules.working + step) - rules.estimate) / step
        return ((slope * self._indirect_moments.error) ** 2)[rows]

    def limits(self, rows: np.ndarray, error: np.ndarray, z: float) -> dict[str, np.ndarray]:
        rules = self.rules
        if not rules.is_indirect:
            return super().limits(rows, error, stdtrit(rules.moments(rows).df, ndtr(z)))
        # The original definition knows which intervals pass through infinity.
        pooled = replace(rules.parts[0].definition, stage=self.stage)
        spread, df, _ = self._indirect_moments
        limits = confidence.wald(rules.working, spread, stdtrit(df, ndtr(z)), IDENTITY)
        return {name: x[rows] for name, x in pooled.from_working(limits).items()}

    def table(
        self, rows: np.ndarray, error: np.ndarray, limits: dict[str, np.ndarray], exponentiate: bool
    ) -> pd.DataFrame:
        table = super().table(rows, error, limits, exponentiate)
        if self.rules.is_indirect:
            _, df, lost = (x[rows] for x in self._indirect_moments)
        else:
            _, df, lost = self.rules.moments(rows)
        if "p_value" in table:
            table["p_value"] = 2 * stdtr(df, -table["statistic"].abs())
        return table.assign(**{"df": df, _MISSING: lost})
