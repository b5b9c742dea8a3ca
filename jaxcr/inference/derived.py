"""New estimates from a function of others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcr.inference.estimates import Estimates, Quantity
from jaxcr.inference.sample import Sample
from jaxcr.inference.stages import Computed


def derive(fn: Callable[..., Any], *estimates: Estimates) -> Estimates:
    """Estimates of `fn(*values)`, with errors by the delta method and a bootstrap of their own.

    `fn` is a JAX function. It gets one vector for each of `estimates`, in the order of its `tidy`,
    and returns a number, an array, or a dict of them whose keys become the `term` column. The
    estimates must come from the same rows, and their correlation is allowed for.
    """
    if not callable(fn):
        raise TypeError("The first argument of derive must be a function: derive(fn, *estimates).")
    sample = shared_sample(estimates)
    function = _Flattened(fn)
    stage = Computed(function, None, *(each._stage for each in estimates))
    try:
        terms = function.terms(*stage.inputs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace this function. Write it with jax.numpy, not numpy or math, and index "
            "its arguments by position."
        ) from error
    # Compute now, while whatever `fn` closes over is as the caller left it.
    _ = stage.value
    quantity = Quantity("Derived estimate", logarithmic=True)
    return Estimates(
        _labels=pd.DataFrame({"term": terms}), _stage=stage, _sample=sample, _quantity=quantity
    )


def shared_sample(estimates: tuple[Estimates, ...]) -> Sample:
    if not estimates or not all(isinstance(each, Estimates) for each in estimates):
        raise TypeError("Pass fits or other Estimates themselves, not their tables or bootstraps.")
    for other in estimates[1:]:
        estimates[0]._sample.check_same(other._sample)
    return estimates[0]._sample


@dataclass(frozen=True, eq=False)
class _Flattened:
    """Hashed by identity, since the same function may later close over other values."""

    fn: Callable[..., Any]

    def __call__(self, _: None, *values: jax.Array) -> jax.Array:
        return jnp.concatenate([part for _, part in self._parts(*values)])

    def terms(self, *values: np.ndarray) -> list[Any]:
        terms: list[Any] = []

        def record(*values: jax.Array) -> None:
            for name, part in self._parts(*values):
                if name is None:
                    terms.extend(range(len(part)))
                else:
                    terms.extend(
                        [name] if len(part) == 1 else [f"{name}[{i}]" for i in range(len(part))]
                    )

        with jax.enable_x64(True):
            jax.eval_shape(record, *values)
        return terms

    def _parts(self, *values: jax.Array) -> list[tuple[Any, jax.Array]]:
        result = self.fn(*values)
        named = result.items() if isinstance(result, Mapping) else [(None, result)]
        return [(name, jnp.ravel(jnp.asarray(part, float))) for name, part in named]
