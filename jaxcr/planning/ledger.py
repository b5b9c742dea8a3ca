"""Gathers the data sets' answers as they come, and turns them into tables."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.types import Label
from jaxcr.messages import plural
from jaxcr.planning.answers import Analysed, AnswerForm
from jaxcr.planning.references import ReferenceLevel, displaced

RowKey: TypeAlias = tuple[tuple[tuple[str, Label], ...], int]
"""A row's labels by name, and how many rows before it in its table have the same."""

MovedReferences: TypeAlias = dict[int, list[tuple[Label, ReferenceLevel]]]
"""By data set, each method's references that are not those of the study."""

_ENOUGH_TO_KNOW_THE_ROWS = 20  # data sets, since some may lack a level
_FIGURES = re.compile(r"(?<!cause )(?<![\w.])-?\d[\d,.]*(?:e[-+]?\d+)?(?: rows?)?")
_NO_RESULT = "An estimate, an error, a limit or a p-value is missing or infinite."
_NO_REFERENCE = "The reference level of {!r} is absent, so the estimates are against another."
_INFERENCE = ["conf_low", "conf_high", "p_value"]


class StudyTables(NamedTuple):
    targets: pd.DataFrame  # the labels of each estimate or test
    truth: np.ndarray  # of each target
    rows: pd.DataFrame  # n, replicate, target, the numbers, and failed
    problems: pd.DataFrame
    n_failed: int
    n_warned: int
    n_stacked: int


