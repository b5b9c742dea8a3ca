"""Each second route of docs/architecture.md, beside the same work with that route switched off.

A route stays if it is half again as quick, or if it spares a first call its compiling. The note
gives the general route's first run, which compiles only what the rows and runs before it did not.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import formula_of, real, simulated, terms_of
from benchmarks.speed import linear_sums
from benchmarks.speed.harness import ROUNDS, Result, against_itself, duration, timed
from jaxcr import core
from jaxcr.core.at_risk.risk_sets import RiskSets
from jaxcr.engine.solving.problem import Problem

Work = Callable[[pd.DataFrame], np.ndarray | pd.DataFrame]
_ROUTES, _MIXTURE = "jaxcr.models.hazards.fast.routes", "jaxcr.models.mixture.model"
_FORMULA = "Surv(time, event) ~ x + age"
_NEVER = 2**62  # as the work below which a route is not taken
_PROBLEM = Problem.__init__


def beside_general(work: Work, load: Callable[[], pd.DataFrame], off: dict[str, object]) -> Result:
    """`off` gives the names to patch, and their values."""
    data = load()

    def general() -> np.ndarray | pd.DataFrame:
        with ExitStack() as patches:
            for name, value in off.items():
                patches.enter_context(mock.patch(name, value))
            return work(data)

    (cold, ours), (general_cold, theirs) = timed(partial(work, data)), timed(general)
    rounds = [[timed(partial(work, data))[0], timed(general)[0]] for _ in range(ROUNDS)]
    difference = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
    return Result(cold, *np.min(rounds, 0), difference, f"general first {duration(general_cold)}")


def numbers(table: pd.DataFrame) -> pd.DataFrame:
    return table[["estimate", "std_error"]]


def fine_gray(data: pd.DataFrame) -> pd.DataFrame:
    return numbers(jaxcr.fine_gray(formula_of(data), data, cause=1).tidy())


def fine_gray_replicates(data: pd.DataFrame) -> pd.DataFrame:
    fit = jaxcr.fine_gray(formula_of(data), data, cause=1)
    return fit.bootstrap(200, progress=False).replicates


def weighted_difference(data: pd.DataFrame) -> pd.DataFrame:
    weights = jaxcr.iptw(f"treatment ~ {' + '.join(terms_of(data))}", data)
    curves = jaxcr.cuminc("Surv(time, event) ~ treatment", data, weights=weights)
    return numbers(curves.contrast(1, cause=1).tidy())


def without_closed_form(self: Problem, *given: object, **options: object) -> None:
    _PROBLEM(self, *given, **options | {"closed_form": None})


def mixture_replicates(data: pd.DataFrame) -> pd.DataFrame:
    return jaxcr.mixture(_FORMULA, data).bootstrap(64, progress=False).replicates


def tabled_replicates(data: pd.DataFrame) -> pd.DataFrame:
    """The gradient by hand needs the table, so both sides go without it."""
    with mock.patch(f"{_MIXTURE}.can_fuse", lambda *_: False):
        return mixture_replicates(data)


def stack_of_data_sets() -> Result:
    data = jaxcr.simulate.cause_specific(np.ones((1000, 300, 2)), censoring=0.5)
    time, event = data["time"], data["event"]

    def looped() -> RiskSets:
        each = map(core.risk_sets, time, event)
        return jax.tree.map(lambda *x: np.stack(x), *each)

    result, stacked = against_itself(partial(core.risk_sets, time, event), looped)
    unequal = (stacked.last != looped().last).sum() + (stacked.times != looped().times).sum()
    return result._replace(difference=unequal)


large, medium = partial(simulated, 100_000), partial(simulated, 10_000)
_NO_CLOSED_FORM = {"jaxcr.engine.solving.problem.Problem.__init__": without_closed_form}
_CASES: dict[str, tuple[Work, Callable[[], pd.DataFrame], dict[str, object]]] = {
    "sorted score, a fit and 200 replicates of 100,000 rows": (
        fine_gray_replicates,
        large,
        {f"{_ROUTES}.Routes._can_sort": False},
    ),
    "closed form, a Fine–Gray fit of 100,000 rows": (fine_gray, large, _NO_CLOSED_FORM),
    "closed form, a weighted difference of 10,000 rows": (
        weighted_difference,
        medium,
        _NO_CLOSED_FORM,
    ),
    "closed form, a model of censoring of 10,000 rows": (
        lambda data: numbers(linear_sums.censoring_weights(data)),
        medium,
        _NO_CLOSED_FORM,
    ),
    "table of tails, a fit and 64 replicates of mgus2": (
        tabled_replicates,
        partial(real, "mgus2"),
        {"jaxcr.core.mixture.families.Family.from_table": lambda self: self},
    ),
    "gradient by hand, a fit and 64 replicates of mgus2": (
        mixture_replicates,
        partial(real, "mgus2"),
        {f"{_MIXTURE}.can_fuse": lambda *_: False},
    ),
    "gradient by hand, a fit and 64 replicates of flchain": (
        mixture_replicates,
        partial(real, "flchain"),
        {f"{_MIXTURE}.can_fuse": lambda *_: False},
    ),
    "interpolation, an effect in log t of 10,000 rows": (
        lambda data: numbers(linear_sums.smooth_effect(data)),
        medium,
        {f"{_ROUTES}._LITTLE_WORK": _NEVER},
    ),
    "series of incidence, a standardized difference of 10,000 rows": (
        lambda data: numbers(linear_sums.standardized(data)),
        medium,
        {"jaxcr.models.hazards.row_curves._LITTLE_WORK": _NEVER},
    ),
}
ROWS = [(f"Fast path: {x}", "general", partial(beside_general, *y)) for x, y in _CASES.items()]
ROWS += [("Fast path: risk sets of 1,000 data sets of 300 rows", "a loop", stack_of_data_sets)]
