"""The links of `risk_regression`, and a row's risk under one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.data.formulas.design import Encoder
from jaxcr.messages import warn
from jaxcr.models.direct import cloglog
from jaxcr.results.confidence import COMPLEMENT_LOG_LOG, IDENTITY, LOG, LOG_LOG, Scale


class Link(NamedTuple):
    risk: Callable[[Array], Array]  # the inverse link
    integral: Callable[[Array], Array]  # its antiderivative, for the loss
    scale: Scale  # for the limits of a prediction: one that covers the link's range
    effect: str


LINKS = {
    "logit": Link(jax.nn.sigmoid, jax.nn.softplus, LOG_LOG, "odds ratio"),
    "log": Link(jnp.exp, jnp.exp, LOG, "risk ratio"),
    "identity": Link(jnp.asarray, lambda x: x**2 / 2, IDENTITY, "risk difference"),
    "cloglog": Link(
        cloglog.risk, cloglog.integral, COMPLEMENT_LOG_LOG, "subdistribution hazard ratio"
    ),
}


class LinkModel(NamedTuple):
    encoder: Encoder
    link: str
    time: float


@dataclass(frozen=True)
class Risk:
    link: str

    def __call__(self, times: Array, row: tuple[Array, Array], coefficients: Array) -> Array:
        covariates, offset = row
        eta = coefficients[0] + covariates @ coefficients[1:] + offset
        return (LINKS[self.link].risk(eta) * times)[None]


def warn_of_bounds(link: str, incidence: np.ndarray) -> None:
    if ((incidence < 0) | (incidence > 1)).any():
        low, high = np.nanmin(incidence), np.nanmax(incidence)
        warn(
            f"The predicted risks run from {low:.3f} to {high:.3f}: the "
            f'{link} link does not hold them within 0 to 1, as link="logit" does.'
        )
