"""New estimates from a function of others."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcr.core.resampling import failures_are_nan
from jaxcr.data.types import Label
from jaxcr.engine.programs.kernels import Resident, over_batch
from jaxcr.engine.programs.user_functions import trace
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Batch, Computed, Finding, Stage
from jaxcr.engine.types import Cotangents, Stacked, Tree
from jaxcr.messages import listing
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.rubin import Pooled

ROBUST_NOTE = "Standard errors are robust, from influence values"


def derive(fn: Callable[..., Tree], *estimates: Estimates) -> Estimates:
    """Estimates of a function of others, with errors by the delta method and their own bootstrap.

    The errors come from influence values, even where those of a fit itself are model-based.
    They are the jackknife's if those of any of `estimates` are.

    Args:
        fn: A JAX function. It gets one vector for each of `estimates`, in the order of its `tidy`,
            and returns a number, an array, or a dict of them whose keys become the `term` column.
            It is read once, now: what it closes over may change afterwards.
        *estimates: Fits or other estimates from the same rows. Their correlation is allowed for.

    Returns:
        Estimates by `term`.

    Examples:
        >>> import jaxcr
        >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2(), cause="death")
        >>> jaxcr.derive(lambda b: {"ten years": 10 * b[0]}, fit).estimate.round(3).to_dict()
        {'ten years': 0.648}
    """
    if not callable(fn):
        raise TypeError("The first argument of derive must be a function: derive(fn, *estimates).")
    sample = shared_sample(estimates)
    parents = [each.definition.stage for each in estimates]
    _check_indices(fn, [np.array(parent.value) for parent in parents])
    stage, terms = users_stage(fn, parents)
    is_model_based = any(
        getattr(each.definition, "model_covariance", None) is not None for each in estimates
    )
    note = ROBUST_NOTE + (", unlike the fit's own." if is_model_based else ".")
    result = Estimates(
        Definition(
            labels=pd.DataFrame({"term": terms}),
            stage=stage,
            sample=sample,
            quantity=Quantity("Derived estimate", logarithmic=True),
            notes=() if any(x.definition.is_shrunken for x in estimates) else (note,),
        )
    )
    return with_errors_like(result, estimates)


def with_errors_like(result: Estimates, sources: Sequence[Estimates]) -> Estimates:
    """What is derived from a jackknife is jackknifed too."""
    return result.jackknife() if any(x.definition.is_jackknifed for x in sources) else result


def users_stage(
    function: Callable[..., Tree], parents: Sequence[Stage]
) -> tuple[Stage, list[Label]]:
    """Trace a user's function of the parents' values. Give its stage and its results' names."""
    terms: list[Label] = []

    def flattened(*values: jax.Array) -> jax.Array:
        result = function(*values)
        named = result.items() if isinstance(result, Mapping) else [(None, result)]
        parts = {name: jnp.ravel(jnp.asarray(part, float)) for name, part in named}
        terms[:] = [term for name, part in parts.items() for term in _terms(name, len(part))]
        if not terms:
            raise ValueError("The function returns nothing. Return a number, an array or a dict.")
        return jnp.concatenate(list(parts.values()))

    try:
        with failures_are_nan(True):
            program, constants = trace(flattened, *(x.value for x in parents), differentiable=True)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace this function. Write it with jax.numpy, not numpy, pandas or math, "
            "use jnp.where in place of `if` or a mask, and index its arguments by position."
        ) from error
    stage = _UsersStage(program, constants, *parents)
    _ = stage.value  # evaluate now, so that any error is raised here
    return stage, terms


class _UsersStage(Computed):
    findings = (
        Finding(
            text="your function gave NaN, as it does when a core.minimize within it fails. "
            'If it rests on a few rows, pass scheme="bayesian", which leaves out none.',
            is_failure=True,
        ),
    )

    def replicate(self, batch: Batch, *inputs: Stacked) -> Stacked:
        values = super().replicate(batch, *inputs)
        failed = over_batch(_has_new_nan, batch.mesh, self._is_finite, values, *inputs)
        batch.found[self] = (failed,)
        return values

    @cached_property
    def _is_finite(self) -> Resident:
        return Resident([np.isfinite(x) for x in (self.value, *self.inputs)])

    def pull_back(self, cotangents: Cotangents) -> Sequence[np.ndarray | None]:
        try:
            return super().pull_back(cotangents)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(
                "JAX cannot differentiate this function, so it has no standard errors of its own. "
                "Use .bootstrap().tidy(), or solve with core.minimize in place of a loop."
            ) from error


def _has_new_nan(known: list[jax.Array], *values: jax.Array) -> jax.Array:
    """Whether the output, `values[0]`, became NaN in this replicate though no input did."""
    own, *given = (
        (jnp.isnan(x) & was_known).any() for x, was_known in zip(values, known, strict=True)
    )
    return own & ~jnp.stack(given).any()


def _check_indices(fn: Callable[..., Tree], values: list[np.ndarray]) -> None:
    """Call `fn` on NumPy arrays first, because JAX clamps an index that is out of range."""
    try:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            jax.make_jaxpr(lambda: jax.tree.leaves(fn(*values)))()
    except IndexError:
        raise ValueError(
            f"The function indexes its arguments wrongly. They are vectors of "
            f"{listing(map(len, values))} values: index them by position, from 0."
        ) from None
    except (AttributeError, TypeError, ValueError):
        pass  # `fn` needs JAX arrays, or has a fault that tracing will report


def shared_sample(estimates: Sequence[Estimates]) -> Sample:
    if not estimates or not all(isinstance(each, Estimates) for each in estimates):
        raise TypeError("Pass fits or other Estimates themselves, not their tables or bootstraps.")
    if any(isinstance(each, Pooled) for each in estimates):
        raise ValueError(
            "A pooled result has no rows of its own. Derive the quantity in each imputed table, "
            "and pool last."
        )
    for other in estimates[1:]:
        estimates[0].definition.sample.check_same(other.definition.sample)
    return estimates[0].definition.sample


def _terms(name: Label, size: int) -> list[Label]:
    if name is None:
        return list(range(size))
    return [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
