"""`fixed=`, `common=` and `prior=`: what a user asks of the coefficients, by their labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxcr.data.formulas.design import Encoder
from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Notes, added
from jaxcr.engine.programs.user_functions import Program, trace
from jaxcr.engine.solving.restraint import Prior, Restraint, Subspace
from jaxcr.messages import listing, unknown
from jaxcr.models.fits.terms import term_of

Name: TypeAlias = str | tuple[str, str]
"""A term, a parameter, or a term within one parameter as (parameter, term)."""
Fixed: TypeAlias = Mapping[tuple[Label, ...], float] | None
Common: TypeAlias = str | Sequence[Name] | Mapping[Name, Sequence[Label]] | None
LogPrior: TypeAlias = Callable[[dict[tuple[Label, ...], jax.Array]], ArrayLike]

_ROUNDING = 1e-6


class Demands(NamedTuple):
    """The three keywords, as the user gave them."""

    fixed: Fixed = None
    common: Common = None
    prior: LogPrior | None = None


def read_demands(
    fixed: Fixed, common: Common, prior: str | LogPrior | None
) -> tuple[Demands, str | None]:
    """Also give the rule for the weak prior, which a user's own replaces."""
    if callable(prior):
        return Demands(fixed, common, prior), None
    if prior is not None and not (isinstance(prior, str) and prior in ("auto", "weak")):
        raise ValueError(f'prior must be "auto", "weak", a function or None, not {prior!r}.')
    return Demands(fixed, common), prior


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each coefficient is fixed, or equals the first of those that it is common to, or is free."""

    labels: pd.DataFrame
    leader: np.ndarray  # the position of that first one, which for a free one is its own
    values: np.ndarray  # NaN unless it is fixed
    notes: Notes = ()
    log_prior: tuple[Program, tuple[np.ndarray, ...]] | None = None  # and its constants

    @classmethod
    def read(
        cls, labels: pd.DataFrame, encoders: Sequence[Encoder], demands: Demands
    ) -> "Constraints":
        """`labels` has the columns `cause` and `term`, and `parameter` if there is a `fixed`."""
        leader, values = np.arange(len(labels)), np.full(len(labels), np.nan)
        fixed, common, prior = demands
        log_prior = None if prior is None else _traced(prior, labels)
        if fixed is None and common is None:
            return cls(labels, leader, values, (), log_prior)
        names, notes = _Names(labels, encoders), []
        for name, causes in _read_common(common):
            for own in names.common(name, causes):
                leader[np.isin(leader, leader[own])] = leader[own].min()
                said = names.in_words(own[0], whole=name)
                notes.append(sentences.COMMON(name=said, causes=labels["cause"].iloc[own].tolist()))
        for key, value in _read_fixed(fixed):
            tied = np.isin(leader, leader[names.fixed(key)])
            if (np.abs(values[tied] - value) > 0).any():
                raise ValueError(
                    f"fixed= gives {key!r} two values, directly or through common=. Give it one."
                )
            values[tied] = value
        for code in np.unique(names.cause[is_fixed := ~np.isnan(values)]):
            own = np.flatnonzero(is_fixed & (names.cause == code))
            each = ", ".join(f"{names.in_words(k)} = {values[k]:g}" for k in own.tolist())
            notes.append(sentences.FIXED(causes=[names.causes[code]], values=each))
        return cls(labels, leader, values, added(notes), log_prior)

    @property
    def is_fixed(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def marks(self) -> np.ndarray | None:
        """`is_fixed` as a definition takes it."""
        return self.is_fixed if self.is_fixed.any() else None

    @property
    def is_free(self) -> np.ndarray:
        """Whether each coefficient uses a degree of freedom. Of a common set, the first does."""
        return ~self.is_fixed & (self.leader == np.arange(len(self.leader)))

    @property
    def count(self) -> int:
        """The degrees of freedom that the constraints take away."""
        return int((~self.is_free).sum())

    @property
    def is_own(self) -> np.ndarray:
        """Whether each coefficient is neither fixed nor common."""
        return ~self.is_fixed & (np.bincount(self.leader)[self.leader] == 1)

    @cached_property
    def _equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows and values, such that `rows @ coefficients = values`."""
        bound = np.flatnonzero(~self.is_free)
        own, leading = (
            x[:, None] == np.arange(len(self.leader)) for x in (bound, self.leader[bound])
        )
        return 1.0 * own - (leading & ~self.is_fixed[bound, None]), np.nan_to_num(
            self.values[bound]
        )

    def equations(self, matrix: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations on parameters whose coefficients are `matrix @ parameters + offset`."""
        rows, values = self._equations
        return rows @ matrix, values - rows @ offset

    def subspace(self, matrix: np.ndarray, offset: np.ndarray) -> Subspace:
        return Subspace.where(*self.equations(matrix, offset))

    def restraint(
        self, subspace: Subspace, matrix: np.ndarray | None, offset: np.ndarray, counted: np.ndarray
    ) -> Restraint | None:
        """The subspace and the prior, or None if there is neither. The rest are as in `Prior`."""
        if self.log_prior is None:
            return Restraint(subspace) if subspace.normals.size else None
        program, constants = self.log_prior
        return Restraint(subspace, program, Prior(constants, matrix, offset, counted, np.ones(())))

    def imposed(self, coefficients: np.ndarray) -> np.ndarray:
        return np.where(self.is_fixed, self.values, coefficients[self.leader])

    def exact(self, matrix: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That map, such that the constraints hold to the last digit at any parameters."""
        return matrix[self.leader] * ~self.is_fixed[:, None], self.imposed(offset)

    def check_met_by(self, small: "Constraints", matrix: np.ndarray, offset: np.ndarray) -> None:
        """Refuse a smaller fit, whose coefficients map so to these, if it can break one."""
        spread, values = small.exact(np.eye(len(small.leader)), np.zeros(len(small.leader)))
        mapped = np.column_stack([matrix @ spread, matrix @ values + offset])
        for place, row, value in zip(np.flatnonzero(~self.is_free), *self._equations, strict=True):
            own = mapped[row != 0]
            left = row[row != 0] @ own - np.append(np.zeros(len(values)), value)
            if not (np.abs(left) <= _ROUNDING * np.abs(own).max(0) + 1e-10).all():
                raise ValueError(
                    f"These fits are not nested: {tuple(self.labels.iloc[place].tolist())!r} is "
                    f"{'fixed' if self.is_fixed[place] else 'common'} in the larger, but not so in "
                    "the smaller. Give it the same constraint there, or compare their aic."
                )


class _Names:
    """This finds the coefficients that a user names."""

    def __init__(self, labels: pd.DataFrame, encoders: Sequence[Encoder]) -> None:
        self.cause, causes = pd.factorize(labels["cause"])
        self.causes, self.column = causes.tolist(), labels["term"].to_numpy(str)
        self.parameter = np.array(labels.get("parameter", [""] * len(labels)), str)
        self.term = np.array([(term_of(x, encoders) or (x,))[0] for x in labels["term"]], str)

    def in_words(self, place: int, whole: Name | None = None) -> str:
        """A coefficient without its cause, or the `whole` term or parameter that it is part of."""
        parameter, column = str(self.parameter[place]), str(self.column[place])
        name = (whole[1] if isinstance(whole, tuple) else whole) or column
        if not parameter or name == parameter or name.startswith(f"{parameter}["):
            return name
        is_alone = ((self.cause == self.cause[place]) & (self.parameter == parameter)).sum() == 1
        return parameter if is_alone and column == "Intercept" else f"{name} in {parameter}"

    def fixed(self, key: tuple[Label, ...]) -> np.ndarray:
        among = self.cause == choose(self.causes, key[0], "cause, for fixed=, called")[0]
        where = f"of cause {key[0]!r}, for fixed=, called"
        among = self._with_parameter(among, key[1], where)
        if len(key) == 3:
            return self._with_term(among, key[2], f"in the {key[1]} {where}")
        if among.sum() > 1:
            raise ValueError(
                f"{key!r} has several coefficients: {listing(self.column[among])}. Name the one to "
                f"fix, as in {(*key, str(self.column[among][0]))!r}."
            )
        return among

    def common(self, name: Name, causes: Sequence[Label] | None) -> list[np.ndarray]:
        """The positions of each set of coefficients that become one."""
        among, where = np.ones(len(self.cause), bool), ", for common=, called"
        if isinstance(name, tuple):
            among = self._with_parameter(among, name[0], where)
            among = self._with_term(among, name[1], f"in the {name[0]}{where}")
        elif name and name in self.parameter:
            among = self.parameter == name
        else:
            # Log odds are against the first cause, so to tie the others' would single it out.
            among = self._with_term(among, name, where, self.parameter)
            among &= self.parameter != "probability"
        if causes is not None:
            chosen = [choose(self.causes, x, f"cause{where}")[0] for x in causes]
            if lacking := [self.causes[k] for k in chosen if k not in self.cause[among]]:
                raise ValueError(
                    f"Cause {listing(lacking)} has no {name!r} to share. Leave it out of common=."
                )
            among &= np.isin(self.cause, chosen)
        places = np.flatnonzero(among)
        keys = [self.parameter[places], self.column[places]]
        sets = [x.to_numpy() for _, x in pd.Series(places).groupby(keys) if len(x) > 1]
        if not sets:
            raise ValueError(
                f"{name!r} cannot be common, since no two of the causes have it in one form. Fit "
                "several causes that do, or leave it out of common=."
            )
        if len(apart := np.setdiff1d(self.cause[places], self.cause[np.concatenate(sets)])):
            raise ValueError(
                f"{name!r} acts on another parameter in cause {self.causes[apart[0]]!r}. Give the "
                "causes the same dists=, or name the others in a dict for common=."
            )
        return sets

    def _with_parameter(self, among: np.ndarray, name: Label, where: str) -> np.ndarray:
        if not (found := among & (self.parameter == str(name))).any():
            known = dict.fromkeys(filter(None, self.parameter[among]))
            raise unknown(f"parameter {where}".replace(" ,", ","), name, known)
        return found

    def _with_term(
        self, among: np.ndarray, name: Label, where: str, others: Sequence[str] | np.ndarray = ()
    ) -> np.ndarray:
        if not (found := among & ((self.term == str(name)) | (self.column == str(name)))).any():
            known = dict.fromkeys(filter(None, [*self.term[among], *self.column[among], *others]))
            raise unknown(f"term {where}".replace(" ,", ","), name, known)
        return found


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | set | np.ndarray | pd.Index)


