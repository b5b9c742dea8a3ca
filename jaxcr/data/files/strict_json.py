"""JSON from strangers: bounded before it is parsed, and checked as each field is read."""

import json
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np

from jaxcr.messages import listing

Json: TypeAlias = Any
Literal: TypeAlias = str | float | bool

MAX_BYTES = 100 * 10**6
_MAX_DEPTH = 64
# Far above any real model. Parsed, each of these takes ten to thirty times its bytes.
_MAX_MARKS = {b",": 10**7, b"[": 10**6, b"{": 10**6, b'"': 4 * 10**6, b"\\": 10**6}
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(x for x in range(256) if x not in b"[]{}")
_LINE = 100


def parse(content: bytes) -> Json:
    if not (encoding := json.detect_encoding(content)).startswith("utf-8"):
        content = content.decode(encoding, "replace").encode()
    if any(content.count(mark) > most for mark, most in _MAX_MARKS.items()):
        raise ValueError("it has far more items than a model needs")
    brackets = _STRING.sub(b"", content).translate(None, _NOT_BRACKETS)[: 4 * 10**6]
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    if np.cumsum(np.where(opens, 1, -1)).max(initial=0) > _MAX_DEPTH:
        raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
    try:
        return json.loads(
            content.decode("utf-8-sig"),
            object_pairs_hook=_object,
            parse_constant=_refuse_constant,
            parse_int=_whole,
        )
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"it is not JSON, or is cut short ({error})") from None


def _whole(text: str) -> float:
    return -0.0 if text == "-0" else int(text)


def _object(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("it has a key twice in one object")
    return found


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"it holds {name}, which JSON does not allow")


def laid_out(value: Json, indent: str = "") -> str:
    """One line for each short object, and for each list that holds none, however long."""
    inner = indent + "  "
    if isinstance(value, list) and value and all(isinstance(x, dict | list) for x in value):
        items, ends = [laid_out(x, inner) for x in value], "[]"
    elif isinstance(value, dict):
        items, ends = [f"{json.dumps(k)}: {laid_out(x, inner)}" for k, x in value.items()], "{}"
    else:
        return json.dumps(value, allow_nan=False, ensure_ascii=False)
    if sum(map(len, items)) < _LINE:
        return ", ".join(items).join(ends)
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{ends[1]}"


@dataclass(frozen=True)
class Field:
    """A value, and its place in the file for a message."""

    value: Json
    place: str = ""

    def refuse(self, rule: str) -> NoReturn:
        raise ValueError(f"{self.place or 'the whole'} {rule}")

    def has_keys(self, *required: str, optional: Collection[str] = ()) -> None:
        if not isinstance(self.value, dict):
            self.refuse("must be an object")
        if lacking := [x for x in required if x not in self.value]:
            self.refuse(f"lacks {listing(lacking)}")
        if extra := [x[:40] for x in self.value if x not in required and x not in optional]:
            self.refuse(f"has the unknown key {listing(extra, 3)}")

    def __getitem__(self, key: str) -> "Field":
        """An absent key reads as null."""
        if not isinstance(self.value, dict):
            self.refuse("must be an object")
        return Field(self.value.get(key), f"{self.place}.{key}".lstrip("."))

    @property
    def is_null(self) -> bool:
        return self.value is None

    def items(self, least: int = 0, most: int = 10**6) -> list["Field"]:
        if not isinstance(self.value, list) or not least <= len(self.value) <= most:
            self.refuse(f"must be a list of {_count(least, most)} items")
        return [Field(x, f"{self.place}[{k}]") for k, x in enumerate(self.value)]

    def text(self) -> str:
        if not isinstance(self.value, str) or len(self.value) > 10**5:
            self.refuse("must be text, of at most 100,000 characters")
        if not self.value.isascii() and re.search("[\ud800-\udfff]", self.value):
            self.refuse("is not valid Unicode")
        return self.value

    def choice(self, choices: Collection[str]) -> str:
        if self.text() not in choices:
            self.refuse(f"must be one of {listing(choices, 12)}, not {self.value[:40]!r}")
        return self.value

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            self.refuse("must be true or false")
        return self.value

    def number(self, least: float = -math.inf) -> float:
        if type(self.value) not in (int, float) or not abs(self.value) < 1e308:
            self.refuse("must be a finite number")
        if self.value < least:
            self.refuse(f"must be {least:g} or more")
        return float(self.value)

    def label(self) -> Literal:
        if isinstance(self.value, str):
            return self.text()
        if not isinstance(self.value, bool):
            self.number()
        return self.value

    def labels(self, least: int = 1, most: int = 10**5) -> list[Literal]:
        found = [x.label() for x in self.items(least, most)]
        if len({x if isinstance(x, str) else float(x) for x in found}) < len(found):
            self.refuse("has a label twice")
        return found

    def numbers(self, size: int | None = None, *, may_lack: bool = False) -> np.ndarray:
        """A list of finite numbers. Where it `may_lack`, null is NaN."""
        allowed = {int, float, type(None)} if may_lack else {int, float}
        if not isinstance(self.value, list) or not set(map(type, self.value)) <= allowed:
            self.refuse("must be a list of numbers")
        if size not in (None, len(self.value)):
            self.refuse(f"must have {size:,} numbers, not {len(self.value):,}")
        try:
            found = np.array(self.value, float)
        except OverflowError:
            found = np.array([np.inf])
        if np.isinf(found).any():
            self.refuse("must hold finite numbers")
        return found

    def ascending(self, size: int | None = None, *, may_repeat: bool = False) -> np.ndarray:
        found = self.numbers(size)
        if (found[1:] < found[:-1] if may_repeat else found[1:] <= found[:-1]).any():
            self.refuse("must be in increasing order")
        return found


def _count(least: int, most: int) -> str:
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"
