"""`dists="auto"`: each cause's likelihood is its own, so each chooses by its own AIC."""

import numpy as np
import pandas as pd

from jaxcr.models.fits.constraints import Demands
from jaxcr.models.parametric.fitting import fit_model
from jaxcr.models.parametric.forms import NAMES
from jaxcr.models.parametric.model import specify
from jaxcr.models.parametric.wishes import Wish
from jaxcr.models.study.study import Study


def select_dists(
    study: Study, wishes: list[Wish], demands: Demands, prior: str | None
) -> tuple[list[Wish], pd.DataFrame | None]:
    """The wishes with every distribution named, and the candidates if any was chosen."""
    chosen, tables = [], []
    for wish in wishes:
        if wish.dist != "auto":
            chosen.append(wish)
            continue
        if any(x is not None for x in demands):
            raise ValueError(
                'dists="auto" chooses which coefficients there are, a cause at a time, so it takes '
                "no fixed=, common= or function as prior=. Name the distributions in dists=."
            )
        cause = study.outcome.causes[wish.code - 1]
        if not (trials := [x for name in NAMES if not (x := wish._replace(dist=name)).unusable]):
            raise ValueError(
                "No distribution takes knots= or time_varying= together with scale= or shape=. "
                "Leave out one of them."
            )
        fits = [fit_model(specify(study, [x], demands), prior, None) for x in trials]
        sizes = np.array([len(x.coefficients.value) for x in fits])
        logliks = np.array([np.nan if x.doubt else x.loglik for x in fits])
        aic = 2 * sizes - 2 * logliks
        best = int(np.nan_to_num(aic, nan=np.inf).round(6).argmin())
        columns = {"dist": [x.dist for x in trials], "parameters": sizes, "loglik": logliks}
        more = {
            "aic": aic,
            "prior": ["weak" if x.shrunken else "none" for x in fits],
            "chosen": np.arange(len(fits)) == best,
        }
        tables.append(pd.DataFrame({"cause": [cause] * len(fits), **columns, **more}))
        chosen.append(trials[best])
    return chosen, pd.concat(tables, ignore_index=True) if tables else None
