"""`compare`: hazard ratios of several fits, side by side."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import PlottableTable, p_value, ratio_with_limits, side_by_side
from jaxcr.engine.stages import join
from jaxcr.messages import check_choice
from jaxcr.models.direct.result import LINKS, RiskFit
from jaxcr.models.fits import terms
from jaxcr.models.fits.fit import Fit
from jaxcr.models.fits.jackknifed import JackknifedFit
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.mixture.ratios.contrasts import comparable_terms
from jaxcr.models.mixture.result import MixtureFit
from jaxcr.models.penalised.result import PenalisedFit
from jaxcr.results.definition import Definition
from jaxcr.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["model", "cause", "term", "estimate", "conf_low", "conf_high", "p_value"]
_PRIORS = {
    None: "Fitted by maximum likelihood, with no prior.",
    "weak": "Fitted with the weak prior.",
}


class Ratios(NamedTuple):
    """One fit's ratios: model, cause, term, estimate, conf_low, conf_high, p_value."""

    fit: Fit
    table: pd.DataFrame
    notes: tuple[str, ...]


def compare(
    *fits: Fit,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 0,
    labels: terms.Labels = None,
    p_values: bool = False,
    layout: str = "terms",
) -> pd.DataFrame:
    """Hazard ratios side by side, with a column of "ratio (low, high)" for each model.

    A mixture gives two columns: its summary cause-specific and subdistribution hazard ratios. Where
    a column is in several terms, its ratio gets a row of its own, marked "at the means".

    Args:
        *fits: Results of `cox`, `fine_gray` and `mixture`, or their `jackknife()`.
        level: The intervals' coverage.
        bootstrap: A number of replicates, for percentile intervals. 0 gives Wald's.
        seed: Fixes the replicates.
        labels: Readable words for columns, levels, coefficients and causes, such as
            `{"age": "Age, years", "F": "Female", "sex[T.M]": "Male"}`. Other keys are ignored.
        p_values: Whether to add a column of Wald p-values after each model's.
        layout: `"terms"` has a row for each cause and coefficient. `"paper"` sets levels under
            their variable, with reference rows and the numbers of people and events. A spline
            or a polynomial gets one row there, with its joint test, and is not plotted.

    Returns:
        A DataFrame of text. Its `.plot(ax=None)` is a forest plot, and `.notes` are its footnotes.
        With `layout="paper"`, `.to_html()` and `.to_latex()` give the table as it prints.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", data, cause="death")
        >>> table = jaxcr.compare(fit, layout="paper", labels={"F": "Female", "M": "Male"})
        >>> table[["level", "events", "Cox"]].to_numpy().tolist()[1:]
        [['Female', '370', 'Reference'], ['Male', '490', '1.48 (1.29, 1.70)']]
    """
    fits = _read_fits(fits)
    check_choice("layout", layout, ("terms", "paper"))
    terms.read_labels(labels)
    parts = list(ratios_of(fits, level, bootstrap, seed))
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    if layout == "paper":
        kinds = f"Hazard ratios with {intervals_in_words(level, bootstrap)}. {_hazard_kinds(fits)}"
        return paper_table(parts, labels, p_values, level, [kinds.strip(), *notes])
    lines = _lines(parts, labels, counted=False)
    ratios = lines[~lines["is_reference"]]
    notes += terms.references([x for fit in fits for x in fit._encoders(None)], labels)
    if labels:
        ratios = ratios.assign(term=[_in_words(x, labels) for x in ratios.itertuples()])
        if ratios.duplicated(["model", "cause", "term"]).any():
            raise ValueError("labels gives two terms, or two causes, one name. Make them differ.")
    draw = partial(_forest, lines, level=level)
    return PlottableTable.of(side_by_side(ratios, p_values), draw, notes)


