"""Batches of matrices that could hang a CPU.

jaxlib divides a large batch of factorizations among XLA's threads, and waits for them on one of
those same threads. Once every thread is waiting so, none is left to do the work. Replicates meet
that easily, since each core runs a chunk and `vmap` makes a batch of every matrix.
"""

import math
import re

from jax.stages import Lowered

_LEAST_DIVIDED = 4096  # multiplications in a batch: a cautious bound on the least that is divided
_OPERANDS = re.compile(r"custom_call @lapack_.* : \((.*)\) ->")
_SHAPE = re.compile(r"tensor<((?:[\d?]+x)+)")


def has_divided_batch(lowered: Lowered) -> bool:
    """Say whether a program gives LAPACK a batch that jaxlib may divide among threads."""
    for operands in _OPERANDS.findall(lowered.as_text()):
        for text in _SHAPE.findall(operands):
            shape = [math.inf if x == "?" else int(x) for x in text.split("x")[:-1]]
            is_batch = math.prod(shape[:-2]) > 1
            if is_batch and math.prod(shape) * min(shape[-2:]) >= _LEAST_DIVIDED:
                return True
    return False
