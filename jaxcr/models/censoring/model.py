"""G, the probability of being uncensored, as a product over the reasons for leaving."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.formulas.design import build
from jaxcr.data.formulas.parsing import columns_read, factors, parse
from jaxcr.data.formulas.scope import columns_named
from jaxcr.data.tables.columns import combinations, refuse_rows
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.engine.stages import Stage
from jaxcr.messages import listing, unknown
from jaxcr.models.censoring.reasons import Reason
from jaxcr.models.study.sides import SHARED_IN_JAX, Side, read_side
from jaxcr.models.study.study import Study

LARGE_WEIGHT = 50  # a modelled weight above this gets a warning

CensoringTerms: TypeAlias = str | Mapping[Label, str] | None
"""One right side for every reason for leaving, or a right side for each label."""


def right_sides(censoring: CensoringTerms) -> list[str]:
    """`censoring=` as a list of right sides, for `prepare` to read."""
    given = censoring.values() if isinstance(censoring, Mapping) else [censoring]
    if censoring is not None and not all(isinstance(x, str) for x in given):
        raise ValueError(
            'censoring must be a right side such as "age + sex", or one for each reason, as in '
            '{"lost": "age", "stopped": "age + cd4"}. censored= names the label.'
        )
    return list(dict.fromkeys(x for x in given if x is not None))


def refuse_changing(
    study: Study,
    censoring: CensoringTerms,
    groups: Sequence[str],
    horizon: float,
    table: pd.DataFrame,
    positions: np.ndarray | None = None,
) -> None:
    """For a study of one row a subject. `table` is its data, or their rows at those `positions`."""
    if study.cut is not None:
        terms = [x for right in right_sides(censoring) for x in factors(right)]
        names = [x for term in terms for x in columns_named(term, table.columns)]
        names += [x for x in groups if x in table]
        positions = np.arange(len(table)) if positions is None else positions
        study.cut.refuse_changing_censoring(table, positions, names, horizon)


class CensoringModel:
    """G for the rows of a study, estimated with `weight` in every replicate.

    A reason to which `right` gives terms has a proportional-hazards model, with a baseline for each
    group of the columns `by`. Any other has Kaplan–Meier's curve in each group, and the codes
    `within` divide the groups further for it. `fitted_with` replaces `weight` in the models.

    At one time events leave first, then the unnamed reasons, then the named ones in their order.
    Each reason is fitted to the rows that those before it leave behind, so with no covariate the
    product is Kaplan–Meier's G, whose weights give the Aalen–Johansen estimate.
    """

    def __init__(
        self,
        study: Study,
        right: CensoringTerms,
        weight: Stage,
        by: Sequence[str] = (),
        *,
        within: np.ndarray | None = None,
        fitted_with: Stage | None = None,
        takes_causes: bool = False,
    ) -> None:
        self.study, self.weight, self._fitted_with = study, weight, fitted_with or weight
        self.right = dict(right) if isinstance(right, Mapping) else right
        self.by = list(by)
        self._strata = groups = study.codes(self.by)
        self.groups = _crossed(groups, within)
        self._is_censored, self._is_event = study.pad(study.is_censored, False), study.event > 0
        self._competing = dict[tuple[int, frozenset[int]], Reason]()
        self._sides = dict[str | None, Side]()
        if right is not None or groups is not None:
            study.refuse_unlinked_rows("censoring_groups=" if right is None else "censoring=")
        if isinstance(right, Mapping):
            _check_labels(study, list(right), takes_causes)
        for terms in right_sides(right):
            if not self._is_censored.any() and len(study.outcome.causes) < 2:
                build(terms, study.rows.table, study.rows.counts)  # a faulty one is still refused
                continue
            own = _beyond_groups(terms, study.rows.table.columns, self.by)
            side = read_side(study, own, by, groups, False, shared_up_to=SHARED_IN_JAX)
            if side.encoder.columns:
                self._sides[terms] = side

    @property
    def has_covariates(self) -> bool:
        return bool(self._sides)

    @property
    def terms(self) -> str:
        """The right side, or each reason's, in words."""
        if isinstance(self.right, dict):
            return "; ".join(f"{listing([k])} on {x}" for k, x in self.right.items())
        return self.right or ""

    @property
    def note(self) -> Note:
        if not self.right:
            return sentences.CENSORING_CURVE(within=self.groups is not None)
        is_one = isinstance(self.right, str)
        kind = sentences.CENSORING_MODEL if is_one else sentences.CENSORING_REASONS
        return kind(terms=self.terms, within=self._strata is not None)

    @cached_property
    def overall(self) -> Reason:
        """All censoring, with its Kaplan–Meier curve."""
        return self._reason("censoring", None, self._is_censored, self._is_event)

    def reasons(self, cause: int | None = None) -> list[Reason]:
        """G's factors that are not always 1, by the first time that some leave and others stay."""
        found = [x for x in self.every(cause) if x.first_rank < len(self.study.line.times)]
        return sorted(found, key=lambda x: x.first_rank)

    def every(self, cause: int | None = None) -> list[Reason]:
        """G's factors, or none if it is `overall` by default.

        For the conditional risk of a `cause`, the competing causes are reasons too. At a tied time
        they come after that cause, as they do in 1 − Kaplan–Meier.
        """
        if not self.has_covariates and self._strata is None:
            return []
        found = list(self._of_censoring)
        if cause is not None:
            others = [x for x in range(1, len(self.study.outcome.causes) + 1) if x != cause]
            found += [
                self._of_cause(x, frozenset([cause, *others[:k]])) for k, x in enumerate(others)
            ]
        return found

    @cached_property
    def _of_censoring(self) -> list[Reason]:
        if not self.has_covariates:
            return [self.overall]
        if not isinstance(self.right, dict):
            return [self._reason("censoring", self.right, self._is_censored, self._is_event)]
        outcome, found, ahead = self.study.outcome, [], self._is_event | self._is_censored
        codes = self.study.pad(outcome.reason, -1)
        for label in reversed([x for x in self.right if x in outcome.reasons]):
            leaves = self._is_censored & (codes == outcome.reasons.index(label))
            ahead = ahead & ~leaves
            name = f"the reason {listing([label])}"
            found.append(self._reason(name, self.right[label], leaves, ahead))
        if (unnamed := ahead & self._is_censored).any():
            found.append(self._reason("other censoring", None, unnamed, self._is_event))
        return found[::-1]

    def _of_cause(self, code: int, ahead: frozenset[int]) -> Reason:
        event, rank = self.study.event, self.study.line.exit
        # Order matters only among causes that tie, so without ties each cause is fitted once.
        ahead &= frozenset(np.unique(event[np.isin(rank, rank[event == code])]).tolist())
        if (code, ahead) not in self._competing:
            label = self.study.outcome.causes[code - 1]
            self._competing[code, ahead] = self._reason(
                f"the competing cause {listing([label])}",
                self.right.get(label) if isinstance(self.right, dict) else self.right,
                event == code,
                np.isin(event, list(ahead)),
            )
        return self._competing[code, ahead]

    def _reason(
        self, name: str, terms: str | None, leaves: np.ndarray, ahead: np.ndarray
    ) -> Reason:
        side = self._sides.get(terms)
        weight, groups = (self._fitted_with, self._strata) if side else (self.weight, self.groups)
        padded = None if groups is None else self.study.pad(groups)
        return Reason(self.study, name, leaves, ahead, weight, side=side, groups=padded)


