"""New estimates from a function of others."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcr.engine.sample import Sample
from jaxcr.engine.stages import Computed
from jaxcr.messages import listing
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates


def derive(fn: Callable[..., Any], *estimates: Estimates) -> Estimates:
    """Estimates of `fn(*values)`, with errors by the delta method and a bootstrap of their own.

    `fn` is a JAX function. It gets one vector for each of `estimates`, in the order of its `tidy`,
    and returns a number, an array, or a dict of them whose keys become the `term` column. The
    estimates must come from the same rows, and their correlation is allowed for.
    """
    if not callable(fn):
        raise TypeError("The first argument of derive must be a function: derive(fn, *estimates).")
    sample = shared_sample(estimates)
    _check_indices(fn, estimates)
    terms: list[Any] = []

    # Traced once, now: later calls cannot see changes in what `fn` closes over.
    @jax.jit
    def flattened(_: None, *values: jax.Array) -> jax.Array:
        result = fn(*values)
        named = result.items() if isinstance(result, Mapping) else [(None, result)]
        parts = {name: jnp.ravel(jnp.asarray(part, float)) for name, part in named}
        terms[:] = [term for name, part in parts.items() for term in _terms(name, len(part))]
        return jnp.concatenate(list(parts.values()))

    stage = Computed(flattened, None, *(each.definition.stage for each in estimates))
    try:
        _ = stage.value
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace this function. Write it with jax.numpy, not numpy or math, and index "
            "its arguments by position."
        ) from error
    quantity = Quantity("Derived estimate", logarithmic=True)
    return Estimates(
        Definition(
            labels=pd.DataFrame({"term": terms}), stage=stage, sample=sample, quantity=quantity
        )
    )


def _check_indices(fn: Callable[..., Any], estimates: tuple[Estimates, ...]) -> None:
    """JAX reads past the end of an array in silence, so `fn` first meets NumPy's."""
    values = [np.array(each.definition.stage.value) for each in estimates]
    try:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            jax.make_jaxpr(lambda: jax.tree.leaves(fn(*values)))()
    except IndexError:
        raise ValueError(
            f"The function indexes its arguments wrongly. They are vectors of "
            f"{listing(map(len, values))} values: index them by position, from 0."
        ) from None
    except (AttributeError, TypeError):
        pass  # it uses what only JAX's arrays have, or tracing it will say what is wrong


def shared_sample(estimates: tuple[Estimates, ...]) -> Sample:
    if not estimates or not all(isinstance(each, Estimates) for each in estimates):
        raise TypeError("Pass fits or other Estimates themselves, not their tables or bootstraps.")
    for other in estimates[1:]:
        estimates[0].definition.sample.check_same(other.definition.sample)
    return estimates[0].definition.sample


def _terms(name: Any, size: int) -> list[Any]:
    if name is None:
        return list(range(size))
    return [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
