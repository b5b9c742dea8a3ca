"""The results of several imputed tables, checked to be of one analysis and matched by label."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.messages import listing, warn
from jaxcr.results.definition import Definition
from jaxcr.results.estimates import Estimates


class Imputation(NamedTuple):
    definition: Definition
    rows: np.ndarray  # its row for each of the shared labels
    complete_df: np.ndarray  # the degrees of freedom of those rows, had no value been missing


def aligned(results: list[Estimates]) -> tuple[pd.DataFrame, list[Imputation]]:
    """The shared labels, and where each result has them."""
    _check_poolable(results)
    labels, definitions = results[0].definition.labels, [x.definition for x in results]
    if all(x._at for x in results) and not all(labels.equals(x.labels) for x in definitions):
        labels, definitions = _at_every_step(results)
        found = [_keys(x.labels).get_indexer(_keys(labels)) for x in definitions]
    else:
        found = [_positions(labels, x.labels, number) for number, x in enumerate(definitions)]
    parts = [
        Imputation(definition=x, rows=rows, complete_df=_complete_df(result, rows))
        for result, x, rows in zip(results, definitions, found, strict=True)
    ]
    lacking = np.array([np.isnan(x.definition.stage.value[x.rows]) for x in parts])
    if (is_partly := lacking.any(0) & ~lacking.all(0)).any():
        warn(
            f"{listing(_keys(labels)[is_partly], 3)} cannot be estimated in every imputation, as "
            "when a time is past a group's follow-up, and is NaN once pooled."
        )
    _warn_if_bases_differ(results)
    return labels, parts


def _check_poolable(results: list[Estimates]) -> None:
    if not all(isinstance(x, Estimates) for x in results):
        raise TypeError("Pass fits or other Estimates themselves, not their tables or bootstraps.")
    if len(results) < 2:
        raise ValueError("Pooling needs the results of two imputed tables or more.")
    fits = {k: terms for k, x in enumerate(results) if (terms := x._terms())}
    if failed := [k for k, x in fits.items() if not x.converged]:
        raise ValueError(
            f"The fits at positions {listing(failed)} did not converge. Leaving them out would "
            "bias the rest, so mend the model, as their warnings say, and fit every table again."
        )
    if any(x.definition.is_shrunken for x in results):
        raise ValueError(
            "Rubin's rules need each result's standard errors, and an elastic net gives none. "
            "Average the .estimate of each table yourself, or pool the fits' scores."
        )
    if len({x.start for x in fits.values()}) > 1:
        raise ValueError("These fits run from different times. Give them all the same start=.")
    first = results[0].definition
    for number, other in enumerate(x.definition for x in results):
        if other.quantity != first.quantity or list(other.labels) != list(first.labels):
            raise ValueError(
                f"Result {number} ({other.quantity.name}) is not the same quantity as result 0 "
                f"({first.quantity.name}). Run one analysis on every table."
            )
        if other.against != first.against:
            raise ValueError(
                f"Result {number} is against {other.against}, and result 0 against "
                f"{first.against}. Give every contrast the same reference."
            )


def _keys(labels: pd.DataFrame) -> pd.Index:
    return pd.Index(list(labels.itertuples(index=False, name=None)), tupleize_cols=False)


def _positions(wanted: pd.DataFrame, labels: pd.DataFrame, number: int) -> np.ndarray:
    if wanted.equals(labels):
        return np.arange(len(labels))
    ours, theirs = _keys(wanted), _keys(labels)
    odd = (Counter(ours) - Counter(theirs)) + (Counter(theirs) - Counter(ours))
    if odd or not ours.is_unique:
        raise ValueError(
            f"Results 0 and {number} differ in {listing(odd or ours[ours.duplicated()], 4)}. Ask "
            "each for the same times and rows. If a table lacks a rare level, merge that level; "
            "and name the reference, as in C(stage, ref='I')."
        )
    return theirs.get_indexer(ours)


def _at_every_step(curves: list[Estimates]) -> tuple[pd.DataFrame, list[Definition]]:
    """Evaluate all curves at the union of their steps, which differ if groups were imputed."""
    every = [x.definition.labels for x in curves]
    lines = [x.drop(columns="time").drop_duplicates() for x in every]
    for number, own in enumerate(lines):
        _positions(lines[0], own, number)
    steps = pd.concat(every).drop_duplicates()
    times = np.unique(steps["time"])
    definitions = [x._at(times).definition for x in curves if x._at]
    labels = definitions[0].labels
    is_kept = _keys(labels).isin(_keys(steps))
    for each in definitions:
        # A curve ends with its shortest follow-up in any table.
        is_kept &= ~np.isnan(each.stage.value[_keys(each.labels).get_indexer(_keys(labels))])
    return labels[is_kept].reset_index(drop=True), definitions


def _complete_df(result: Estimates, rows: np.ndarray) -> np.ndarray:
    df = np.full(len(rows), result.definition.sample.total - 1.0)
    if terms := result._terms():
        df = np.minimum(df, terms.residual_df()[rows])
    return np.maximum(df, 1)


def _warn_if_bases_differ(results: list[Estimates]) -> None:
    """Warn where spline knots or centres differ, since coefficients then differ in meaning."""
    moved: dict[str, None] = {}
    first, *others = (terms.encoders if (terms := x._terms()) else [] for x in results)
    for ours, theirs in (pair for each in others for pair in zip(first, each, strict=False)):
        moved |= dict.fromkeys(x for term in ours.terms_unlike(theirs) for x in ours.reads[term])
    if moved:
        warn(
            f"The knots or the centre of {listing(moved)} differ between the tables, so the pooled "
            "coefficients mix different terms. Write those numbers in the formula, a spline's "
            "boundary too, or pool contrasts or predictions instead."
        )
