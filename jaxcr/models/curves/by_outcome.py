"""What `Curves` and `StateCurves` share: values at other times, areas and contrasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.tables import Display
from jaxcr.engine.stages import join, pick
from jaxcr.models.curves.against_reference import AgainstReference
from jaxcr.models.curves.risks import CurveDefinition, Values, curve_definition, risks_at
from jaxcr.models.study.times import read_times, round_times
from jaxcr.results.confidence import LOG
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates, display_of


@dataclass(frozen=True, eq=False, repr=False)
class CurvesByOutcome(Estimates):
    """Curves by group, outcome and time. A subclass gives these methods its users' names."""

    definition: CurveDefinition

    @property
    def _at(self) -> Callable[[ArrayLike], Estimates]:
        own = self.definition
        return lambda times: Estimates(risks_at(own.risks, self._read(times), own.notes))

    def _area(self, horizon: float, method: str) -> Estimates:
        """The area under each curve. `method` is the name that the user called."""
        horizons = self._read(horizon, "horizon")
        if len(horizons) > 1:
            raise ValueError(f"horizon must be one number. Call {method} once for each.")
        return Estimates(self._areas(horizons))

    def _areas(self, horizons: np.ndarray) -> Definition:
        risks = self.definition.risks
        labels, (stage, *others) = risks.labels_at(horizons), map(risks.time_lost, horizons)
        if others:
            stage = pick(join(stage, *others), np.arange(len(labels)).reshape(len(horizons), -1).T)
        span = horizons.max() - (risks.start or 0) if risks.axis.is_share else np.inf
        quantity = Quantity(risks.named(risks.axis.area), LOG, largest=span)
        return curve_definition(risks, labels, Values(stage), self.definition.notes, quantity)

    def _contrast(
        self, times: ArrayLike, measure: str, outcome: Label, reference: Label
    ) -> Definition:
        """Each group against the reference. `measure` is "difference", "ratio" or "area"."""
        risks, times = self.definition.risks, self._read(times)
        axis, outcomes = risks.axis, choose(risks.causes, outcome, risks.axis.label)
        at = self._areas(times) if measure == "area" else risks_at(risks, times, ())
        places = at.every_row.reshape(len(risks.groups), len(risks.causes), -1)[:, outcomes]
        if measure == "area":
            quantity = Quantity(risks.named(f"difference in {axis.area}"), null=0.0)
        elif measure == "ratio":
            quantity = Quantity(risks.named(axis.ratio), LOG, 1.0, stepwise=risks.stepwise)
        else:
            name = risks.named(axis.difference)
            quantity = Quantity(name, null=0.0, stepwise=risks.stepwise, in_percent=axis.is_share)
        return self._against(at, places, quantity, reference)

    def _against(
        self, source: Definition, places: np.ndarray, quantity: Quantity, reference: Label
    ) -> Definition:
        """`places` has the rows of `source` to compare, by group."""
        risks = self.definition.risks
        base = risks.find_group(reference)
        found = AgainstReference(source, places, base, quantity.is_ratio)
        values = Values(found.stage, found.variances if risks.independent_groups else None)
        notes = (sentences.REFERENCE(group=risks.groups[base]), *self.definition.notes)
        labels = risks.contrasted(found.labels, base)
        definition = curve_definition(risks, labels, values, notes, quantity)
        return replace(definition, against=risks.groups[base])

    def _for_table(self) -> Estimates:
        return self._at(self.definition.reported_times) if self.definition.is_long else self

    def _display(self) -> Display:
        if not self.definition.is_long:
            return super()._display()
        times, start = self.definition.labels["time"], self.definition.risks.start
        shown = display_of(self._at(round_times(times.max(), 5, start)[1:]).definition)
        return shown._replace(notes=(*shown.notes, ".at(times) and .tidy() give other times."))

    def _read(self, times: ArrayLike, name: str = "times") -> np.ndarray:
        return read_times(times, name, self.definition.risks.start)
