"""Padding to a few sizes, so that similar data reuse compiled programs, and sizes of batches."""

import math

import numpy as np
from numpy.typing import DTypeLike

# The small sizes lie between round numbers, so data of about 1,000 rows all share one.
_SMALL_ROWS = (320, 640, 1280, 2560)
_TOO_LONG_TO_SHARE = 2**19  # rows, of which no cache holds even one weight vector's work
_ALIGNMENT = 64  # bytes


def row_capacity(n_rows: int) -> int:
    """Round up the rows: twofold for small data, where compiling costs most, and else finely."""
    n_rows += 1  # the sorted score needs one blank row
    if n_rows <= _SMALL_ROWS[-1]:
        return next(size for size in _SMALL_ROWS if size >= n_rows)
    step = 1 << (int(n_rows).bit_length() - (3 if n_rows < 2**15 else 4))
    return -(-n_rows // step) * step


def slot_capacity(n_slots: int, padded_rows: int, steps: tuple[float, ...] = (5 / 8, 1, 2)) -> int:
    """Round up a size that the rows bound, such as the number of event times.

    Small data take one of `steps` times their rows: each step is another program to compile.
    """
    if padded_rows > _SMALL_ROWS[-1]:
        steps = (1 / 32, *(k / 8 for k in range(1, 17)))
    elif padded_rows == _SMALL_ROWS[0]:
        steps = (1, 2)
    sizes = (16 * math.ceil(step * padded_rows / 16) for step in steps)
    return next((size for size in sizes if size >= n_slots), 2 * padded_rows + 16)


def once_capacity(n_slots: int, padded_rows: int) -> int:
    """Round up more coarsely than `slot_capacity`, for work outside a solver's loop."""
    return slot_capacity(n_slots, padded_rows, (1, 2))


def power_of_two(size: int, least: int = 8) -> int:
    return max(least, 1 << (int(size) - 1).bit_length())


def aligned(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """Make an empty array, at an address that JAX on a CPU uses without copying."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(n_bytes + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + n_bytes].view(dtype).reshape(shape)


def pad(values: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or with copies of the first row."""
    padded = aligned((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    padded[len(values) :] = values[0] if fill is None else fill
    return padded


def cpu_batch(padded_rows: int) -> int:
    """Choose how many weight vectors a CPU works on at once. More would spill from its cache."""
    least = 4 if padded_rows < _TOO_LONG_TO_SHARE else 1
    return int(np.clip(power_of_two(40_000 // padded_rows + 1, 1), least, 32))
