"""The envelope of a saved model: its format, its version and its checksum."""

import hashlib
import json
from pathlib import Path

from jaxcr.data.files import strict_json
from jaxcr.data.files.strict_json import MAX_BYTES, Field, Json

FORMAT, VERSION = "jaxcr model", 1
KEYS = ("format", "version")


class NewerFormat(ValueError):
    pass


def sealed(contents: dict[str, Json]) -> str:
    document = json.loads(json.dumps({"format": FORMAT, "version": VERSION, **contents}))
    return strict_json.laid_out(document | {"checksum": _checksum(document)}) + "\n"


def content_of(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    with path.open("rb") as file:
        return file.read(min(path.stat().st_size, MAX_BYTES) + 1)


def opened(content: bytes) -> Field:
    if len(content) > MAX_BYTES:
        raise ValueError(f"it is above the limit of {MAX_BYTES / 1e6:g} MB")
    if content.startswith(b"\x80"):
        raise ValueError("it is a pickle, which load never opens")
    document = Field(strict_json.parse(content))
    if not isinstance(document.value, dict) or document["format"].value != FORMAT:
        raise ValueError("it is JSON, but not a model that jaxcr saved")
    if type(version := document["version"].value) is not int or not 1 <= version < 10**6:
        document["version"].refuse("must be a whole number")
    if version > VERSION:
        raise NewerFormat(
            f"has version {version} of the format, and this jaxcr reads up to version {VERSION}. "
            "Upgrade jaxcr."
        )
    if "checksum" in document.value and document.value.pop("checksum") != _checksum(document.value):
        raise ValueError(
            "it has changed since it was saved. If you edited it on purpose, delete its checksum"
        )
    return document


def _checksum(document: dict[str, Json]) -> str:
    """Of the values, so that other line ends, spacing or encodings leave it alone."""
    text = json.dumps(document, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
