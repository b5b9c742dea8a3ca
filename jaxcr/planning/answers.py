"""What is kept of each data set's analysis: labelled numbers, and any failure or warnings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.models.fits.fit import Fit
from jaxcr.planning.references import ReferenceLevel, references_of
from jaxcr.results.bootstrap import Bootstrap
from jaxcr.results.estimates import Estimates

_FIRST_NUMBERS = ("estimate", "statistic", "p_value")  # the columns before any of these are labels
_LABELS_THAT_ARE_NUMBERS = ("time", "q", "threshold")
_OWN_COLUMNS = ("n", "replicate", "failed")
_AGREEMENT = 1e-8  # absolute, and relative


class MisuseError(TypeError):
    """`generate` or `analysis` returned the wrong kind of thing, which ends the study."""


class AnswerForm(NamedTuple):
    """All of an answer but its numbers. The data sets of a study mostly share one."""

    names: tuple[str, ...]  # of the labels
    labels: tuple[tuple[Label, ...], ...]  # of each row
    columns: tuple[str, ...]


class MethodAnswer(NamedTuple):
    """One method's tidy table."""

    form: AnswerForm
    values: np.ndarray  # (rows, columns), after an axis of data sets on the stacked route
    converged: bool = True
    references: tuple[ReferenceLevel, ...] = ()


class Analysed(NamedTuple):
    """One data set."""

    n: int
    replicate: int
    answers: dict[
        Label, MethodAnswer
    ]  # by method, which is None unless the analysis returns a dict
    error: str | None = None
    warnings: tuple[str, ...] = ()
    is_stacked: bool = False

    def agrees_with(self, other: "Analysed") -> bool:
        def outline(each: Analysed) -> object:
            forms = [(method, x.form, x.converged) for method, x in each.answers.items()]
            return forms, each.error, each.warnings

        return outline(self) == outline(other) and all(
            np.allclose(x.values, other.answers[method].values, _AGREEMENT, _AGREEMENT)
            for method, x in self.answers.items()
        )


def answers_of(result: object, level: float) -> dict[Label, MethodAnswer]:
    """From whatever an analysis returned."""
    if isinstance(result, Mapping) and result:
        return {method: _answer(x, level, "submethod") for method, x in result.items()}
    return {None: _answer(result, level, "method")}


def _answer(result: object, level: float, own_method: str) -> MethodAnswer:
    """`own_method` is the label for the table's column `method`, whose name a dict's keys take."""
    if isinstance(result, Estimates) and result.definition.quantity.is_whole:
        raise MisuseError(
            "analysis returned whole curves, whose times differ between data sets. Return "
            ".at(times) or .contrast(times) of them."
        )
    table = result.tidy(level) if isinstance(result, Estimates | Bootstrap) else result
    if not isinstance(table, pd.DataFrame) or not {"estimate", "p_value"} & set(table.columns):
        raise MisuseError(
            "analysis must return estimates, a test's table, or a dict of them by method, not "
            f"{type(result).__name__}. Numbers of your own go in a DataFrame with the column "
            "estimate or p_value."
        )
    if any(table.index.names):
        table = table.reset_index()
    labels, numbers, are_labels_over = {}, {}, False
    for name, column in table.items():
        are_labels_over |= name in _FIRST_NUMBERS
        if name in _OWN_COLUMNS:
            continue
        is_number = column.dtype.kind == "f" or name == "df"
        if name == "method":
            labels[own_method] = column.tolist()
        elif not are_labels_over and (table is not result or _is_label(str(name), is_number)):
            labels[str(name)] = column.tolist()
        elif column.dtype.kind in "biuf":
            numbers[str(name)] = column.to_numpy(float, na_value=np.nan)
    rows = tuple(zip(*labels.values(), strict=True)) or ((),) * len(table)
    form = AnswerForm(tuple(labels), rows, tuple(numbers))
    converged = not isinstance(result, Fit) or result.converged
    references = tuple(references_of(result)) if isinstance(result, Estimates | Bootstrap) else ()
    return MethodAnswer(form, np.column_stack(list(numbers.values())), converged, references)


def _is_label(name: str, is_number: bool) -> bool:
    return not is_number or name in (*_LABELS_THAT_ARE_NUMBERS, "group", "cause")
