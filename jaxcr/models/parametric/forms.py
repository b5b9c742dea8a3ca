"""The built-in shapes of one cause's hazard. Each is a `Form`, as a user's function is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.mixture.families import FAMILIES, Family

NAMES = ("spline", "gompertz", *FAMILIES)
_LARGEST_EXPONENT = 200.0  # so that sums and squares of cumulative hazards stay finite

Constants: TypeAlias = tuple[np.ndarray, ...]
"""The arrays that a form reads and the fit does not estimate, such as a spline's log knots."""


class Regression(NamedTuple):
    """One parameter of a form: an intercept, a slope for each of these columns, and any offset."""

    parameter: str
    columns: tuple[int, ...] = ()
    offset: int | None = None


class Form(ABC):
    """One cause's hazard, at one time above 0 and for one row of `Patients.matrix`.

    A form is hashable and holds no data, so that its programs serve other cohorts.
    """

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of its coefficients."""

    @abstractmethod
    def cumulative(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        """The cumulative hazard."""

    @abstractmethod
    def log_hazard(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        """The log hazard, which is NaN where the hazard is negative."""

    @property
    def may_fall(self) -> bool:
        """Whether some coefficients make the hazard negative."""
        return False

    @property
    def has_hessian(self) -> bool:
        """Whether its second derivatives compile quickly. If not, they come by differences."""
        return True


@dataclass(frozen=True)
class BuiltIn(Form):
    """A form whose parameters are linear in the covariates. The first has the formula's terms."""

    regressions: tuple[Regression, ...]

    @property
    def size(self) -> int:
        return sum(1 + len(x.columns) for x in self.regressions)

    @abstractmethod
    def exponential(self, log_rate: float) -> list[float]:
        """The first intercepts of a hazard that is constant, or nearly so. The rest are 0."""

    def parameters(self, coefficients: Array, x: Array) -> list[Array]:
        """A regression on nothing does not read the row, so `vmap` computes it once."""
        found, first = [], 0
        for _, columns, offset in self.regressions:
            value, last = coefficients[first], first + 1 + len(columns)
            if columns:
                is_run = (np.diff(columns) == 1).all()
                own = x[columns[0] : columns[-1] + 1] if is_run else x[np.array(columns)]
                value = value + own @ coefficients[first + 1 : last]
            found.append(value if offset is None else value + x[offset])
            first = last
        return found


class Spline(BuiltIn):
    """Royston and Parmar's: log H is a natural cubic spline of log t, in flexsurv's basis."""

    name = "spline"

    @property
    def may_fall(self) -> bool:
        return True

    def exponential(self, log_rate: float) -> list[float]:
        return [log_rate, 1.0]

    def cumulative(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        return bounded_exp(self._curve(coefficients, constants, t, x)[0])

    def log_hazard(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        value, slope = self._curve(coefficients, constants, t, x)
        return value + log_of_slope(slope) - jnp.log(t)

    def _curve(
        self, coefficients: Array, constants: Constants, t: Array, x: Array
    ) -> tuple[Array, Array]:
        """log H, and its slope in log t."""
        (knots,), u = constants, jnp.log(t)
        value, slope, *bends = self.parameters(coefficients, x)
        value = value + slope * u
        for k, bend in enumerate(bends, 1):
            share = (knots[-1] - knots[k]) / (knots[-1] - knots[0])
            own, first, last = (jnp.maximum(u - knots[place], 0) for place in (k, 0, -1))
            value += bend * (own**3 - share * first**3 - (1 - share) * last**3)
            slope += bend * (3 * (own**2 - share * first**2 - (1 - share) * last**2))
        return value, slope


class Gompertz(BuiltIn):
    """h = exp(η + γ·t), where γ may have either sign."""

    name = "gompertz"

    def exponential(self, log_rate: float) -> list[float]:
        return [log_rate]

    def cumulative(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        level, shape = self.parameters(coefficients, x)
        z = jnp.minimum(shape * t, _LARGEST_EXPONENT)
        is_small = jnp.abs(z) < 1e-3  # where the quotient's derivatives lose their digits
        safe = jnp.where(is_small, 1, z)
        series = 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5)))
        return bounded_exp(level) * t * jnp.where(is_small, series, jnp.expm1(safe) / safe)

    def log_hazard(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        level, shape = self.parameters(coefficients, x)
        return level + shape * t


@dataclass(frozen=True)
class Accelerated(BuiltIn):
    """The hazard of one of the mixture's families, with its location, log scale and shape."""

    family: Family

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def has_hessian(self) -> bool:
        return self.family.is_named and self.family.tabled is None

    def exponential(self, log_rate: float) -> list[float]:
        return [-log_rate, 0.0, 1.0][: len(self.regressions)]

    def cumulative(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        value = -self._quickest.survival(t, *self._natural(coefficients, x))
        return jnp.minimum(value, np.exp(_LARGEST_EXPONENT))

    def log_hazard(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        family, parameters = self._quickest, self._natural(coefficients, x)
        return family.density(t, *parameters) - family.survival(t, *parameters)

    def _natural(self, coefficients: Array, x: Array) -> list[Array]:
        location, *rest = self.parameters(coefficients, x)
        return [location, *map(jnp.exp, rest[:1]), *rest[1:]]

    @property
    def _quickest(self) -> Family:
        """The table serves a Q that all rows share. It ends at |Q| = 12, and so does a search."""
        return self.family if self.regressions[-1].columns else self.family.from_table()


def parameters_of(family: str | Family, df: int) -> list[str]:
    """The names of a built-in form's regressions, in their order."""
    if isinstance(family, Family):
        return ["location", "log_scale", "shape"][: family.n_parameters]
    rest = [f"spline_{k}" for k in range(1, df + 1)] if family == "spline" else ["shape"]
    return ["log_hazard", *rest]


def built_in(family: str | Family, regressions: tuple[Regression, ...]) -> BuiltIn:
    if isinstance(family, Family):
        return Accelerated(regressions, family)
    return Spline(regressions) if family == "spline" else Gompertz(regressions)


def bounded_exp(value: Array) -> Array:
    return jnp.exp(jnp.minimum(value, _LARGEST_EXPONENT))


def log_of_slope(slope: Array) -> Array:
    """The logarithm, with a finite derivative everywhere, since a row may have no weight."""
    value = jnp.log(jnp.where(slope > 0, slope, 1))
    return jnp.where(slope > 0, value, jnp.where(slope == 0, -jnp.inf, jnp.nan))