def _beyond_groups(right: str, columns: pd.Index, by: list[str]) -> str:
    """The right side less the terms of the groups' columns alone, which their baselines hold."""
    for term in parse(right).terms:
        if (read := columns_read(term.expressions, columns)) and set(read) <= set(by):
            parts = (x if re.fullmatch("`[^`]*`", x) else f"{{{x}}}" for x in term.expressions)
            right = f"({right}) - {':'.join(parts)}"
    return right


def _crossed(groups: np.ndarray | None, others: np.ndarray | None) -> np.ndarray | None:
    if groups is None or others is None:
        return others if groups is None else groups
    return combinations(pd.DataFrame({"groups": groups, "others": others}))


def _check_labels(study: Study, labels: list[Label], takes_causes: bool) -> None:
    outcome = study.outcome
    known = [*outcome.reasons, *(outcome.causes if takes_causes else ())]
    for label in labels:
        if label in outcome.causes and label not in known:
            raise ValueError(
                f"censoring= names {listing([label])}, which is a cause. If it ends follow-up "
                "without being an outcome, list it in censored=. For the risks with competing "
                "causes removed, use cuminc with conditional=True."
            )
        if label not in known:
            error = unknown("reason for leaving", label, known)
            raise ValueError(f"{error} The keys of censoring= are labels that censored= lists.")
    # Rows that go on share one label. Any other there was meant to end its subject's follow-up.
    goes_on = (outcome.event == 0) & ~study.is_censored
    if len(used := np.unique(outcome.reason[goes_on])) > 1:
        doubtful = [k for k in used if outcome.reasons[k] in labels]
        doubtful = [k for k in doubtful if outcome.reasons[k] not in (0, "censored")]
        refuse_rows(
            goes_on & np.isin(outcome.reason, doubtful),
            study.rows.table.index,
            f"Follow-up goes on after a subject left for "
            f"{listing(outcome.reasons[k] for k in doubtful)}",
            "Drop the later rows, and give one label to all rows that another continues.",
        )
