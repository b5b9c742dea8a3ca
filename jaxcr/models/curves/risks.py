"""What a source of curves must give, whether it is non-parametric or a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import rank_before, rank_through
from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note, Notes
from jaxcr.engine.stages import Stage
from jaxcr.models.curves.outcomes import CAUSES
from jaxcr.models.curves.reported_times import reported_times
from jaxcr.models.study.start import is_after
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import check_result_size, since
from jaxcr.results.caveats import with_caveats
from jaxcr.results.confidence import COMPLEMENT_LOG_LOG, LOG, LOG_LOG
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.labels import label_grid

_FEW_TIMES = 8


class Values(NamedTuple):
    """A stage, with a closed form for its variances if there is one."""

    stage: Stage
    variances: Callable[[np.ndarray], np.ndarray] | None = None


class Risks:
    """A source of curves. Its results run by group, then cause, then time.

    `start` is the time that they run from, if one was chosen. Where `axis` is `STATES`, the
    `causes` are the states, `incidence` is their probability and `time_lost` the time in each.
    """

    axis = CAUSES
    conditional = False
    stepwise = False
    independent_groups = False
    groups_are_observed = True  # whether each has people of its own, to count under a plot
    survival_name = "event-free survival"
    adjusted_by = "censoring="  # what allows conditional risks for the causes' shared risk factors

    def __init__(
        self,
        study: Study,
        group_name: str,
        codes: np.ndarray,
        groups: list[Label],
        causes: list[Label],
    ) -> None:
        self.study, self.codes, self.groups, self.causes = study, codes, groups, causes
        self.group_name, self.start = group_name, study.start

    def incidence(self, times: np.ndarray) -> Values:
        raise NotImplementedError

    def survival(self, times: np.ndarray) -> Values:
        raise NotImplementedError

    def time_lost(self, horizon: float) -> Stage:
        raise NotImplementedError

    def test(self, cause: Label) -> tuple[str, float]:
        """The name and p-value of a test of the groups' curves of a cause, or of survival."""
        raise ValueError(
            "test=True gives Gray's or the log-rank test, which are for the curves of cuminc "
            "without a model of censoring. Test these at a time, by .contrast(time)."
        )

    @property
    def is_censored(self) -> np.ndarray:
        """Whether each row's end is that of its subject's follow-up, and not of their risk."""
        return self.study.is_censored

    @property
    def quantity(self) -> Quantity:
        if self.conditional:
            return Quantity(self.named("risk"), COMPLEMENT_LOG_LOG, stepwise=self.stepwise)
        scale = LOG_LOG if self.axis.is_share else LOG
        return Quantity(self.named(self.axis.curve), scale, stepwise=self.stepwise)

    @property
    def columns(self) -> dict[str, str]:
        """The data's columns behind the labels of results."""
        return {"group": self.group_name, "time": self.study.outcome.time_name}

    def named(self, name: str) -> str:
        """A derived quantity's title, with the start and whether the risks are conditional."""
        name = since(name, self.start)
        method = "1 − Kaplan–Meier" if self.stepwise else "competing events removed"
        return f"Conditional {name} ({method})" if self.conditional else name.capitalize()

    @property
    def assumptions(self) -> Notes:
        """What all results from these risks must say that they assume."""
        if not self.conditional or len(self.study.outcome.causes) < 2:
            return ()
        return (sentences.CONDITIONAL(adjusted_by=self.adjusted_by),)

    def find_group(self, reference: Label) -> int:
        """Its position, or the first for None."""
        return choose(self.groups, reference, "group")[0]

    def labels_at(self, times: np.ndarray) -> pd.DataFrame:
        outcomes = {self.axis.label: self.causes}
        check_result_size(
            groups=len(self.groups), **{f"{self.axis.label}s": len(self.causes)}, times=len(times)
        )
        return label_grid(group=self.groups, **outcomes, time=times)

    def contrasted(self, labels: pd.DataFrame, base: int) -> pd.DataFrame:
        """The labels of a contrast with the group at that position."""
        return labels

    def risk_table(self, times: np.ndarray) -> pd.DataFrame:
        study, line, counts = self.study, self.study.line, self.study.frequencies
        if self.start is not None:
            counts = counts * ~study.ended_by(self.start)[study.places]
        check_result_size(
            groups=len(self.groups), causes=len(study.outcome.causes), times=len(times)
        )

        def total(ranks: np.ndarray, included: np.ndarray | bool, limits: np.ndarray) -> np.ndarray:
            edges, column = np.unique(limits, return_inverse=True)
            cell = self.codes * (len(edges) + 1) + np.searchsorted(edges, ranks[study.places])
            sums = np.bincount(cell, counts * included, len(self.groups) * (len(edges) + 1))
            return sums.reshape(len(self.groups), -1).cumsum(1)[:, column].ravel().astype(int)

        before, through = rank_before(line.times, times), rank_through(line.times, times)
        entries = np.full_like(line.exit, -1) if line.entry is None else line.entry
        # Count the earliest entrants as at risk at their entry time, as all are at time 0 without
        # delayed entry.
        begun = np.where(through >= 0, np.maximum(before, 0), before)
        if self.start is not None:
            begun = np.maximum(begun, rank_through(line.times, np.array(self.start)))
        table = label_grid(group=self.groups, time=times)
        table["at_risk"] = total(entries, True, begun) - total(line.exit, True, before)
        table.loc[is_after(np.array(self.start or 0), table["time"].to_numpy()), "at_risk"] = 0
        for code, cause in enumerate(study.outcome.causes, start=1):
            table[f"events_{cause}"] = total(line.exit, study.outcome.event == code, through)
        table["censored"] = total(line.exit, self.is_censored, through)
        if study.late_entries_are_splits:
            continued = total(entries, entries[study.places] > 0, through)
            table["censored"] = np.maximum(table["censored"] - continued, 0)
        return table


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveDefinition(Definition):
    """Estimates from a source of curves, with that source, which gives them at other times."""

    risks: Risks

    @property
    def is_long(self) -> bool:
        """Whether it is a whole curve with too many steps to print."""
        return self.quantity.is_whole and self.labels["time"].nunique() > _FEW_TIMES

    @property
    def reported_times(self) -> np.ndarray:
        return reported_times(self.risks.study, self.risks.codes, self.risks.start or 0.0)

    def abridged(self, table: pd.DataFrame) -> pd.DataFrame:
        """The steps in force at round times, since a bootstrap or a jackknife has no `at`."""
        if not self.is_long:
            return table
        times, parts = self.reported_times, []
        values = self.risks.incidence(times).stage.value.reshape(-1, len(times))
        curves = table.groupby(list(table.columns[:2]), sort=False)
        for (_, curve), value in zip(curves, values, strict=True):
            step = rank_through(curve["time"].to_numpy(), times)
            part = curve.iloc[step.clip(0)].assign(time=times)
            is_outside = (step < 0) | np.isnan(value)
            part.loc[is_outside, ["conf_low", "conf_high"]] = np.nan
            part.loc[is_outside, "estimate"] = value[is_outside]
            parts.append(part)
        return pd.concat(parts, ignore_index=True)


