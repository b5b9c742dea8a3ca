"""`compare`: hazard ratios of several fits, side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display import layouts, sentences
from jaxcr.display.glossary import Glossary
from jaxcr.display.notes import Notes, added, worded
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import PlottableTable, side_by_side
from jaxcr.engine.stages import join
from jaxcr.messages import check_choice
from jaxcr.models.direct.result import RiskFit
from jaxcr.models.fits import outline, terms
from jaxcr.models.fits.fit import Fit
from jaxcr.models.fits.jackknifed import JackknifedFit
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.penalised.result import PenalisedFit
from jaxcr.models.smooth.contrasts import comparable_terms
from jaxcr.models.smooth.result import SmoothFit
from jaxcr.models.summaries.unadjusted import each_alone, unadjusted_note
from jaxcr.results.definition import Definition
from jaxcr.results.estimates import Estimates
from jaxcr.results.paper import with_joint_tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["model", "cause", "term", "estimate", "conf_low", "conf_high", "p_value"]
_PRIORS = {
    None: sentences.MAXIMUM_LIKELIHOOD(in_contrast=True),
    "weak": sentences.WEAK_PRIOR(is_forced=False, has_loglik=False),
    "function": sentences.OWN_PRIOR(has_loglik=False),
}
_OF_ONE_FIT = (sentences.FAILED_REPLICATES, sentences.FAILED_REFITS, sentences.SEPARATED)
_CONSTRAINTS = (sentences.COMMON, sentences.FIXED)


class Ratios(NamedTuple):
    """One fit's ratios: model, cause, term, estimate, conf_low, conf_high, p_value."""

    fit: Fit
    table: pd.DataFrame
    name: str
    notes: Notes
    is_bootstrap: bool

    def footnotes(self, *, are_named: bool = True) -> list[str]:
        prefix = f"{self.name}: " * are_named
        found = [prefix + x for x in worded(self.notes, is_bootstrap=self.is_bootstrap)]
        failure = f"{self.name} did not converge for every cause, and lacks some intervals."
        return found + [failure] * (not self.fit.converged)


def compare(
    *fits: Fit,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 0,
    labels: terms.Labels = None,
    p_values: bool = False,
    layout: str = "terms",
    unadjusted: bool = False,
) -> pd.DataFrame:
    """Hazard ratios side by side, with a column of "ratio (low, high)" for each model.

    A mixture or a parametric fit gives two columns: its summary cause-specific and subdistribution
    hazard ratios. Where a column is in several terms, its ratio gets a row of its own, marked "at
    the means".

    Args:
        *fits: Results of `cox`, `fine_gray`, `parametric` and `mixture`, or their `jackknife()`.
        level: The intervals' coverage.
        bootstrap: A number of replicates, for percentile intervals. 0 gives Wald's.
        seed: Fixes the replicates.
        labels: Readable words for columns, levels, coefficients and causes, such as
            `{"age": "Age, years", "F": "Female", "sex[T.M]": "Male"}`. Other keys are ignored.
        p_values: Whether to add a column of Wald p-values after each model's.
        layout: `"terms"` has a row for each cause and coefficient. `"paper"` sets levels under
            their variable, with reference rows and the numbers of people and events. A spline
            or a polynomial gets one row there, with its joint test, and is not plotted.
        unadjusted: Whether to put before each model's column one of each term's ratio alone, from
            the same rows, weights and strata. Interactions, and effects that change with time,
            get none. It is for `cox` and `fine_gray`.

    Returns:
        A DataFrame of text. Its `.plot(ax=None)` is a forest plot, and `.notes` are its footnotes.
        With `layout="paper"`, `.to_html()` and `.to_latex()` give the table as it prints.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", data, cause="death")
        >>> table = jaxcr.compare(fit, layout="paper", labels={"F": "Female", "M": "Male"})
        >>> table[["level", "events", "Cox"]].to_numpy().tolist()[1:]
        [['Female', '370', 'Reference'], ['Male', '490', '1.482 (1.293, 1.699)']]
    """
    fits = _read_fits(fits)
    check_choice("layout", layout, ("terms", "paper"))
    glossary = Glossary(labels)
    parts = list(ratios_of(fits, level, bootstrap, seed))
    if unadjusted:
        parts = [x for y in parts for x in (*_unadjusted(y, level, bootstrap, seed), y)]
    notes = list(dict.fromkeys(note for part in parts for note in part.footnotes()))
    if unadjusted:
        notes.insert(0, str(unadjusted_note([x for x in fits if isinstance(x, HazardFit)])))
    if layout == "paper":
        kinds = f"Hazard ratios with {intervals_in_words(level, bootstrap)}. {_hazard_kinds(fits)}"
        return paper_table(parts, labels, p_values, level, [kinds.strip(), *notes])
    lines = _lines(parts, labels, counted=False)
    ratios = lines[~lines["is_reference"]]
    notes += terms.references([x for fit in fits for x in fit._encoders(None)], labels)
    if labels:
        ratios = ratios.assign(term=[_in_words(x, glossary) for x in ratios.itertuples()])
        if ratios.duplicated(["model", "cause", "term"]).any():
            raise ValueError(layouts.ONE_NAME)
    draw = partial(_forest, lines, level=level)
    return PlottableTable.of(side_by_side(ratios, p_values), draw, notes)


