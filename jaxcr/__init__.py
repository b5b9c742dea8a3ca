"""Competing-risks analysis on JAX.

`cox`, `fine_gray`, `mixture`, `cuminc`, `gray_test` and `logrank_test` take a formula such as
"Surv(time, event) ~ age + sex", a table, and these keywords:

censored  The label or labels that mean censored. Default: 0, False or "censored".
combine   {"any": [1, 2]} merges labels into one cause.
weights   Sampling or inverse-probability weights: a column, an array, or the result of `iptw`.
counts    Frequency weights: every result equals that of the repeated rows.
cluster   A column: errors are robust by cluster, and the bootstrap draws whole clusters.
missing   "raise" or "drop".

Only the names in `__all__`, here and in `core`, `datasets` and `simulate`, are public.
"""

from jaxcr import core, datasets, simulate
from jaxcr.causal.doubly_robust import doubly_robust
from jaxcr.causal.matching import match
from jaxcr.causal.weighting import iptw
from jaxcr.data.files import read
from jaxcr.models.comparison import compare
from jaxcr.models.curves.aalen_johansen import cuminc
from jaxcr.models.curves.benefit import benefit_risk
from jaxcr.models.curves.group_tests import gray_test, logrank_test
from jaxcr.models.curves.result import Curves
from jaxcr.models.description import describe
from jaxcr.models.direct.pseudo import pseudo_values
from jaxcr.models.direct.regression import risk_regression
from jaxcr.models.hazards.regression import cox, fine_gray
from jaxcr.models.mixture.fit import mixture
from jaxcr.models.nesting import likelihood_ratio
from jaxcr.results.custom import estimate
from jaxcr.results.derived import derive
from jaxcr.results.estimates import Estimates
from jaxcr.results.pooling import pool
from jaxcr.scoring.score import score

__version__ = "0.1.0"
__all__ = [
    "Curves",
    "Estimates",
    "benefit_risk",
    "compare",
    "core",
    "cox",
    "cuminc",
    "datasets",
    "derive",
    "describe",
    "doubly_robust",
    "estimate",
    "fine_gray",
    "gray_test",
    "iptw",
    "likelihood_ratio",
    "logrank_test",
    "match",
    "mixture",
    "pool",
    "pseudo_values",
    "read",
    "risk_regression",
    "score",
    "simulate",
]
