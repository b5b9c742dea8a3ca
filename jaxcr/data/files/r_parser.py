"""R's serialization, as rdata parses it, with the parts that rdata lacks or gets wrong."""

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser import RObject

from jaxcr.data.files.libraries import UnreadableError, reading

_NA_PAYLOAD = 1954  # in the low bits of a NaN
_TEXT, _RAW, _PACKAGE, _NAMESPACE, _GLOBAL_ENVIRONMENT, _END = 9, 24, 248, 249, 253, 254
_MARKERS = (250, 252)  # the base namespace and an unbound value, which have no content
_CELLS = (2, 6, 239, 240, 243, 244)  # in byte code, these come without flags


def parse(content: bytes, path: Path, wanted: str | None) -> tuple[dict[str, RObject], str | None]:
    """The objects by name, and the encoding that the file declares."""
    constructors = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _deferred_string}
    try:
        with reading(path, "stats"):
            parsed = parser.parse_data(content, altrep_constructor_dict=constructors)
            return _by_name(parsed.object) or {path.stem: parsed.object}, parsed.extra.encoding
    except UnreadableError:
        if not (header := re.match(rb"(RDX\d\n)?X\n", content)):
            raise
    with reading(path, "stats"):
        reader = _lenient_parser(content[header.end() :], constructors)
        encoding = reader.parse_extra_info(reader.parse_versions()).encoding
        if not header[1]:
            return {path.stem: reader.parse_R_object()}, encoding
    found: dict[str, RObject] = {}
    references: list[RObject] = []
    while wanted not in found:
        with reading(path):
            if reader.parse_int() == _END:
                break
            name = _symbol(reader.parse_R_object(references))
        try:
            with reading(path):
                found[name] = reader.parse_R_object(references)
        except UnreadableError:
            raise UnreadableError(
                f"{path.name!r} cannot be read past its object {name!r}. In R, save the table "
                'alone, as with saveRDS(table, "table.rds"). If R cannot load it, it is damaged.'
            ) from None
    return found, encoding


def _by_name(pairs: RObject | None) -> dict[str, RObject]:
    """R keeps a workspace, and an object's attributes, as a linked list."""
    found = {}
    while pairs is not None and pairs.info.type.name == "LIST" and pairs.tag is not None:
        name = _symbol(pairs.tag)
        found[name], pairs = pairs.value
    return found


def is_table(each: RObject) -> bool:
    classes = _by_name(each.attributes).get("class")
    return classes is not None and any(name.value == b"data.frame" for name in classes.value)


def _symbol(tag: RObject) -> str:
    return (tag.referenced_object or tag).value.value.decode(errors="replace")


def _lenient_parser(content: bytes, constructors: Any) -> Any:
    """It steps over what only fits and functions hold. A last resort: its base is private."""
    from rdata.parser._xdr import ParserXDR

    class Lenient(ParserXDR):
        def parse_R_object(
            self, references: Any = None, repeats: Any = None, info_int: int | None = None
        ) -> RObject:
            if info_int not in _CELLS:
                self._disguise()
            return super().parse_R_object(references, repeats, info_int)

        def _disguise(self) -> None:
            """Rewrite the next object as one of the same length that rdata knows."""
            start = self.file.tell()
            kind = self.parse_int() & 0xFF
            if kind in (*_MARKERS, _PACKAGE, _RAW):
                known = {_PACKAGE: _NAMESPACE, _RAW: _TEXT}.get(kind, _GLOBAL_ENVIRONMENT)
                self.file.seek(-1, io.SEEK_CUR)
                self.file.write(bytes([known]))
            self.file.seek(start)

    return Lenient(memoryview(content), expand_altrep=True, altrep_constructor_dict=constructors)


def _deferred_string(state: RObject) -> tuple[Any, list[RObject]]:
    """as.character of numbers, which R saves as those numbers."""
    info, cells = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    numbers, penalty = state.value[0].value, int(state.value[1].value[0])
    if numbers.dtype.kind == "f":
        numbers = np.ma.array(numbers, mask=_is_na(numbers))
    for cell, number in zip(cells, numbers.tolist(), strict=True):
        cell.value = None if number is None else _as_character(number, penalty).encode()
    return info, cells


def _is_na(numbers: np.ndarray) -> np.ndarray:
    return np.isnan(numbers) & (numbers.view(np.uint64).astype(np.uint32) == _NA_PAYLOAD)


def _as_character(number: float, penalty: int) -> str:
    """15 digits at most, and no exponent unless that is shorter by more than R's scipen."""
    if isinstance(number, int) or not math.isfinite(number):
        return str(number).replace("nan", "NaN").replace("inf", "Inf")
    digits, exponent = f"{number:z.14e}".split("e")
    digits = digits.rstrip("0")
    fixed = f"{number:z.{max(0, len(digits.partition('.')[2]) - int(exponent))}f}"
    scientific = f"{digits.rstrip('.')}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + penalty else scientific