class Ledger:
    def __init__(self, truth: ArrayLike | None) -> None:
        self._given = _read_truth(truth)
        self._data_sets: list[Analysed] = []
        self._forms: dict[AnswerForm, AnswerForm] = {}
        self._first: list[Analysed] = []

    def add(self, found: Analysed) -> None:
        answers = found.answers
        for method, x in answers.items():  # so that a study holds its labels once
            answers[method] = x._replace(form=self._forms.setdefault(x.form, x.form))
        self._data_sets.append(found)
        if answers and len(self._first) < _ENOUGH_TO_KNOW_THE_ROWS:
            self._first.append(found)
            if len(self._first) == _ENOUGH_TO_KNOW_THE_ROWS:
                self._truths()  # a wrong length should not wait for the end

    def tables(self) -> StudyTables:
        if not self._first:
            raise ValueError(f"Every data set failed. The first gave {self._data_sets[0].error}")
        truths = self._truths()
        places = {key: k for k, key in enumerate(truths)}
        moved = self._moved_references()
        rows = self._rows(places, moved)
        failed = rows.groupby("data_set")["failed"].agg(["sum", "size"])
        counts = (failed["size"] - failed["sum"]).reindex(range(len(self._data_sets)), fill_value=0)
        is_failed = counts.to_numpy() < len(places)
        problems, n_warned = self._problems(is_failed, moved)
        beyond = self._given if self._given.ndim == 0 else np.nan
        return StudyTables(
            targets=_label_table([dict(labels) for labels, _ in places]),
            truth=np.array([truths.get(key, beyond) for key in places], float),
            rows=rows.drop(columns="data_set"),
            problems=problems,
            n_failed=int(is_failed.sum()),
            n_warned=n_warned,
            n_stacked=sum(x.is_stacked for x in self._data_sets),
        )

    def _truths(self) -> dict[RowKey, float]:
        """For the rows of the fullest of the first data sets, in their order."""
        fullest = max(self._first, key=lambda x: sum(len(y.values) for y in x.answers.values()))
        keys = {m: _keys(m, x.form) for m, x in fullest.answers.items()}
        every = [key for own in keys.values() for key in own]
        has_estimates = (m for m, x in fullest.answers.items() if "estimate" in x.form.columns)
        estimates = [key for method in has_estimates for key in keys[method]]
        if self._given.ndim == 0:
            return dict.fromkeys(every, float(self._given))
        if len(self._given) != len(estimates):
            names = "; ".join(", ".join(str(x) for _, x in labels) for labels, _ in estimates[:10])
            raise ValueError(
                f"truth has {plural(len(self._given), 'value')}, but the analysis gives "
                f"{plural(len(estimates), 'estimate')}{f' ({names})' * bool(names)}. Give one "
                "number for all, or one for each."
            )
        return dict.fromkeys(every, np.nan) | dict(zip(estimates, self._given, strict=True))

    def _moved_references(self) -> MovedReferences:
        moved: MovedReferences = {}
        for method in dict.fromkeys(x for each in self._data_sets for x in each.answers):
            answers = enumerate(x.answers.get(method) for x in self._data_sets)
            found = [(k, x) for k, answer in answers if answer for x in answer.references]
            wrong = displaced(x for _, x in found)
            for k, reference in found:
                if reference in wrong:
                    moved.setdefault(k, []).append((method, reference))
        return moved

    def _rows(self, places: dict[RowKey, int], moved: MovedReferences) -> pd.DataFrame:
        """`places` gains any target that the first data sets lacked."""
        alike: defaultdict[tuple[Label, int], list[int]] = defaultdict(list)
        for k, each in enumerate(self._data_sets):
            for method, x in each.answers.items():
                alike[method, id(x.form)].append(k)
        parts = []
        for (method, _), owners in alike.items():
            answers = [self._data_sets[k].answers[method] for k in owners]
            form = answers[0].form
            targets = [places.setdefault(key, len(places)) for key in _keys(method, form)]
            part = pd.DataFrame(np.concatenate([x.values for x in answers]), columns=form.columns)
            part["data_set"] = np.repeat(owners, len(targets))
            part["target"] = np.tile(targets, len(owners))
            value = part["estimate" if "estimate" in part else "p_value"]
            part["failed"] = value.isna() | (np.isinf(value) & ~_has_inference(part))
            causes = [dict(zip(form.names, x, strict=True)).get("cause") for x in form.labels]
            for k in moved.keys() & owners:
                lost = [x.cause for own, x in moved[k] if own == method]
                part.loc[part["data_set"] == k, "failed"] |= np.array(
                    [None in lost or x in lost for x in causes], bool
                )
            # Where only some terms of a fit diverge, the others keep their errors, and count.
            lacks_error = part.get("std_error", part["target"]).isna()
            is_astray = np.repeat([not x.converged for x in answers], len(targets))
            is_placed = lacks_error.groupby(part["data_set"]).transform("any")
            part["failed"] |= is_astray & (lacks_error | ~is_placed)
            parts.append(part)
        rows = pd.concat(parts).sort_values(["data_set", "target"], ignore_index=True)
        has = rows.reindex(columns=_INFERENCE).notna()
        has["std_error"] = np.isfinite(rows.get("std_error", np.nan))
        # What a target never has, such as an elastic net's errors, is no failure.
        lacks = ~has & has.groupby(rows["target"]).transform("any")
        lacks["std_error"] &= ~_has_inference(rows)
        rows["failed"] |= lacks.any(axis=1)
        numbers = np.array([x[:2] for x in self._data_sets])[rows["data_set"]]
        return rows.assign(n=numbers[:, 0], replicate=numbers[:, 1])

    def _problems(self, is_failed: np.ndarray, moved: MovedReferences) -> tuple[pd.DataFrame, int]:
        """The reasons, and how many data sets warned of something other than their failure.

        Messages that differ only in their figures are one reason, in the words of the first.
        """
        counts: Counter[tuple[int, str, str]] = Counter()
        first: dict[tuple[int, str, str], tuple[int, str]] = {}
        n_warned = 0
        for k, (each, has_failed) in enumerate(zip(self._data_sets, is_failed, strict=True)):
            found = [("warned", x) for x in each.warnings]
            if k in moved:
                found.append(("failed", _NO_REFERENCE.format(moved[k][0][1].factor)))
            elif has_failed:
                reason = each.error or _NO_RESULT
                if found and not each.error:
                    reason = f"No result, after the warning: {found.pop()[1]}"
                found.append(("failed", reason))
            n_warned += any(kind == "warned" for kind, _ in found)
            own = {(each.n, kind, _FIGURES.sub("", x)): x for kind, x in found}
            counts.update(own.keys())
            for key, message in own.items():
                first.setdefault(key, (each.replicate, message))
        rows = [(*key[:2], count, *first[key]) for key, count in counts.most_common()]
        table = pd.DataFrame(rows, columns=["n", "kind", "count", "replicate", "reason"])
        return table.sort_values(["n", "kind"], kind="stable", ignore_index=True), n_warned


def _has_inference(rows: pd.DataFrame) -> pd.Series:
    """An exact ratio of 0 or infinity has limits and a test, though it has no error."""
    return rows.reindex(columns=_INFERENCE).notna().all(axis=1)


def _read_truth(truth: ArrayLike | None) -> np.ndarray:
    values = np.asarray(np.nan if truth is None else truth)
    if values.dtype.kind not in "iuf" or values.ndim > 1:
        raise ValueError(f"truth must be a number, or a list of one for each estimate: {truth!r}.")
    return values.astype(float)


def _keys(method: Label, form: AnswerForm) -> list[RowKey]:
    first, keys = () if method is None else (("method", method),), []
    seen: Counter[tuple[Label, ...]] = Counter()
    for row in form.labels:
        keys.append(((*first, *zip(form.names, row, strict=True)), seen[row]))
        seen[row] += 1
    return keys


def _label_table(rows: list[dict[str, Label]]) -> pd.DataFrame:
    """A label that only some methods have is None for the others, and whole numbers stay whole."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {x: pd.Series([row.get(x) for row in rows], dtype=object) for x in names}
    typed = {name: x if x.isna().any() else x.infer_objects() for name, x in columns.items()}
    return pd.DataFrame(typed, range(len(rows)))
