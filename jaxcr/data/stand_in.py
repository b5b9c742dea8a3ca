"""A stand-in for a table, which records what an analysis asks of jaxcr and computes nothing.

`monte_carlo` replays the record on many data sets at once. That is sound only if the record is the
whole analysis, so a stand-in shows nothing of itself, and any other use of it spoils the record.
"""

import functools
import weakref
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn, ParamSpec, TypeVar, cast

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_RECORDED_METHODS = ("at", "contrast")
# Python looks these up on the class. An error that a missing one gave could be caught unseen.
_OPERATORS = (
    "setattr delattr eq ne lt le gt ge hash bool len iter contains getitem setitem delitem call "
    "add radd sub rsub mul rmul truediv rtruediv or ror neg float int index str format dir"
)


class Place(NamedTuple):
    """Stands for the result of that call in a record. The table itself is -1."""

    call: int


class RecordedCall(NamedTuple):
    name: str  # a method's first argument is its owner
    arguments: tuple[object, ...]
    keywords: dict[str, object]


class Recording(NamedTuple):
    calls: list[RecordedCall]
    returned: dict[object, Place] | Place


class _Spoiled(BaseException):
    """Ends the analysis. It is no `Exception`, so that the user's own handlers let it pass."""


class _Tape:
    def __init__(self) -> None:
        self.calls: list[RecordedCall] = []
        self.is_open, self.is_spoiled = True, False
        self.issued: list[weakref.ref[StandIn]] = []

    def issue(self) -> "StandIn":
        """A stand-in for the result of the last call."""
        made = StandIn()
        _slots(made).update(tape=self, place=Place(len(self.calls) - 1))
        self.issued.append(weakref.ref(made))
        return made

    def add(self, name: str, /, *arguments: object, **keywords: object) -> "StandIn":
        if not self.is_open:
            self.spoil()
        named = {key: self.placed(x) for key, x in keywords.items()}
        self.calls.append(RecordedCall(name, tuple(map(self.placed, arguments)), named))
        return self.issue()

    def placed(self, value: object) -> object:
        if type(value) is not StandIn:
            return value
        return _slots(value)["place"] if _tape_of(value) is self else self.spoil()

    def spoil(self) -> NoReturn:
        if not self.is_open:
            raise TypeError(
                "This is a stand-in, which monte_carlo gave to an analysis to learn what it asks. "
                "Return results from the analysis, and get a table again with .data(replicate)."
            )
        self.is_spoiled = True
        raise _Spoiled


class StandIn:
    """The table, or a result that would come from it."""

    def __getattribute__(self, name: str) -> Callable[..., "StandIn"]:
        tape = _tape_of(self)
        if name not in _RECORDED_METHODS:
            tape.spoil()
        return functools.partial(tape.add, name, self)

    def __repr__(self) -> str:
        return _tape_of(self).spoil() if _tape_of(self).is_open else "<monte_carlo's stand-in>"


for _name in _OPERATORS.split():
    setattr(StandIn, f"__{_name}__", lambda self, *_, **__: _tape_of(self).spoil())


def _slots(value: object) -> dict[str, object]:
    return object.__getattribute__(value, "__dict__")


def _tape_of(value: object) -> _Tape:
    return cast(_Tape, _slots(value)["tape"])


def recordable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Given a stand-in, the function is recorded and not run."""

    @functools.wraps(function)
    def either(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for given in (*arguments, *keywords.values()):
            if type(given) is StandIn:
                return cast(Result, _tape_of(given).add(function.__name__, *arguments, **keywords))
        return function(*arguments, **keywords)

    return either


def record(analysis: Callable[[StandIn], object]) -> Recording | None:
    """What the analysis asks, or None if it does more with its table, or keeps some result."""
    tape = _Tape()
    try:
        returned = _places(tape, analysis(tape.issue()))
    except (_Spoiled, Exception):
        return None
    finally:
        tape.is_open = False
    if returned is None or tape.is_spoiled or any(x() is not None for x in tape.issued):
        return None
    return Recording(tape.calls, returned)


def _places(tape: _Tape, result: object) -> dict[object, Place] | Place | None:
    if type(result) is StandIn:
        return cast(Place, tape.placed(result))
    if isinstance(result, Mapping) and all(type(x) is StandIn for x in result.values()):
        return {name: cast(Place, tape.placed(x)) for name, x in result.items()} or None
    return None
