"""The envelope of a saved model: its format, its version and its checksum."""

import hashlib
import itertools
import json
from pathlib import Path
from typing import NamedTuple

from jaxcr.data.files import strict_json
from jaxcr.data.files.strict_json import MAX_BYTES, Field, Json

FORMAT, VERSION = "jaxcr model", 2  # the latest that is read
KEYS = ("format", "version")
_FLOAT_KEYS = {
    *("start", "end", "time", "times", "period", "hazard", "range", "plausible"),
    *("estimate", "centre", "covariance", "knots"),
}


class NewerFormat(ValueError):
    pass


def sealed(contents: dict[str, Json]) -> str:
    """A file has version 1, which older readers open, unless its contents name a later one."""
    document = json.loads(json.dumps({"format": FORMAT, "version": 1, **contents}))
    document = _retyped(document, _WholeTypes())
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


class _WholeTypes(NamedTuple):
    """Of the whole numbers that may be either. Early files kept the user's own types there."""

    level: type = int
    constant: type = int  # in a tree


def _is_intact(checksum: Json, document: dict[str, Json]) -> bool:
    """The checksum tells 60 from 60.0, but tools such as jq do not, so the types are restored."""
    guesses = (_WholeTypes(*x) for x in itertools.product((int, float), repeat=2))
    return checksum == _checksum(document) or any(
        checksum == _checksum(_retyped(document, x)) for x in guesses
    )


def _retyped(value: Json, types: _WholeTypes, whole: type = int) -> Json:
    """Each whole number in the type that its place decides, which for this place is `whole`."""
    if isinstance(value, dict):
        places = dict.fromkeys(_FLOAT_KEYS, float) | dict.fromkeys(
            ("levels", "stratum"), types.level
        )
        if "event" in value:  # the outcome, whose time is a tree
            places["time"] = int
        elif "time" in value:  # a function of time, whose values are no tree
            places["value"] = float
        elif isinstance(value.get("value"), list):
            places["value"] = types.constant
        found = {key: _retyped(x, types, places.get(key, int)) for key, x in value.items()}
        match found:
            case {"offset": ["-", tree, int(centre)]}:
                found["offset"] = ["-", tree, _retyped(centre, types, float)]
        return found
    if isinstance(value, list):
        match value:
            case ["bin" | "spline", _, list(), *_]:
                first = [int, whole, float, float]
            case ["==" | "map", ["factor", _], *_]:
                first = [int, int, types.level, float]
            case ["map", ["bin", *_], *_]:
                first = [int, whole, int, int]
            case _:
                first = []
        kinds = itertools.chain(first, itertools.repeat(whole))
        return [_retyped(x, types, kind) for x, kind in zip(value, kinds, strict=False)]
    is_whole = type(value) in (int, float) and abs(value) < 1e300 and value % 1 == 0
    return whole(value) if is_whole else value


def _checksum(document: dict[str, Json]) -> str:
    """Of the values, so that other line ends, spacing or encodings leave it alone."""
    text = json.dumps(document, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
