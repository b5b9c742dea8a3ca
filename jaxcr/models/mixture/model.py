"""From the user's choices to the mixture's designs and parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxcr.core.mixture.families import (
    FAMILIES,
    USERS_OWN,
    Distribution,
    Family,
    any_of,
)
from jaxcr.data.conditioning import Coordinates, whiten, widen
from jaxcr.data.formulas.design import Encoder
from jaxcr.data.formulas.outcome import Outcome
from jaxcr.data.tables.columns import refuse_rows
from jaxcr.data.types import Label
from jaxcr.engine.programs.batches import local_devices
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.programs.shapes import pad, slot_capacity
from jaxcr.engine.solving.bfgs import Objective
from jaxcr.engine.solving.problem import Problem
from jaxcr.engine.solving.restraint import Restraint, Subspace
from jaxcr.engine.stages import Constant
from jaxcr.models.fits.constraints import Constraints, Demands
from jaxcr.models.mixture.fused import Fused, can_fuse
from jaxcr.models.mixture.layout import PARAMETERS, Block, Layout, MixtureData, Settings, TermRows
from jaxcr.models.prediction.coding import FormulaCoder
from jaxcr.models.smooth.choices import ByCause, Sides, by_cause, read_family
from jaxcr.models.smooth.model import SmoothModel, last_rows
from jaxcr.models.study.spells import design_of
from jaxcr.models.study.study import Study

_COLUMN_STEP = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureModel(SmoothModel):
    title, noun = "Mixture", "mixture"

    layout: Layout
    coordinates: list[Coordinates]
    data: MixtureData
    offsets: dict[int, float]  # an offset is a column, whose parameter is held at this value

    def from_time(self, start: float | None) -> Self:
        later = super().from_time(start)
        if later is self:
            return self
        return replace(later, data=self.data._replace(is_last=later.is_last))

    @property
    def routes(self) -> tuple[Layout, Layout]:
        return self.layout.tabled, self.layout

    def shared(self, last: float) -> np.ndarray:
        return self.data.origin

    def likeness(self, designs: Sequence[np.ndarray], params: np.ndarray) -> list[np.ndarray]:
        return [designs[x.design] @ params[x.start + 1 : x.stop] for x in self.layout.blocks]

    @property
    def shapes(self) -> list[int]:
        """Where the intercepts of Q that are free stand among the parameters."""
        free = self.places[self.constraints.is_free]
        return [x.start for x in self.layout.blocks if x.parameter == "shape" and x.start in free]

    @cached_property
    def total_weight(self) -> float:
        """The loss is minus the log-likelihood over this."""
        return float(self.study.weight.value @ self.data.is_last)

    @cached_property
    def n_subjects(self) -> int:
        return int((self.study.repeats.value * self.data.is_last)[self.study.places].sum())

    @cached_property
    def resident(self) -> Resident:
        return Resident(self.data)

    @cached_property
    def places(self) -> np.ndarray:
        """The position of each coefficient's own parameter."""
        widths = [len(x.columns) for x in self.encoders]
        return np.r_[
            tuple(slice(x.start, x.start + 1 + widths[x.design]) for x in self.layout.blocks)
        ]

    @cached_property
    def is_padding(self) -> np.ndarray:
        """Which parameters are unused padding."""
        return ~np.isin(np.arange(self.layout.size), [*self.places, *self.offsets])

    def n_own(self, block: Block) -> int:
        """How many of a regression's coefficients its cause alone must settle."""
        own = self.places[self.constraints.is_own]
        return int(((block.start <= own) & (own < block.stop)).sum())

    @cached_property
    def restraint(self) -> Restraint | None:
        rows, values = self.constraints.equations(*self.to_coefficients())
        rows = np.vstack([rows, np.eye(self.layout.size)[list(self.offsets)]])
        subspace = Subspace.where(rows, np.append(values, list(self.offsets.values())))
        return self.constraints.restraint(subspace, *self.to_coefficients(), self.data.is_last)

    def problem(
        self, settings: Settings, layout: Layout | None = None, *, has_own_prior: bool = True
    ) -> Problem:
        """The problem under these settings. Its searches try the fused or tabled loss first."""
        parents = (self.study.weight, self.study.repeats, Constant(settings.vector()))
        free = Problem(
            layout or self.layout,
            self.resident,
            *parents,
            shortcut=partial(_given, *self._shortcut),  # a method would pickle the whole study
            padding=self.is_padding,
        )
        if self.restraint is None:
            return free
        return (self.restraint if has_own_prior else self.restraint.without_prior()).on(free)

    def layout_at(self, params: np.ndarray) -> Layout:
        """The layout that uses the table, if the table covers these parameters."""
        return self.layout if self.layout.tabled.is_out_of_reach(params) else self.layout.tabled

    @cached_property
    def _shortcut(self) -> tuple[Objective, Resident]:
        if can_fuse(self.layout, self.data):
            layout = replace(self.layout.tabled, is_tabled=True)
            return Fused(layout, local_devices()[0].platform == "cpu"), self._by_outcome
        return self.layout.tabled, self.resident

    @cached_property
    def _by_outcome(self) -> Resident:
        """The data for `Fused`, whose shapes do not depend on how many rows are censored."""
        data, pending = self.data, self.data.pending
        events, is_real = np.flatnonzero(data.exact_event), pending.signs != 0
        size = len(data.is_event) * (2 if (pending.signs < 0).any() else 1)

        def joined(of_events: np.ndarray, of_rest: np.ndarray) -> np.ndarray:
            return pad(np.concatenate([of_events, of_rest[is_real]], dtype=of_rest.dtype), size, 0)

        terms = TermRows(
            rows=joined(events, pending.rows),
            signs=joined(np.ones(len(events)), pending.signs),
            time=joined(data.log_time[events], np.log(pending.time) - data.origin),
            event=joined(data.exact_event[events], np.zeros_like(pending.rows)),
        )
        return Resident(data._replace(pending=terms))

    def to_coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """coefficients = matrix @ parameters + offset."""
        blocks = self.layout.blocks
        own = [
            x.with_intercept[: 1 + len(encoder.columns)]
            for x, encoder in zip(self.coordinates, self.encoders, strict=True)
        ]
        matrix = block_diag(*(own[x.design] for x in blocks))
        intercepts = [x.start for x in blocks if x.parameter == "location"]
        return matrix, self.data.origin * matrix[:, intercepts].sum(1)

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
        pairs = zip(self.encoders, self.coordinates, strict=True)
        return tuple(
            own.place(FormulaCoder([encoder]).code(frame).matrix) for encoder, own in pairs
        )


