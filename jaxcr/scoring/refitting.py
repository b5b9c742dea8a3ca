"""Models that validation can train again: jaxcr's fits, and any function of the user's."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.selection import column_names, per_row
from jaxcr.data.tables.columns import column, combinations, refuse_rows
from jaxcr.data.types import Label
from jaxcr.engine.resampling.refits import refit
from jaxcr.engine.resampling.sample import Sample, same_values
from jaxcr.models.fits.fit import Fit
from jaxcr.results.jackknife import failure_reasons
from jaxcr.scoring.cohort import Cohort
from jaxcr.scoring.external_risks import read_risks
from jaxcr.scoring.models import RiskModel

Train: TypeAlias = Callable[[pd.DataFrame], Callable[[pd.DataFrame, np.ndarray], ArrayLike]]
"""From a table to a function that gives other rows' risks at some times."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Refittable(ABC):
    """A model that learns from rows of its own, which a draw of the scored rows selects.

    With `start=`, it may have subjects that are not scored. Every refit keeps those.
    """

    scored: Sample
    leader: np.ndarray  # for each of its rows, the scored row whose draw it takes, or -1
    counts: np.ndarray | None  # of its rows
    reasons: dict[str, None] = field(default_factory=dict, init=False)  # why refits failed

    @abstractmethod
    def held_out(self, mass: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Each scored row's risks after training on `mass[fold]`, and NaN if that failed."""

    @abstractmethod
    def resampled(self, mass: np.ndarray) -> Iterator[np.ndarray]:
        """For each row of `mass`, the risks of all scored rows, and NaN if training failed."""

    def copies(self, mass: np.ndarray) -> np.ndarray:
        """How often each of its rows counts in each refit."""
        draws = mass[:, self.leader]
        if self.scored.counts is not None:
            draws = draws / self.scored.counts[self.leader]
        draws = np.where(self.leader < 0, 1, draws)
        return draws if self.counts is None else (draws * self.counts).round()


@dataclass(frozen=True, eq=False, kw_only=True)
class RefittedFit(Refittable):
    """A fit, whose stages are refitted under other weights for its rows."""

    model: RiskModel
    capacity: int  # of its padded rows
    order: np.ndarray  # the scored rows, in the order that the fit has them

    def held_out(self, mass: np.ndarray, fold: np.ndarray) -> np.ndarray:
        return self.model.risks_by_fold(self._parameters(mass), fold)

    def resampled(self, mass: np.ndarray) -> Iterator[np.ndarray]:
        return map(self.model.risks_from, self._parameters(mass))

    def _parameters(self, mass: np.ndarray) -> np.ndarray:
        own = np.pad(self.copies(mass), ((0, 0), (0, self.capacity - len(self.leader))))
        refits = refit(self.model.request.parent, own)
        self.reasons.update(dict.fromkeys(failure_reasons(refits.findings)))
        return refits.values


def refitted_fit(
    name: Label, fit: Fit, model: RiskModel, cohort: Cohort, keyword: str
) -> RefittedFit:
    """Check that the fit has the scored rows, counts and clusters, so that resamples agree."""
    sample, own = cohort.study.sample, fit.study.sample
    if len(cohort.own.get(name, ())) < len(fit.study.places):
        raise ValueError(
            f"{keyword}= refits {name!r} to parts of its own data, but this table is another. "
            f"Pass the table that it was fitted to, or leave out {keyword}= for new data."
        )
    # A network is not at a minimum either, but its refits repeat its training.
    if not fit.converged and not fit.predictor.is_trained:
        raise ValueError(f"{name!r} did not converge, so nor would its refits. Mend it first.")
    positions = cohort.own[name][sample.positions]
    place = np.searchsorted(own.positions, positions).clip(max=len(own.positions) - 1)
    is_whole = len(place) == len(own.positions) or cohort.study.start is not None
    counts = None if own.counts is None else own.counts[place]
    if not (
        is_whole
        and same_values(own.positions[place], positions)
        and same_values(counts, sample.counts)
    ):
        raise ValueError(
            f"{keyword}= needs the models and the scores to have the same rows and counts, but "
            f"{name!r} has others. Drop incomplete rows from the table, and then fit them all."
        )
    if own.units is None and (cut := cohort.study.cut) is not None and cut.whole.histories:
        raise ValueError(
            f"{keyword}= must keep each subject's rows together, but {name!r} does not know "
            "whose they are. Fit it with id=."
        )
    of_unit, units = np.full(own.n_units, -1), own.unit_of_row[place]
    of_unit[units] = np.arange(len(place))
    if (sample.unit_of_row[of_unit[units]] != sample.unit_of_row).any():
        raise ValueError(
            f"cluster= splits the clusters of {name!r}, which {keyword}= must keep whole. "
            "Leave it out, to use those of the fit."
        )
    fit.predictor.check_refit()
    return RefittedFit(
        scored=sample,
        leader=of_unit[own.unit_of_row],
        counts=own.counts,
        model=model,
        capacity=own.capacity,
        order=np.argsort(place),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainedModel(Refittable):
    """A user's function, which is called anew with each table."""

    name: Label
    train: Train
    table: pd.DataFrame  # its rows
    to_score: pd.DataFrame
    times: np.ndarray

    @cached_property
    def risks(self) -> np.ndarray:
        """The apparent risks, after training on every row."""
        counts = np.ones(len(self.table)) if self.counts is None else self.counts
        risks = self._predicted(self.train(self._repeated(counts)), self.to_score)
        problem, remedy = f"{self.name!r} predicted NaN", "Fill in what it needs in those rows."
        refuse_rows(np.isnan(risks).any(1), self.to_score.index, problem, remedy)
        return risks

    def held_out(self, mass: np.ndarray, fold: np.ndarray) -> np.ndarray:
        risks = np.empty((len(fold), len(self.times)))
        for k in np.unique(fold):
            risks[fold == k] = self._after(mass[k], self.to_score[fold == k])
        return risks

    def resampled(self, mass: np.ndarray) -> Iterator[np.ndarray]:
        return (self._after(own, self.to_score) for own in mass)

    def _after(self, mass: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        """Some rows may be too few to train on. Any other error is a fault in the function."""
        try:
            predict = self.train(self._repeated(self.copies(mass[None])[0]))
        except (ValueError, ArithmeticError) as error:
            self.reasons[f"training raised {type(error).__name__} ({error})"] = None
            return np.full((len(rows), len(self.times)), np.nan)
        if np.isnan(risks := self._predicted(predict, rows)).any():
            self.reasons["it predicted NaN"] = None
        return risks

    def _repeated(self, copies: np.ndarray) -> pd.DataFrame:
        return self.table.iloc[np.repeat(np.arange(len(copies)), copies.astype(int))].copy()

    def _predicted(
        self, predict: Callable[[pd.DataFrame, np.ndarray], ArrayLike], rows: pd.DataFrame
    ) -> np.ndarray:
        if not _takes(predict, 2):
            raise _not_trainable(self.name, f"returned a {type(predict).__name__} that does not")
        # Rows are numbered afresh, so a table of risks matches whether it keeps their index or not.
        rows = rows.reset_index(drop=True)
        return read_risks(self.name, predict(rows.copy(), self.times.copy()), rows, self.times)


def trained(
    name: Label, train: Train, frame: pd.DataFrame, cohort: Cohort, times: np.ndarray
) -> TrainedModel:
    """It learns from the scored rows or, under `start=`, from the whole table."""
    if not _takes(train, 1):
        raise _not_trainable(name, "does not")
    study, options, counts = cohort.study, cohort.options, None
    rows, leader = study.rows.positions, study.places
    if study.start is not None:
        unit = rows = np.arange(len(frame))
        if linking := column_names(options.cluster or options.id, "cluster"):
            unit = combinations(pd.DataFrame({x: column(cohort.frame, x) for x in linking}))
        of_unit = np.full(unit.max() + 2, -1)
        of_unit[unit[study.rows.positions]] = study.places
        leader = of_unit[unit]
    table = frame.iloc[rows]
    if options.counts is not None:
        counts = np.nan_to_num(per_row(options.counts, "counts", frame).to_numpy(float)[rows])
        # The rows are written out, so each counts once.
        table = table.assign(**{x: 1 for x in cohort.count_columns if x in table})
    return TrainedModel(
        scored=study.sample,
        leader=leader,
        counts=counts,
        name=name,
        train=train,
        table=table,
        to_score=frame.iloc[study.rows.positions],
        times=times,
    )


def _takes(function: Callable[..., object], n_arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(n_arguments))
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        return True
    return True


def _not_trainable(name: Label, fault: str) -> TypeError:
    return TypeError(
        "A function to score must be train(table), and return predict(table, times), which gives "
        f"(rows, times) risks. {name!r} {fault} take those arguments."
    )
