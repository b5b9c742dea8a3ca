"""How many weight vectors a device should work on at once."""

import jax

from jaxcr.engine.programs.kernels import chosen_device
from jaxcr.engine.programs.shapes import cpu_batch, power_of_two
from jaxcr.memory import host_bytes

BYTES_A_ROW = 8 * 40  # a replicate holds about 40 row-length arrays at its peak
_LARGEST_BATCH = 512
_ASSUMED_BYTES = 2**32  # for a device that does not report its memory


def local_devices() -> list[jax.Device]:
    """List this machine's devices, or only the one that the caller chose."""
    chosen = chosen_device()
    return jax.local_devices() if chosen is None else [chosen]


def batch_size(padded_rows: int, count: int | None = None) -> int:
    """Choose how many weight vectors the current device works on at once.

    An accelerator's is no larger than `count` needs. A CPU's ignores `count`, so that all calls
    share one compiled program.
    """
    device = local_devices()[0]
    if device.platform == "cpu":
        return cpu_batch(padded_rows)
    size = chunk_size(device, padded_rows, BYTES_A_ROW * padded_rows)
    return size if count is None else min(size, power_of_two(count))


def chunk_size(device: jax.Device, padded_rows: int, bytes_each: int) -> int:
    """Choose how many replicates make a chunk: a power of two, within a quarter of the memory."""
    wanted = cpu_batch(padded_rows) if device.platform == "cpu" else _LARGEST_BATCH
    fitting = max(1, min(_memory(device), host_bytes()) // 4 // bytes_each)
    return min(wanted, 1 << (fitting.bit_length() - 1))


def program_bytes(device: jax.Device) -> int:
    """Return the memory that one program may take. The rest holds data and unread chunks."""
    return _memory(device) // 2


def _memory(device: jax.Device) -> int:
    if device.platform == "cpu":
        return host_bytes()
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
