"""Compressed files, unpacked within the size limit."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO

from jaxcr.data.files.libraries import choose, reading
from jaxcr.data.files.limits import check_size

SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_STREAMS = {b"\x1f\x8b": gzip.GzipFile, b"BZh": bz2.BZ2File, b"\xfd7zXZ": lzma.LZMAFile}
_CHUNK = 2**20


def content(path: Path) -> bytes:
    """A file's bytes, unpacked if they are compressed."""
    with _stream(path) as stream:
        return b"".join(_chunks(stream, path))


@contextmanager
def unpacked(
    path: Path, sheet: str | None, readable: Collection[str]
) -> Iterator[tuple[Path, str | None]]:
    """A temporary copy of the file within, and `sheet` unless it served to choose that file."""
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix.lower() != ".zip":
            inner = Path(folder, path.stem if Path(path.stem).suffix else f"{path.stem}.txt")
            with _stream(path) as stream:
                _copy(stream, inner, path)
            yield inner, sheet
            return
        with reading(path):
            archive = zipfile.ZipFile(path)
        with archive:
            names = [x for x in archive.namelist() if _is_data(PurePosixPath(x), readable)]
            name = names[0] if len(names) == 1 else choose(names, sheet, path)
            check_size(archive.getinfo(name).file_size, path)
            # The archive's own names never become paths.
            inner = Path(folder, Path(path.stem).stem + PurePosixPath(name).suffix)
            with reading(path):
                member = archive.open(name)
            with member:
                _copy(member, inner, path)
        yield inner, sheet if len(names) == 1 and sheet != name else None


def _is_data(member: PurePosixPath, readable: Collection[str]) -> bool:
    """macOS adds a hidden twin of each file."""
    return member.suffix.lower() in readable and not member.name.startswith(".")


def _stream(path: Path) -> BufferedIOBase:
    with path.open("rb") as file:
        head = file.read(8)
    kind = next((kind for mark, kind in _STREAMS.items() if head.startswith(mark)), None)
    return path.open("rb") if kind is None else kind(path)


def _copy(stream: BufferedIOBase | IO[bytes], target: Path, path: Path) -> None:
    with target.open("wb") as file:
        file.writelines(_chunks(stream, path))


def _chunks(stream: BufferedIOBase | IO[bytes], path: Path) -> Iterator[bytes]:
    size = 0
    while True:
        with reading(path):
            chunk = stream.read(_CHUNK)
        if not chunk:
            return
        size += len(chunk)
        check_size(size, path)
        yield chunk
