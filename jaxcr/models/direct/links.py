"""The links of `risk_regression`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcr.data.formulas.design import Encoder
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
