"""Pure JAX building blocks. Only the names in `__all__` are public.

Everything but `risk_sets` works under `jit`, `vmap`, `grad` and `hessian`, in the caller's
precision and row order. Events are integers, with 0 for censored.
"""

from jaxcr.core import gengamma
from jaxcr.core.at_risk.from_arrays import risk_sets
from jaxcr.core.curves import aalen_johansen
from jaxcr.core.hazards.baselines import cumulative_hazard, incidence
from jaxcr.core.hazards.partial_likelihood import cox_loglik, fine_gray_loglik
from jaxcr.core.mixture.likelihood import mixture_loglik
from jaxcr.core.rank_tests import gray_test, logrank_test
from jaxcr.core.resampling import bootstrap, influence
from jaxcr.core.solving.optimizers import Status, bfgs, newton
from jaxcr.core.solving.solver import minimize

__all__ = [
    "Status",
    "aalen_johansen",
    "bfgs",
    "bootstrap",
    "cox_loglik",
    "cumulative_hazard",
    "fine_gray_loglik",
    "gengamma",
    "gray_test",
    "incidence",
    "influence",
    "logrank_test",
    "minimize",
    "mixture_loglik",
    "newton",
    "risk_sets",
]