def _given(objective: Objective, data: Resident) -> tuple[Objective, Resident]:
    return objective, data


def read_families(study: Study, dists: ByCause[Distribution]) -> list[Family]:
    """A family for each cause. One that is still to be chosen has `members`."""
    choices: list[Distribution] = by_cause(dists, "dists", study.outcome.causes, "gengamma")
    return [any_of(list(FAMILIES.values())) if x == "auto" else read_family(x) for x in choices]


def specify(
    study: Study,
    families: list[Family],
    given: Sides,
    rights: Mapping[Label, str],
    demands: Demands,
) -> MixtureModel:
    probability, scale, shape = given.probability, given.scale, given.shape
    outcome = study.outcome
    if not outcome.event.any():
        raise ValueError("No row has an event, so there is nothing to fit.")
    refuse_rows(
        (outcome.time == 0) & (outcome.event > 0),
        study.rows.table.index,
        "The mixture has no density at time 0, where an event falls",
        "Move those times to half the smallest unit recorded.",
    )
    if probability is not None and len(outcome.causes) == 1:
        raise ValueError("probability= needs at least two causes. Leave it out.")
    sides: dict[str, list[str | None]] = {
        "probability": [None, *[probability or study.right] * (len(families) - 1)],
        "location": [*by_cause(rights, "by_cause", outcome.causes, study.right)],
        "log_scale": _free_sides(scale, "scale", 1, families, outcome),
        "shape": _free_sides(shape, "shape", 2, families, outcome),
    }
    designs: dict[str, np.ndarray] = {}
    encoders, coordinates, blocks = list[Encoder](), list[Coordinates](), list[Block]()
    offsets, labels = {}, []
    for cause in range(len(families)):
        for parameter in PARAMETERS:
            if (right := sides[parameter][cause]) is None:
                continue
            if right not in designs:
                encoder, designs[right], own = _design(study, right)
                encoders.append(encoder)
                coordinates.append(own)
            start = blocks[-1].stop if blocks else 0
            stop = start + 1 + designs[right].shape[1]
            blocks.append(Block(cause, parameter, list(designs).index(right), start, stop))
            encoder = encoders[blocks[-1].design]
            labels += [
                (outcome.causes[cause], parameter, x) for x in ("Intercept", *encoder.columns)
            ]
            if encoder.offsets:  # that of the formula is in log time, and so is no log odds
                acts = parameter != "probability" or probability is not None
                offsets[start + 1 + len(encoder.columns)] = float(acts)
    table = pd.DataFrame(labels, columns=["cause", "parameter", "term"])
    data = _arrays(study, list(designs.values()))
    layout = Layout(tuple(families), tuple(blocks), bool(outcome.event.max() > len(families)))
    return MixtureModel(
        study=study,
        encoders=encoders,
        start=study.start,
        layout=layout,
        coordinates=coordinates,
        data=data,
        offsets=offsets,
        constraints=Constraints.read(table, encoders, demands),
    )


