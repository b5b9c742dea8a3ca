"""A copy of a caller's variable as at the fit. A function takes along the globals that it reads.

pickle and cloudpickle save a module's function by its name, so it would see later changes to those.
"""

import dis
import importlib
import importlib.util
import io
import marshal
import pickle
import sysconfig
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, ModuleType

from jaxcr.data.tables.columns import is_table

_INSTALLED = ("site-packages", "dist-packages", "<frozen ")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


class Snapshot:
    """A copy, made by pickling. A value that cannot or must not be pickled is never saved."""

    def __init__(self, name: str, value: object) -> None:
        self.name, self.is_callable = name, callable(value)
        self._saved: bytes | None = None
        self._problem = ""
        try:
            buffer = io.BytesIO()
            _Pickler(buffer).dump(value)
            self._held = [pickle.loads(buffer.getvalue())]  # in a list, since it may be None
            self._saved = buffer.getvalue()
        except Exception as error:  # a user's object can raise anything
            self._held, self._problem = [value], str(error)

    @property
    def may_change(self) -> bool:
        """A function can still read a file, a module's setting or a random number."""
        return self.is_callable or self._saved is None

    def value(self) -> object:
        if not self._held and self._saved is not None:
            try:
                self._held = [pickle.loads(self._saved)]
            except Exception as error:
                self._problem = str(error)
        if not self._held:
            raise ValueError(
                f"{self.name!r} could not be saved with the fit ({self._problem}). Fit again, "
                "with that term as a column of the data."
            )
        return self._held[0]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_held": []}


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: object) -> tuple:  # of up to six parts
        if isinstance(value, ModuleType):
            return importlib.import_module, (value.__name__,)
        if is_table(value):
            raise pickle.PicklingError("it reads a table, which may hold patients' data")
        if not isinstance(value, FunctionType) or _is_from_a_library(value):
            return NotImplemented
        code, known = value.__code__, value.__globals__
        contents = (
            {x: known[x] for x in ("__name__", "__package__", *_globals_read(code)) if x in known},
            [cell.cell_contents for cell in value.__closure__ or ()],
            {x: getattr(value, x) for x in ("__defaults__", "__kwdefaults__", "__dict__")},
        )
        # Filled in afterwards, since a function may refer to itself.
        blank = (marshal.dumps(code), importlib.util.MAGIC_NUMBER)
        return _blank_function, blank, contents, None, None, _fill_function


def _is_from_a_library(function: FunctionType) -> bool:
    if "<" in function.__qualname__:  # a lambda, or local to another function
        return False
    path = function.__code__.co_filename
    is_installed = path.startswith(_STANDARD_LIBRARY) or any(x in path for x in _INSTALLED)
    if hasattr(function, "__wrapped__") and isinstance(function.__wrapped__, FunctionType):
        return _is_from_a_library(function.__wrapped__)
    return is_installed or str(function.__module__).startswith("jaxcr.")


def _globals_read(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)


def _blank_function(saved: bytes, version: bytes) -> FunctionType:
    if version != importlib.util.MAGIC_NUMBER:
        raise pickle.UnpicklingError("it is a function from another version of Python")
    code = marshal.loads(saved)
    return FunctionType(code, {}, closure=tuple(CellType() for _ in code.co_freevars))


def _fill_function(
    function: FunctionType, contents: tuple[dict[str, object], list[object], dict[str, object]]
) -> None:
    names, enclosed, attributes = contents
    function.__globals__.update(names, __builtins__=__builtins__)
    for cell, value in zip(function.__closure__ or (), enclosed, strict=True):
        cell.cell_contents = value
    for name, value in attributes.items():
        setattr(function, name, value)
