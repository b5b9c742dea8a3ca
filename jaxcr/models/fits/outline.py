"""A fit's lines in a paper's table: one for each spline, and the people and events of each."""

from collections.abc import Callable, Sequence

import pandas as pd

from jaxcr.data.formulas.design import Encoder
from jaxcr.data.types import Label
from jaxcr.display.glossary import Labels
from jaxcr.models.fits import terms
from jaxcr.models.study.study import Study


def fit_lines(
    table: pd.DataFrame,
    encoders_of: Callable[[Label], list[Encoder]],
    labels: Labels,
    for_table: bool,
    study: Study | None,
) -> pd.DataFrame:
    """Tidy rows as `terms.Line`s, with `is_curve`, and with `n` and `events` if there is a study.

    A mixture's own coefficients, which are by `parameter`, are all kept, and have no counts.
    """
    if table.empty:
        raise ValueError("This fit has no covariates, so there is no effect to show.")
    parts, keys = [], [x for x in ("model", "cause", "parameter") if x in table]
    for _, own in table.groupby(keys, sort=False):
        cause = own["cause"].iloc[0]
        encoders = encoders_of(cause)
        lines = terms.outlined(own, encoders, labels).assign(is_curve=False, n="", events="")
        if for_table and "parameter" not in table:
            lines = _collapse_splines(lines, encoders)
            lines = lines if study is None else _with_counts(lines, study, encoders, cause)
        parts.append(lines)
    return pd.concat(parts, ignore_index=True)


def _collapse_splines(lines: pd.DataFrame, encoders: Sequence[Encoder]) -> pd.DataFrame:
    """The ratios of a basis mean nothing to a reader. Its one line has the whole term's name."""
    is_curve = (
        lines["level"].str.fullmatch(r"basis \d+").groupby(lines["variable"]).transform("all")
    )
    whole = [(terms.term_of(name, encoders) or (name,))[0] for name in lines["term"]]
    lines = lines.assign(
        is_curve=is_curve,
        level=lines["level"].mask(is_curve, ""),
        term=lines["term"].mask(is_curve, whole),
    )
    return lines[~(is_curve & lines["variable"].duplicated())]


def _with_counts(
    lines: pd.DataFrame, study: Study, encoders: Sequence[Encoder], cause: Label
) -> pd.DataFrame:
    """Add the people and events at each level. A numeric term gets those of the whole fit."""
    counts, members = study.frequencies, {}
    code = study.outcome.codes(cause)[0]
    counts, events = counts * study.exposed_to(code), counts * (study.outcome.event == code)
    for encoder in encoders:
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