def _read_fits(given: Sequence[object]) -> tuple[Fit, ...]:
    usage = "compare takes results of cox, fine_gray and mixture: compare(first, second)."
    fits = []
    for fit in (x._fit if isinstance(x, JackknifedFit) else x for x in given):
        if isinstance(fit, RiskFit):
            raise TypeError(
                f"A fit of risk_regression has no hazard ratios to compare: it gives "
                f"{LINKS[fit.model.link].effect}s at time {fit.model.time:g}. Use its own .tidy() "
                "or .plot()."
            )
        if not isinstance(fit, HazardFit | MixtureFit):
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
    lines, notes = _lines(parts, labels, counted=True), list(notes)
    if lines["variable"].str.contains(" × ").any():
        notes.append(
            "A variable's own ratios hold where those it interacts with are at their reference "
            "level, or 0."
        )
    if lines["is_curve"].any():
        joint = " Its p-value tests all its coefficients at once." * p_values
        notes.append(f"A curve has no single ratio.{joint}")
    if any(part.fit.study.rows.weights is not None for part in parts):
        notes.append("The numbers of people and events are not weighted.")
    draw = partial(_forest, lines[~lines["is_curve"]], level=level)
    return PaperTable.of(_paper(lines, p_values), draw, notes)


def _lines(parts: Sequence[Ratios], labels: terms.Labels, counted: bool) -> pd.DataFrame:
    tables = [table for x in parts for table in _outlined(x, labels, counted)]
    if not tables:
        raise ValueError("These fits have no covariates, so there is no ratio to compare.")
    lines = pd.concat(tables, ignore_index=True)
    return lines.assign(cause=terms.relabelled(lines["cause"], labels))


def _forest(ratios: pd.DataFrame, ax: "Axes | None" = None, *, level: float) -> "Axes":
    from jaxcr.display.plots import forest as draw

    if ratios.empty:
        raise ValueError("Every term is a curve. Draw one with fit.contrast(...).plot().")
    return draw.forest(ratios, draw.Axis("Hazard ratio", 1.0, True), ax, level=level)


def ratios_of(fits: Sequence[Fit], level: float, bootstrap: int, seed: int) -> Iterator[Ratios]:
    seen: list[tuple[str, Label]] = []
    for fit in fits:
        if isinstance(fit, MixtureFit):
            name, ratios = "Mixture", _mixture_ratios(fit)
            ratios = ratios.jackknife() if fit.definition.is_jackknifed else ratios
        else:
            assert isinstance(fit, HazardFit)
            name, ratios = "Fine–Gray" if fit.model.is_fine_gray else "Cox", fit
            name += f", {fit.penalty}" if isinstance(fit, PenalisedFit) else ""
        # Fits of one kind share a column until a cause repeats.
        number = 1 + max(seen.count((name, cause)) for cause in fit.causes)
        seen += [(name, cause) for cause in fit.causes]
        name += f" {number}" if number > 1 else ""
        table = (ratios.bootstrap(bootstrap, seed=seed) if bootstrap else ratios).tidy(
            level, ratios is fit
        )
        kinds = table["kind"].str.replace("_", "-") if "kind" in table else None
        table["model"] = name if kinds is None else name + ", " + kinds
        notes = [] if ratios is fit else [f"{name}: {x}" for x in ratios.definition.notes]
        notes += [
            f"{name}: {x.in_bootstrap if bootstrap else x.text}" for x in fit.definition.caveats
        ]
        if ratios is fit and fit.definition.is_jackknifed and not bootstrap:
            notes.append(f"{name}: jackknife intervals, on {fit.definition.df} degrees of freedom.")
        notes += [f"{name}: {x}" for x in fit.definition.few_clusters if ratios is fit]
        if fit.study.start is not None:
            notes.append(f"{name}: from time {fit.study.start:g}, among those event-free then.")
        if not fit.converged:
            notes.append(f"{name} did not converge for every cause, and lacks some intervals.")
        yield Ratios(fit, table[_COLUMNS], tuple(notes))


