"""New estimates from a function of others."""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcr.core.numerics import Tree
from jaxcr.core.resampling import failures_are_nan
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.engine.programs.kernels import Resident, over_batch
from jaxcr.engine.programs.user_functions import trace
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Batch, Computed, Finding, Stage
from jaxcr.engine.types import Cotangents, Stacked
from jaxcr.messages import listing, warn
from jaxcr.results.definition import Coefficients, Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.rubin import Pooled

_DERIVE_HINT = (
    "For a function of jaxcr's own results, fit them first and pass them to jaxcr.derive, as in "
    "derive(lambda b: b[0] / b[1], fit)."
)


def derive(fn: Callable[..., Tree], *estimates: Estimates) -> Estimates:
    """Estimates of a function of others, with errors by the delta method and their own bootstrap.

    The errors come from influence values, even where those of a fit itself are model-based.
    They are the jackknife's if those of any of `estimates` are.

    Args:
        fn: A JAX function. It gets one vector for each of `estimates`, in the order of its `tidy`,
            and returns a number, an array, or any pytree of them, whose paths become the `term`s.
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
        isinstance(x.definition, Coefficients) and x.definition.model_covariance is not None
        for x in estimates
    )
    is_shrunken = any(x.definition.is_shrunken for x in estimates)
    errors = () if is_shrunken else (sentences.ROBUST(differs=is_model_based),)
    result = Estimates(
        Definition(
            labels=pd.DataFrame({"term": terms}),
            stage=stage,
            sample=sample,
            quantity=Quantity("Derived estimate", logarithmic=True),
            notes=(*errors, *(note for x in estimates for note in x.definition.cautions)),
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
        parts = list(_named_vectors(function(*values), None))
        terms[:] = [term for name, part in parts for term in _terms(name, len(part))]
        if not terms:
            raise ValueError("The function returns nothing. Return a number, an array or a dict.")
        return jnp.concatenate([part for _, part in parts])

    try:
        with failures_are_nan(True):
            program, constants = trace(flattened, *(x.value for x in parents), differentiable=True)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(_why_untraceable(error)) from error
    stage = _UsersStage(program, constants, *parents)
    _ = stage.value  # evaluate now, so that any error is raised here
    return stage, terms


def _named_vectors(result: Tree, path: Label) -> Iterator[tuple[Label, jax.Array]]:
    """Flatten a pytree into vectors named by their paths. A dict keeps the order of its keys."""

    def below(key: Label) -> Label:
        return key if path is None else f"{path}.{key}"

    if isinstance(result, Mapping):
        for key, part in result.items():
            yield from _named_vectors(part, below(key))
        return
    children, structure = jax.tree.flatten_with_path(result, lambda x: x is not result)
    try:
        whole = jnp.asarray(result, float) if children else jnp.zeros(0)  # like shapes stack
    except (TypeError, ValueError) as error:
        if jax.tree_util.treedef_is_leaf(structure):
            raise TypeError(
                f"The function returns a {type(result).__name__}{f' at {path!r}' if path else ''}. "
                f"Return numbers or arrays, alone or in dicts and tuples. {_DERIVE_HINT}"
            ) from error
        for (key,), part in children:
            step = jax.tree_util.keystr((key,))  # as "[0]" or ".name"
            yield from _named_vectors(part, step.lstrip(".") if path is None else f"{path}{step}")
    else:
        yield path, whole.ravel()


def _why_untraceable(error: Exception) -> str:
    modules = [x.f_globals.get("__name__", "") for x, _ in traceback.walk_tb(error.__traceback__)]
    if any(x.startswith(("jaxcr.models", "jaxcr.causal", "jaxcr.scoring")) for x in modules):
        return (
            "This function calls one of jaxcr's analyses, which read tables and cannot be traced. "
            f"{_DERIVE_HINT}"
        )
    return (
        "JAX cannot trace this function. Write it with jax.numpy, not numpy, pandas or math, use "
        f"jnp.where in place of `if` or a mask, and index its arguments by position. {_DERIVE_HINT}"
    )


class _UsersStage(Computed):
    findings = (
        Finding(
            text="your function gave NaN, as it does when a core.minimize within it fails.",
            is_failure=True,
            remedy='If it rests on a few rows, pass scheme="bayesian", which leaves out none.',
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
            pulled = super().pull_back(cotangents)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(
                "JAX cannot differentiate this function, so it has no standard errors of its own. "
                "Use .bootstrap().tidy(), or solve with core.minimize in place of a loop."
            ) from error
        # The derivative in a weight of 0 is never used.
        pairs = zip(pulled, self.inputs, strict=True)
        is_lost = any(x is not None and np.isnan(x[:, value != 0]).any() for x, value in pairs)
        if is_lost and all(np.isfinite(x).all() for x in (cotangents, self.value, *self.inputs)):
            warn(
                "This function's derivatives are NaN, so it has no standard errors of its own. A "
                "core.minimize that stops at max_steps, short of a minimum, has none. Use "
                ".bootstrap().tidy(), or let the search converge."
            )
        return pulled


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
