"""`describe`: a Table 1, with the events and the follow-up."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import Timeline, at_risk_by_time
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.formulas.described_terms import MOST_LEVELS, described
from jaxcr.data.selection import column_names
from jaxcr.data.tables.columns import as_frame, combinations, is_label, levels, numbers
from jaxcr.data.types import Columns, Label, Table
from jaxcr.display.glossary import Glossary, Labels, cause_name, is_unnamed
from jaxcr.display.paper import Description
from jaxcr.display.tables import printable
from jaxcr.messages import warn
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.study import Study, prepare
from jaxcr.models.study.unnamed_states import warn_of_states
from jaxcr.models.summaries.person_time import Tallies, person_time_unit, tallies_of

_MOST_GROUPS = 20
_OVERALL = "Overall"

Cell = tuple[str, str, str, dict[str, float]]
"""A variable, a level, their text, and the numbers in it."""


@dataclass(frozen=True, kw_only=True)
class _People:
    """How the rows map to subjects."""

    subject: np.ndarray  # of each row
    first: np.ndarray  # each subject's first row
    last: np.ndarray


class _Masses(NamedTuple):
    """For each subject. The first two are 0 outside the group."""

    weight: np.ndarray
    size: np.ndarray  # the frequency
    overall_size: np.ndarray


@analysis
def describe(
    formula: str,
    data: Table,
    *,
    by: Columns = None,
    labels: Labels = None,
    **shared: Unpack[Shared],
) -> Description:
    """A Table 1: the covariates, then events, person-time, rates and median follow-up.

    A number gets its median, quartiles, mean and standard deviation, as in R. Labels, 0/1 columns
    and anything in `C()` get counts and percentages of those with a value. Median follow-up is the
    reverse Kaplan–Meier estimate, in which censoring is the event (Schemper and Smith 1996).

    With `weights`, all but the numbers of people and of missing values is weighted. Gaps in a
    covariate are counted in a row of their own, unless `missing="drop"` leaves those rows out, as
    a fit does. A subject's covariates and group are those of its first row, and without `id`,
    clusters whose rows follow one another are taken as subjects.

    Args:
        formula: `"Surv(time, event) ~ age + sex"`. The columns that the right side reads are
            described as they are, so a model's formula serves. A term of dates, such as
            `I((start - birth) / 365.25)`, is described in their place.
        data: The table.
        by: A column, or a list of them. Each group gets a column beside the overall one.
        labels: Readable words for columns, levels and causes, as in `compare`.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        A DataFrame of text, with `.to_html()`, `.to_latex()`, and `.tidy()` for the numbers.

    Examples:
        >>> import jaxcr
        >>> table = jaxcr.describe("Surv(time, event) ~ age", jaxcr.datasets.mgus2(), by="sex")
        >>> table.iloc[1].tolist()
        ['age', 'median (quartiles)', '72 (63, 79)', '73 (64, 80)', '71 (62, 78)']
    """
    words, frame, by = Glossary(labels).words, as_frame(data), column_names(by, "by")
    left, right = formulas.sides(formula, "Surv(time, event) ~ age + sex")
    options = Options(**shared)
    study = prepare(
        formula if options.missing == "drop" else f"{left} ~ 1", frame, options, columns=by
    )
    warn_of_states(study, None, "describe each state's rows apart, as cox with state= fits them.")
    people = _people(study)
    first_rows = study.rows.positions[people.first]
    covariates = {
        name: (values.iloc[first_rows], is_factor)
        for name, (values, is_factor) in described(right, frame).items()
        if name not in by
    }
    repeats, tallies = study.frequencies, tallies_of(study.outcome)

    texts: dict[str, dict[tuple[str, str], str]] = {}
    records = []
    for group, member in _groups(study, by, people, words).items():
        size = member * repeats
        weight = size * (1.0 if study.rows.weights is None else study.rows.weights)
        total = size[people.first].sum()
        cells: list[Cell] = [("n", "", f"{total:,.0f}", {"n": total})]
        masses = _Masses(*(x[people.first] for x in (weight, size, repeats)))
        for name, (values, is_factor) in covariates.items():
            cells += _covariate_cells(values, name, masses, is_factor, words)
        cells += _follow_up_cells(study, people, tallies, weight, words)
        texts[group] = {(variable, level): text for variable, level, text, _ in cells}
        if len(texts[group]) < len(cells):
            raise ValueError("Two rows of the table would have one name. Change one with labels=.")
        records += [(group, *cell[:2], *pair) for cell in cells for pair in cell[3].items()]
    table = pd.DataFrame(list(texts[_OVERALL]), columns=["variable", "level"])
    for group, column in texts.items():
        table.insert(table.shape[1], group, list(column.values()), allow_duplicates=True)
    tidy = pd.DataFrame(records, columns=["group", "variable", "level", "statistic", "value"])
    has_gaps = any(values.hasnans for values, _ in covariates.values())
    return Description.of(table, None, _notes(study, by, has_gaps, words)).with_numbers(tidy)


def _people(study: Study) -> _People:
    rows, histories = np.arange(len(study.rows.table)), study.histories
    if histories is None:
        try:
            study.refuse_unlinked_rows("a count of people")
        except ValueError as error:
            warn(f"Table 1 counts rows. {error}")
        return _People(subject=rows, first=rows, last=rows)
    order, subject = histories.order, histories.subject
    starts = histories.previous[order] < 0
    return _People(subject=subject, first=order[starts], last=order[np.roll(starts, -1)])


def _groups(
    study: Study, by: list[str], people: _People, words: Mapping[Label, str]
) -> dict[str, np.ndarray]:
    """Which rows belong to each column of the table."""
    groups = {_OVERALL: np.ones(len(people.subject), bool)}
    if by:
        table = study.rows.table[by].iloc[people.first]
        codes = combinations(table)
        if codes.max() >= _MOST_GROUPS:
            raise ValueError(
                f"by= makes {codes.max() + 1:,} groups, and a table holds {_MOST_GROUPS}. Cut the "
                "column up with pandas.cut."
            )
        for code, row in enumerate(np.unique(codes, return_index=True)[1]):
            name = ", ".join(_level(x, table[x].iloc[row], words) for x in by)
            groups[f"{name} " if name in groups else name] = codes[people.subject] == code
    return groups


def _level(name: str, level: Label, words: Mapping[Label, str]) -> str:
    shown = f"{level:.10g}" if isinstance(level, float) else printable(level)
    return words.get(f"{name}[T.{level}]") or (
        words.get(level, shown) if isinstance(level, str) else shown
    )


def _covariate_cells(
    values: pd.Series,
    name: str,
    masses: _Masses,
    is_factor: bool,
    words: Mapping[Label, str],
) -> Iterator[Cell]:
    variable, known = words.get(name, name), values.notna().to_numpy()
    if is_factor or is_label(values) or values[known].isin([0, 1]).all():
        codes, found = levels(values[known])
        if len(found) > MOST_LEVELS:
            raise ValueError(f"{name!r} has {len(found):,} levels, too many to list. Merge them.")
        sums = np.bincount(codes, masses.weight[known], len(found))
        for level, count in zip(found, sums, strict=True):
            yield variable, _level(name, level, words), *_share(count, sums.sum())
    else:
        x = numbers(values[known], name)
        yield from _numeric_cells(variable, x, _Masses(*(each[known] for each in masses)))
    if not known.all():
        gaps = masses.size[~known].sum()
        yield variable, "(missing)", _count(gaps), {"n": gaps}


def _decimals(x: np.ndarray, size: np.ndarray) -> tuple[int, int]:
    """Decimals for the quartiles and for the mean. All rows decide, so that groups round alike."""

    def showing(digits: int, value: float) -> int:
        return int(np.clip(digits - 1 - np.floor(np.log10(value)), 0, 8)) if value > 0 else 0

    deviation = np.sqrt(np.average((x - np.average(x, weights=size)) ** 2, weights=size))
    of_mean = showing(3, deviation if np.ptp(x) else abs(x[0]) or 1.0)
    # In a skewed column the SD would leave too few decimals for most values.
    low, median, high = _quartiles(x, size, size)
    near_zero = [showing(1, low), showing(2, median)] if x.min() >= 0 else []
    return max(of_mean, showing(2, high - low), *near_zero), of_mean


def _numeric_cells(variable: str, x: np.ndarray, masses: _Masses) -> Iterator[Cell]:
    weight, size, overall_size = masses
    decimals, of_mean = _decimals(x, overall_size)
    recorded = next((k for k in range(decimals) if np.allclose(x, x.round(k), 1e-12, 0)), decimals)
    x, weight, size = x[weight > 0], weight[weight > 0], size[weight > 0]
    low = median = high = mean = deviation = np.nan
    if len(x):
        low, median, high = _quartiles(x, weight, size)
        mean, total = np.average(x, weights=weight), size.sum()
        if total > 1:
            deviation = np.sqrt(np.average((x - mean) ** 2, weights=weight) * total / (total - 1))
    shown = [f"{each:z.{decimals}f}" for each in (median, low, high)]
    shown += [f"{each:z.{of_mean}f}" for each in (mean, deviation)]
    # Drop the quartiles' trailing zeros beyond the decimals that the data have.
    spare = re.compile(rf"0{{0,{decimals - recorded}}}$")
    shown[:3] = [spare.sub("", each).removesuffix(".") for each in shown[:3]]
    quartiles = {"median": median, "lower_quartile": low, "upper_quartile": high}
    texts = ("{} ({}, {})".format(*shown), "{} ({})".format(*shown[3:])) if len(x) else ("", "")
    yield variable, "median (quartiles)", texts[0], quartiles
    yield variable, "mean (SD)", texts[1], {"mean": mean, "sd": deviation}


def _quartiles(x: np.ndarray, weight: np.ndarray, size: np.ndarray) -> np.ndarray:
    """R's default for the repeated rows, with weights scaled to sum to the number of people."""
    order, total = np.argsort(x, kind="stable"), size.sum()
    reached = np.cumsum(weight[order]) * total / weight.sum()
    position = 1 + (total - 1) * np.array([0.25, 0.5, 0.75])
    below, above = (
        x[order][np.minimum(np.searchsorted(reached, rank - 1e-7), len(x) - 1)]
        for rank in (np.floor(position), np.ceil(position))
    )
    return below + position % 1 * (above - below)


