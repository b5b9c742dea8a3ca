"""`Hazard`: a user's own model of one cause, and the form that it is traced into."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.numerics import Tree
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.programs.user_functions import Program, trace
from jaxcr.models.parametric.forms import Constants, Form, bounded_exp, log_of_slope
from jaxcr.models.prediction.coding import RightSide


@dataclass(frozen=True, eq=False)
class Hazard:
    """A model of your own for a cause's hazard, to give to `parametric` in `dists`.

    JAX differentiates the function in time for the hazard, and in the parameters for the fit. Each
    cause gets its own copy of the parameters. An `offset()` is added to the function's value.

    Attributes:
        log_cumulative_hazard: A JAX function of `(params, t, x)` that gives log H, which must not
            fall with time. `t` is one time above 0, and `x` is one row of the design, in your
            units and with no intercept: numbers as they are, and a 0 or 1 for each level but the
            first, in the order of the formula.
        params: Any pytree of numbers and arrays, at which the search starts. A coefficient's
            `parameter` is the path to its array, and its `term` adds its place there.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcr
        >>> def weibull(params, t, x):
        ...     return params["level"] + params["power"] * jnp.log(t) + x @ params["beta"]
        >>> own = jaxcr.Hazard(weibull, {"level": -5.0, "power": 1.0, "beta": jnp.zeros(2)})
        >>> data = jaxcr.datasets.mgus2()
        >>> fit = jaxcr.parametric("Surv(time, event) ~ age + sex", data, dists=own)
        >>> fit.coef["death", "beta"].round(3).to_dict()
        {'beta[0]': 0.059, 'beta[1]': 0.365}
    """

    log_cumulative_hazard: Callable[[Tree, Array, Array], Array]
    params: Tree

    def __post_init__(self) -> None:
        if not callable(self.log_cumulative_hazard):
            raise TypeError("Hazard takes a function of (params, t, x) first, and then the params.")


@dataclass(frozen=True)
class UsersForm(Form):
    """The two programs give log H and its slope in time. Their constants stand end to end."""

    value: Program
    slope: Program
    n_constants: int  # of `value`
    labels: tuple[tuple[str, str], ...]  # each coefficient's parameter and term
    columns: tuple[int, ...]
    offset: int | None

    name = "custom"
    may_fall = True
    has_hessian = False  # a program that came through a pickle has first derivatives only

    @property
    def size(self) -> int:
        return len(self.labels)

    def cumulative(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        return bounded_exp(self._log_cumulative(coefficients, constants, t, x))

    def log_hazard(self, coefficients: Array, constants: Constants, t: Array, x: Array) -> Array:
        slope = self.slope(constants[self.n_constants :], coefficients, t, self._own(x))
        return self._log_cumulative(coefficients, constants, t, x) + log_of_slope(slope)

    def _log_cumulative(
        self, coefficients: Array, constants: Constants, t: Array, x: Array
    ) -> Array:
        value = self.value(constants[: self.n_constants], coefficients, t, self._own(x))
        return value if self.offset is None else value + x[self.offset]

    def _own(self, x: Array) -> Array:
        return x[self.columns[0] : self.columns[-1] + 1] if self.columns else x[:0]


def traced(
    hazard: Hazard, side: RightSide, names: list[str]
) -> tuple[UsersForm, Constants, np.ndarray]:
    """The form, its constants and its first coefficients. `names` are those of the columns."""
    leaves, labels = _leaves(hazard.params)
    structure, ends = jax.tree.structure(hazard.params), np.cumsum([x.size for x in leaves])

    def value(flat: Array, t: Array, x: Array) -> Array:
        parts = zip(jnp.split(flat, ends[:-1]), leaves, strict=True)
        params = jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in parts])
        result = jnp.asarray(hazard.log_cumulative_hazard(params, t, x), float)
        if result.size != 1:
            raise ValueError(f"it must give one number, and gives the shape {result.shape}")
        return result.reshape(())

    start = np.concatenate([x.ravel() for x in leaves])
    examples = (start, np.ones(()), np.zeros(len(names)))
    try:
        first, constants = trace(value, *examples, differentiable=True)
        second, more = trace(jax.grad(value, 1), *examples, differentiable=True)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace the function of this Hazard. Write it with jax.numpy, not numpy, "
            "scipy or math, and use jnp.where in place of `if` or a mask."
        ) from error
    except (TypeError, ValueError, LookupError) as error:
        raise ValueError(
            f"The function of this Hazard fails on (params, t, x): {str(error).rstrip('.')}. Here "
            f"t is one time, and x has the {len(names)} columns {names}, with no intercept."
        ) from error
    form = UsersForm(
        first, second, len(constants), labels, tuple(side.columns.tolist()), side.offset
    )
    return form, (*constants, *more), start


def starts_above_zero(
    form: UsersForm, constants: Constants, coefficients: np.ndarray, matrix: np.ndarray
) -> bool:
    """Whether the mean row's cumulative hazard levels off above 0 as time goes back to 0."""
    data = Resident((constants, np.array([1e-100, 1e-200]), matrix.mean(0)))
    early, earlier = evaluate(_CumulativeByTime(form), data, coefficients)
    return bool(earlier > max(1e-30, 0.999 * early))


@dataclass(frozen=True)
class _CumulativeByTime:
    form: UsersForm

    def __call__(self, data: tuple[Constants, Array, Array], coefficients: Array) -> Array:
        return jax.vmap(self.form.cumulative, (None, None, 0, None))(coefficients, *data)


def columns_read(
    form: UsersForm, constants: Constants, coefficients: np.ndarray, t: float, matrix: np.ndarray
) -> list[int | None]:
    """For each coefficient, the one column of the matrix without which it does nothing, if any."""
    rows = np.tile(matrix.mean(0) + 0.37 * matrix.std(0), (1 + len(form.columns), 1))
    rows[1 + np.arange(len(form.columns)), list(form.columns)] = 0
    data = Resident((constants, np.asarray(float(t)), rows))
    acts, *without = np.asarray(evaluate(_SlopesByRow(form), data, coefficients)) != 0
    needs = acts & ~np.reshape(without, (-1, len(acts))).astype(bool)
    return [form.columns[x.argmax()] if x.sum() == 1 else None for x in needs.T]


@dataclass(frozen=True)
class _SlopesByRow:
    form: UsersForm

    def __call__(self, data: tuple[Constants, Array, Array], coefficients: Array) -> Array:
        return jax.vmap(jax.grad(self.form.cumulative), (None, None, None, 0))(coefficients, *data)


def _leaves(params: Tree) -> tuple[list[np.ndarray], tuple[tuple[str, str], ...]]:
    leaves, labels = [], []
    for path, leaf in jax.tree.leaves_with_path(params):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        if (values := np.asarray(leaf)).dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError(
                f"The params of a Hazard must be finite numbers, and {name!r} is {leaf!r}. Keep "
                "whatever is not to be fitted inside the function."
            )
        leaves.append(values.astype(float))
        labels += [(name, f"{name}{list(k) if k else ''}") for k in np.ndindex(values.shape)]
    if not labels:
        raise ValueError("The params of a Hazard hold no number, so there is nothing to fit.")
    return leaves, tuple(labels)