def _read_fits(given: Sequence[object]) -> tuple[Fit, ...]:
    usage = (
        "compare takes results of cox, fine_gray, parametric and mixture: compare(first, second)."
    )
    fits = []
    for fit in (x._fit if isinstance(x, JackknifedFit) else x for x in given):
        if isinstance(fit, RiskFit):
            raise TypeError(
                f"A fit of risk_regression has no hazard ratios to compare: it gives "
                f"{fit.definition.quantity.effect}s at time {fit.model.time:g}. Use its own "
                ".tidy() or .plot()."
            )
        if not isinstance(fit, HazardFit | SmoothFit):
            raise TypeError(f"{usage} {type(fit).__name__} is not a fit with hazard ratios.")
        fits.append(fit)
    if not fits:
        raise TypeError(usage)
    return tuple(fits)


def intervals_in_words(level: float, bootstrap: int) -> str:
    source = f"percentile intervals from {bootstrap:,} replicates" if bootstrap else "intervals"
    return f"{100 * level:g}% {source}"


def paper_table(
    parts: Sequence[Ratios],
    labels: terms.Labels,
    p_values: bool,
    level: float,
    notes: Sequence[str] = (),
) -> PaperTable:
    lines = _lines(parts, labels, counted=True)
    notes = [*notes, *layouts.term_notes(lines, p_values, [x.notes for x in parts])]
    if any(part.fit.study.rows.weights is not None for part in parts):
        notes.append("The numbers of people and events are not weighted.")
    draw = partial(_forest, lines[~lines["is_curve"]], level=level)
    return PaperTable.of(layouts.by_model(lines, p_values), draw, notes)


def _lines(parts: Sequence[Ratios], labels: terms.Labels, counted: bool) -> pd.DataFrame:
    tables = [_outlined(x, labels, counted) for x in parts if len(x.table)]
    if not tables:
        raise ValueError("These fits have no covariates, so there is no ratio to compare.")
    lines = pd.concat(tables, ignore_index=True)
    models = Glossary(labels).relabel(lines, "model")["model"]
    return lines.assign(cause=terms.relabelled(lines["cause"], labels), model=models)


def _forest(
    ratios: pd.DataFrame, ax: "Axes | None" = None, *, level: float, labels: terms.Labels = None
) -> "Axes":
    """`labels` applies to the names that the table shows."""
    from jaxcr.display.plots import forest as draw

    if ratios.empty:
        raise ValueError("Every term is a curve. Draw one with fit.contrast(...).plot().")
    glossary = Glossary(labels)
    ratios = glossary.relabel(ratios, "model", "cause").assign(
        variable=ratios["variable"].map(glossary.variable),
        level=[
            " × ".join(str(glossary.level(x.variable, k, x.term)) for k in x.level.split(" × "))
            if x.level
            else ""
            for x in ratios.itertuples()
        ],
    )
    return draw.forest(ratios, draw.Axis(glossary.name("Hazard ratio"), 1.0, True), ax, level=level)