def _mixture_ratios(fit: MixtureFit) -> Estimates:
    """Every term's ratios as one result, so that a replicate is fitted once for all of them."""
    each = {label: fit.hazard_ratio(term) for term, label in comparable_terms(fit.model).items()}
    if not each:
        raise ValueError("This mixture has no plain term to give a hazard ratio for.")
    # Skip each first note: it names the contrast, as the table's rows already do.
    notes = dict.fromkeys(note for x in each.values() for note in x.definition.notes[1:])
    return Estimates(
        Definition(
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


def _outlined(part: Ratios, labels: terms.Labels, counted: bool) -> Iterator[pd.DataFrame]:
    """For each model and cause, the ratios with their reference rows."""
    for (_, cause), table in part.table.groupby(["model", "cause"], sort=False):
        lines = terms.outlined(table, part.fit._encoders(cause), labels).assign(is_curve=False)
        if counted:
            lines = _with_counts(_collapse_splines(lines, part.fit, cause), part.fit, cause)
        yield lines


def _collapse_splines(lines: pd.DataFrame, fit: Fit, cause: Label) -> pd.DataFrame:
    """One line for each spline, since the ratios of its basis mean nothing to a reader."""
    is_curve = (
        lines["level"].str.fullmatch(r"basis \d+").groupby(lines["variable"]).transform("all")
    )
    if not is_curve.any():
        return lines
    tests = {}
    if not fit.definition.is_shrunken:
        tests = fit.test_terms().set_index(["cause", "term"])["p_value"].to_dict()
    found = [terms.term_of(name, fit._encoders(cause)) for name in lines["term"][is_curve]]
    lines = lines.assign(is_curve=is_curve, level=lines["level"].mask(is_curve, ""))
    lines.loc[is_curve, "p_value"] = [
        tests.get((cause, x[0]), np.nan) if x else np.nan for x in found
    ]
    return lines[~(is_curve & lines["variable"].duplicated())]


def _with_counts(lines: pd.DataFrame, fit: Fit, cause: Label) -> pd.DataFrame:
    """Add the people and events at each level. A numeric term gets those of the whole fit."""
    study, counts, members = fit.study, fit.study.frequencies, {}
    code = study.outcome.codes(cause)[0]
    counts, events = counts * study.exposed_to(code), counts * (study.outcome.event == code)
    for encoder in fit._encoders(cause):
        matrix = encoder.encode_own(study.rows.table) != 0
        for term, named in terms.factor_levels(encoder).items():
            reference = ~matrix[:, encoder.find(term)].any(1)
            for column in named:
                own = encoder.find(column)
                members[column] = matrix[:, own[0]] if own else reference
    masks = [members.get(x.term) if x.level else counts > 0 for x in lines.itertuples()]
    return lines.assign(
        # With several rows a subject, a count of rows is not one of people.
        n=["" if x is None or study.episodes else f"{counts @ x:,.0f}" for x in masks],
        events=["" if x is None else f"{events @ x:,.0f}" for x in masks],
    )


def _paper(lines: pd.DataFrame, p_values: bool) -> pd.DataFrame:
    keys = ["cause", "variable", "level"]
    if lines.duplicated(["model", *keys]).any():
        raise ValueError("labels gives two terms, or two causes, one name. Make them differ.")
    # Fits of different rows each need their own numbers.
    is_shared = lines.groupby(keys, sort=False)[["n", "events"]].nunique().max().max() == 1
    cells: dict[tuple[Label, ...], dict[str, str]] = {}
    for row in lines.itertuples():
        own = cells.setdefault((row.cause, row.variable, row.level), {})
        prefix = "" if is_shared else f"{row.model}, "
        own |= {f"{prefix}n": row.n, f"{prefix}events": row.events, row.model: "Reference"}
        if row.is_curve:
            own[row.model] = "Curve"
        elif not row.is_reference:
            own[row.model] = ratio_with_limits(row.estimate, row.conf_low, row.conf_high)
        if p_values:
            own[f"{row.model}, p"] = "" if row.is_reference else p_value(row.p_value)
    order: dict[tuple[Label, ...], int] = {}
    for key in cells:
        for part in (key[:1], key[:2]):
            order.setdefault(part, len(order))
    ordered = sorted(cells, key=lambda key: (order[key[:1]], order[key[:2]]))
    table = pd.DataFrame([dict(zip(keys, x, strict=True)) | cells[x] for x in ordered]).fillna("")
    return table.drop(columns=[x for x in table.columns[len(keys) :] if (table[x] == "").all()])


def _in_words(line: terms.Line, labels: terms.Labels) -> str:
    if line.term in (labels or {}):
        return terms.read_labels(labels)[line.term]
    joint = " " if line.level.startswith("×") else ": "
    return joint.join(filter(None, [line.variable, line.level]))


def _hazard_kinds(fits: Sequence[Fit]) -> str:
    is_fine_gray = {fit.model.is_fine_gray for fit in fits if isinstance(fit, HazardFit)}
    parts = {False: "Cox: cause-specific.", True: "Fine–Gray: subdistribution."}
    return " ".join(parts[x] for x in sorted(is_fine_gray))
