"""`compare`: hazard ratios of several fits, side by side."""

from functools import partial
from typing import Any

import pandas as pd

from jaxcr.display.tables import PlottableTable, side_by_side
from jaxcr.engine.stages import join
from jaxcr.models.fit import Fit
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.mixture.fit import MixtureFit
from jaxcr.models.mixture.profiles import comparable_terms
from jaxcr.results.definition import Definition
from jaxcr.results.estimates import Estimates


def compare(*fits: Fit, level: float = 0.95, bootstrap: int = 0, seed: int = 0) -> pd.DataFrame:
    """A row for each cause and term, and a column of "ratio (low, high)" for each model.

    A mixture gives two columns: its summary cause-specific and subdistribution hazard ratios.
    `bootstrap=1000` gives percentile intervals from that many replicates. The table's `.plot()` is
    a forest plot.
    """
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError(
            "compare takes results of cox, fine_gray and mixture: compare(first, second)."
        )
    ratios = hazard_ratios(fits, level, bootstrap, seed)
    return PlottableTable.of(side_by_side(ratios), partial(forest, ratios))


def forest(ratios: pd.DataFrame, ax: Any = None) -> Any:
    from jaxcr.display.plots import estimates as draw

    return draw.forest(ratios, draw.Axis("Hazard ratio", 1.0, True), ax)


def hazard_ratios(fits: tuple[Fit, ...], level: float, bootstrap: int, seed: int) -> pd.DataFrame:
    """The same numbers in long form: model, cause, term, estimate, conf_low, conf_high, p_value."""
    tables = []
    seen: list[tuple[str, Any]] = []
    for fit in fits:
        if isinstance(fit, MixtureFit):
            name, ratios = "Mixture", _summaries(fit)
        else:
            assert isinstance(fit, HazardFit)
            name, ratios = "Fine–Gray" if fit.model.is_fine_gray else "Cox", fit
        # Fits of one kind share a column until a cause repeats.
        number = 1 + max(seen.count((name, cause)) for cause in fit.causes)
        seen += [(name, cause) for cause in fit.causes]
        name += f" {number}" if number > 1 else ""
        table = (ratios.bootstrap(bootstrap, seed=seed) if bootstrap else ratios).tidy(
            level, ratios is fit
        )
        kinds = table["kind"].str.replace("_", "-") if "kind" in table else None
        table["model"] = name if kinds is None else name + ", " + kinds
        tables.append(
            table[["model", "cause", "term", "estimate", "conf_low", "conf_high", "p_value"]]
        )
    return pd.concat(tables, ignore_index=True)


def _summaries(fit: MixtureFit) -> Estimates:
    """Every term's ratios as one result, so that a replicate is fitted once for all of them."""
    each = {label: fit.hazard_ratio(term) for term, label in comparable_terms(fit.model).items()}
    if not each:
        raise ValueError("This mixture has no plain term to give a hazard ratio for.")
    return Estimates(
        Definition(
            labels=pd.concat(
                [x.definition.labels.assign(term=term) for term, x in each.items()],
                ignore_index=True,
            ),
            stage=join(*(x.definition.stage for x in each.values())),
            sample=fit.definition.sample,
            quantity=next(iter(each.values())).definition.quantity,
        )
    )