def ratios_of(fits: Sequence[Fit], level: float, bootstrap: int, seed: int) -> Iterator[Ratios]:
    seen: list[tuple[str, Label]] = []
    for fit in fits:
        if isinstance(fit, SmoothFit):
            name, ratios = fit.model.title, _summary_ratios(fit)
            ratios = ratios.jackknife() if fit.definition.is_jackknifed else ratios
        else:
            assert isinstance(fit, HazardFit)
            name, ratios = "Fine–Gray" if fit.model.is_fine_gray else "Cox", fit
            name += f", {fit.penalty}" if isinstance(fit, PenalisedFit) else ""
        # Fits of one kind share a column until a cause repeats.
        number = 1 + max(seen.count((name, cause)) for cause in fit.causes)
        seen += [(name, cause) for cause in fit.causes]
        name += f" {number}" if number > 1 else ""
        drawn = ratios.bootstrap(bootstrap, seed=seed) if bootstrap else None
        table = (drawn or ratios).tidy(level, ratios is fit)
        kinds = table["kind"].str.replace("_", "-") if "kind" in table else None
        table["model"] = name if kinds is None else name + ", " + kinds
        own = replace(ratios.definition, df=np.inf) if drawn else ratios.definition
        notes = list(own.caveats if ratios is fit else own.all_notes)
        if ratios is fit and own.is_jackknifed:
            notes.append(sentences.JACKKNIFE_INTERVALS(df=own.df))
            notes += [x for x in own.all_notes if x.kind == sentences.FAILED_REFITS]
        if drawn and drawn.failed:
            notes.append(sentences.FAILED_REPLICATES(failed=drawn.failed, size=bootstrap))
        notes += [x for x in added(fit.definition.notes) if x.kind in _CONSTRAINTS]
        notes += [*own.few_clusters, *(fit._term_notes() if ratios is fit else ())]
        if fit.study.start is not None:
            has_states = fit.study.states is not None
            notes.append(sentences.COMPARED_FROM(start=fit.study.start, has_states=has_states))
        yield Ratios(fit, table[_COLUMNS], name, added(notes), bool(bootstrap))


def _unadjusted(part: Ratios, level: float, bootstrap: int, seed: int) -> Iterator[Ratios]:
    """Each term's own fit. They share one column, and do not repeat the adjusted one's notes."""
    name = f"{part.name}, unadjusted"
    for fit in each_alone(part.fit):
        alone = _read_fits([fit.jackknife() if part.fit.definition.is_jackknifed else fit])
        (own,) = ratios_of(alone, level, bootstrap, seed)
        notes = tuple(x for x in own.notes if x not in part.notes or x.kind in _OF_ONE_FIT)
        yield own._replace(table=own.table.assign(model=name), name=name, notes=notes)


def _summary_ratios(fit: SmoothFit) -> Estimates:
    """Every term's ratios as one result, so that a replicate is fitted once for all of them."""
    each = {label: fit.hazard_ratio(term) for term, label in comparable_terms(fit.model).items()}
    if not each:
        raise ValueError(f"This {fit.model.noun} has no plain term to give a hazard ratio for.")
    # The table's rows already name each contrast.
    notes = [
        x for y in each.values() for x in added(y.definition.notes) if x.kind != sentences.CONTRAST
    ]

    def variances(rows: np.ndarray) -> np.ndarray:
        parts = (x.definition for x in each.values())
        return np.concatenate([x.variance(x.every_row) for x in parts])[rows]

    is_model_based = any(x.definition.model_based for x in each.values())
    return Estimates(
        Definition(
            quick_variances=variances if is_model_based else None,
            labels=pd.concat(
                [x.definition.labels.assign(term=term) for term, x in each.items()],
                ignore_index=True,
            ),
            stage=join(*(x.definition.stage for x in each.values())),
            sample=fit.definition.sample,
            quantity=next(iter(each.values())).definition.quantity,
            notes=(_PRIORS[fit.prior], *notes),
        )
    )


def _outlined(part: Ratios, labels: terms.Labels, counted: bool) -> pd.DataFrame:
    """For each model and cause, the ratios with their reference rows."""
    fit = part.fit
    lines = outline.fit_lines(part.table, fit._encoders, labels, counted, fit.study)
    return with_joint_tests(lines, fit._terms().tests)


def _in_words(line: terms.Line, glossary: Glossary) -> str:
    if line.term in glossary.words:
        return glossary.words[line.term]
    joint = " " if line.level.startswith("×") else ": "
    return joint.join(filter(None, [line.variable, line.level]))


def _hazard_kinds(fits: Sequence[Fit]) -> str:
    is_fine_gray = {fit.model.is_fine_gray for fit in fits if isinstance(fit, HazardFit)}
    parts = {False: "Cox: cause-specific.", True: "Fine–Gray: subdistribution."}
    return " ".join(parts[x] for x in sorted(is_fine_gray))
