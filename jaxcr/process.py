"""What can happen to a process after `import jaxcr`: a fork, or an upgrade of the package.

The package imports this file first, since its other modules are imported when first used.
"""

import os
import sys
import threading
from pathlib import Path


def _stamp(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


SOURCES = sorted(
    os.path.join(folder, name)
    for folder, _, names in os.walk(Path(__file__).parent)
    for name in names
    if name.endswith(".py")
)
_STAMPS = [_stamp(path) for path in SOURCES]


def source_is_unchanged() -> bool:
    """If not, the code in memory may be a mix of two releases."""
    return bool(SOURCES) and [_stamp(path) for path in SOURCES] == _STAMPS


def _jax_has_started() -> bool:
    """JAX has no public way to ask that would not start it."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_only_python_threads() -> bool:
    try:
        return len(os.listdir("/proc/self/task")) <= threading.active_count()
    except OSError:
        return False


class _Threads:
    """JAX's threads do not survive a fork, so a child that used them would wait for ever."""

    def __init__(self) -> None:
        self.are_used = False
        # A fork may have come before this import.
        self.are_lost = _jax_has_started() and _has_only_python_threads()

    def after_fork(self) -> None:
        self.are_lost = self.are_used or _jax_has_started()

    def require(self) -> None:
        self.are_used = True
        if self.are_lost:
            raise RuntimeError(
                "This process was forked from one that had run JAX, and would hang. Start workers "
                'with multiprocessing.get_context("spawn").'
            )


jax_threads = _Threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=jax_threads.after_fork)
