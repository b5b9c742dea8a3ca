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

import lazy_loader

from jaxcr import process as process

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
