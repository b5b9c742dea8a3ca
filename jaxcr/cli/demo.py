"""`jaxcr demo`: three models of a real cohort."""

import jaxcr
from jaxcr.display.tables import Display

_REPLICATES = 500


def demo() -> None:
    data, formula = jaxcr.datasets.mgus2(), "Surv(time, event) ~ age + sex"
    print(
        f"mgus2: {len(data):,} patients, followed to progression or death\n{formula}\n", flush=True
    )
    fits = (
        jaxcr.cox(formula, data),
        jaxcr.fine_gray(formula, data),
        jaxcr.mixture(formula, data),
    )
    table = jaxcr.compare(*fits, bootstrap=_REPLICATES, seed=1)
    title = f"Hazard ratios, with 95% intervals from {_REPLICATES} bootstrap replicates"
    print(Display(title, table, table.notes).text())