def _design(study: Study, right: str) -> tuple[Encoder, np.ndarray, Coordinates]:
    """Any offset follows the terms. It is not whitened, since it may be collinear with them."""
    encoder, matrix = design_of(study, right, takes_offsets=True)
    if not encoder.offsets:
        return encoder, *whiten(matrix, encoder.columns, step=_COLUMN_STEP)
    own, values = whiten(matrix, encoder.columns)[1], encoder.offset(study.rows.table)
    transform = block_diag(own.transform, 1.0)
    transform = widen(transform, len(transform) + -len(transform) % _COLUMN_STEP)
    own = Coordinates(np.append(own.centre, values.mean()), transform)
    return encoder, own.place(np.column_stack([matrix, values])), own


def _free_sides(
    choice: ByCause[str], name: str, position: int, families: list[Family], outcome: Outcome
) -> list[str | None]:
    """Each cause's right side for its scale or shape, and None where its family has none."""
    causes, times = outcome.causes, outcome.time[outcome.event > 0]
    sides = by_cause(choice, name, causes, "1")
    is_free = [_depends_on(each, position, times) for each in families]
    shared = isinstance(choice, str) and any(is_free)
    for cause, each, side, free in zip(causes, families, sides, is_free, strict=True):
        if not (free or shared or side.strip() == "1"):
            raise ValueError(
                f"Cause {cause!r} is {each.name}, which has no free {name} for {side!r} to act on. "
                f"Change dists=, or leave out {name}=."
            )
    return [side if free else None for side, free in zip(sides, is_free, strict=True)]


def _depends_on(each: Family, position: int, event_times: np.ndarray) -> bool:
    """A user's functions may take a parameter only to ignore it."""
    if position >= each.n_parameters or each.name != USERS_OWN:
        return position < each.n_parameters
    with jax.enable_x64(True):
        times = jnp.asarray(np.quantile(event_times, np.linspace(0, 1, 9)))
        base = jnp.array([np.log(event_times).mean(), 0.9, 0.4])
        before, after = (each.logpdf(times, *x) for x in (base, base.at[position].add(0.3)))
    return not (np.isfinite(before).any() and np.array_equal(before, after, equal_nan=True))


def _terms_of(
    study: Study, origin: np.ndarray, rows: np.ndarray, signs: np.ndarray, time: np.ndarray
) -> TermRows:
    size = slot_capacity(len(rows), study.sample.capacity, (1 / 4, 1 / 2, 3 / 4, 1, 2))
    return TermRows(
        rows=pad(study.places[rows].astype(np.int32), size, study.places[0]),
        signs=pad(signs, size, 0),
        time=pad(time, size, np.exp(origin)),
    )


def _arrays(study: Study, designs: list[np.ndarray]) -> MixtureData:
    outcome = study.outcome
    is_event = outcome.event > 0
    origin = np.log(outcome.time[is_event]).mean()
    left, right = outcome.interval or (outcome.time, outcome.time)

    terms = partial(_terms_of, study, origin)
    entry = np.zeros_like(left) if outcome.entry is None else outcome.entry
    censored, late = np.flatnonzero(~is_event & (left > 0)), np.flatnonzero(entry > 0)
    inexact, intervals = np.flatnonzero(is_event & (left < right)), None
    if len(inexact):
        intervals = terms(inexact, np.ones(len(inexact)), left[inexact])
        intervals = intervals._replace(
            event=pad(outcome.event[inexact].astype(np.int32), len(intervals.rows), 0),
            right=pad(right[inexact], len(intervals.rows), 2 * np.exp(origin)),
        )
    return MixtureData(
        designs=tuple(study.pad(matrix, 0) for matrix in designs),
        origin=np.asarray(origin),
        log_time=study.pad(np.log(np.where(is_event, outcome.time, 1)) - origin, 0),
        is_event=study.pad(is_event.astype(float), 0),
        is_last=study.pad(last_rows(study).astype(float), 0),
        exact_time=study.pad(left),
        exact_event=study.pad(np.where(left < right, 0, outcome.event).astype(np.int32), 0),
        pending=terms(
            np.concatenate([censored, late]),
            np.repeat([1.0, -1.0], [len(censored), len(late)]),
            np.concatenate([left[censored], entry[late]]),
        ),
        intervals=intervals,
    )
