"""The keyword `penalty=`: from what the user gave to a way of fitting, and then to a result."""

from typing import Literal, TypeAlias

from jaxcr.models.hazards.model import Penalty
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.penalised.firth import FirthPenalty
from jaxcr.models.penalised.firth_result import firth_fit
from jaxcr.models.penalised.net import NetPenalty
from jaxcr.models.penalised.net_result import net_fit
from jaxcr.models.penalised.options import ElasticNet

PenaltyOption: TypeAlias = ElasticNet | Literal["firth"] | None


def read_penalty(penalty: PenaltyOption, time_varying: object, optimizer: object) -> Penalty | None:
    if penalty is None:
        return None
    if not (isinstance(penalty, ElasticNet) or (isinstance(penalty, str) and penalty == "firth")):
        raise ValueError(
            f'penalty must be "firth" or a result of jaxcr.elastic_net(...), not {penalty!r}. The '
            "lasso is jaxcr.elastic_net(), and ridge is jaxcr.elastic_net(l1=0)."
        )
    if optimizer is not None:
        raise ValueError("A penalised fit has its own solver. Leave out optimizer=.")
    if isinstance(penalty, str):
        return FirthPenalty()
    if time_varying:
        raise ValueError(
            "An elastic net scales each column by its deviation, which an effect of time_varying= "
            "does not have. Split the rows at the cut points and fit cox, with id= and a column "
            "for each period. fine_gray takes no covariate that changes: leave out one of the two."
        )
    return NetPenalty(penalty)


def with_penalty(fit: HazardFit, penalty: PenaltyOption) -> HazardFit:
    if isinstance(penalty, ElasticNet):
        return net_fit(fit, penalty)
    return fit if penalty is None else firth_fit(fit)