def _follow_up_cells(
    study: Study, people: _People, tallies: Tallies, weight: np.ndarray, words: Mapping[Label, str]
) -> Iterator[Cell]:
    outcome, line = study.outcome, study.line
    causes = [
        printable(words.get(x, cause_name(x) if is_unnamed(x) else x)) for x in outcome.causes
    ]
    events, time = tallies.events @ weight, (tallies.person_time @ weight).item()
    ends_censored, total = outcome.event[people.last] == 0, weight[people.first].sum()
    for cause, count in zip(causes, events, strict=True):
        yield "Events", cause, *_share(count, total)
    yield "Events", "(censored)", *_share(weight[people.last] @ ends_censored, total)

    unit = person_time_unit(Glossary(words, {"time": outcome.time_name}))
    yield "Follow-up", unit, _number(time), {"person_time": time}
    entry = None if line.entry is None else line.entry[study.places[people.first]]
    exit = line.exit[study.places[people.last]]
    median = _median_follow_up(
        Timeline(line.times, exit, entry), ends_censored, weight[people.last]
    )
    text = "not reached" if np.isnan(median) else _number(median)
    yield "Follow-up", "median", text, {"median": median}

    # All rows decide the unit and the decimals, so that causes and groups round alike.
    overall, all_time = (x @ study.frequencies for x in tallies)
    per = _rate_unit(all_time.item() / study.rows.size)
    rarest = per * overall[overall > 0].min(initial=np.inf) / (all_time.item() or 1)
    decimals = int(np.clip(2 - np.floor(np.log10(rarest)), 0, 8))
    for cause, count in zip(causes, events, strict=True):
        rate = count / time if time else np.nan
        yield f"Rate per {per:,} {unit}", cause, f"{rate * per:,.{decimals}f}", {"rate": rate}


