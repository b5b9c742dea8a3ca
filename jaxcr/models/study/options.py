"""The keywords that analyses share, with their defaults and their help.

An analysis takes them as `**shared: Unpack[Shared]`, which type checkers and editors expand, and
`@analysis` does the same for `help` and `inspect.signature`.
"""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter
from typing import ParamSpec, TypedDict, TypeVar, get_args

from jaxcr.data.refusals import refuse_keywords
from jaxcr.data.stand_in import recordable
from jaxcr.data.types import Censored, Columns, Combine, PerRow
from jaxcr.results.population import Weights

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_HELP = {
    "id": "The column that names the subject of (start, stop] rows.",
    "start": "A time from which follow-up and risks run, for those still event-free after it.",
    "censored": 'The label or labels that mean censored. Default: 0, False or "censored".',
    "combine": 'Labels to merge into one cause, such as `{"any": [1, 2]}`.',
    "weights": "A column, an array, or a result of `iptw`. Errors are then robust.",
    "counts": "Frequencies: every result equals that of the repeated rows.",
    "cluster": "Columns whose groups are independent, for robust errors and the bootstrap.",
    "missing": '`"raise"`, or `"drop"` to leave out incomplete rows.',
}


class Unweighted(TypedDict, total=False):
    id: str | None
    start: float | None
    censored: Censored
    combine: Combine
    counts: PerRow
    missing: str


class Shared(Unweighted, total=False):
    weights: Weights
    cluster: Columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The shared keywords, as the user gave them."""

    id: Columns = None
    start: float | None = None
    censored: Censored = None
    combine: Combine = None
    weights: Weights = None
    counts: PerRow = None
    cluster: Columns = None
    missing: str = "raise"
    unknown: Censored = None  # only the mixture has it


def analysis(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spell out a function's `**shared`, and refuse any other keyword with the reason."""
    *own, shared = inspect.signature(function).parameters.values()
    taken = [x for x in _HELP if x in get_args(shared.annotation)[0].__annotations__]
    own += [Parameter(x, Parameter.KEYWORD_ONLY, default=getattr(Options, x)) for x in taken]
    # Without the annotations, whose aliases `help` would expand to a screenful.
    signature = inspect.Signature([x.replace(annotation=x.empty) for x in own])

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        refuse_keywords(checked, [x for x in keywords if x not in signature.parameters])
        return function(*arguments, **keywords)

    def explained(line: re.Match[str]) -> str:
        return "".join(f"{line[1]}{x}: {_HELP[x]}\n" for x in taken)

    vars(checked)["__signature__"] = signature
    checked.__doc__ = re.sub(r"( +)\*\*shared: .*\n", explained, function.__doc__ or "")
    return recordable(checked)