def _read_common(common: Common) -> list[tuple[Name, Sequence[Label] | None]]:
    """Each name with the causes that share it, or None for all that have it."""
    usage = ValueError(
        'common must be a list of terms or parameters, such as ["age"], or a dict that gives each '
        'the causes that share it, such as {"age": ["relapse", "death"]}.'
    )
    found: list[tuple[Name, Sequence[Label] | None]] = []
    if isinstance(common, Mapping):
        for name, causes in common.items():
            if not _is_list(causes):
                raise usage
            sets = causes if len(causes) and all(map(_is_list, causes)) else [causes]
            found += [(name, list(x)) for x in sets]  # type: ignore[call-overload]
    elif isinstance(common, str):
        found = [(common, None)]
    elif common is not None:
        if not _is_list(common):
            raise usage
        found = [(x, None) for x in common]
    for name, own in found:
        is_pair = isinstance(name, tuple) and len(name) == 2
        if not (isinstance(name, str) or is_pair) or any(x is None for x in own or ()):
            raise usage
    return found


def _read_fixed(fixed: Fixed) -> list[tuple[tuple[Label, ...], float]]:
    usage = (
        "fixed must be a dict from (cause, parameter) or (cause, parameter, term) to a finite "
        'number, such as {("death", "shape"): 1}'
    )
    if not isinstance(fixed, Mapping | pd.Series | None):
        raise ValueError(f"{usage}, not {fixed!r}.")
    items = [] if fixed is None else list(fixed.items())
    for key, value in items:
        is_key = isinstance(key, tuple) and len(key) in (2, 3) and key[0] is not None
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_key and is_number and np.isfinite(value)):
            raise ValueError(f"{usage}, not {{{key!r}: {value!r}}}.")
    return [(key, float(value)) for key, value in items]


class _ByLabel(dict[tuple[Label, ...], jax.Array]):
    """The coefficients, as a prior gets them. A parameter with only one needs no term."""

    def __missing__(self, key: tuple[Label, ...]) -> jax.Array:
        if len(found := [x for own, x in self.items() if own[:2] == key]) == 1:
            return found[0]
        raise unknown("coefficient, for prior=, called", key, self)


def _traced(prior: LogPrior, labels: pd.DataFrame) -> tuple[Program, tuple[np.ndarray, ...]]:
    """The log prior as a program of the vector of coefficients, and its constants."""
    keys = list(labels.itertuples(index=False, name=None))

    def of_vector(coefficients: jax.Array) -> jax.Array:
        value = jnp.asarray(prior(_ByLabel(zip(keys, coefficients, strict=True))), float)
        if value.size != 1:
            raise ValueError(f"prior must return one number, not {value.size}. Return their sum.")
        return value.reshape(())

    try:
        return trace(of_vector, np.zeros(len(keys)), differentiable=True)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace prior. Write it with jax.numpy and jax.scipy, and with jnp.where in "
            "place of if."
        ) from error
