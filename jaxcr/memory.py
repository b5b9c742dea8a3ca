"""What this machine has, so that a result that cannot fit is refused before any work."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def host_bytes() -> int:
    """This machine's memory, or the limit of the container or the job if that is less."""
    return min(x for x in (_physical_bytes(), _slurm_bytes(), *_cgroup_limits()) if x > 0)


def _physical_bytes() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil  # a dependency on Windows alone

    return psutil.virtual_memory().total


def _slurm_bytes() -> int:
    """0 where there is no limit. Not every cluster enforces it through cgroups."""
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return (per_node or per_cpu * cpus) * 2**20


def _cgroup_limits() -> Iterator[int]:
    """Of the process's own group and each one above it, in both versions of cgroups."""
    own: dict[str, Path] = {}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), Path(path.lstrip("/")))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = own.get(controller, Path())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((_CGROUPS / controller / folder / name).read_text())


def host_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_fits(n_bytes: int, what: str, remedy: str) -> None:
    if n_bytes > host_bytes():
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{host_bytes() / 1e9:,.1f} GB. {remedy}"
        )
