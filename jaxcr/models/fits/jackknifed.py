"""The jackknife of a fit."""

from dataclasses import dataclass
from typing import Any

from jaxcr.display.tables import Display
from jaxcr.results.estimates import Estimates
from jaxcr.results.terms import Terms

_OF_THE_COEFFICIENTS = ("coef", "se", "vcov", "test_terms", "compare_causes")
_OF_THE_FIT = ("n", "converged", "study")


@dataclass(frozen=True, eq=False, repr=False)
class JackknifedFit(Estimates):
    """A fit's coefficients, with the jackknife's errors.

    It has the fit's `coef`, `se`, `vcov`, `test_terms` and `compare_causes`, and `compare` takes
    it. Predictions and contrasts have their own jackknife: take them from the fit.
    """

    _fit: Estimates  # with this definition. Its predictions would still have sandwich errors

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_COEFFICIENTS + _OF_THE_FIT:
            return getattr(self._fit, name)
        raise AttributeError(
            f"A fit's jackknife holds its coefficients alone. Take .{name} from the fit itself, "
            "and jackknife last, as in fit.predict(newdata, times).jackknife()."
        )

    def _terms(self) -> Terms | None:
        return self._fit._terms()

    def _display(self) -> Display:
        return self._fit._display()