def _median_follow_up(line: Timeline, is_censored: np.ndarray, weight: np.ndarray) -> float:
    """The reverse Kaplan–Meier median, or the midpoint where the curve is flat at 0.5."""
    times, exit, at_risk = line.times, line.exit, at_risk_by_time(line, weight)
    lost = np.bincount(exit, weight * is_censored, len(times))
    followed = np.cumprod(1 - lost / np.where(lost > 0, at_risk, 1))
    reached, passed = (np.flatnonzero(followed <= 0.5 + x) for x in (1e-9, -1e-9))
    if not len(reached):
        return np.nan
    end = passed[0] if len(passed) else exit[weight > 0].max()
    return float(times[reached[0]] + times[end]) / 2


def _rate_unit(mean_follow_up: float) -> int:
    """1,000, unless time is in so small a unit that rates would be mostly zeros."""
    return 1000 if mean_follow_up < 300 else 100_000


def _share(count: float, total: float) -> tuple[str, dict[str, float]]:
    percent = 100 * count / total if total else np.nan
    text = f"{_count(count)} ({percent:.1f}%)" if total else "0"
    return text, {"n": count, "percent": percent}


def _count(value: float) -> str:
    return _number(value).rstrip("0") if 0 < value < 0.95 else f"{value:,.1f}".removesuffix(".0")


def _number(value: float) -> str:
    """Three significant figures, and all of the whole part."""
    decimals = max(0, 2 - int(np.floor(np.log10(value)))) if 0 < value < np.inf else 0
    return f"{value:,.{decimals}f}"


def _notes(study: Study, by: list[str], has_gaps: bool, words: Mapping[Label, str]) -> list[str]:
    time = study.outcome.time_name
    notes = [f"Columns are by {', '.join(words.get(x, x) for x in by)}."] if by else []
    unit = "days" if study.outcome.is_in_days else f"the unit of {words.get(time, time)}"
    unit = words.get("time_unit", unit)
    notes.append(f"Follow-up is in {unit}, and its median is by reverse Kaplan–Meier.")
    if study.cut is not None:
        notes.append(str(study.cut.note))
    if study.episodes:
        notes.append("Covariates and groups are those of each subject's first row.")
    if study.histories is not None and study.histories.follows_event(study.outcome).any():
        notes.append("Follow-up goes on after events, so their percentages are per 100 subjects.")
    if study.rows.weights is not None:
        notes.append(f"All but n{' and (missing)' * has_gaps} is weighted.")
    if study.rows.n_missing:
        notes.append(f"Rows left out for missing values: {study.rows.n_missing:,}.")
    return notes
