"""Time-varying effects: which coefficients act on which column, and how much, at each time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxcr.core.timeline import TIME_TOLERANCE
from jaxcr.data.design import Encoder
from jaxcr.messages import listing, unknown


@dataclass(frozen=True)
class Effect:
    """One coefficient. It multiplies its column by `function(t)`, within start < t ≤ stop."""

    name: str
    term: str
    column: int
    start: float = -np.inf
    stop: float = np.inf
    function: Callable[[Any], Any] | None = None

    def multiplier(self, times: np.ndarray) -> np.ndarray:
        if self.function is None:
            nudged = times * (1 - TIME_TOLERANCE)
            return ((self.start < nudged) & (nudged <= self.stop)).astype(float)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            values = np.asarray(self.function(times.copy()), float)
        if values.shape != times.shape:
            raise ValueError(
                f"The function of time for {self.name!r} must keep its argument's shape."
            )
        if not np.isfinite(values).all():
            raise ValueError(
                f"The function of time for {self.name!r} is not finite at the event time "
                f"{listing(times[~np.isfinite(values)], 3)}. Shift it, as in log(t + 1)."
            )
        return values


@dataclass(frozen=True)
class Schedule:
    effects: tuple[Effect, ...]

    @property
    def names(self) -> list[str]:
        return [effect.name for effect in self.effects]

    @property
    def columns(self) -> np.ndarray:
        return np.array([effect.column for effect in self.effects], np.int32)

    @property
    def cuts(self) -> np.ndarray:
        return np.unique([effect.stop for effect in self.effects if effect.stop < np.inf])

    @property
    def smooth(self) -> bool:
        return any(effect.function is not None for effect in self.effects)

    @property
    def constant(self) -> bool:
        return not self.smooth and not len(self.cuts)

    def multipliers(self, times: np.ndarray) -> np.ndarray:
        """A row for each time and a column for each coefficient. Padding, at ±inf, gets zeros."""
        values = np.zeros((len(times), len(self.effects)))
        real = np.isfinite(times)
        values[real] = np.column_stack([effect.multiplier(times[real]) for effect in self.effects])
        return values

    def terms(self) -> dict[str, np.ndarray]:
        """The coefficients of each term of the formula."""
        terms = np.array([effect.term for effect in self.effects])
        return {str(term): np.flatnonzero(terms == term) for term in dict.fromkeys(terms)}


def read_schedule(time_varying: Any, encoder: Encoder) -> Schedule:
    time_varying = {} if time_varying is None else time_varying
    if not isinstance(time_varying, Mapping):
        raise ValueError(
            'time_varying must be a dict, such as {"idu": [2, 5]} or {"idu": jnp.log}.'
        )
    forms: dict[int, Any] = {}
    for term, form in time_varying.items():
        if not (columns := encoder.find(term)):
            raise unknown("term", term, dict.fromkeys([*encoder.terms, *encoder.columns]))
        if forms.keys() & columns:
            raise ValueError(f"time_varying covers {term!r} twice. Keep one entry for it.")
        forms |= dict.fromkeys(columns, form)
    effects = []
    for column, (name, term) in enumerate(zip(encoder.columns, encoder.terms, strict=True)):
        if column not in forms or callable(forms[column]):
            effects.append(Effect(name, term, column))
        if column in forms:
            effects += _varying(name, term, column, forms[column])
    return Schedule(tuple(effects))


def _varying(name: str, term: str, column: int, form: Any) -> list[Effect]:
    if callable(form):
        label = getattr(form, "__name__", "")
        label = label if label.isidentifier() else "f"
        return [Effect(f"{name}:{label}(t)", term, column, function=form)]
    cuts = np.atleast_1d(np.asarray(form))
    is_list = cuts.dtype.kind in "iuf" and cuts.ndim == 1 and len(cuts) > 0
    if not (is_list and np.isfinite(cuts).all() and (np.diff(cuts, prepend=0) > 0).all()):
        raise ValueError(
            f"time_varying[{term!r}] must be a function of time, or positive cut points in "
            f"increasing order, not {form!r}."
        )
    edges = [-np.inf, *cuts.astype(float), np.inf]
    return [
        Effect(f"{name}:({max(a, 0):g}, {b:g}{']' if b < np.inf else ')'}", term, column, a, b)
        for a, b in pairwise(edges)
    ]
