"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO


def check_target(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {str(path)!r}: its folder does not exist.")
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {str(path)!r}: it is a folder or a device. Name a file.")
    if path.exists() and not os.access(path, os.W_OK):  # replacing it would ask only its folder
        raise PermissionError(f"Cannot write {str(path)!r}: it is read-only.")


@contextlib.contextmanager
def replacing(path: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """A new file beside `path`, which takes its place and its permissions once it is complete."""
    check_target(path)
    target = path.resolve()  # so that a link stays a link
    draft = target.with_name(f".jaxcr-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding=encoding, newline="") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(f"Cannot write {str(path)!r}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
