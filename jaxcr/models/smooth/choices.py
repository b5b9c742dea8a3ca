"""Arguments that may differ by cause, such as the distributions and the other right sides."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar, cast

from jaxcr.core.mixture.families import Distribution, Family, family, is_function_pair
from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.engine.programs.user_functions import Elementwise

Choice = TypeVar("Choice")
ByCause: TypeAlias = Choice | Mapping[Label, Choice] | Sequence[Choice]


@dataclass(frozen=True, kw_only=True)
class Sides:
    """The right sides other than the locations', as the user gave them."""

    probability: str | None = None
    scale: ByCause[str]
    shape: ByCause[str]

    def every(self) -> list[str]:
        sides = [] if self.probability is None else [self.probability]
        for x in (self.scale, self.shape):
            is_list = isinstance(x, list | tuple)
            sides += x.values() if isinstance(x, Mapping) else x if is_list else [cast("str", x)]
        return sides


def by_cause(
    choice: ByCause[Choice], name: str, causes: list[Label], default: Choice
) -> list[Choice]:
    if isinstance(choice, Mapping):
        for label in choice:
            choose(causes, label, f"cause, for {name}=, called")
        return [choice.get(cause, default) for cause in causes]
    if isinstance(choice, list | tuple) and not is_function_pair(choice):
        if len(choice) != len(causes):
            raise ValueError(
                f"{name} lists {len(choice)} choices, but there are {len(causes)} causes."
            )
        return list(choice)
    return [cast("Choice", choice)] * len(causes)


def read_family(choice: Distribution) -> Family:
    """A user's pair of functions is traced now."""
    own = family(choice)
    if isinstance(choice, str):
        return own
    density, survival = (Elementwise(x, own.n_parameters + 1) for x in choice)
    return replace(own, density=density, survival=survival)
