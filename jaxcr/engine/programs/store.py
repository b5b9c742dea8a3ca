"""Compiled programs on disk, so that a later process neither traces nor compiles them.

Loading an entry runs its code, so it must lie where the user alone can write. Whatever goes wrong
here, the caller compiles instead.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from types import NotImplementedType
from typing import NamedTuple

import jax
import jaxlib
import numpy as np
import platformdirs

from jaxcr.engine.programs.costs import CompiledProgram
from jaxcr.engine.types import UsersCode
from jaxcr.process import SOURCES, source_is_unchanged

MOST_BYTES = 500 * 10**6
_OFF = ("", "0", "off", "no", "false", "none")
_SUFFIX = ".jaxcr-program"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_IRRELEVANT_SETTINGS = re.compile("cache|_log|traceback")


class ProgramFiles(NamedTuple):
    """A program may be in either of two files, so that a hasty one never overwrites a better."""

    hasty: Path
    optimised: Path


def files_for(recipe: Hashable, devices: Sequence[jax.Device]) -> ProgramFiles | None:
    """Find a program's files, or None if it must not be kept, as when it holds a user's code."""
    folder = _private_folder()
    if folder is None or not _can_listen():
        return None
    buffer = io.BytesIO()
    try:
        config = jax.config.values.items()
        settings = sorted((k, repr(x)) for k, x in config if not _IRRELEVANT_SETTINGS.search(k))
        hardware = [(x.id, x.device_kind, x.client.platform_version) for x in devices]
        context = (_environment(), os.environ.get("XLA_FLAGS"), settings, hardware)
        _OwnCodePickler(buffer).dump(recipe)
    except (pickle.PicklingError, AttributeError, TypeError, OSError):
        return None
    name = hashlib.sha256(repr(context).encode() + buffer.getvalue()).hexdigest()
    files = ProgramFiles(*(folder / f"{name}-{kind}{_SUFFIX}" for kind in ProgramFiles._fields))
    return files if source_is_unchanged() else None


def load(entry: Path, devices: Sequence[jax.Device]) -> CompiledProgram | None:
    """Read a program, or return None if it is absent, damaged or not the user's alone."""
    try:
        with entry.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, payload = file.read(_CHECKSUM_BYTES), file.read()
        if checksum != _checksum(entry, payload):
            return None
        from jax.experimental.serialize_executable import deserialize_and_load

        if b"lapack_" in payload:
            prepare_lapack()
        (code, takes, gives), *rest = pickle.loads(payload)
        executable = deserialize_and_load(code, takes, gives, devices[0].client, devices)
    except Exception:  # an absent file, or an interface that JAX calls experimental
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)
    return CompiledProgram(executable, *rest)


def save(files: ProgramFiles, program: CompiledProgram) -> None:
    """Write a program. An optimised one takes the place of the hasty one."""
    entry = files.optimised if program.account is None else files.hasty
    if not source_is_unchanged():  # tracing may have imported more of it
        return
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        payload = pickle.dumps((serialize(program.executable), *program[1:]))
        # Another process sees the whole entry or none of it.
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft", entry.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(entry, payload) + payload)
            os.replace(draft, entry)
        finally:
            Path(draft).unlink(missing_ok=True)
        if program.account is None:
            files.hasty.unlink(missing_ok=True)
        _trim(entry.parent)


@contextlib.contextmanager
def jax_cache_hits() -> Iterator[list[str]]:
    """Record hits of JAX's own cache. A program from there would lose its code if it were saved."""
    hits: list[str] = []

    def listen(event: str, **_: str | int) -> None:
        if event.endswith("cache_hits"):
            hits.append(event)

    with contextlib.ExitStack() as stack:
        if _can_listen():
            jax.monitoring.register_event_listener(listen)
            stack.callback(jax.monitoring.unregister_event_listener, listen)
        yield hits


def _can_listen() -> bool:
    return {"register_event_listener", "unregister_event_listener"} <= set(dir(jax.monitoring))


@functools.cache
def prepare_lapack() -> None:
    """Lowering links jaxlib to LAPACK. A program that was loaded would crash without that."""
    jax.jit(jax.lax.linalg.lu).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


def _private_folder() -> Path | None:
    chosen = os.environ.get("JAXCR_CACHE")
    if chosen is not None and chosen.strip().lower() in _OFF:
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("jaxcr", False)).expanduser()
        # Windows has no owner bits to check, but keeps a user's home private.
        if sys.platform == "win32" and not folder.resolve().is_relative_to(Path.home()):
            return None
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(entry: Path, payload: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + payload).digest()


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago."""
    entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _environment() -> tuple[str, ...]:
    """Describe all that a compiled program depends on, beyond its function and the settings."""
    try:
        with open("/proc/cpuinfo") as file:
            processor = re.findall(r"(?m)^(?:flags|Features|model name).*", file.read(8192))[:2]
    except OSError:
        processor = []
    source = hashlib.sha256(b"".join(Path(path).read_bytes() for path in SOURCES)).hexdigest()
    # Those of the modules in memory, which an upgrade on disk does not change.
    versions = [module.__version__ for module in (jax, jaxlib, np)]
    # Where the processor's features are unknown, an entry serves this machine alone.
    machine = processor or [platform.processor(), platform.node()]
    return source, platform.python_version(), platform.machine(), *versions, *machine


class _OwnCodePickler(pickle.Pickler):
    """This pickler writes a program's key. It accepts only jaxcr's own code and plain values."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # no memo, so that equal recipes give equal bytes

    def reducer_override(self, value: object) -> NotImplementedType:
        module = getattr(value, "__module__", None) or type(value).__module__
        if module.partition(".")[0] not in ("jaxcr", "copyreg") or isinstance(value, UsersCode):
            raise pickle.PicklingError(f"{type(value).__name__} is not jaxcr's own.")
        return NotImplemented