def counted_from_zero(area: Stage, risks: Risks) -> Stage:
    """Time in a state runs from 0, as in `time_free` and in R. Say so if follow-up starts later."""
    if risks.axis == CAUSES or risks.start is not None or (entry := risks.study.origin) == 0:
        return area
    return with_caveats(area, sentences.COUNTED_FROM_ZERO(entry=entry))


def risks_at(risks: Risks, times: np.ndarray, notes: tuple[Note | str, ...]) -> CurveDefinition:
    return curve_definition(risks, risks.labels_at(times), risks.incidence(times), notes)


def survival_at(curves: CurveDefinition, times: np.ndarray) -> CurveDefinition:
    risks = curves.risks
    check_result_size(groups=len(risks.groups), times=len(times))
    name = since(risks.survival_name.capitalize(), risks.start)
    quantity = Quantity(name, LOG_LOG, stepwise=risks.stepwise)
    labels = label_grid(group=risks.groups, time=times)
    return curve_definition(risks, labels, risks.survival(times), curves.notes, quantity)


def curve_definition(
    risks: Risks,
    labels: pd.DataFrame,
    values: Values,
    notes: tuple[Note | str, ...],
    quantity: Quantity | None = None,
) -> CurveDefinition:
    """The quantity is by default that of the curves themselves."""
    return CurveDefinition(
        labels=labels,
        stage=with_caveats(values.stage, *risks.assumptions),
        quick_variances=values.variances,
        sample=risks.study.sample,
        quantity=quantity or risks.quantity,
        notes=notes,
        columns=risks.columns,
        risks=risks,
    )
