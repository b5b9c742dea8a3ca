"""Whether one parametric fit is a special case of another, whatever their forms."""

import numpy as np
from scipy.optimize import least_squares

from jaxcr.engine.programs.kernels import evaluate
from jaxcr.messages import listing
from jaxcr.models.parametric.likelihood import AtExits
from jaxcr.models.parametric.model import ParametricModel
from jaxcr.models.parametric.result import ParametricFit

_SAME = 1e-5  # in log H and log h


def check_nested(small: ParametricFit, large: ParametricFit) -> None:
    """Refuse unless some parameters of the larger give every row the smaller's fitted hazards.

    That needs no table of special cases, so it serves knots, constraints and a user's function.
    """
    target, stage = _logs(small.model, small.definition.stage.value), large.definition.stage

    def gaps(params: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            found = np.nan_to_num(_logs(large.model, stage.compute(params)) - target, nan=10.0)
        return np.where(np.isfinite(target), found.clip(-100, 100), 0)

    best = least_squares(lambda x: gaps(x).ravel(), stage.inputs[0], gtol=1e-13, max_nfev=50).x
    if (is_apart := np.abs(gaps(best)).max(1) > _SAME).any():
        causes = [x for x, apart in zip(small.causes, is_apart, strict=True) if apart]
        raise ValueError(
            f"These fits are not nested: the larger cannot give the smaller's hazard of cause "
            f"{listing(causes)}. Give it all the smaller's terms and knots=, and a family that "
            "holds the smaller's, or compare their aic."
        )


def _logs(model: ParametricModel, coefficients: np.ndarray) -> np.ndarray:
    """By cause: log H at each row's exit, and then log h."""
    weight = model.study.weight.value
    found = evaluate(AtExits(model.hazards, has_squares=False), model.data, coefficients, weight)
    with np.errstate(divide="ignore"):
        both = np.array([[np.log(cumulative), log_hazard] for cumulative, log_hazard, _ in found])
    return both[..., model.study.places].reshape(len(found), -1)
