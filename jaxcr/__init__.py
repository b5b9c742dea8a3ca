"""Competing-risks analysis on JAX.

An analysis takes a formula such as "Surv(time, event) ~ age + sex", a table, and keywords that mean
the same everywhere. See `help(jaxcr.cox)`.

Only the names in `__all__`, here and in `core`, `datasets` and `simulate`, are public.
"""

import lazy_loader

from jaxcr import process as process

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
