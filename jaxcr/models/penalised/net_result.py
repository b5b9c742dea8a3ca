"""The result of a fit with an elastic net, and the table of its search."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NoReturn

import numpy as np
import pandas as pd

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.glossary import Glossary
from jaxcr.display.notes import added, worded
from jaxcr.display.tables import Display, PlottableTable, rows_to_show
from jaxcr.models.fits import terms
from jaxcr.models.hazards.model import CauseFit
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.penalised.net import NetOptimum
from jaxcr.models.penalised.options import ElasticNet
from jaxcr.models.penalised.result import PenalisedFit
from jaxcr.results.labels import label_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WITH_ZEROS = 20  # rows, beyond which a printout or a plot has only the selected terms


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NetFit(PenalisedFit):
    """A Cox or Fine–Gray fit with an elastic net. Its errors, limits and tests are NaN."""

    @property
    def strength(self) -> pd.Series:
        """The penalty's strength for each cause, as given or as chosen."""
        strengths = [_net(x).strength for x in self.model.causes]
        return pd.Series(
            strengths, pd.Index(label_array(self.causes), name="cause"), name="strength"
        )

    @property
    def path(self) -> "PathTable | None":
        """The search for the strength, or None if one was given.

        Its columns are `cause, strength, nonzero, deviance, std_error, chosen`. The deviance is
        cross-validated, and for each event. `.coef` has the coefficients in each row, and
        `.plot(ax=None, cause=None, labels=None)` draws both.

        Examples:
            >>> import jaxcr
            >>> data, lasso = jaxcr.datasets.mgus2(), jaxcr.elastic_net()
            >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", data, cause="death", penalty=lasso)
            >>> fit.path.query("chosen")["nonzero"].tolist()
            [2]
        """
        tables, coefficients, scaled = [], [], []
        for fit in self.model.causes:
            if (path := _net(fit).path) is None:
                return None
            columns = {
                "cause": label_array([fit.cause] * len(path.strengths)),
                "strength": path.strengths,
                "nonzero": np.count_nonzero(path.points, 1),
                "deviance": path.deviances,
                "std_error": path.errors,
                "chosen": np.arange(len(path.strengths)) == path.best,
            }
            tables.append(pd.DataFrame(columns))
            names = fit.schedule.names
            coefficients.append(pd.DataFrame(path.points * np.diag(fit.transform), columns=names))
            scaled.append(pd.DataFrame(path.points * _net(fit).deviations, columns=names))
        table = pd.concat(tables, ignore_index=True)
        result = PathTable.of(table, partial(_draw_path, tables, scaled, self.causes))
        result._coef = pd.concat(coefficients, ignore_index=True)
        return result

    def test_terms(self) -> NoReturn:
        """Refused: tests of shrunken and selected effects would mislead."""
        self._refuse_tests("test_terms")

    def compare_causes(self) -> NoReturn:
        """Refused: tests of shrunken and selected effects would mislead."""
        self._refuse_tests("compare_causes")

    def _outline(
        self, table: pd.DataFrame, labels: terms.Labels, *, for_table: bool, counted: bool
    ) -> pd.DataFrame:
        """A forest of many terms has only those that are selected."""
        if not for_table and len(table) > _MOST_WITH_ZEROS:
            owners = [term for fit in self.model.causes for term in fit.encoder.terms]
            table = table[(table["estimate"] != 1).groupby(np.array(owners)).transform("any")]
            if table.empty:
                raise ValueError("No term is selected, so there is no ratio to draw.")
        return super()._outline(table, labels, for_table=for_table, counted=counted)

    def _refuse_tests(self, what: str) -> NoReturn:
        raise ValueError(
            f"{what} gives Wald tests, which would mislead, since the penalty shrinks and selects "
            "the effects. .bootstrap() says how often each term is selected."
        )

    def _display(self) -> Display:
        table, notes = self.tidy()[["cause", "term", "estimate"]], list(self._notes())
        if len(table) > _MOST_WITH_ZEROS and (zeros := (table["estimate"] == 0).sum()):
            table = table[table["estimate"] != 0]
            notes.append(f"Coefficients of 0 are not shown: {zeros:,}. .tidy() has them.")
        with np.errstate(over="ignore"):
            table = table.assign(**{"hazard ratio": np.exp(table["estimate"])})
        shown = table.iloc[rows_to_show(len(table))]
        return Display(self.definition.quantity.name, shown, notes, len(table))

    def _notes(self) -> tuple[str, ...]:
        references = terms.references(self._encoders(None))
        return (*worded((*self.definition.all_notes, *self._term_notes())), *references)


class PathTable(PlottableTable):
    """The table of a search for the strength."""

    _metadata: ClassVar[list[str]] = ["_draw", "_notes", "_coef"]

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients for each row of the table, with a column for each term."""
        return self._coef


def _draw_path(
    tables: list[pd.DataFrame],
    scaled: list[pd.DataFrame],
    causes: list[Label],
    ax: "Axes | None" = None,
    *,
    cause: Label = None,
    labels: terms.Labels = None,
) -> "Axes":
    from jaxcr.display.plots.path import Search, penalty_path

    glossary, searches = Glossary(labels), []
    for k in choose(causes, cause, "cause"):
        named = scaled[k].rename(columns=glossary.term)
        searches.append(Search(glossary.text("cause", causes[k]), tables[k], named))
    return penalty_path(searches, ax)


def _net(fit: CauseFit) -> NetOptimum:
    assert isinstance(fit.optimum, NetOptimum)
    return fit.optimum


def net_fit(plain: HazardFit, options: ElasticNet) -> NetFit:
    notes = [x for x in added(plain.definition.notes) if not x.kind.is_of_errors]
    given = {"l1": options.l1, "folds": options.folds, "seed": options.seed, "keep": options.keep}
    notes.append(sentences.PENALTY(is_given=options.strength is not None, **given))
    for fit in plain.model.causes:
        net = _net(fit)
        notes.append(
            sentences.STRENGTH(
                cause=fit.cause,
                strength=net.strength,
                kept=np.count_nonzero(net.value),
                size=len(fit.transform),
                is_cut_short=net.path is not None and net.path.is_cut_short,
            )
        )
    unknown = np.full((len(plain.definition.labels),) * 2, np.nan)
    definition = replace(plain.definition, notes=tuple(notes), model_covariance=unknown)
    return NetFit.of(plain, options.name, definition, plain.loglik)
