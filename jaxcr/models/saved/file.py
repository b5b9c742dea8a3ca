"""The envelope of a saved model: its format, its version and its checksum."""

import hashlib
import json
from pathlib import Path

from jaxcr.data.files import strict_json
from jaxcr.data.files.strict_json import MAX_BYTES, Field, Json

FORMAT, VERSION = "jaxcr model", 1
KEYS = ("format", "version")
_FLOAT_KEYS = {
    *("start", "end", "time", "times", "period", "hazard", "range", "plausible"),
    *("estimate", "centre", "covariance"),
}


class NewerFormat(ValueError):
    pass


def sealed(contents: dict[str, Json]) -> str:
    document = json.loads(json.dumps({"format": FORMAT, "version": VERSION, **contents}))
    document = _retyped(document)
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
    if "checksum" in document.value and not _is_intact(
        document.value.pop("checksum"), document.value
    ):
        raise ValueError(
            "it has changed since it was saved. If you edited it on purpose, delete its checksum"
        )
    return document


def _is_intact(checksum: Json, document: dict[str, Json]) -> bool:
    """The checksum tells 60 from 60.0, but tools such as jq do not, so the types are restored.

    Early files kept the type of a factor's levels, which may have been floats.
    """
    return checksum == _checksum(document) or any(
        checksum == _checksum(_retyped(document, level=level)) for level in (int, float)
    )


def _retyped(value: Json, whole: type = int, level: type = int) -> Json:
    """Each whole number in the type that its place decides: `whole` here, and `level` in levels."""
    if isinstance(value, dict):
        if "event" in value:  # the outcome, whose time is a tree
            return {key: _retyped(x) for key, x in value.items()}
        types = dict.fromkeys(_FLOAT_KEYS, float) | {"levels": level, "stratum": level}
        if "time" in value:  # a function of time, whose values are no tree
            types["value"] = float
        found = {key: _retyped(x, types.get(key, int), level) for key, x in value.items()}
        match found:
            case {"offset": ["-", tree, int(centre)]}:
                found["offset"] = ["-", tree, _retyped(centre, float)]
        return found
    if isinstance(value, list):
        match value:
            case ["bin" | "spline", _, list(), *_]:
                types_in_order = [int, int, float, float]
            case ["==" | "map", ["factor", _], *_]:
                types_in_order = [int, int, level, float]
            case _:
                return [_retyped(x, whole, level) for x in value]
        return [_retyped(x, kind, level) for x, kind in zip(value, types_in_order, strict=False)]
    is_whole = type(value) in (int, float) and abs(value) < 1e300 and value % 1 == 0
    return whole(value) if is_whole else value


def _checksum(document: dict[str, Json]) -> str:
    """Of the values, so that other line ends, spacing or encodings leave it alone."""
    text = json.dumps(document, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
