"""Names for the arrays and functions that pass through the engine."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxcr.core import numerics

Tree: TypeAlias = numerics.Tree
Function: TypeAlias = Callable[..., Tree]
"""`function(data, *inputs)`: hashable, pure, and written in JAX."""

Vector: TypeAlias = Float[np.ndarray, "size"]
Matrix: TypeAlias = Float[np.ndarray, "size size"]
Cotangents: TypeAlias = Float[np.ndarray, "outputs size"]
Stacked: TypeAlias = np.ndarray | jax.Array
"""An array on the host or on the devices, whose first axis is that of the replicates."""
