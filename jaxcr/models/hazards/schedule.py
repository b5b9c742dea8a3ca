"""Time-varying effects: which coefficients act on which column, and how much, at each time."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE, rank_before, rank_through
from jaxcr.data.formulas.design import Encoder
from jaxcr.decimals import widened
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.programs.user_functions import Elementwise
from jaxcr.messages import listing, unknown
from jaxcr.models.study.times import period_name

TimeVarying: TypeAlias = Mapping[str, ArrayLike | Callable[..., ArrayLike]] | None
"""For some terms, cut points or a function of time."""


class TimeFunction:
    """A user's function, read once: its values at the event times, and its program if any."""

    def __init__(self, function: Callable[..., ArrayLike], term: str, times: np.ndarray) -> None:
        label = getattr(function, "__name__", "")
        self.label, self.term, self.times = label if label.isidentifier() else "f", term, times
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), np.errstate(all="ignore"):
            self.values = np.array(function(times.copy()), float)
        if self.values.shape != times.shape:
            raise ValueError(f"The function of time for {term!r} must keep its argument's shape.")
        self._check_finite(self.values, times, "the event time")
        self._program: Callable[..., ArrayLike] | None = None
        if isinstance(function, np.ufunc) and getattr(np, label, None) is function:
            self._program = function
        else:
            # Whatever JAX cannot trace is still known at the event times, which a fit needs.
            with contextlib.suppress(Exception):
                self._program = Elementwise(function, 1)  # type: ignore[arg-type]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        rank = rank_through(self.times, times)
        if (rank > rank_before(self.times, times)).all():
            return self.values[rank]
        if self._program is not None:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                values = np.asarray(self._program(np.append(self.times, times)), float)
            known, new = np.split(values, [len(self.times)])
            if np.allclose(known, self.values, 1e-9, 1e-12):
                return self._check_finite(new, times, "the time")
        raise ValueError(
            f"The function of time for {self.term!r} is known only at the event times. Ask for "
            "those, or write it with jax.numpy, as a function of each time alone, and fit again."
        )

    def root(self) -> float | None:
        """A time at which the function is 0, if one is found."""
        from scipy.optimize import brentq

        for time in (0.0, 1.0):
            with contextlib.suppress(ValueError):
                if abs(self(np.array([time]))[0]) < 1e-12:
                    return time
        crossings = np.flatnonzero(np.diff(np.sign(self.values)))
        with contextlib.suppress(ValueError):
            for k in crossings[:1]:
                return float(brentq(lambda t: self(np.array([t]))[0], *self.times[k : k + 2]))
        return None

    def _check_finite(self, values: np.ndarray, times: np.ndarray, which: str) -> np.ndarray:
        if not np.isfinite(values).all():
            raise ValueError(
                f"The function of time for {self.term!r} is not finite at {which} "
                f"{listing(times[~np.isfinite(values)], 3)}. Shift it, as in log(t + 1)."
            )
        return values


Forms: TypeAlias = dict[str, TimeFunction | np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Effect:
    """One coefficient. It multiplies its column by `function(t)`, within start < t ≤ stop."""

    name: str
    term: str
    column: int
    start: float = -np.inf
    stop: float = np.inf
    function: TimeFunction | None = None

    def multiplier(self, times: np.ndarray) -> np.ndarray:
        if self.function is not None:
            return self.function(times)
        nudged = times * (1 - TIME_TOLERANCE)
        return ((self.start < nudged) & (nudged <= self.stop)).astype(float)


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
    def functions(self) -> list[TimeFunction]:
        return list(dict.fromkeys(x.function for x in self.effects if x.function is not None))

    @property
    def smooth(self) -> bool:
        return bool(self.functions)

    @property
    def constant(self) -> bool:
        return not self.smooth and not len(self.cuts)

    def multipliers(self, times: np.ndarray) -> np.ndarray:
        """A row for each time and a column for each coefficient. Padding, at ±inf, gets zeros."""
        values = np.zeros((len(times), len(self.effects)))
        real = np.isfinite(times)
        for column, effect in zip(values.T, self.effects, strict=True):
            column[real] = effect.multiplier(times[real])
        return values

    def periods(self, times: np.ndarray) -> np.ndarray:
        """How many cut points come before each time."""
        return np.searchsorted(self.cuts, times * (1 - TIME_TOLERANCE)).astype(np.int32)

    def notes(self) -> Notes:
        """When each term with a function of time has its own ratio."""
        pairs = dict.fromkeys((x.term, x.function) for x in self.effects if x.function is not None)
        roots = {x: x.root() for x in self.functions}
        return tuple(
            sentences.OWN_RATIO(
                term=term, function=x.label, is_known=roots[x] is not None, time=roots[x]
            )
            for term, x in pairs
        )

    def terms(self) -> dict[str, np.ndarray]:
        """The coefficients of each term of the formula."""
        terms = np.array([effect.term for effect in self.effects])
        return {str(term): np.flatnonzero(terms == term) for term in dict.fromkeys(terms)}


def read_forms(time_varying: TimeVarying, encoders: Sequence[Encoder], times: np.ndarray) -> Forms:
    """Checked cut points, and functions read at these event times. Each term must exist."""
    time_varying = {} if time_varying is None else time_varying
    if not isinstance(time_varying, Mapping):
        raise ValueError(
            'time_varying must be a dict, such as {"idu": [2, 5]} or {"idu": jnp.log}.'
        )
    forms: Forms = {}
    read: dict[int, TimeFunction] = {}
    for term, form in time_varying.items():
        if not any(x.find(term) for x in encoders):
            known = dict.fromkeys(name for x in encoders for name in (*x.terms, *x.columns))
            raise unknown("term", term, known)
        if callable(form) and id(form) not in read:
            read[id(form)] = TimeFunction(form, term, times)
        forms[term] = read[id(form)] if callable(form) else _cut_points(term, form)
    return forms


def schedule_of(forms: Forms, encoder: Encoder) -> Schedule:
    by_column: dict[int, TimeFunction | np.ndarray] = {}
    for term, given in forms.items():
        if by_column.keys() & (columns := encoder.find(term)):
            raise ValueError(f"time_varying covers {term!r} twice. Keep one entry for it.")
        by_column |= dict.fromkeys(columns, given)
    effects = []
    for column, (name, term) in enumerate(zip(encoder.columns, encoder.terms, strict=True)):
        plain, form = Effect(name=name, term=term, column=column), by_column.get(column)
        if isinstance(form, np.ndarray):
            for a, b in pairwise([-np.inf, *form, np.inf]):
                period = period_name(max(a, 0), b)
                effects.append(replace(plain, name=f"{name}:{period}", start=a, stop=b))
        elif form is None:
            effects.append(plain)
        else:
            effects += [plain, replace(plain, name=f"{name}:{form.label}(t)", function=form)]
    return Schedule(tuple(effects))


def _cut_points(term: str, form: object) -> np.ndarray:
    cuts = np.atleast_1d(widened(form))
    is_list = cuts.dtype.kind in "iuf" and cuts.ndim == 1 and len(cuts) > 0
    if not (is_list and np.isfinite(cuts).all() and (np.diff(cuts, prepend=0) > 0).all()):
        raise ValueError(
            f"time_varying[{term!r}] must be a function of time, or positive cut points in "
            f"increasing order, not {form!r}."
        )
    return cuts.astype(float)
