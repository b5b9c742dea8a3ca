"""What this machine has, so that a result that cannot fit is refused before any work."""

import contextlib
import functools
import os
from pathlib import Path

_ASSUMED_BYTES = 16 * 2**30


@functools.cache
def host_bytes() -> int:
    """This machine's memory, or its container's limit if that is less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=_ASSUMED_BYTES)


def host_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_fits(n_bytes: int, what: str, remedy: str) -> None:
    if n_bytes > host_bytes():
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{host_bytes() / 1e9:,.1f} GB. {remedy}"
        )
